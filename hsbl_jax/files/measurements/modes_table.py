"""The modes table: a row for each test and mode, and a column for each channel."""

import csv
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from hsbl_jax.atomic import replacing
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.reading import Log, PathLike, about, listing
from hsbl_jax.files.tables.cells import day_comes_first, is_number, parse_date
from hsbl_jax.files.tables.table import Row, Table, read_table
from hsbl_jax.files.tables.text import name_key, text_cell
from hsbl_jax.identification.modes import Estimate, Modes, assemble, number_tests

# Patterns for a header with nothing left but its letters and digits.
_FREQUENCY = r"(natural|eigen)?(frequency|freq|fn|f(?=hz))"
_ROLES = {
    "frequency_hz": rf"{_FREQUENCY}(in)?(hz)?",
    "frequency_std_hz": rf"{_FREQUENCY}(std|sd)(hz)?",
    "test": r"(test|segment)(no|nr|number|id)?",
    "mode": r"mode(no|nr|number|id)?",
    "setup": r"setup(no|nr|number|id)?",
    "survey": r"survey(no|nr|number|id|name)?",
    "date": r"date(time)?|timestamp",
}
_NO_CHANNEL = r"|damping.*|(xi|zeta|mpc|mpd|mac|period|note|comment|remark|unnamed\d*|index|id)s?"


def _letters(name: str) -> str:
    return re.sub(r"\W", "", name_key(name))


def _is_header(row: Row) -> bool:
    return any(re.fullmatch(_ROLES["frequency_hz"], _letters(cell)) for cell in row.cells)


