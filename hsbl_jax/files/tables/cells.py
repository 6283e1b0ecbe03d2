"""Numbers and dates, as people and programs spell them."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime

MISSING = {"", "-", "--", "–", "—", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "?"}

# 1.234 is a decimal in one country and a whole number in the next.
_TWO_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_PLAIN = re.compile(r"([+-]?(?:\d+\.?\d*|[.,]\d+|\d+,\d+))(?:[ed]([+-]?\d+))?")
_FORTRAN = re.compile(r"([+-]?\d*\.\d{4,})([+-]\d{1,3})")  # no letter before the exponent
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_COMPLEX = re.compile(r"\(?(?:(.*?[\d.]) ?(?=[+-]))?([+-]?) ?([^+-]+(?:[ed][+-]\d+)?)\*?[ij]\)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[ T_]+(.+))?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(?:,? +(.+))?")


def decimal_marks(cells: Iterable[str]) -> str:
    """The marks that some cell uses in a way that can only be decimal."""
    text = "\n".join(cells)
    sure = r"(?m)^(?!{}$)[+\-−]?[\d{} '’]*[{}]\d+([eEdD][+-]?\d+)?$"
    return "".join(
        mark
        for mark, other in (".,", ",.")
        if mark in text and re.search(sure.format(_TWO_WAY, other, mark), text)
    )


def parse_number(cell: str, marks: str = ".") -> float | complex:
    """A cell's value, or NaN if it is blank. The ValueError says what is wrong with it."""
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-").lstrip("'")
    if text in MISSING:
        return float("nan")
    if len(text) > 200:
        raise ValueError("is not a number. Correct it")
    text = text.replace("–", "-")
    if re.fullmatch(_TWO_WAY, text) and text[-4] not in marks:
        whole, decimal = text[:-4] + text[-3:], f"{text[:-4]}.{text[-3:]}0"
        raise ValueError(f"may be a decimal or a number of thousands. Write {decimal} or {whole}")
    if match := _PLAIN.fullmatch(text) or _FORTRAN.fullmatch(text):
        return float(f"{match[1].replace(',', '.')}e{match[2] or 0}")
    if match := _GROUPED.fullmatch(text):
        return float(f"{match[1].replace(match[2], '')}.{match[3] or 0}")
    if match := _COMPLEX.fullmatch(text):
        real, imaginary = (parse_number(x, ".,") for x in (match[1] or "0", match[2] + match[3]))
        return real + 1j * imaginary
    raise ValueError("is not a number. Correct it, without a unit or a remark")


def is_number(cell: str) -> bool:
    try:
        value = parse_number(cell, ".,")
    except ValueError:
        return False
    return value == value


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """Whether dates such as 01/02/2026 are day first, if any of them shows it."""
    matches = filter(None, map(_YEAR_LAST.fullmatch, cells))
    orders = {int(m[1]) > 12 for m in matches if max(int(m[1]), int(m[3])) > 12}
    return orders.pop() if len(orders) == 1 else None


def parse_date(cell: str, day_first: bool | None = None) -> datetime:
    """A moment, in UTC unless it names a zone. The ValueError says what is wrong with it."""
    text = " ".join(cell.split())
    if match := _YEAR_LAST.fullmatch(text):
        first, mark, second, year, time = match.groups()
        if day_first is None:
            day_first = True if mark == "." or first == second else day_comes_first([text])
        if day_first is None:
            raise ValueError("may be day first or month first. Write it as 2026-01-31")
        month, day = (second, first) if day_first else (first, second)
        text = f"{year}-{month}-{day} {time or ''}".strip()
    if match := _YEAR_FIRST.fullmatch(text):
        time = re.sub(r"^(?=\d:)", "0", match[4] or "").removesuffix(" UTC")
        text = f"{match[1]}-{match[2]:0>2}-{match[3]:0>2} {time}".strip()
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC)
    for day in ("%Y-%m-%d", "%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"):
        for time in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"):
            with suppress(ValueError):
                return datetime.strptime(text, day + time).replace(tzinfo=UTC)
    raise ValueError("is not a date. Write it as 2026-01-31 or 2026-01-31T12:00")
