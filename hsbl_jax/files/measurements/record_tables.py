"""Records in tables, below whatever a logger writes first. Campbell's TOA5 is one of these."""

import re
from dataclasses import replace

import numpy as np

from hsbl_jax import limits
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.measurements.channels import Contents, Signal, Wanted, other_kind
from hsbl_jax.files.measurements.clock import SECONDS, Clock, choose_clock, is_clock_name
from hsbl_jax.files.measurements.record_arrays import from_unnamed, stated_rate
from hsbl_jax.files.reading import Log
from hsbl_jax.files.tables.cells import FAILED, MISSING, is_number, parse_quantity
from hsbl_jax.files.tables.dates import DAY, parse_date, time_of_day
from hsbl_jax.files.tables.rows import Row
from hsbl_jax.files.tables.table import MOST_COLUMNS, Table
from hsbl_jax.files.tables.text import name_key
from hsbl_jax.files.tables.units import parse_unit, split_unit, without_brackets

PREAMBLE = 300  # rows, at most
_SETTING = re.compile(r"([^\W\d][^\d:=\t,;]{0,40})[:=\t ]+(\d[\d.,]*(?:[eE][+-]?\d+)?) ?(\S*)")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}")


def from_table(table: Table, wanted: Wanted, log: Log) -> Contents:
    rows = table.rows
    header, start = _find_start(rows, wanted) if rows else (None, 0)
    if start == len(rows):
        raise InputError(f"{table.path} has no rows of numbers. Give a column for each channel.")
    if header is None:
        table.note(log, rows[:start], "no sample, so passed over.")
        width = max(len(row.cells) for row in rows[start:][:20])
        body = replace(table, rows=rows[start:], header=[str(i + 1) for i in range(width)])
        body = _whole(body.without_remarks(log), log)
        found = from_unnamed(_unnamed_columns(body), table.path, list(wanted), log)
    else:
        # Rows with numbers may stand between the header and the samples, such as sensitivities.
        settings = [x for x in rows[header + 1 : start] if any(map(is_number, x.cells))]
        table.note(log, settings, "no sample, so passed over.")
        passed = {row.line for row in settings}
        body = replace(table, rows=[row for row in rows if row.line not in passed])
        found = from_headed(body.under(header, log), wanted, log)
    found.sampling_hz = _rate_in(rows[:start], table)
    return found


