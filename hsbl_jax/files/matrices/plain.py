"""Matrices as rows of numbers: Matrix Market, Abaqus, lists of entries, and full tables."""

import io
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.matrices.export import (
    Export,
    from_entries,
    from_labelled_entries,
    is_triangle,
    mirrored,
)
from hsbl_jax.files.reading import Log, check_size
from hsbl_jax.files.tables.cells import is_number
from hsbl_jax.files.tables.table import Row, Table, holds_numbers, split_table


def read_matrix_market(text: str, path: Path) -> Export:
    """SciPy's reader is not used, because it takes 1.5D+03 and 1,5 for smaller numbers."""
    head = re.match(
        r"(?:.*\n)*?.*%MatrixMarket(.*)\n(?:[ \t]*(?:%.*)?\n)*(.*)", text, re.IGNORECASE
    )
    words, counts = (head[1].lower().split(), head[2].split()) if head else ([], [])
    listed = "coordinate" in words
    if not head or len(counts) != 2 + listed or not all(x.isdecimal() for x in counts):
        raise InputError(f"{path} lacks the line that gives a Matrix Market size. Export it again.")
    if {"pattern", "skew-symmetric", "complex"} & set(words):
        raise InputError(f"{path} holds a{head[1].rstrip()}. Export a real, symmetric matrix.")
    shape, symmetric = (int(counts[0]), int(counts[1])), "symmetric" in words
    stored = shape[0] * (shape[0] + 1) // 2 if symmetric else shape[0] * shape[1]
    stored = int(counts[2]) if listed else stored
    check_size(path, max(shape), stored)
    body = "\n" * head[0].count("\n") + text[head.end() :]  # keeps the line numbers
    grid = _quick_grid(body)
    if grid is None:
        grid = _grid(split_table(re.sub(r"(?m)^[ \t]*%.*", "", body), path))
    width = 3 if listed else 1
    if grid.size != stored * width or np.isnan(grid).any() or (symmetric and shape[0] != shape[1]):
        raise InputError(
            f"{path} should hold {stored:,} entries of a {shape[0]} x {shape[1]} matrix, but has "
            f"{np.isfinite(grid).sum() // width:,}. It may be cut short: export it again."
        )
    if listed:
        rows, columns, values = grid.reshape(-1, 3).T
    else:
        by_column = np.triu_indices(shape[0]) if symmetric else np.indices(shape[::-1])
        (columns, rows), values = np.reshape(by_column, (2, -1)) + 1, grid.ravel()
    matrix = from_entries(path, rows, columns, values, shape)
    return Export(mirrored(matrix) if symmetric else matrix)


def read_plain_text(text: str, path: Path, log: Log) -> Export:
    grid = _quick_grid(text)
    if grid is None:
        return read_cells(split_table(text, path), log)
    return _interpret(grid, path, log)


def read_cells(table: Table, log: Log) -> Export:
    """A matrix from a table, which may have a title, a header and a column of names."""
    start = next((i for i, row in enumerate(table.rows) if holds_numbers(row)), None)
    if start is None:
        raise InputError(
            f"{table.path} holds no matrix in a format that is read here. Export it as Matrix "
            "Market, CSV, NumPy, MATLAB, Abaqus, Harwell-Boeing, DMIG or OUTPUT4."
        )
    rows = table.rows[start:]
    rows = [row for row in rows if any(map(is_number, row.cells)) or len(row.cells) > 1]
    rows = [row for row in rows if not row.cells[0].startswith(("#", "%", "**"))]
    while not any(is_number(row.cell(0)) for row in rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    # A title such as "Revision,2" is narrower than the matrix below it.
    while len(rows) > 1 and rows[0].cell(0) and not is_number(rows[0].cell(0)):
        if len(rows[0].cells) >= len(rows[1].cells):
            break
        rows = rows[1:]
    table = replace(table, rows=rows)
    grid = _grid(table)
    blank = np.isnan(grid)
    if blank[0, 0] and _counts(grid[0, 1:]):  # the corner of a numbered table, as pandas writes it
        grid, blank, rows = grid[1:, 1:], blank[1:, 1:], rows[1:]
    upper = np.triu(np.ones(grid.shape, bool), 1)
    if table.spaced or grid.shape[0] != grid.shape[1]:
        for index in np.flatnonzero((blank & ~(upper & blank[upper].all())).any(1))[:1]:
            raise table.error(
                rows[index],
                f"there are {(~blank[index]).sum()} numbers, but another row has "
                f"{grid.shape[1]}. Give every row the same length.",
            )
    shift = len(table.rows) - len(rows)
    for index, column in np.argwhere(blank).tolist():
        cell = rows[index].cell(column + shift)
        if index == column or cell.strip("-–—"):
            raise table.error(
                rows[index], f"column {column + shift + 1} is {cell!r}. Write a number, or 0."
            )
    if blank.any():
        log.note(f"The empty cells of {table.path.name} were read as zero.")
    return _interpret(np.where(blank, 0, grid), table.path, log)


def _quick_grid(text: str) -> np.ndarray | None:
    """The numbers of a large export, as a program wrote it. Others go through `split_table`."""
    if len(text) > 100_000 and "." in text[-2000:]:
        for delimiter in (",", None):
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                plain = io.StringIO(text.replace("D", "E"))
                grid = np.loadtxt(plain, delimiter=delimiter, comments=None, ndmin=2)
                return grid if np.isfinite(grid).all() else None
    return None


def _grid(table: Table) -> np.ndarray:
    width = max((len(row.cells) for row in table.rows), default=0)
    check_size(table.path, 0, width * len(table.rows))
    return np.array([table.numbers(column) for column in range(width)]).T


def _counts(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _could_be_structural(grid: np.ndarray) -> bool:
    if grid.shape[0] != grid.shape[1]:
        return False
    return is_triangle(sp.csr_array(grid)) or np.allclose(
        grid, grid.T, 1e-3, 1e-9 * abs(grid).max()
    )


def _interpret(grid: np.ndarray, path: Path, log: Log) -> Export:
    """Tell a full matrix from a list of entries, and drop the row and column numbers."""
    height, width = grid.shape
    if _could_be_structural(grid):
        return Export(sp.csr_array(grid))
    for top, left in ((1, 0), (0, 1), (1, 1)):
        numbered = (not top or _counts(grid[0, left:])) and (not left or _counts(grid[top:, 0]))
        if numbered and _could_be_structural(grid[top:, left:]):
            log.note(f"The row or column numbers in {path.name} were passed over.")
            return Export(sp.csr_array(grid[top:, left:]))
    places, values = grid[:, :-1], grid[:, -1]
    if height > 1 and (places % 1 == 0).all() and (abs(places) < 1e15).all():
        if width == 5 and (places[:, 1::2] >= 1).all():
            return from_labelled_entries(path, places, values)
        if width == 3 and (places >= 0).all():
            size = int(places.max())
            if grid[0].tolist() == [size, size, height - 1] and size in places[1:].min(1):
                places, values = places[1:], values[1:]  # Matrix Market that lost its first line
            matrix = from_entries(path, places[:, 0], places[:, 1], values, (size, size))
            return Export(matrix, sized=False)
    return Export(sp.csr_array(grid))
