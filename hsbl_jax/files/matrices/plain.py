"""Matrices as rows of numbers: Matrix Market, Octave, Abaqus and other plain text."""

import io
import re
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.matrices.cells import grid_of, interpret, read_cells
from hsbl_jax.files.matrices.export import (
    Chooser,
    Export,
    from_entries,
    from_labelled_entries,
    mirrored,
)
from hsbl_jax.files.reading import Log, check_size, parsing
from hsbl_jax.files.tables.table import split_table

_ABAQUS = re.compile(r"(?:(?: *-?\d{1,15}, *[1-9]\d?,){2} *-?\d\.\d+[EeDd][+-]\d+ *\n)+", re.ASCII)


def read_matrix_market(text: str, path: Path, log: Log) -> Export:
    """SciPy's reader is not used, because it takes 1.5D+03 and 1,5 for smaller numbers."""
    head = re.search(r"%MatrixMarket(.*)\n(?:[ \t]*(?:%.*)?\n)*+(.*)", text, re.IGNORECASE)
    words, counts = (head[1].lower().split(), head[2].split()) if head else ([], [])
    listed = "coordinate" in words
    if (
        not head
        or len(counts) != 2 + listed
        or not all(x.isdecimal() and len(x) < 19 for x in counts)
    ):
        raise InputError(f"{path} lacks the line that gives a Matrix Market size. Export it again.")
    if {"pattern", "skew-symmetric", "complex"} & set(words):
        raise InputError(f"{path} holds a{head[1].rstrip()}. Export a real, symmetric matrix.")
    shape, symmetric = (
        (int(counts[0]), int(counts[1])),
        bool({"symmetric", "hermitian"} & set(words)),
    )
    stored = shape[0] * (shape[0] + 1) // 2 if symmetric else shape[0] * shape[1]
    stored = int(counts[2]) if listed else stored
    check_size(path, max(shape), stored)
    body = "\n" * text.count("\n", 0, head.end()) + text[head.end() :]  # keeps the line numbers
    grid = _quick_grid(body)
    if grid is None:
        grid = grid_of(split_table(re.sub(r"(?m)^[ \t]*%.*", "", body), path))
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
    matrix = from_entries(path, rows, columns, values, shape, log)
    return Export(mirrored(matrix) if symmetric else matrix)


def read_plain_text(text: str, path: Path, log: Log) -> Export:
    grid = _quick_grid(text)
    # A few lines of Abaqus could also be a row of masses, or a 5 x 5 matrix.
    if grid is None and len(text) < 1000 and _ABAQUS.fullmatch(text.strip() + "\n"):
        grid = np.loadtxt(io.StringIO(text.upper().replace("D", "E")), delimiter=",", ndmin=2)
        return from_labelled_entries(path, grid[:, :4], grid[:, 4], log)
    if grid is None:
        return read_cells(split_table(text, path), log)
    return interpret(grid, path, log)


def read_octave(text: str, path: Path, log: Log, choose: Chooser) -> Export:
    """Octave's own text format, which is what its `save` writes unless it is told otherwise."""
    found = {}
    for block in re.split(r"(?m)^# name: ", text)[1:]:
        kind = r"\n# type: (?:global )?(?:float )?(|sparse |diagonal )matrix\n(?:# nnz: \d+\n)?"
        if head := re.match(rf"(.*){kind}# rows: (\d{{1,18}})\n# columns: (\d{{1,18}})\n", block):
            found[head[1]] = head[2], (int(head[3]), int(head[4])), block[head.end() :]
    kind, shape, body = found[choose({name: x[1] for name, x in found.items()})]
    check_size(path, max(shape), 0)
    with parsing(path, "an Octave file"):
        values = np.array(body.split(), float)
        if kind == "sparse ":
            rows, columns, values = values.reshape(-1, 3).T
            return Export(from_entries(path, rows, columns, values, shape, log))
        matrix = sp.diags_array(values, shape=shape) if kind else values.reshape(shape)
        return Export(sp.csr_array(matrix))


def _quick_grid(text: str) -> np.ndarray | None:
    """The numbers of a large export, as a program wrote it. Others go through `split_table`."""
    if len(text) > 100_000 and "." in text[-2000:]:
        for delimiter in (",", None):
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                plain = io.StringIO(text.replace("D", "E"))
                grid = np.loadtxt(plain, delimiter=delimiter, comments=None, ndmin=2)
                return grid if np.isfinite(grid).all() else None
    return None
