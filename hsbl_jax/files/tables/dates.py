"""Dates and times of day, as people and programs spell them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

DAY = 86400
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
_NAMED = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_TIME = re.compile(
    r"(?<![\d:])(\d{1,3}):(\d\d)(?::(\d\d?))?(?:[.,](\d+)|:(\d{3,9}))?(?: ?([ap])\.?m\b\.?)?",
    re.IGNORECASE,
)
_PACKED = re.compile(r"(?:19|20)\d{6}[T_ -]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)Z?")
_EXCEL_START = datetime(1899, 12, 30, tzinfo=UTC)


def date_order(cells: Iterable[str]) -> str | None:
    """How to read dates such as 01/02/2026, if they show it: "dmy", "mdy" or "ymd"."""
    matches = list(filter(None, map(_YEAR_LAST.match, cells)))
    short = [match for match in matches if len(match[4]) == 2]
    if len({match[1] for match in short}) == 1 < len({match[4] for match in short}) - 1:
        return "ymd" if int(short[0][1]) > 12 else None  # the year is what changes least
    firsts = {int(m[1]) > 12 for m in matches if max(int(m[1]), int(m[3])) > 12}
    return ("dmy" if firsts.pop() else "mdy") if len(firsts) == 1 else None


def time_of_day(cell: str) -> float | None:
    """The seconds since midnight that a cell shows, after any date."""
    if packed := _PACKED.fullmatch(cell):
        return 3600 * int(packed[1]) + 60 * int(packed[2]) + float(packed[3])
    if not (match := _TIME.search(cell[:100])):
        return None
    hours, minutes, seconds = (int(field or 0) for field in match.groups()[:3])
    fraction = float(f"0.{match[4] or match[5] or 0}")
    if match[4] and not match[3]:  # Excel shows fine times as minutes:seconds
        return 60 * hours + minutes + fraction
    if match[6]:
        hours = hours % 12 + 12 * (match[6].lower() == "p")
    return 3600 * hours + 60 * minutes + seconds + fraction


def parse_date(cell: str, order: str | None = None) -> datetime:
    """A moment, in UTC unless it names a zone. The ValueError says what is wrong with it."""
    text = " ".join(cell.split())
    if re.fullmatch(r"(\d{5}|\d{10}|\d{13})([.,]\d+)?", text):
        number = float(text.replace(",", "."))
        if 20_000 < number < 80_000:  # Excel's count of days, from 1954 to 2119
            return _EXCEL_START + timedelta(seconds=round(number * DAY))
        seconds = number / 1000 if number > 1e11 else number
        if 5e8 < seconds < 2e9:  # Unix time. From 2e9 on, it would be 2026013112
            return datetime.fromtimestamp(seconds, UTC)
    if not text.isdecimal() or len(text) == 8:
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            return moment.replace(tzinfo=moment.tzinfo or UTC)
    time = _TIME.search(text[:100]) or re.search("$", text)
    assert time is not None
    day = _day(text[: time.start()].rstrip(" ,T_"), order)
    zone = re.sub(r"^(UTC|GMT|Z)", "", text[time.end() :].strip()) or "Z"
    seconds = time_of_day(time[0]) or 0
    with suppress(ValueError, OverflowError):
        if day and seconds <= DAY:  # some loggers call midnight 24:00
            return datetime.fromisoformat(f"{day}T00:00{zone}") + timedelta(seconds=seconds)
    raise ValueError("is not a date. Write it as 2026-01-31 or 2026-01-31T12:00")


def _day(text: str, order: str | None) -> str | None:
    """A date with no time, in ISO form."""
    if match := _YEAR_FIRST.fullmatch(text):
        return f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}"
    if match := _YEAR_LAST.fullmatch(text):
        first, mark, second, last = match.groups()
        order = order or ("dmy" if mark == "." or first == second else date_order([text]))
        if order is None:
            raise ValueError("may be day first or month first. Write it as 2026-01-31")
        fields = dict(zip(order, (first, second, last), strict=True))
        century = "" if len(fields["y"]) > 2 else "20" if int(fields["y"]) < 69 else "19"
        return f"{century}{fields['y']}-{fields['m']:0>2}-{fields['d']:0>2}"
    words = re.sub(r"^[a-z]+day\b|(?<=\d)(st|nd|rd|th)\b|[-,./]", " ", text.lower()).strip()
    for form in _NAMED:
        with suppress(ValueError):
            return datetime.strptime(words, form).date().isoformat()
    return None
