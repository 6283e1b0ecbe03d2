"""The layouts of a modes table, each brought to a row for every test and mode."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

from hsbl_jax import limits
from hsbl_jax.errors import InputError
from hsbl_jax.files.measurements.modes_headings import (
    FREQUENCY,
    NUMBER,
    Roles,
    all_in_hz,
    column_modes,
    find_roles,
    frequency_column,
    has_role,
    is_kind,
    letters,
)
from hsbl_jax.files.reading import Log, listing
from hsbl_jax.files.tables.cells import MISSING, is_number
from hsbl_jax.files.tables.rows import Row, holds_numbers
from hsbl_jax.files.tables.table import Table
from hsbl_jax.files.tables.text import name_key
from hsbl_jax.files.tables.units import parse_unit, split_unit


def with_header(
    table: Table, sensors: Sequence[str], ignore: Sequence[str], log: Log
) -> tuple[Table, Roles]:
    """The table with a row for each test and mode, and the roles of its columns."""
    claimed = [*sensors, *ignore]  # these have no role
    titles = list(takewhile(lambda row: not holds_numbers(row), table.rows[:50]))
    table = _under_header(table, claimed, log)
    # Case tells the frequency fn from a sensor FN, where a table has both.
    twins = set(map(name_key, set(claimed) & set(table.header)))
    header = [
        "frequency" if name_key(x) in twins and x not in claimed and has_role("frequency", x) else x
        for x in table.header
    ]
    table = replace(table, header=header)
    roles = find_roles(table, claimed)
    if "frequency" not in roles and "mode" not in roles:
        table = _from_a_column_for_each_frequency(table, roles, claimed, sensors, log)
    elif "frequency" in roles:
        table = _from_a_row_for_each_sensor(table, roles, claimed, log)
    roles = find_roles(table, claimed)
    if "frequency" not in roles:
        raise _no_frequencies(table, table.header)
    return _with_distant_unit(table, roles["frequency"], titles), roles


def _with_distant_unit(table: Table, column: int, titles: list[Row]) -> Table:
    """The frequencies' unit may be in a column of its own, or in "Frequencies in rad/s" above."""
    if table.unit(column, "frequency") or letters(table.header[column]).endswith("hz"):
        return table
    texts = (
        " ".join(filter(None, row.uncommented))
        for row in titles
        if not row.cells[2:] and row.uncommented != list(table.header)
    )
    # With a number, it is more likely the sampling frequency.
    plain = (text.replace(":", " ").rstrip(".") for text in texts if not re.search(r"\d", text))
    found = (split_unit(text, "frequency") for text in plain)
    titled = (
        x for name, x in found if is_kind("frequency", x) and re.search("(?i)freq|unit", name)
    )
    units = [getattr(next(titled, None), "name", "")] * len(table.rows)
    for index, heading in enumerate(table.header):
        if re.fullmatch(rf"({FREQUENCY})?units?", letters(heading)):
            units = [x if is_kind("frequency", parse_unit(x)) else "" for x in table.filled(index)]
    rows = [Row(row.line, list(row.cells)) for row in table.rows]
    for row, unit in zip(rows, units, strict=True):
        if unit and row.cell(column)[-1:].isdecimal():
            row.cells[column] += f" {unit}"
    return replace(table, rows=rows)


def _no_frequencies(table: Table, cells: Sequence[str]) -> InputError:
    return InputError(
        f"{table.path} has no column 'frequency_hz'; it has {listing(cells, 6) or 'no cells'}. A "
        "modes table has the header test,mode,frequency_hz and then a name for each channel."
    )


def _under_header(table: Table, claimed: Sequence[str], log: Log) -> Table:
    rows, keys = table.rows, set(map(name_key, claimed))
    headers, sideways = [], []
    for index, row in enumerate(rows[:600]):
        column = frequency_column(row)
        if column is None:
            if all_in_hz(row.cells[1:]) and not is_number(row.cells[0]):
                sideways.append((index, 0))
            continue
        below = [x.cell(column) for x in rows[index + 1 : index + 5]]
        heads_numbers = any(is_number(x) and name_key(x) not in keys for x in below)
        beside = [x for x in row.cells[column + 1 :] if x.lower() not in MISSING]
        numbers = [x for x in beside if not parse_unit(x)]
        if numbers and is_number(numbers[0]) and not (heads_numbers or any(row.cells[:column])):
            sideways.append((index, column))
        else:
            # A title may use the word too, but the header has more cells.
            headers.append((heads_numbers, len(row.cells), -index))
    if sideways and not any(heads_numbers for heads_numbers, *_ in headers):
        index, column = max(sideways, key=lambda place: len(rows[place[0]].cells))
        log.note(f"{table.path.name} has a column for each mode, and was read that way round.")
        return _transposed(table, rows[index], column, log).under(0, log)
    if not headers:
        raise _no_frequencies(table, max([[], *(row.cells for row in rows[:5])], key=len))
    table = table.under(-max(headers)[2], log, claimed)
    return table.as_one_column(log) if len(table.header) == 1 else table


