"""Writing a file so that a full disk or an interrupt leaves the old one whole."""

import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from hsbl_jax.errors import InputError

_TEMPORARY = re.compile(r"\.hsbl-[0-9a-f]{32}(\.[^.]*)?")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write, and move it to `path` once the block has succeeded."""
    target = Path(path).resolve()  # a link keeps pointing at the file
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file. Name a file to write.")
    temporary = target.with_name(f".hsbl-{uuid.uuid4().hex}{target.suffix}")
    _clear_leftovers(target.parent)
    try:
        with temporary.open("xb") as claim:
            with suppress(OSError):  # where a disk has no locks, nothing is cleared either
                _lock(claim)
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            if sys.platform == "win32":
                claim.close()  # Windows moves no open file
            os.replace(temporary, target)
    except OSError as error:
        raise InputError(
            f"{path} could not be written: {error.strerror or error}. Check that its folder "
            "exists, is writable and has room."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _lock(file: IO[bytes]) -> None:
    """Mark a file as in use until it is closed or its process dies. OSError if it already is."""
    if sys.platform != "win32":  # where to be open is enough to keep a file from being deleted
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _clear_leftovers(folder: Path) -> None:
    """Remove the temporary files of writers that were killed, but not of those still at work."""
    with suppress(OSError):
        for leftover in folder.glob(".hsbl-*"):
            if _TEMPORARY.fullmatch(leftover.name) and leftover.is_file():
                with suppress(OSError):
                    with leftover.open("rb+") as file:
                        _lock(file)
                    leftover.unlink()
