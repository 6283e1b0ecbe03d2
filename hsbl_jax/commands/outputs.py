"""The files that commands write, and the check that they harm nothing."""

import csv
import io
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hsbl_jax.atomic import replacing
from hsbl_jax.commands import terminal
from hsbl_jax.errors import InputError
from hsbl_jax.files.tables.text import text_cell


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before the work, what could not be written or must not be. Keys are for messages."""
    read = {_identity(path) for path in inputs}
    written: dict[object, str] = {}
    for label, path in outputs.items():
        if path is None:
            continue
        identity = _identity(path)
        if identity in read:
            raise InputError(f"{label} would overwrite {path}, an input. Name another file.")
        if identity in written:
            raise InputError(
                f"{written[identity]} and {label} would both write {path}. Give each its own file."
            )
        written[identity] = label
        _check_writable(label, path)


def _identity(path: Path) -> object:
    """Equal for all the names and links of one file, even on a disk that ignores letter case."""
    try:
        status = path.stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    except (OSError, ValueError):
        pass
    return os.path.realpath(str(path).replace("\0", "")).casefold()


def _check_writable(label: str, path: Path) -> None:
    try:
        target = path.resolve()
        if path.exists() and not target.is_file():
            raise InputError(f"{label} names {path}, which is not an ordinary file. Name a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{label} names {path}, which is read-only. Name another file.")
        tempfile.TemporaryFile(dir=target.parent).close()
    except (OSError, RuntimeError) as error:  # the latter is a loop of links
        raise InputError(
            f"{label} cannot write {path}: {getattr(error, 'strerror', error)}. Check that its "
            "folder exists and is writable."
        ) from error


def write(path: Path, content: str | bytes) -> None:
    with replacing(path) as temporary:
        # A file's name need not be valid text, and a report lists such names.
        data = content.encode(errors="replace") if isinstance(content, str) else content
        temporary.write_bytes(data)
    terminal.tell(f"Wrote {path}")


def as_csv(records: Sequence[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]))
    writer.writeheader()
    for record in records:
        writer.writerow({k: text_cell(x) if isinstance(x, str) else x for k, x in record.items()})
    return text.getvalue()


def as_netcdf(inference: Any) -> bytes:
    """Made in memory, because HDF5 does not fail cleanly on a full disk."""
    import xarray

    data = io.BytesIO()
    posterior = xarray.Dataset(inference.posterior.data_vars)
    posterior.to_netcdf(data, group="posterior", engine="h5netcdf")
    return data.getvalue()