def _transposed(table: Table, frequencies: Row, left: int, log: Log) -> Table:
    body = [row for row in table.rows if row.cells[left + 1 :]]
    table.note(
        log, [x for x in body if x.commented and x is not body[0]], "a comment, passed over."
    )
    body = [row for row in body if not row.commented or row is body[0] or row is frequencies]
    if table.spaced and len(body[0].cells) == len(frequencies.cells) - 1:
        body[0] = Row(body[0].line, ["", *body[0].cells])  # spaces cannot show an empty corner
    replace(table, rows=body[body.index(frequencies) :], header=frequencies.cells).check_widths()
    replace(table, rows=body).check_filled(len(frequencies.cells))
    names = [Row(0, row.uncommented).cell(left) for row in body]
    if frequency_column(frequencies) is None:
        names[body.index(frequencies)] = "frequency"
    titled = (i for i, x in enumerate(body) if re.fullmatch(r"mode\d+", letters(x.cells[-1])))
    if (
        not any(has_role("mode", name) for name in names)
        and (top := next(titled, None)) is not None
    ):
        names[top] = "mode"
    rows = [Row(left + 1, names)]
    for column in range(left + 1, len(frequencies.cells)):
        if any(cells := [row.cell(column) for row in body]):
            rows.append(Row(column + 1, cells))
    return replace(table, rows=rows, line_name="column", delimiter="")


def _from_a_column_for_each_frequency(
    table: Table, roles: Roles, claimed: Sequence[str], sensors: Sequence[str], log: Log
) -> Table:
    """A row for each test, with f1, f2 and so on, as monitoring systems write it."""
    modes = {i: mode for i, mode in enumerate(column_modes(table, claimed)) if mode}
    # One value for a sensor cannot be the shape of each of the modes in its row.
    if not modes or any(table.column(name) is not None for name in sensors):
        return table
    table.check_widths()
    others = [i for i in range(len(table.header)) if i not in modes]
    entries = len(modes) * len(others) * len(table.rows)
    limits.refuse_above(limits.MATRIX_ENTRIES // 10, entries, f"cells in {table.path}", "Split it.")
    dated = "date" in roles and not roles.keys() & {"survey", "setup"}
    added = ["mode", "frequency"] + ["test"] * ("test" not in roles and not dated)
    units = {i: table.unit(i, "frequency") for i in modes}
    rows = []
    for row in table.rows:
        for column, mode in modes.items():
            cell, unit = row.cell(column), units[column]
            cell += f" {unit.name}" if unit and cell[-1:].isdecimal() else ""
            own = [mode, cell, str(row.line)][: len(added)]
            rows.append(Row(row.line, [*map(row.cell, others), *own]))
    log.note(f"In {table.path.name}, {listing(table.header[i] for i in modes)} are frequencies.")
    return _reshaped(table, others, added, rows)


def _from_a_row_for_each_sensor(
    table: Table, roles: Roles, claimed: Sequence[str], log: Log
) -> Table:
    """A row for each mode and sensor, as a database gives it."""

    def find(pattern: str) -> int | None:
        found = (i for i, x in enumerate(table.header) if re.fullmatch(pattern, letters(x)))
        return next((i for i in found if i not in map(table.column, claimed)), None)

    sensor = find(rf"(sensor|channel|point|dof){NUMBER}")
    value = find(r"value|(mode)?shape|amplitude|phi")
    if sensor is None or value is None or "mode" not in roles:
        return table
    table.check_widths()
    others = [i for i in range(len(table.header)) if i not in (sensor, value)]
    labels = [table.filled(i) for role, i in roles.items() if role not in ("frequency", "scatter")]
    groups: dict[tuple[str, ...], dict[str, Row]] = {}
    for row, *key in zip(table.rows, *labels, strict=True):
        group = groups.setdefault(tuple(key), {})
        first = next(iter(group.values()), row).cell(roles["frequency"])
        if (twin := group.setdefault(row.cell(sensor), row)) is not row:
            raise table.error(row, f"{row.cell(sensor)!r} is on line {twin.line} too. Remove one.")
        if row.cell(roles["frequency"]) not in ("", first):
            raise table.error(row, f"this mode's frequency is {first!r} above. Give it only one.")
    names = list(dict.fromkeys(table.texts(sensor)))
    if len(names) * len(groups) > 100 * len(table.rows):
        return table
    rows = []
    for group in groups.values():
        shape = [group[name].cell(value) if name in group else "" for name in names]
        row = next(iter(group.values()))
        rows.append(Row(row.line, [*map(row.cell, others), *shape]))
    log.note(f"{table.path.name} has a row for each sensor, with {table.header[value]!r}.")
    return _reshaped(table, others, names, rows)


def _reshaped(table: Table, kept: list[int], added: list[str], rows: list[Row]) -> Table:
    header = [*(table.header[i] for i in kept), *added]
    units = [Row(0, list(table.units)).cell(i) for i in kept]
    return replace(table, rows=rows, header=header, units=units, delimiter="")
