"""The rows of an Excel workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from hsbl_jax import limits
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.reading import listing, parsing, require
from hsbl_jax.files.tables.rows import Row, make_rows
from hsbl_jax.files.tables.units import parse_unit


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK") and b"xl/workbook.xml" in data


def sheet_rows(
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
                sheets[pair[0].title] = make_rows(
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
    # A unit may be only in the cell's format, and a percentage is stored as a fraction.
    if isinstance(cell.value, int | float):
        if unit := parse_unit("".join(re.findall(r'"([^"]*)"', cell.number_format or ""))):
            return f"{cell.value} {unit.name}"
        if "%" in (cell.number_format or ""):
            return f"{100 * cell.value:.15g}%"
    return str(cell.value)
