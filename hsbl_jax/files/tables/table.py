"""Tables from delimited text and from workbooks."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hsbl_jax import limits
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.reading import Log, listing, parsing, require
from hsbl_jax.files.tables.cells import MISSING, decimal_marks, is_number, parse_number
from hsbl_jax.files.tables.text import decode, name_key

_COMMENT = re.compile(r"\s*(#(?!N/A)|%|//|\*\*|!)")
_TOTAL = re.compile(r"(total|sum|mean|average|avg|median|std|stdev|min|max)s?[.:]?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, with no empty ones at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """Rows of text. Cells are converted on demand, so a bad one spoils only what uses it."""

    path: Path
    rows: list[Row]
    marks: str  # the decimal marks in use
    spaced: bool = False  # cells are parted by spaces, so none can be empty
    header: Sequence[str] = ()

    def error(self, row: Row, message: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {message}")

    def under(self, index: int, log: Log) -> "Table":
        """The rows below a header, without its repeats, a row of units, or remarks."""
        header = [cell.lstrip("#%").strip() or cell for cell in self.rows[index].cells]
        rows: list[Row] = []
        for row in self.rows[index + 1 :]:
            if rows and _TOTAL.fullmatch(row.cells[0]) and not _TOTAL.fullmatch(rows[0].cells[0]):
                log.note(f"{self.path.name}, line {row.line}, is a summary and was passed over.")
                continue
            if row.cells == self.rows[index].cells or _COMMENT.match(row.cells[0]):
                continue
            filled = len(row.cells) - row.cells.count("")
            aside = not rows or (filled == 1 and len(header) > 1)
            if aside and not any(map(is_number, row.cells)):
                log.note(f"{self.path.name}, line {row.line}, has no number and was passed over.")
            else:
                rows.append(row)
        if not rows:
            raise InputError(f"{self.path} has a header but no rows of numbers. Add them.")
        return replace(self, rows=rows, header=header)

    def check_widths(self) -> None:
        width = len(self.header)
        for row in self.rows:
            if len(row.cells) > width or (self.spaced and len(row.cells) < width):
                raise self.error(
                    row,
                    f"there are {len(row.cells)} cells, but the header has {width}. Give each "
                    "column a name; part the cells with semicolons if numbers have decimal "
                    "commas, and with commas or tabs if names have spaces or cells are empty.",
                )

    def column(self, name: str) -> int | None:
        """The column of this name, in any case and spacing, and with or without a unit."""
        for names in (self.header, map(without_unit, self.header)):
            found = [i for i, cell in enumerate(names) if name_key(cell) == name_key(name)]
            if len(found) > 1:
                raise InputError(f"{self.path} has two columns named {name!r}. Rename one.")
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

    def numbers(self, column: int, real: bool = True) -> np.ndarray:
        """A column's values, with NaN for blank cells."""
        cells = self.texts(column)
        text = "\n".join(cells)
        if "_" not in text and ("." in self.marks or "." not in text):
            with suppress(ValueError):  # the quick way, for long records
                plain = text.replace(",", ".").split("\n") if "," in self.marks else cells
                values = np.array(plain, float)
                if len(values) == len(cells) and not np.isinf(values).any():
                    return values
        return np.array([self._number(row, column, real) for row in self.rows])

    def _number(self, row: Row, column: int, real: bool) -> float | complex:
        try:
            value = parse_number(row.cell(column), self.marks)
            if np.isinf(value) or (real and value.imag):
                raise ValueError("is not a finite, real number. Correct it")
        except ValueError as error:
            name = repr(self.header[column]) if self.header else column + 1
            raise self.error(row, f"{row.cell(column)[:60]!r} in column {name} {error}.") from None
        return value.real if real else value


def without_unit(name: str) -> str:
    return re.sub(r"[(\[][^(\[]*[)\]]$", "", name)


def holds_numbers(row: Row) -> bool:
    """Whether a row is data, and not a title or a header: it is mostly numbers."""
    cells = [cell for cell in row.cells[:50] if cell.lower() not in MISSING]
    numeric = [is_number(cell) for cell in cells]
    return any(numeric) and 2 * sum(numeric) >= len(cells) and not _COMMENT.match(row.cells[0])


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
        rows = _sheet_rows(data, path, sheet, wanted)
        return Table(path, rows, "." + decimal_marks(c for row in rows for c in row.cells))
    return split_table(decode(data, path, log, expected), path)


def split_table(text: str, path: Path) -> Table:
    lines = text.split("\n")
    filled = [line for line in lines if line.strip(" \t,;")]
    sample = [line[:2000] for line in filled[:: len(filled) // 40 + 1]]

    def score(delimiter: str) -> tuple[int, int]:
        numeric = [is_number(cell) for row in _split(sample, delimiter) for cell in row.cells]
        return sum(numeric), len(numeric) * (-1 if any(numeric) else 1)

    with parsing(path, "a table"):
        delimiter = max("\t;| ,", key=score)
        rows = _split(lines, delimiter)
    for row in rows if '"' in text else ():
        for first, *rest in (cell.split("\n") for cell in row.cells if "\n" in cell):
            if any(x.cells[1:] and holds_numbers(x) for x in _split(rest[:5], delimiter)):
                raise InputError(
                    f"{path}: the quote before {first[:40]!r} is not closed on its line, and "
                    f"hides the rows down to line {row.line}. Remove it."
                )
    marks = decimal_marks(cell for row in rows for cell in row.cells)
    return Table(path, rows, marks or ("," if delimiter == ";" else "."), delimiter == " ")


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [" ".join(line.split()).removeprefix("# ") for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return _rows((reader.line_num, cells) for cells in reader)


def _rows(numbered: Iterable[tuple[int, list[str]]]) -> list[Row]:
    rows = []
    for line, given in numbered:
        cells = [cell.strip() for cell in given]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK") and b"xl/workbook.xml" in data


def _sheet_rows(
    data: bytes, path: Path, sheet: str | None, wanted: Callable[[Row], bool]
) -> list[Row]:
    openpyxl = require("openpyxl", "openpyxl", "excel", f"Reading {path}")
    sheets = {}
    with parsing(path, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        size = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        limits.refuse_above(limits.MATRIX_ENTRIES, size, f"bytes in {path}", "Save it as CSV.")
        # The second copy shows the formulas, of which the first has only the saved results.
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
            for results in (True, False)
        ]
        with closing(books[0]), closing(books[1]):
            for pair in zip(books[0].worksheets, books[1].worksheets, strict=True):
                for copy in pair:
                    copy.reset_dimensions()  # some programs state a wrong size
                lines = zip(pair[0].rows, pair[1].values, strict=True)
                sheets[pair[0].title] = _rows(
                    (number, list(map(_cell_text, *line))) for number, line in enumerate(lines, 1)
                )
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, sheets)}")
        return sheets[sheet]
    useful = [name for name, rows in sheets.items() if any(map(wanted, rows))]
    if len(useful) > 1:
        raise InputError(
            f'{path} has tables on the sheets {listing(useful)}. Choose one: sheet = "{useful[0]}".'
        )
    return sheets[useful[0]] if useful else next(iter(sheets.values()), [])


def _cell_text(cell: Any, formula: object) -> str:
    if cell.value is None:
        blank = formula is None or cell.data_type in ("s", "str")
        return "" if blank else f"{formula} (never calculated)"
    return str(cell.value)
