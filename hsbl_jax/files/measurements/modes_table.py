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

from hsbl_jax import limits
from hsbl_jax.atomic import replacing
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.measurements import modes_values
from hsbl_jax.files.measurements.modes_headings import Roles, letters, names_frequencies
from hsbl_jax.files.measurements.modes_layout import with_header
from hsbl_jax.files.reading import Log, PathLike, about, listing
from hsbl_jax.files.tables.cells import MISSING, is_number
from hsbl_jax.files.tables.dates import date_order, parse_date
from hsbl_jax.files.tables.rows import Row
from hsbl_jax.files.tables.table import Table, read_table
from hsbl_jax.files.tables.text import name_key, text_cell
from hsbl_jax.identification.modes import Estimate, Modes, assemble, number_tests

_NO_CHANNEL = (
    r"|.*(damping|temp|humid|wind).*|(xi|zeta|mpc|mpd|mac|mcf|period|unnamed)\d*"
    r"|(note|comment|remark|index|id|no|sensor|channel|dof|node|point|floor|storey)s?"
)
_PART_OF_SHAPE = r"(phase|angle|im|imag|imaginary|sign)(part|angle)?"


@dataclass(frozen=True)
class ModesTable:
    table: Table
    roles: Roles
    date_order: str | None

    def surveys(self) -> dict[str, "ModesTable"]:
        """The rows of each survey. There are none if the table is a single survey."""
        role = "survey" if self.roles.keys() & {"survey", "test"} else "date"
        rows = defaultdict(list)
        spellings: dict[str, str] = {}
        if role in self.roles:
            for name, row in zip(self._filled(role), self.table.rows, strict=True):
                rows[spellings.setdefault(name_key(name).rstrip("."), name)].append(row)
        if role == "date" and len(rows) == 1:
            return {}
        return {name: replace(self, table=replace(self.table, rows=x)) for name, x in rows.items()}

    def date(self) -> datetime | None:
        """The earliest date in these rows."""
        dates = []
        for row in self.table.rows if "date" in self.roles else ():
            if (cell := row.cell(self.roles["date"])).lower() not in MISSING:
                try:
                    dates.append(parse_date(cell, self.date_order))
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
        placed = {
            name: column
            for name, column in columns.items()
            if column is not None and column not in self.roles.values()
        }
        measured = {name: table.required_column(x) for name, x in (conditions or {}).items()}
        used = {*self.roles.values(), *placed.values(), *measured.values()}
        absent = [name for name in columns if name not in placed]
        self._check_spare(used | set(map(table.column, ignore)), absent, list(placed), log)

        hz = modes_values.frequencies_hz(table, self.roles["frequency"], log)
        shapes = modes_values.shapes(table, list(placed.values()), log)
        found = ~np.isnan(hz)
        estimates = self._estimates(hz, shapes, log)
        with about(table.path):
            modes = assemble(estimates, list(placed), log.note)
        _note_strays(modes, table.path, log)
        test, mode = number_tests(estimates)
        per_test = {
            name: _means(modes_values.condition(table, column, name, log)[found], test)
            for name, column in measured.items()
        }
        std = None
        if "scatter" in self.roles:
            columns_of = self.roles["scatter"], self.roles["frequency"]
            std = _means(modes_values.scatter_hz(table, *columns_of, hz, log)[found], mode)
            std = None if np.isnan(std).all() else std
        return replace(modes, frequency_std_hz=std, conditions=per_test)

    def _filled(self, role: str) -> list[str]:
        if role not in self.roles:
            return [""] * len(self.table.rows)
        return [unicodedata.normalize("NFC", x) for x in self.table.filled(self.roles[role])]

    def _labels(self, role: str) -> list[str]:
        """Labels in which 1, 01, 1.0 and #1 are alike."""
        whole = re.compile(rf"^(?:#|{role})?0*(0|[1-9]\d*)([.,]0+)?$")
        return [whole.sub(r"\1", name_key(label).rstrip(".")) for label in self._filled(role)]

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
            ordered = np.sort(hz)
            if (np.diff(hz) < 0).any() and (np.diff(ordered) < 0.01 * ordered[1:]).any():
                log.note(
                    f"Each row of {table.path.name} was taken as another mode, though frequencies "
                    "recur. If they are repeated tests, add the columns 'test' and 'mode'."
                )
        remedy = f"Check the column 'mode' of {table.path}."
        limits.refuse_above(10 * limits.MODES, len(set(modes)), "modes", remedy)
        entries = len(set(tests)) * len(set(modes)) * max(1, shapes.shape[1])
        limits.refuse_above(limits.MATRIX_ENTRIES // 10, entries, "shape entries", remedy)
        unused = [row for row, value in zip(table.rows, hz, strict=True) if np.isnan(value)]
        table.note(log, unused, "no frequency, so not used.")
        lines: dict[tuple[str, str, str], Row] = {}
        estimates = []
        for index, row in enumerate(table.rows):
            key = (tests[index], modes[index], setups[index])
            if np.isnan(hz[index]):
                continue
            if hz[index] <= 0:
                raise table.error(
                    row, f"the frequency is {hz[index]:g}. Remove the row if no mode was found."
                )
            if not modes[index]:
                raise table.error(row, "the mode has no number. Give it one.")
            if (twin := lines.setdefault(key, row)) is not row:
                raise table.error(
                    row,
                    f"mode {modes[index]} of this test is on {table.line_name} {twin.line} too. "
                    "Remove one, or tell them apart in a column 'mode', 'test', 'setup' or "
                    "'survey'.",
                )
            estimates.append(Estimate(*key, hz[index], shapes[index]))
        if not estimates:
            raise InputError(f"{table.path} has no frequency in any row. Fill that column.")
        return estimates

    def _check_spare(
        self, used: set[int | None], absent: list[str], placed: list[str], log: Log
    ) -> None:
        """A spare column of numbers beside a sensor with no column is likely a misspelling."""
        table = self.table
        for column, name in enumerate(table.header):
            if column in used or not any(map(is_number, table.texts(column))):
                continue
            sensor = "|".join(re.escape(letters(x)) for x in placed)
            part = rf"({sensor})?{_PART_OF_SHAPE}({sensor})?"
            if placed and re.fullmatch(part, letters(name)):
                raise InputError(
                    f"{table.path} has a column {name!r}, which may carry the shapes' signs. Give "
                    f'each value in one cell, such as 0.8-0.1i, or write ignore = ["{name}"].'
                )
            if (absent or not placed) and not re.fullmatch(_NO_CHANNEL, letters(name)):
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
    data: bytes,
    path: Path,
    log: Log,
    channels: Sequence[str] = (),
    sheet: str | None = None,
    ignore: Sequence[str] = (),
) -> ModesTable:
    """Find the header and the meaning of its columns, without reading the numbers."""
    table = read_table(data, path, log, sheet, names_frequencies, channels)
    table, roles = with_header(table, channels, ignore, log)
    if "time" in roles:
        table, roles = _with_times(table, roles)
    dates = table.texts(roles["date"]) if "date" in roles else []
    return ModesTable(table, roles, date_order(dates))


def _with_times(table: Table, roles: Roles) -> tuple[Table, Roles]:
    """Put the times of day into the column of dates. A column 'time' may also hold both."""
    time = roles["time"]
    if "date" not in roles:
        dated = re.match(r"\d+([-/.])\d+\1\d", table.rows[0].cell(time))
        return table, roles | {"date": time} if dated else roles
    date, rows = roles["date"], []
    for row, day in zip(table.rows, table.filled(date), strict=True):
        cells = row.cells + [""] * (date + 1 - len(row.cells))
        day = day.removesuffix(" 00:00:00")  # as a workbook gives it
        if day and not is_number(day) and ":" not in day and re.match(r"\d+:", row.cell(time)):
            cells[date] = f"{day} {row.cell(time)}"
        rows.append(Row(row.line, cells))
    return replace(table, rows=rows), roles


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
