"""The door from files of accelerations to their modes."""

from hsbl_jax.identification.ambient import identify_modes

__all__ = ["identify_modes"]