@dataclass(frozen=True)
class ModesTable:
    table: Table
    roles: dict[str, int]  # the column of each of `_ROLES` that is present
    day_first: bool | None

    def surveys(self) -> dict[str, "ModesTable"]:
        """The rows of each survey. There are none if the table is a single survey."""
        role = "survey" if self.roles.keys() & {"survey", "test"} else "date"
        rows = defaultdict(list)
        if role in self.roles:
            for name, row in zip(self._filled(role), self.table.rows, strict=True):
                rows[name].append(row)
        if role == "date" and len(rows) == 1:
            return {}
        return {name: replace(self, table=replace(self.table, rows=x)) for name, x in rows.items()}

    def date(self) -> datetime | None:
        """The earliest date in these rows."""
        dates = []
        for row in self.table.rows if "date" in self.roles else ():
            if cell := row.cell(self.roles["date"]):
                try:
                    dates.append(parse_date(cell, self.day_first))
                except ValueError as error:
                    raise self.table.error(row, f"{cell!r} {error}.") from None
        return min(dates, default=None)

    def modes(
        self,
        channels: Sequence[str],
        log: Log,
        conditions: Mapping[str, str] | None = None,
        ignore: Sequence[str] = (),
    ) -> Modes:
        """The modes at those `channels` that have a column. `conditions` names other columns."""
        table = self.table
        table.check_widths()
        columns = {name: table.column(name) for name in channels if name not in ignore}
        placed = {name: column for name, column in columns.items() if column is not None}
        measured = {name: table.required_column(x) for name, x in (conditions or {}).items()}
        used = {*self.roles.values(), *placed.values(), *measured.values()}
        absent = [name for name in columns if name not in placed]
        self._check_spare(used | set(map(table.column, ignore)), absent, bool(placed), log)

        hz = table.numbers(self.roles["frequency_hz"])
        shapes = np.array([table.numbers(column, real=False) for column in placed.values()])
        shapes = shapes.reshape(len(placed), len(hz)).T
        found = ~np.isnan(hz)
        estimates = self._estimates(hz, shapes, log)
        with about(table.path):
            modes = assemble(estimates, list(placed), log.note)
        _note_strays(modes, table.path, log)
        test, mode = number_tests(estimates)
        per_test = {}
        for name, column in measured.items():
            values = _means(table.numbers(column)[found], test)
            if np.isnan(values).any():
                raise InputError(
                    f"{table.path}: a test has no value in column {table.header[column]!r}. "
                    "Give it on at least one row of each test."
                )
            per_test[name] = values
        std = None
        if "frequency_std_hz" in self.roles:
            std = _means(table.numbers(self.roles["frequency_std_hz"])[found], mode)
            std = None if np.isnan(std).all() else std
        return replace(modes, frequency_std_hz=std, conditions=per_test)

    def _filled(self, role: str) -> list[str]:
        """A column of labels, in which a blank repeats the one above, as merged cells do."""
        labels = [""]
        for row in self.table.rows:
            cell = row.cell(self.roles[role]) if role in self.roles else ""
            labels.append(unicodedata.normalize("NFC", cell) or labels[-1])
        return labels[1:]

    def _labels(self, role: str) -> list[str]:
        return [re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", name_key(x)) for x in self._filled(role)]

    def _estimates(self, hz: np.ndarray, shapes: np.ndarray, log: Log) -> list[Estimate]:
        table = self.table
        by = "test" if self.roles.keys() & {"test", "survey", "setup"} else "date"
        tests = list(map(" ".join, zip(self._labels("survey"), self._labels(by), strict=True)))
        setups, modes = self._labels("setup"), self._labels("mode")
        if "mode" not in self.roles:
            if len(set(zip(tests, setups, strict=True))) > 1:
                raise InputError(
                    f"{table.path} has several tests but no column 'mode'. Add it, with the "
                    "same number for a mode in every test."
                )
            modes = [str(number) for number in range(1, len(hz) + 1)]
        lines: dict[tuple[str, str, str], int] = {}
        estimates = []
        for index, row in enumerate(table.rows):
            key = (tests[index], modes[index], setups[index])
            if np.isnan(hz[index]):
                log.note(f"{table.path.name}, line {row.line}, has no frequency and was not used.")
                continue
            if hz[index] <= 0:
                raise table.error(
                    row, f"the frequency is {hz[index]:g}. Remove the row if no mode was found."
                )
            if not modes[index]:
                raise table.error(row, "the mode has no number. Give it one.")
            if lines.setdefault(key, row.line) != row.line:
                raise table.error(
                    row,
                    f"mode {modes[index]} of this test is on line {lines[key]} too. Remove one, or "
                    "tell them apart in a column 'mode', 'test', 'setup' or 'survey'.",
                )
            estimates.append(Estimate(*key, hz[index], shapes[index]))
        if not estimates:
            raise InputError(f"{table.path} has no frequency in any row. Fill that column.")
        return estimates

    def _check_spare(
        self, used: set[int | None], absent: list[str], any_placed: bool, log: Log
    ) -> None:
        """A spare column of numbers beside a sensor with no column is likely a misspelling."""
        table = self.table
        for column, name in enumerate(table.header):
            if column in used or not any(map(is_number, table.texts(column))):
                continue
            if (absent or not any_placed) and not re.fullmatch(_NO_CHANNEL, _letters(name)):
                hint = f" {suggest(name, absent)}" if absent else ""
                raise InputError(
                    f"{table.path} has a column {name!r}, which is not in [sensors].{hint} "
                    f'Add it there, or pass over it with ignore = ["{name}"].'
                )
            log.note(f"Column {name!r} of {table.path.name} is not in [sensors] and was not used.")
        if absent:
            log.note(f"{table.path.name} has no column for the sensors {listing(absent)}.")


def _means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    given = ~np.isnan(values)
    counts = np.bincount(groups, given)
    return np.bincount(groups, np.nan_to_num(values)) / np.where(counts > 0, counts, np.nan)


def _note_strays(modes: Modes, path: Path, log: Log) -> None:
    low, high = np.nanmin(modes.frequencies_hz, 0), np.nanmax(modes.frequencies_hz, 0)
    for mode in np.flatnonzero(high > 1.25 * low):
        log.note(
            f"One mode in {path.name} ranges from {low[mode]:.4g} to {high[mode]:.4g} Hz. "
            "Check that a mode has the same number in every test."
        )


def open_modes_table(
    data: bytes, path: Path, log: Log, channels: Sequence[str] = (), sheet: str | None = None
) -> ModesTable:
    """Find the header and the meaning of its columns, without reading the numbers."""
    table = read_table(data, path, log, sheet, _is_header, channels)
    headers = [index for index, row in enumerate(table.rows[:200]) if _is_header(row)]
    if not headers:
        widest = max([[], *(row.cells for row in table.rows[:5])], key=len)
        start = listing(widest, 6)
        raise InputError(
            f"{path} has no column 'frequency_hz'; it has {start or 'no cells'}. A modes table "
            "has the header test,mode,frequency_hz and then a name for each channel."
        )
    # A title may use the word too, but the header has more cells.
    table = table.under(max(headers, key=lambda index: len(table.rows[index].cells)), log)
    roles = {}
    for role, pattern in _ROLES.items():
        columns = [i for i, x in enumerate(table.header) if re.fullmatch(pattern, _letters(x))]
        if len(columns) > 1:
            names = listing(table.header[column] for column in columns)
            raise InputError(f"{path} has the columns {names} for {role!r}. Keep one.")
        if columns:
            roles[role] = columns[0]
    if not _letters(table.header[roles["frequency_hz"]]).endswith("hz"):
        log.note(f"The frequencies in {path.name} were taken to be in Hz.")
    dates = table.texts(roles["date"]) if "date" in roles else []
    return ModesTable(table, roles, day_comes_first(dates))


def write_modes_table(path: PathLike, modes: Modes) -> None:
    """Write modes as the CSV that a study reads. A mode that a test missed has no row."""

    def cell(value: complex) -> str:
        if np.isnan(value):
            return ""
        return f"{value:.6g}" if value.imag else f"{value.real:.6g}"

    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["test", "mode", "frequency_hz", *map(text_cell, modes.channels)])
        for test, mode in np.argwhere(~np.isnan(modes.frequencies_hz)):
            hz = f"{modes.frequencies_hz[test, mode]:.8g}"
            writer.writerow([test + 1, mode + 1, hz, *map(cell, modes.shapes[test, mode])])
