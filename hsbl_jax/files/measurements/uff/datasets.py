"""The datasets of a universal file, and the numbers in them."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hsbl_jax.files.reading import Log
from hsbl_jax.files.tables.text import decode

_OPENING = re.compile(r"(?m)^ *-1 *\n *(\d{1,5})(b.*| *)\n")
_CLOSING = re.compile(r"(?m)^ *-1 *$")
# A fixed-width field may touch the one before it, and an exponent of three digits lose its E.
_NUMBER = re.compile(
    r"([+-]?(?:\d++\.?\d*+|\.\d++)|NAN)(?:E([+-]?\d{1,3}?)(?=\d\.|\D|$)|([+-]\d{3})(?![\d.]))?"
)
# Normal modes, and complex ones of first order (-3 in conjugate pairs) and of second.
_MODAL_ANALYSES = (2, 3, -3, 7)
_MOTIONS = (0, 1, 8, 11, 12)  # unknown, general, displacement, velocity, acceleration
_FUNCTIONS = {
    1: "time record",
    2: "auto spectrum",
    3: "cross spectrum",
    4: "frequency response function",
    6: "coherence",
    9: "power spectral density",
}


def outline(data: bytes) -> str:
    """The text, well enough to find its datasets, even where some are binary or it is UTF-16."""
    text = data.lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\0", b"").decode("latin-1")
    return re.sub("\r++\n?", "\n", text)


def is_binary(data: bytes) -> bool:
    return bool(re.search(rb"-1 *[\r\n]+ +58[bB]", data))


def text_of(data: bytes, path: Path) -> str:
    return outline(data) if is_binary(data) else decode(data, path, Log())


def is_universal(data: bytes) -> bool:
    return bool(re.match(r"\s* {3}-1 *\n *\d{1,5}(b.*| *)\n", outline(data[:2000])))


def datasets(text: str) -> Iterator[tuple[int, list[str] | None]]:
    """Each dataset's number and lines. The lines are None if the file ends inside it."""
    position = 0
    while opening := _OPENING.search(text, position):
        if opening[2].startswith("b"):  # binary data may run right up to its closing mark
            yield int(opening[1]), text[opening.end() : opening.end() + 1000].split("\n")
            position = opening.end()
        else:
            closing = _CLOSING.search(text, opening.end())
            lines = text[opening.end() : closing.start()].split("\n") if closing else None
            yield int(opening[1]), lines
            position = closing.end() if closing else len(text)


def describe(data: bytes) -> str:
    """What a universal file holds, for a message."""
    kinds: Counter[str] = Counter()
    for number, lines in datasets(outline(data)):
        kind = f"dataset {number}"
        if number == 58 and lines and len(lines) > 5 and lines[5][:5].strip().isdecimal():
            kind += f": {_FUNCTIONS.get(int(lines[5][:5]), 'function')}"
        elif number in (55, 2414) and lines and len(lines) > 8:
            codes = [int(x) for x in re.findall(r"-?\d{1,9}", lines[5 if number == 55 else 8])]
            other = "temperatures" if codes[3:4] == [5] else "results that are not modes"
            kind += f": {'mode' if is_mode(codes) else other}"
        kinds[kind] += 1
    return "universal " + ", ".join(f"{kind} ({count})" for kind, count in kinds.items())


def is_mode(codes: list[int]) -> bool:
    return len(codes) == 6 and codes[1] in _MODAL_ANALYSES and codes[3] in _MOTIONS


def numbers(lines: list[str]) -> np.ndarray:
    text = " ".join(lines).upper().replace("D", "E")
    if stray := _NUMBER.sub("", text).split():
        raise ValueError(f"{stray[0][:20]!r} stands among its numbers")
    found = _NUMBER.findall(text)
    return np.array([f"{x}E{a or b}" if a or b else x for x, a, b in found], float)
