"""From the engineer's own files to a model and its surveys."""

from hsbl_jax.files.geometry.attaching import with_geometry
from hsbl_jax.files.geometry.placing import sensor_rows
from hsbl_jax.files.measurements.identification import identify_modes
from hsbl_jax.files.measurements.modes_table import write_modes_table
from hsbl_jax.files.measurements.pyoma import from_pyoma2
from hsbl_jax.files.programs.calculix import from_calculix
from hsbl_jax.files.programs.imported import Imported
from hsbl_jax.files.programs.opensees import from_opensees
from hsbl_jax.files.study.load import load_study

__all__ = [
    "Imported",
    "from_calculix",
    "from_opensees",
    "from_pyoma2",
    "identify_modes",
    "load_study",
    "sensor_rows",
    "with_geometry",
    "write_modes_table",
]
