"""Delimited text to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from hsbl_jax.errors import InputError
from hsbl_jax.files.reading import parsing
from hsbl_jax.files.tables.cells import FAILED, MISSING, is_number

_COMMENT = re.compile(r"#(?!N/A)|%|//|\*\*(?!\w.*\*\*$)|!")
# Spaces that part no cells: before a unit, and the no-break ones between thousands.
_INNER_SPACE = re.compile(
    r"(?<=\w) (?=[(\[][^\d\s])|(?<=\d) (?=[km]?Hz\b)|(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d))"
)


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, with no empty ones at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def commented(self) -> bool:
        return bool(_COMMENT.match(self.cells[0])) and not FAILED.fullmatch(self.cells[0])

    @property
    def uncommented(self) -> list[str]:
        """The cells, as they would be without a comment mark before them."""
        return [self.cells[0].lstrip("#%!").strip() or self.cells[0], *self.cells[1:]]


def holds_numbers(row: Row) -> bool:
    """Whether a row is data, and not a title or a header: it is mostly numbers."""
    cells = [cell for cell in row.cells[:50] if cell.lower() not in MISSING]
    numeric = [is_number(cell) for cell in cells]
    return any(numeric) and 2 * sum(numeric) >= len(cells) and not row.commented


def find_delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the most digits in numbers, and then the most even rows."""
    filled = [line for line in lines if line.strip(" \t,;")]
    sample = [line[:2000] for line in filled[:5] + filled[5 :: len(filled) // 40 + 1]]

    def score(delimiter: str) -> tuple[int, bool, int, bool, int]:
        rows = [cells for _, cells in _cells(sample, delimiter)]
        cells = [cell.strip() for row in rows for cell in row]
        # A piece such as 000,50 was cut out of a longer number.
        numbers = [x for x in cells if is_number(x) and not re.match(r"0\d\d", x)]
        widths = Counter(map(len, rows))
        parts = any(row[1:] and (not numbers or any(map(is_number, row[:50]))) for row in rows)
        digits = sum(map(str.isdigit, "".join(numbers)))
        return digits, parts, max(widths.values(), default=0), delimiter != " ", len(numbers)

    best = max("\t;|, ", key=score)
    return "\t" if best == " " and _parted_by_tabs(sample) else best


def _parted_by_tabs(lines: list[str]) -> bool:
    """Whether tabs alone part the cells, so that a space is inside one, as in "Test 1"."""
    tabbed = [line for line in lines if "\t" in line.strip()]
    pieces = (cell.split() for line in tabbed for cell in line.split("\t") if not is_number(cell))
    if 2 * len(tabbed) < len(lines) or any(x[1:] and all(map(is_number, x)) for x in pieces):
        return False
    # Runs of tabs may only line the columns up.
    by_tabs, by_spaces = ({len(x.split(mark)) for x in tabbed} for mark in ("\t", None))
    return len(by_tabs) == 1 or len(by_spaces) > 1


def split_rows(text: str, path: Path, delimiter: str | None = None) -> tuple[list[Row], str]:
    """The rows that are not empty, and the delimiter."""
    lines = text.split("\n")
    with parsing(path, "a table"):
        delimiter = delimiter or find_delimiter(lines)
        rows = make_rows(_cells(lines, delimiter))
        for row in rows if '"' in text else ():
            for first, *rest in (cell.split("\n") for cell in row.cells if "\n" in cell):
                hidden = make_rows(_cells(rest[:5], delimiter))
                if any(x.cells[1:] and holds_numbers(x) for x in hidden):
                    raise InputError(
                        f"{path}: the quote before {first[:40]!r} is not closed on its line, and "
                        f"hides the rows down to line {row.line}. Remove it."
                    )
    return rows, delimiter


def _cells(lines: Iterable[str], delimiter: str) -> Iterable[tuple[int, list[str]]]:
    if delimiter == " ":
        lines = map(_single_spaced, lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [x.replace("\0", " ") for x in cells] if delimiter == " " else cells


def _single_spaced(line: str) -> str:
    """Cells with one space between them. A space inside one is marked by a null."""
    line = " ".join(_INNER_SPACE.sub("\0", line).split())
    return line[0] + line[2:] if line.startswith(("# ", "% ")) else line


def make_rows(numbered: Iterable[tuple[int, list[str]]]) -> list[Row]:
    rows = []
    for line, given in numbered:
        cells = [cell.strip() for cell in given]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    return rows
