"""A matrix as a file holds it, and what the readers of such files share."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.points import Label, direction_name
from hsbl_jax.files.reading import Log, check_size, listing

_USUAL_NAMES = {
    "mass": r"(.*\.)?(m(aax?|gg|xx|hh|nn|ff|ll)?|mass(_?matrix)?)",
    "stiffness": r"(.*\.)?(k(aax?|gg|xx|hh|nn|ff|ll)?|stiff?(ness)?(_?matrix)?)",
}


@dataclass(frozen=True)
class Export:
    matrix: sp.csr_array
    labels: list[Label] | None = None  # one for each row, where the file has them
    sized: bool = True  # False if the file does not state its size, so zero rows may follow
    headings: tuple[str, ...] = ()  # the names or numbers beside a table's rows
    multipliers: tuple[int, ...] = ()  # the rows that are constraints


Chooser = Callable[[Mapping[str, tuple[int, ...]]], str]


def chooser(path: Path, log: Log, name: str | None, role: str) -> Chooser:
    """A function that picks, from a file's names and shapes, the matrix that is asked for."""

    def choose(shapes: Mapping[str, tuple[int, ...]]) -> str:
        if name is not None:
            return find_name(path, name, shapes)
        usual = {
            kind: [x for x in shapes if re.fullmatch(pattern, x.lower())]
            for kind, pattern in _USUAL_NAMES.items()
        }
        other = [x for kind, names in usual.items() if kind != role for x in names]
        fitting = usual[role] or [x for x in shapes if x not in other and len(shapes) == 1]
        if len(fitting) != 1:
            raise InputError(
                f"{path} holds {contents(shapes)}, and no one of them is plainly the {role} "
                f'matrix. Export it, or name it: {{ file = "{path.name}", name = "..." }}.'
            )
        if len(shapes) > 1:
            log.note(f"{fitting[0]} in {path.name} was taken as a {role} matrix.")
        return fitting[0]

    return choose


def contents(shapes: Mapping[str, tuple[int, ...]]) -> str:
    described = (f"{name} ({' x '.join(map(str, shape))})" for name, shape in shapes.items())
    return listing(described).replace("'", "") or "no arrays of numbers"


def find_name(path: Path, name: str, names: Iterable[str]) -> str:
    names = list(names)
    matches = [x for x in names if x == name] or [x for x in names if x.lower() == name.lower()]
    if len(matches) != 1:
        raise InputError(f"{path} holds nothing named {name!r}. {suggest(name, names)}")
    return matches[0]


def from_entries(
    path: Path,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int],
    log: Log,
    labels: list[Label] | None = None,
) -> sp.csr_array:
    """A matrix from entries whose rows and columns count from 1. Repeats add up."""
    check_size(path, max(shape), len(values))
    for indices, size in zip((rows, columns), shape, strict=True):
        for index in indices[~((indices >= 1) & (indices <= size) & (indices % 1 == 0))][:1]:
            raise InputError(
                f"{path} has an entry in row or column {index:g} of a {shape[0]} x {shape[1]} "
                "matrix. Count them from 1."
            )
    places = (rows.astype(np.int64) - 1, columns.astype(np.int64) - 1)
    matrix = sp.csr_array((values, places), shape=shape)
    if matrix.nnz < len(values):
        codes, counts = np.unique(places[0] * shape[1] + places[1], return_counts=True)
        ends = divmod(int(codes[counts > 1][0]), shape[1])
        names = ["node {} {}".format(*labels[i]) if labels else f"row {i + 1}" for i in ends]
        log.note(
            f"{path.name} lists {np.sum(counts > 1):,} entries more than once, such as that of "
            f"{' and '.join(dict.fromkeys(names))}. The repeats were added up."
        )
    return matrix


def from_labelled_entries(
    path: Path, ends: np.ndarray, values: np.ndarray, log: Log, symmetric: bool = True
) -> Export:
    """A matrix from entries whose `ends` are (node, DOF, node, DOF)."""
    if not (abs(ends.astype(float)) < 1e15).all() or not len(values):
        raise InputError(f"{path} has no entries, or a node number that is too long. Export again.")
    pairs = ends.astype(np.int64).reshape(-1, 2)
    if ((pairs[:, 1] < 0) | (pairs[:, 1] > 99)).any():
        raise InputError(f"{path} has a DOF number outside 0 to 99. Export it again.")
    codes, index = np.unique(100 * pairs[:, 0] + pairs[:, 1], return_inverse=True)
    labels = [(code // 100, direction_name(code % 100)) for code in codes.tolist()]
    rows, columns = index[::2] + 1, index[1::2] + 1
    matrix = from_entries(path, rows, columns, values, (len(codes), len(codes)), log, labels)
    return Export(mirrored(matrix) if symmetric else matrix, labels)


def mirrored(matrix: sp.csr_array) -> sp.csr_array:
    """A symmetric matrix from one that stores each pair of entries once, or twice."""
    flipped = sp.csr_array(matrix.T)
    return sp.csr_array(matrix + (flipped - flipped.multiply(matrix != 0)))


def is_triangle(matrix: sp.csr_array) -> bool:
    halves = sp.tril(matrix, -1).count_nonzero(), sp.triu(matrix, 1).count_nonzero()
    return matrix.shape[0] == matrix.shape[1] and min(halves) == 0 < max(halves)