def _find_start(rows: list[Row], wanted: Wanted) -> tuple[int | None, int]:
    """The index of the header, if there is one, and that of the first sample."""
    late = rows[max(len(rows) // 2, min(len(rows) - 3, PREAMBLE)) :][:20]
    typical = max(
        (row.cells[:MOST_COLUMNS] for row in late),
        key=lambda x: sum(map(is_number, x[:MOST_COLUMNS])),
    )
    numeric = [index for index, cell in enumerate(typical) if is_number(cell)]
    timed = [index for index, cell in enumerate(typical) if time_of_day(cell) is not None]
    keys = set(map(name_key, wanted))

    def is_sample(row: Row) -> bool:
        cells = [x for x in map(row.cell, numeric) if x.lower() not in MISSING]
        readings = all(is_number(cell) or FAILED.fullmatch(cell) for cell in cells)
        stamped = all(row.cell(index)[-1:].isdecimal() or ":" in row.cell(index) for index in timed)
        whole = 2 * len(row.cells) >= len(typical) and not row.commented
        return bool(cells or timed) and readings and stamped and whole

    def is_numbered_header(row: Row) -> bool:
        """Whole numbers, all different, above columns of decimals."""
        cells = [row.cell(index) for index in numeric if row.cell(index)]
        decimals = sum(not typical[index].lstrip("+-").isdecimal() for index in numeric)
        whole = all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells) > 1
        return whole and (decimals >= len(cells) or set(cells) == keys)

    def merit(index: int) -> tuple[int, bool, bool, int, int]:
        cells = rows[index].uncommented[:MOST_COLUMNS]
        forms = {name_key(x) for y in cells for x in (y, without_brackets(y), split_unit(y)[0])}
        words = {x for x in cells if x and not (is_number(x) or parse_unit(x))}
        fits = len(cells) == len(typical)
        clocked = any(is_clock_name(x) for x in cells) and len(cells) >= len(typical) - 1
        distinct = len(set(cells)) == len(cells)
        return len(keys & forms), clocked and distinct, fits and distinct, len(words), index

    samples = [is_sample(row) for row in rows[:PREAMBLE]]
    if any(samples) and is_numbered_header(rows[samples.index(True)]):
        samples[samples.index(True)] = False
    # A preamble may have rows that look like samples, but not ten of them in a row.
    end = next((i for i in range(len(samples)) if all(samples[i : i + 10])), len(samples))
    firsts: dict[tuple[str, ...], int] = {}
    for index, row in enumerate(rows[:end]):
        wide = len(row.cells) >= len(typical) - bool(timed)
        if not samples[index] and row.cells[0] != "TOA5" and (wide or merit(index)[0]):
            firsts.setdefault(tuple(row.cells), index)
    header = max(firsts.values(), key=merit, default=None)
    after = 0 if header is None else header + 1
    start = next((i for i in range(after, len(samples)) if samples[i]), len(rows))
    if header is not None and not merit(header)[0]:
        cells = rows[header].cells
        by_pandas = [x for x in cells if x][:2] == ["0", "1"]
        remark = rows[header].commented and (keys or len(cells) != len(typical))
        if by_pandas or (remark and not merit(header)[1]):
            return None, start
        if any(samples[:header]) and any(map(is_number, cells)):  # a sample with a bad cell
            return None, samples.index(True)
    return header, start


def _rate_in(preamble: list[Row], table: Table) -> float | None:
    """The rate in a line such as "Sample rate: 100 Hz"."""
    for row in preamble:
        for name, number, unit in _SETTING.findall("\t".join(row.uncommented)[:1000]):
            if is_number(number := number.rstrip(".,")):
                try:
                    value = parse_quantity(number, table.marks)[0].real
                except ValueError:
                    continue
                if rate := stated_rate(name, value, parse_unit(unit.rstrip(".,;"))):
                    return rate
    return None


def _whole(table: Table, log: Log) -> Table:
    """Without a last line that was cut short, and with a date and its time in one cell."""
    rows = table.rows
    if len(rows) > 20 and len(rows[-1].cells) < min(len(row.cells) for row in rows[-6:-1]):
        table.note(log, rows[-1:], "cut short, so passed over.")
        rows = rows[:-1]
    if not rows:
        raise InputError(f"{table.path} has no rows of numbers. Give a column for each channel.")
    first = rows[0].cells
    if table.spaced and len(first) == len(table.header) + 1 and _DATE.fullmatch(first[0]):
        rows = [Row(row.line, [" ".join(row.cells[:2]), *row.cells[2:]]) for row in rows]
    width = len(table.header)
    limits.refuse_above(MOST_COLUMNS, width, f"columns in {table.path}", "Keep fewer.")
    table = replace(table, rows=rows)
    table.check_widths()
    return table


def _content(table: Table, column: int) -> str:
    """What most of a column holds: "numbers", "times", "text" or "no values"."""
    cells = [row.cell(column) for row in table.rows[:: len(table.rows) // 20 + 1]]
    cells = [x for x in cells if x.lower() not in MISSING and not FAILED.fullmatch(x)]
    if not cells:
        return "no values"
    if 2 * sum(time_of_day(cell) is not None for cell in cells) > len(cells):
        return "times"
    return "numbers" if 2 * sum(map(is_number, cells)) >= len(cells) else "text"


def _signal(table: Table, column: int, kind: str = "") -> Signal:
    return Signal(*table.quantities(column, kind, logged=True).in_one_unit())


def _unnamed_columns(table: Table) -> list[Signal]:
    contents = {column: _content(table, column) for column in range(len(table.header))}
    return [
        Signal(_seconds(table, column), SECONDS) if content == "times" else _signal(table, column)
        for column, content in contents.items()
        if content != "text" and (content != "no values" or column)
    ]


def from_headed(table: Table, wanted: Wanted, log: Log) -> Contents:
    table, found = _whole(table, log), Contents()
    places = {name: table.column(name) for name in wanted}
    asked = {column: name for name, column in places.items() if column is not None}
    if wanted and not asked:
        first = next(iter(wanted))
        raise InputError(f"{table.path} has no column {first!r}. {suggest(first, table.header)}")
    found.signals = {name: _signal(table, column) for column, name in asked.items()}
    clocks = []
    for column, heading in enumerate(table.header):
        if column in asked:
            continue
        name, content = table.name(column) or f"column {column + 1}", _content(table, column)
        if clock := _clock(table, column, content):
            clocks.append(clock)
        elif content != "numbers":
            if heading:
                found.aside[name] = content
        elif kind := other_kind(name, table.unit(column)) or "a temperature" * (heading == "T"):
            found.aside[name] = kind
        elif wanted:
            found.aside[name] = "not asked for"
        else:
            if name in found.signals:
                raise InputError(f"{table.path} has two columns named {name!r}. Rename one.")
            found.signals[name] = _signal(table, column)
    found.clock = choose_clock(clocks)
    # Some programs give each channel its own column of times.
    spans = [np.ptp(x.times) for x in clocks if found.clock and x.name == found.clock.name]
    if spans and np.nanmax([*spans, 0]) > 1.01 * np.nanmin([*spans, np.inf]):
        raise InputError(f"{table.path} has channels at different rates. Export them at one.")
    found.aside |= {x.name.strip("'"): "a second clock" for x in clocks if x is not found.clock}
    return found


def _clock(table: Table, column: int, content: str) -> Clock | None:
    heading = table.header[column]
    name = repr(heading) if heading else f"column {column + 1}"
    if content == "times":
        return Clock(
            name, _seconds(table, column), SECONDS._replace(name="hours, minutes and seconds")
        )
    unit = table.unit(column, "time")
    by_unit = unit is not None and unit.kind == "time" and not unit.name.isupper()
    named = is_clock_name(heading) and (unit is None or unit.kind in ("time", "counter"))
    if content != "numbers" or not (named or by_unit or not (heading or column)):
        return None
    times, unit = _signal(table, column, "time")
    if re.fullmatch(r"sec(ond)?s?", heading.lower()) and "minute" in map(str.lower, table.header):
        times = np.unwrap(times, period=60)
    steps = np.diff(times)
    # T may be a temperature, and a column with no name a channel.
    if (heading in ("T", "") or not named) and not (len(steps) and np.mean(steps > 0) > 0.9):
        return None
    return Clock(name, times, unit)


def _seconds(table: Table, column: int) -> np.ndarray:
    """Only the steps matter, so dates are passed over, and with them the order of their parts."""
    seconds = []
    for row, cell in zip(table.rows, table.texts(column), strict=True):
        time = time_of_day(cell)
        if time is None:
            try:
                parse_date(cell, "dmy" if re.match(r"[1-3]\d\D", cell) else "mdy")
            except ValueError:
                raise table.error(row, f"{cell[:60]!r} is no time. Correct it.") from None
        seconds.append(time or 0.0)  # a spreadsheet shows midnight as the date alone
    in_minutes = re.fullmatch(r"\d\d?:\d\d[.,]\d+", table.rows[0].cell(column))
    return np.unwrap(seconds, period=3600 if in_minutes else DAY)
