"""A record of motions from any file. The content tells the format."""

from collections.abc import Collection
from pathlib import Path

from hsbl_jax.files.measurements import labview
from hsbl_jax.files.measurements.channels import Contents, Wanted, make_record
from hsbl_jax.files.measurements.record_arrays import from_variables
from hsbl_jax.files.measurements.record_tables import from_table
from hsbl_jax.files.measurements.uff.datasets import is_universal
from hsbl_jax.files.measurements.uff.functions import read_functions
from hsbl_jax.files.reading import Log
from hsbl_jax.files.tables.arrays import read_variables
from hsbl_jax.files.tables.table import read_table, split_table
from hsbl_jax.files.tables.text import decode
from hsbl_jax.files.tables.workbook import is_workbook
from hsbl_jax.identification.spectrum import Record


def read_record(
    path: Path,
    log: Log,
    wanted: Wanted,
    sampling_hz: float | None = None,
    name: str | None = None,
    ignore: Collection[str] = (),
) -> Record:
    """A file's record. `name` is a variable or a sheet."""
    found = _contents(log.read(path), path, wanted, name, log)
    return make_record(str(path), found, log, sampling_hz, bool(wanted), ignore)


def _contents(data: bytes, path: Path, wanted: Wanted, name: str | None, log: Log) -> Contents:
    if is_universal(data):
        return read_functions(data, path, wanted, log)
    if (variables := read_variables(data, path)) is not None:
        return from_variables(variables, path, wanted, name, log)
    if is_workbook(data):
        return from_table(read_table(data, path, log, name), wanted, log)
    text = decode(data, path, log, wanted)
    if text.lstrip().startswith(labview.MARK):
        return labview.from_labview(text, path, wanted, log)
    return from_table(split_table(text, path), wanted, log)
