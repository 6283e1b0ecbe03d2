"""Plain-text tables and paragraphs."""

import textwrap
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first column is set left, and the others right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )


def printable(text: str) -> str:
    """A name may hold anything, but must not steer a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def paragraphs(sentences: Iterable[str], prefix: str = "") -> str:
    return "\n".join(
        textwrap.fill(printable(prefix + sentence), 100, subsequent_indent="  ")
        for sentence in sentences
    )


def percent(share: float) -> str:
    return f"{round(100 * share, 1) + 0.0:.1f}%"


def smallest(loss: float) -> str:
    return f"{loss:.0%}" if loss < 1 else "none"


def chance(probability: float) -> str:
    """Never 1.00 or 0.00: a finite sample from an imperfect model proves no certainty."""
    return (
        ">0.99" if probability > 0.99 else "<0.01" if probability < 0.01 else f"{probability:.2f}"
    )


def listing(words: Sequence[str], conjunction: str = "and") -> str:
    return f" {conjunction} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def some(words: Sequence[str], most: int = 6) -> str:
    """A `listing` that stays short."""
    return listing(
        words if len(words) <= most else [*words[: most - 1], f"{len(words) - most + 1} more"]
    )
