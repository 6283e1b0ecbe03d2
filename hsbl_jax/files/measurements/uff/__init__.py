"""Universal files (UFF, UNV): modes, time records, and the axes in which they are given."""

from hsbl_jax.files.measurements.uff.datasets import is_universal

__all__ = ["is_universal"]
