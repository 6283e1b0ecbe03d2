"""Numbers, as people and programs spell them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from hsbl_jax.files.tables.units import Unit, parse_unit

MISSING = {"", "-", "--", "–", "—", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "?"}
# What a logger or a spreadsheet writes where a measurement or a formula failed.
FAILED = re.compile(
    r"[+-]?(inf(inity)?|1\.#\w+|nan\(\w*\)|err(or)?|over(flow|load|range)?|ovf|under|burnout|open)"
    r"|#(div/0!|value!|ref!|num!|name\?|null!|#+)|\*+",
    re.IGNORECASE,
)

# 1.234 is a decimal in one country and a whole number in the next.
_TWO_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_PLAIN = re.compile(r"([+-]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+))(?:[ed]([+-]?\d+))?")
_FORTRAN = re.compile(r"([+-]?\d*\.\d{4,})([+-]\d{1,3})")  # no letter before the exponent
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_NEGATIVE = re.compile(r"\( ?([\d.,][\d.,'’ ]*(?:e[+-]?\d+)?)\)|([\d.,][\d.,'’ ]*)-|- (\d[\d.,]*)")
_PART = r"(?:[\d.,]+(?:[ed][+-]?\d+)?|nan)"
_COMPLEX = re.compile(rf"\(?(?:([+-]?{_PART}) ?(?=[+-]))?(?:\+ ?)?(-?) ?({_PART}) ?\*?[ij]\)?")
_WITH_UNIT = re.compile(r"([-+−–(]?[\d.,'’\s]*\d(?:[eE][+-]?\d+)?\)?)(\s*)([^\d\s].*)")


class Marks(NamedTuple):
    """The marks that a table is known to use."""

    decimal: str = "."
    thousands: str = ""


POINT, EITHER = Marks("."), Marks(".,")


def find_marks(cells: Iterable[str], usual: str) -> Marks:
    """The marks that some cell uses in only one possible way. Else the `usual` one is decimal."""
    text = "\n".join(cells)
    decimal = thousands = ""
    for mark, other in (".,", ",."):
        sign, tail = r"(?m)^[+\-−(]?", r"([eEdD][+-]?\d+)?( ?[^\d.,\n]{1,8}2?)?$"
        fraction = rf"{sign}(?!{_TWO_WAY}{tail})[\d{other}\xa0\u202f '’]{{0,30}}[{mark}]\d+{tail}"
        group, rest = rf"([{mark}]\d\d\d)", rf"([{other}]\d+)"
        groups = rf"{sign}[1-9]\d?\d?{group}({group}+{rest}?|{rest})\)?$"
        if mark in text:
            decimal += mark * bool(re.search(fraction, text))
            thousands += mark * bool(re.search(groups, text))
    unproven = usual if usual not in thousands else ".,".replace(usual, "")
    return Marks(decimal or unproven, "".join(x for x in thousands if x not in decimal))


def parse_number(cell: str, marks: Marks = POINT) -> float | complex:
    """A cell's value, or NaN if it is blank. The ValueError says what is wrong with it."""
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-").lstrip("'")
    if text in MISSING:
        return float("nan")
    if len(text) > 200:
        raise ValueError("is not a number. Correct it")
    text = text.replace("–", "-")
    if match := _NEGATIVE.fullmatch(text):  # as accountants write it
        text = "-" + (match[1] or match[2] or match[3]).strip()
    if re.fullmatch(_TWO_WAY, text) and text[-4] not in marks.decimal:
        whole, decimal = text[:-4] + text[-3:], f"{text[:-4]}.{text[-3:]}0"
        if text[-4] in marks.thousands:
            return float(whole)
        raise ValueError(f"may be a decimal or a number of thousands. Write {decimal} or {whole}")
    if match := _PLAIN.fullmatch(text) or _FORTRAN.fullmatch(text):
        return float(f"{match[1].replace(',', '.')}e{match[2] or 0}")
    if match := _GROUPED.fullmatch(text):
        return float(f"{match[1].replace(match[2], '')}.{match[3] or 0}")
    if match := _COMPLEX.fullmatch(text):
        real, imaginary = (parse_number(x, EITHER) for x in (match[1] or "0", match[2] + match[3]))
        return complex(real, imaginary)
    raise ValueError("is not a number. Correct it, without a remark")


def parse_quantity(cell: str, marks: Marks) -> tuple[float | complex, Unit | None]:
    """A cell's value, and the unit that follows it, as in "2.19 Hz"."""
    match = _WITH_UNIT.fullmatch(cell) if len(cell) < 60 else None
    unit = parse_unit(match[3]) if match else None
    # 3F is a floor and 2N a sensor, not 3 °F and 2 newtons.
    if match and unit and not (match[1].isdecimal() and not match[2] and unit.name.isupper()):
        return parse_number(match[1], marks), unit
    return parse_number(cell, marks), None


def is_gap(cell: str) -> bool:
    """Whether a word stands in place of a number. Dashes and stars may only draw a line."""
    return bool(cell.strip("-–—*#")) and (cell.lower() in MISSING or bool(FAILED.fullmatch(cell)))


def is_number(cell: str) -> bool:
    try:
        value, _ = parse_quantity(cell, EITHER)
    except ValueError:
        return False
    return value == value
