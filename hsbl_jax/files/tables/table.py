"""Tables from delimited text and from workbooks."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path

import numpy as np

from hsbl_jax import limits
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.reading import Log
from hsbl_jax.files.tables.cells import FAILED, Marks, find_marks, is_gap, is_number, parse_quantity
from hsbl_jax.files.tables.rows import Row, holds_numbers, split_rows
from hsbl_jax.files.tables.text import decode, name_key
from hsbl_jax.files.tables.units import Quantities, Unit, parse_unit, split_unit, without_brackets
from hsbl_jax.files.tables.workbook import is_workbook, sheet_rows

MOST_COLUMNS = 4 * limits.CHANNELS
_SUMMARY = re.compile(
    r"(total|sum|mean|average|avg|median|std\.? ?(dev)?|standard deviation|min|max)s?[.:]?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    """Rows of text. Cells are converted on demand, so a bad one spoils only what uses it."""

    path: Path
    rows: list[Row]
    marks: Marks
    delimiter: str = ""
    header: Sequence[str] = ()
    units: Sequence[str] = ()  # the row below the header, if it gives them
    line_name: str = "line"  # or "column", once the table is transposed

    @property
    def spaced(self) -> bool:
        """Whether cells are parted by spaces, so that none can be empty."""
        return self.delimiter == " "

    def error(self, row: Row, message: str) -> InputError:
        return InputError(f"{self.path}, {self.line_name} {row.line}: {message}")

    def note(self, log: Log, rows: Sequence[Row], message: str) -> None:
        if lines := [f"{self.line_name} {line}" for line in dict.fromkeys(x.line for x in rows)]:
            more = f" and {len(lines) - 6:,} more" if lines[6:] else ""
            log.note(f"{self.path.name}, {', '.join(lines[:6])}{more}: {message}")

    def under(self, index: int, log: Log, names: Iterable[str] = ()) -> "Table":
        """The data below a header. A second row of it may give units, or some of the `names`."""
        header, keys = self.rows[index].uncommented, set(map(name_key, names))
        units: list[str] = []
        start = index + 1
        while start < len(self.rows) and _is_heading(row := self.rows[start]):
            start += 1
            named = {i: x for i, x in enumerate(row.cells) if name_key(split_unit(x)[0]) in keys}
            if named and not keys & set(map(name_key, header)):
                width = max(len(header), len(row.cells))
                header = [named.get(i) or Row(0, header).cell(i) for i in range(width)]
            elif not units and any(map(parse_unit, row.uncommented)):
                units = row.uncommented
            elif not row.commented:
                self.note(log, [row], "no number, so passed over.")
        units = units or _units_above(self.rows[:index], len(header))
        # Files that were joined repeat their heading.
        heading = {tuple(row.cells) for row in self.rows[:start]}
        rows = [row for row in self.rows[start:] if tuple(row.cells) not in heading]
        table = replace(self, rows=rows, header=header, units=units).without_remarks(log)
        limits.refuse_above(MOST_COLUMNS, len(header), f"columns in {self.path}", "Keep fewer.")
        table.check_filled(len(header))
        if not table.rows:
            raise InputError(
                f"{self.path} has a header but no rows of numbers outside comments. Add them."
            )
        return table

    def without_remarks(self, log: Log) -> "Table":
        """The rows that are data: not comments, lone words or summaries."""
        # If every label begins with #, as in "#1", that mark makes no comment.
        labelled = [row for row in self.rows if row.cells[0] and row.cells[1:]]
        hashed = all(row.commented or not any(map(is_number, row.cells)) for row in labelled)
        # Nor does it before a number, where the other labels are words.
        worded = not any(is_number(row.cells[0]) for row in labelled)
        label = re.compile("#.+" if hashed else r"# ?\d+" if worded else "(?!)")
        wide = len(self.header) > 1 or not self.header
        kept: list[Row] = []
        comments, words, summaries = [], [], []
        summarised = None  # the column whose label, such as Mean, may span several rows
        for row in self.rows:
            if row.commented:
                is_data = any(map(is_number, row.cells[1:] or row.uncommented))
                if not (is_data and row.cells[1:] and label.fullmatch(row.cells[0])):
                    comments += [row] * is_data
                    continue
            if summarised is None or row.cell(summarised):
                summarised = _summary_column(row, kept[0]) if kept else None
            if summarised is not None:
                summaries.append(row)
            elif wide and _is_lone_word(row):
                words.append(row)
            else:
                kept.append(row)
        self.note(log, comments, "numbers behind a comment mark, so passed over.")
        self.note(log, words, "no number, so passed over.")
        self.note(log, summaries, "a summary, so passed over.")
        return replace(self, rows=kept)

    def as_one_column(self, log: Log) -> "Table":
        """Undo the split of a single column at its decimal commas, if that may be what it is."""
        cells = [",".join(row.cells) for row in self.rows]
        number = re.compile(r"(\d+|\d{1,3}([\s.']\d{3})+)(,\d+)?")
        if self.delimiter != "," or not all(map(number.fullmatch, cells)):
            return self
        if not any(row.cells[1:] for row in self.rows):
            return self
        log.note(f"{self.path.name} was read as one column, with decimal commas.")
        rows = [Row(row.line, [cell]) for row, cell in zip(self.rows, cells, strict=True)]
        return replace(self, rows=rows, marks=find_marks(cells, "."), delimiter=";")

    def check_filled(self, width: int) -> None:
        """Refuse a table whose blanks would take far more time and memory than its file."""
        if width * len(self.rows) > 20 * sum(len(row.cells) for row in self.rows) + 100_000:
            raise InputError(
                f"{self.path} is {width:,} cells wide, but most rows have only a few. Remove the "
                "empty columns, or give every row the same length."
            )

    def check_widths(self) -> None:
        width = len(self.header)
        self.check_filled(width)
        for row in self.rows:
            if len(row.cells) > width or (self.spaced and len(row.cells) < width):
                raise self.error(
                    row,
                    f"there are {len(row.cells)} cells, but the header has {width}. Give each "
                    "column a name; part the cells with semicolons if numbers have decimal "
                    "commas, and with commas or tabs if names have spaces or cells are empty.",
                )

    @cached_property
    def _namesakes(self) -> Counter[str]:
        return Counter(name_key(without_brackets(name)) for name in self.header)

    def name(self, column: int) -> str:
        """A column's name. Brackets stay unless they hold a unit, and only that."""
        heading = self.header[column]
        bare = without_brackets(heading)
        is_unit = split_unit(heading)[1] and self._namesakes[name_key(bare)] == 1
        return bare if bare and is_unit else heading

    def unit(self, column: int, kind: str = "") -> Unit | None:
        """The unit in the header, or else in the row of units. `kind` is the likely one."""
        heading = Row(0, list(self.header)).cell(column)
        bare, unit = split_unit(heading, kind)
        if unit and self._namesakes[name_key(bare)] > 1 and re.fullmatch("[A-Z]", unit.name):
            unit = None  # Acc(N) beside Acc(E) points north
        return unit or parse_unit(Row(0, list(self.units)).cell(column))

    def column(self, name: str) -> int | None:
        """The column of this name, in any case and spacing, and with or without a unit."""
        for form in (str, without_brackets, lambda heading: split_unit(heading)[0]):
            found = [i for i, x in enumerate(self.header) if name_key(form(x)) == name_key(name)]
            if len(found) > 1:
                first, second = (self.header[i] for i in found[:2])
                raise InputError(
                    f"{self.path} has two columns for {name!r}: {first!r} and {second!r}. Rename "
                    "one, or give a name in full."
                )
            if found:
                return found[0]
        return None

    def required_column(self, name: str) -> int:
        column = self.column(name)
        if column is None:
            raise InputError(f"{self.path} has no column {name!r}. {suggest(name, self.header)}")
        return column

    def texts(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def filled(self, column: int) -> list[str]:
        """A column of labels, in which a blank repeats the one above, as merged cells do."""
        labels = accumulate(self.texts(column), lambda above, cell: cell or above, initial="")
        return list(labels)[1:]

    def numbers(self, column: int) -> np.ndarray:
        """A column of real numbers with no unit in its cells, and NaN for blank ones."""
        values, units = self._read(column, True, False)
        for index in list(units)[:1]:
            raise self._refusal(self.rows[index], column, "has a unit. Write the number alone")
        return values

    def quantities(
        self, column: int, kind: str = "", real: bool = True, logged: bool = False
    ) -> Quantities:
        """A column's values and units. If it was `logged`, a word such as INF is a gap."""
        values, own = self._read(column, real, logged)
        shared = self.unit(column, kind)
        units = {shared: np.ones(len(values), bool)} if shared else {}
        for index, unit in own.items():
            first = next(iter(units), unit)
            if unit.kind != first.kind and "fraction" not in (unit.kind, first.kind):
                raise self._refusal(self.rows[index], column, f"is not in {first.name}. Correct it")
            if shared:
                units[shared][index] = False
            if unit not in units:
                units[unit] = np.zeros(len(values), bool)
            units[unit][index] = True
        return Quantities(values, units)

    def _read(self, column: int, real: bool, logged: bool) -> tuple[np.ndarray, dict[int, Unit]]:
        cells, (decimal, thousands) = self.texts(column), self.marks
        text = "\n".join(cells)
        if "_" not in text and ("." in decimal or "." not in text) and not thousands:
            with suppress(ValueError):  # the quick way, for long records
                plain = text.replace(",", ".").split("\n") if "," in decimal else cells
                values = np.array([cell or "nan" for cell in plain], float)
                if len(values) == len(cells) and not np.isinf(values).any():
                    return values, {}
        numbers, units = [], {}
        for index, cell in enumerate(cells):
            try:
                value, unit = parse_quantity(
                    "" if logged and FAILED.fullmatch(cell) else cell, self.marks
                )
                if np.isinf(value) or (real and abs(value.imag) > 0):
                    raise ValueError("is not a finite, real number. Correct it")
            except ValueError as error:
                raise self._refusal(self.rows[index], column, str(error)) from None
            numbers.append(value.real if real else value)
            if unit:
                units[index] = unit
        return np.array(numbers), units

    def _refusal(self, row: Row, column: int, fault: str) -> InputError:
        name = repr(self.header[column]) if column < len(self.header) else column + 1
        where = "column" if self.line_name == "line" else "row"
        return self.error(row, f"{row.cell(column)[:60]!r} in {where} {name} {fault}.")


def _is_heading(row: Row) -> bool:
    """Whether a row has no numbers, or only the 1 that stands for no unit."""
    numbers = set(filter(is_number, row.uncommented))
    return not numbers or (numbers == {"1"} and "hz" in map(str.lower, row.cells))


def _units_above(rows: list[Row], width: int) -> list[str]:
    """A row of units that stands right above the header, or in the preamble under that name."""
    for row in rows:
        named = re.fullmatch(r"units?:?", row.uncommented[0], re.IGNORECASE)
        alone = row is rows[-1] and row.cells[1:] and all(map(parse_unit, filter(None, row.cells)))
        if alone or (named and len(row.cells) == width):
            return row.cells
    return []


def _is_lone_word(row: Row) -> bool:
    word = row.cells[-1]
    return row.cells.count("") == len(row.cells) - 1 and not (is_number(word) or is_gap(word))


def _summary_column(row: Row, first: Row) -> int | None:
    """Where a word such as Mean stands first in a row, or in place of a number."""
    leading = True
    for column, cell in enumerate(row.cells):
        if cell[:1].isalpha() and _SUMMARY.fullmatch(cell):
            above = first.cell(column)
            if (leading and not _SUMMARY.fullmatch(above)) or is_number(above):
                return column
        leading = leading and not cell
    return None


def read_table(
    data: bytes,
    path: Path,
    log: Log,
    sheet: str | None = None,
    wanted: Callable[[Row], bool] = holds_numbers,
    expected: Iterable[str] = (),
) -> Table:
    """All the rows that are not empty. A workbook gives the sheet that has a `wanted` row."""
    if is_workbook(data):
        rows = sheet_rows(data, path, sheet, wanted)
        typed = find_marks((cell for row in rows for cell in row.cells), ".")
        return Table(path, rows, Marks("." + typed.decimal, typed.thousands))
    return split_table(decode(data, path, log, expected), path)


def split_table(text: str, path: Path, delimiter: str | None = None) -> Table:
    rows, delimiter = split_rows(text, path, delimiter)
    cells = (cell for row in rows for cell in row.cells)
    return Table(path, rows, find_marks(cells, "," if delimiter == ";" else "."), delimiter)
