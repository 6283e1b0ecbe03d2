"""Results go to standard output, and all else to standard error."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import TextIO

from hsbl_jax.core.text import paragraphs, printable
from hsbl_jax.errors import InputError

_IN_ASCII = str.maketrans({"π": " pi", "θ": "theta", "²": "^2", "−": "-", "–": "-", "×": "x"})


def show(text: str, end: str = "\n") -> None:
    try:
        _write(sys.stdout, text + end)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"The output could not be written: {error.strerror}.") from error


def tell(text: str) -> None:
    """Nobody need be listening: the work goes on."""
    with suppress(OSError):
        _write(sys.stderr, text + "\n")


def note(sentences: Iterable[str], prefix: str = "Note: ") -> None:
    if text := paragraphs(sentences, prefix):
        tell(text)


def warn(sentences: Iterable[str]) -> None:
    note(sentences, "Warning: ")


def watched() -> bool:
    """Whether progress is worth showing."""
    return bool(sys.stderr and sys.stderr.isatty())


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    text, encoding = "\n".join(map(printable, text.split("\n"))), stream.encoding or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        text = text.translate(_IN_ASCII).encode(encoding, "backslashreplace").decode(encoding)
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        # Python flushes once more as it exits, and would report the same failure.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
