"""From the engineer's own files to a model and its surveys."""

from hsbl_jax.files.measurements.identification import identify_modes
from hsbl_jax.files.measurements.modes_table import write_modes_table
from hsbl_jax.files.measurements.pyoma import from_pyoma2
from hsbl_jax.files.study.load import load_study

__all__ = ["from_pyoma2", "identify_modes", "load_study", "write_modes_table"]
