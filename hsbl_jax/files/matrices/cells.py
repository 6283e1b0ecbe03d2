"""A matrix typed into a table: whole, one triangle or a list of entries, and perhaps headed."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.matrices.export import Export, from_entries, from_labelled_entries, is_triangle
from hsbl_jax.files.reading import Log, check_size
from hsbl_jax.files.tables.cells import is_gap, is_number
from hsbl_jax.files.tables.rows import Row, holds_numbers
from hsbl_jax.files.tables.table import Table

_UNIT = re.compile(r"\b([kM]?N|kips?|lbf?) ?/ ?([mc]?m|in|ft)\b|\b(kg|tonnes?)\b|[(\[]t[)\]]")
_ENTRIES = ("rows?|i", "col(umn)?s?|j", "val(ue)?s?|data")


def read_cells(table: Table, log: Log) -> Export:
    """A matrix from a table, which may have a title, a header and a column of names."""
    table, header = _body(table, log)
    spans = [[i for i, x in enumerate(row.cells) if is_number(x)] for row in table.rows]
    if not any(spans):
        raise _no_matrix(table)
    left = min(span[0] for span in spans if span)
    right = max(span[-1] for span in spans if span) + 1
    # A word such as NaN at the end of a row is a fault in the matrix, and no remark.
    right += any(is_gap(row.cell(right)) for row in table.rows)
    remarks = [row for row in table.rows if "".join(row.cells[right:]).strip("-–—")]
    table.note(log, remarks, "the words after the numbers were passed over.")
    names = [" ".join(row.cells[:left] or row.cells[right:]).strip() for row in table.rows]

    rows = [Row(row.line, row.cells[left:right]) for row in table.rows]
    rows, top = _without_top(rows, table.spaced)
    grid = _filled_grid(replace(table, rows=rows), log, left, headed=top is not None)
    if top is not None:
        side = grid[:, 0].tolist()
        return _headed(_in_order(grid[:, 1:], top, side), grid[:, 0], table.path, log)
    places = [[bool(re.fullmatch(x, name, re.IGNORECASE)) for name in header] for x in _ENTRIES]
    if grid.shape[1] == len(header) and all(map(any, places)):  # in any order, among others
        grid = grid[:, np.argmax(places, axis=1)]
    known = set(names)
    export = interpret(
        _in_order(grid, [x for x in header if x and x in known], names), table.path, log
    )
    named = left and export.sized and export.labels is None and not export.headings
    return replace(export, headings=tuple(names[-export.matrix.shape[0] :])) if named else export


def _no_matrix(table: Table) -> InputError:
    return InputError(
        f"{table.path} holds no matrix in a format that is read here. Export it as Matrix "
        "Market, CSV, NumPy, MATLAB, Abaqus, Harwell-Boeing, DMIG or OUTPUT4."
    )


def _body(table: Table, log: Log) -> tuple[Table, list[str]]:
    """The rows of numbers, and the cells of the line above them."""
    start = next((i for i, row in enumerate(table.rows) if _is_data(row)), None)
    if start is None:
        raise _no_matrix(table)
    for row in table.rows[:start]:
        if unit := _UNIT.search(" ".join(row.cells)):
            table.note(log, [row], f"{unit[0]} was not converted. All matrices must share units.")
    header = table.rows[start - 1].cells if start else []
    table = replace(table, rows=table.rows[start:]).without_remarks(log)
    numbered = table.texts(0)[:3] in (["0", "1", "2"], ["1", "2", "3"])
    if len(table.rows) > 2 and not (header[1:] or numbered):
        table = table.as_one_column(log)
    rows = table.rows
    start = next((i for i, row in enumerate(rows) if not _is_title(row, rows[i + 1 : i + 2])), 0)
    return replace(table, rows=rows[start:]), header


def _in_order(grid: np.ndarray, top: Sequence[Any], side: Sequence[Any]) -> np.ndarray:
    """The columns in the order of the rows, where both have the same headings."""
    columns = {heading: index for index, heading in enumerate(top)}
    alike = columns.keys() == set(side) and len(columns) == len(top) == len(side) == grid.shape[1]
    return grid[:, [columns[heading] for heading in side]] if alike else grid


def _is_data(row: Row) -> bool:
    return (
        holds_numbers(row)
        or all(map(is_gap, row.cells))
        or (
            bool(re.fullmatch(r"#\d+", row.cells[0]))
            and holds_numbers(Row(0, ["", *row.cells[1:]]))
        )
    )


def _is_title(row: Row, below: list[Row]) -> bool:
    """A line such as "Revision,2" is narrower than the next, and not as a named triangle is."""
    if not below or not row.cells[0] or is_number(row.cells[0]):
        return False
    shortfall = len(below[0].cells) - len(row.cells)
    return shortfall > (not is_number(below[0].cells[0]) and bool(below[0].cells[0]))


def _without_top(rows: list[Row], spaced: bool) -> tuple[list[Row], list[float] | None]:
    """Take off a row of node numbers, where each row below also begins with one."""
    first, side = rows[0].cells, [row.cell(0) for row in rows[1:]]
    if spaced and len(side) > 1 and first == side:
        first = ["", *first]  # spaces cannot show an empty corner
    corner, *top = first or [""]
    numbers = all(re.fullmatch(r"\d{1,15}(\.0+)?|\d(\.\d+)?[eE]\+?0?\d", x) for x in (*top, *side))
    if is_number(corner) or is_gap(corner) or not numbers:
        return rows, None
    if side and len(top) in (1, len(side)) and max(len(x.cells) for x in rows[1:]) == len(top) + 1:
        return rows[1:], [float(x) for x in top]
    return rows, None


def _filled_grid(table: Table, log: Log, left: int, headed: bool) -> np.ndarray:
    """The numbers, with 0 for the cells that a triangle or a sparse matrix leaves empty."""
    grid, rows = grid_of(table), table.rows
    blank = np.isnan(grid)[:, int(headed) :]
    upper = np.triu(np.ones(blank.shape, bool), 1)
    if table.spaced or blank.shape[0] != blank.shape[1]:
        for index in np.flatnonzero((blank & ~(upper & blank[upper].all())).any(1))[:1]:
            raise table.error(
                rows[index],
                f"there are {(~blank[index]).sum()} numbers, but another row has "
                f"{blank.shape[1]}. Give every row the same length.",
            )
    for index, column in np.argwhere(blank).tolist():
        cell = rows[index].cell(column + headed)
        if index == column or cell.strip("-–—"):
            place = column + headed + left + 1
            raise table.error(rows[index], f"column {place} is {cell!r}. Write a number, or 0.")
    if blank.any():
        log.note(f"The empty cells of {table.path.name} were read as zero.")
    return np.nan_to_num(grid)


def grid_of(table: Table) -> np.ndarray:
    width = max((len(row.cells) for row in table.rows), default=0)
    check_size(table.path, 0, width * len(table.rows))
    table.check_filled(width)
    return np.array([table.numbers(column) for column in range(width)]).T


def _counts(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _are_nodes(values: np.ndarray) -> bool:
    whole = (values % 1 == 0).all() and (values >= 0).all() and values.max(initial=0) < 1e9
    return bool(whole) and 1 < len(values) == len(set(values))


def _could_be_structural(grid: np.ndarray) -> bool:
    if grid.shape[0] != grid.shape[1] or not grid.size:
        return False
    scale = np.sqrt(abs(grid.diagonal()))
    gap = abs(grid / 2 - grid.T / 2)
    near = gap <= 1e-3 * abs(grid) + 1e-6 * np.outer(scale, scale)
    return is_triangle(sp.csr_array(grid)) or bool(near.all())


def _headed(grid: np.ndarray, numbers: np.ndarray, path: Path, log: Log) -> Export:
    log.note(f"The numbers that head the rows or columns of {path.name} were passed over.")
    return Export(sp.csr_array(grid), headings=tuple(f"{x:.0f}" for x in numbers))


def interpret(grid: np.ndarray, path: Path, log: Log) -> Export:
    """Tell a full matrix from a list of entries, and drop the row and column numbers."""
    height, width = grid.shape
    top, side = grid[0, 1:], grid[1:, 0]
    # No stiffness or mass has a zero on its diagonal beside positive numbers only.
    if not grid[0, 0] and np.array_equal(top, side) and _are_nodes(top) and top.min() > 0:
        return _headed(grid[1:, 1:], side, path, log)
    if _could_be_structural(grid):
        return Export(sp.csr_array(grid))
    for body, numbers in ((grid[1:], grid[0]), (grid[:, 1:], grid[:, 0]), (grid[1:, 1:], side)):
        both = numbers is side
        headed = _are_nodes(numbers) and (not both or (_are_nodes(top) and _counts(side)))
        if headed and _could_be_structural(body):
            return _headed(body, numbers, path, log)
    if width == 2 < height and _counts(grid[:, 0]):  # floors, and their masses
        return _headed(grid[:, 1:], grid[:, 0], path, log)
    if width == 4 and _counts(grid[:, 0]) and not grid[0, 0]:  # entries, as pandas saves them
        return interpret(grid[:, 1:], path, log)
    places, values = grid[:, :-1], grid[:, -1]
    if height > 1 and (places % 1 == 0).all() and (abs(places) < 1e15).all():
        if width == 5 and (places[:, 1::2] >= 1).all():
            return from_labelled_entries(path, places, values, log)
        if width == 3 and (places >= 0).all():
            size = int(places.max())
            if grid[0].tolist() == [size, size, height - 1] and size in places[1:].min(1):
                places, values = places[1:], values[1:]  # Matrix Market that lost its first line
            matrix = from_entries(path, places[:, 0], places[:, 1], values, (size, size), log)
            return Export(matrix, sized=False)
    return Export(sp.csr_array(grid))
