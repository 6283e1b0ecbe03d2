"""What every reader shares: opening a file, recording it, and failing with a message."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from types import ModuleType

from hsbl_jax import limits
from hsbl_jax.errors import InputError

PathLike = str | os.PathLike[str]


@dataclass
class Log:
    """The files that were read, with their SHA-256, and what was assumed about them."""

    inputs: dict[Path, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def read(self, path: Path) -> bytes:
        try:
            if not path.is_file():
                raise InputError(_not_a_file(path))
            data = path.read_bytes()
        except OSError as error:
            raise InputError(
                f"{path} could not be read: {error.strerror}. Check its name and permissions, "
                "and close it in other programs."
            ) from error
        self.inputs[path.resolve()] = hashlib.sha256(data).hexdigest()
        if not data.strip():
            raise InputError(f"{path} is empty. Save or export it again.")
        return data

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)


def _not_a_file(path: Path) -> str:
    if path.exists():
        return f"{path} is not an ordinary file. Name a file."
    names = {}
    with suppress(OSError, ValueError):
        names = {name.lower(): name for name in os.listdir(path.parent)}
    nearest = get_close_matches(path.name.lower(), names, n=1)
    hint = f"Did you mean {names[nearest[0]]!r}?" if nearest else "Check its name and folder."
    return f"{path} does not exist. {hint}"


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into a message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # pyuff raises bare Exception, and the others a dozen types
        raise InputError(
            f"{path} could not be read as {kind} ({error or type(error).__name__}). "
            "It may be damaged or cut short: save or export it again."
        ) from error


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Name the file in a message from code that does not know it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error


def require(module: str, package: str, extra: str, purpose: str) -> ModuleType:
    with needing(package, extra, purpose):
        return import_module(module)


@contextmanager
def needing(package: str, extra: str, purpose: str) -> Iterator[None]:
    """Where an optional dependency is missing, give the command that installs it."""
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {package}, which did not load ({error}). Run `pip install "
            f'{package}`, or install the extra: `pip install "hsbl-jax[{extra}]"`.'
        ) from error


def check_size(path: Path, side: int, entries: int) -> None:
    """Refuse the size that a matrix file claims, before memory is taken for it."""
    remedy = "Check that the file is whole; use a coarser mesh, or a sparse format."
    limits.refuse_above(limits.DOFS, side, f"rows or columns in {path}", remedy)
    limits.refuse_above(limits.MATRIX_ENTRIES, entries, f"entries in {path}", remedy)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    words = [repr(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")
