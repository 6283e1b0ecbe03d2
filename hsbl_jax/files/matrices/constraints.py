"""Lagrange multipliers, by which programs add connectors and couplings to a stiffness matrix."""

from collections import defaultdict

import numpy as np
import scipy.sparse as sp

Combination = dict[int, float]  # a weight for each of some rows
NEGLIGIBLE = 1e-9  # of a constraint's largest weight


def find_multipliers(stiffness: sp.csr_array) -> np.ndarray:
    """The rows with no stiffness of their own that act on others. Each says that Σ c u = 0."""
    own = stiffness.diagonal() != 0
    acting = abs(stiffness) @ own.astype(float) > 0
    rows = np.flatnonzero(~own & acting)
    return rows if len(rows) <= own.sum() else rows[:0]


def solve_constraints(constraints: sp.csr_array, held: np.ndarray) -> dict[int, Combination]:
    """For each constraint that says something new, one row in terms of the rows that stay free."""
    solved: dict[int, Combination] = {}
    users: dict[int, set[int]] = defaultdict(set)  # the solved rows in which a free one appears
    for start, end in zip(constraints.indptr[:-1], constraints.indptr[1:], strict=True):
        rows, weights = constraints.indices[start:end].tolist(), constraints.data[start:end]
        terms: Combination = defaultdict(float)
        for row, weight in zip(rows, weights, strict=True):
            for free, share in ({} if held[row] else solved.get(row, {row: 1.0})).items():
                terms[free] += weight * share
        terms = {row: x for row, x in terms.items() if abs(x) > NEGLIGIBLE * abs(weights).max()}
        if not terms:
            continue
        # The largest weight keeps the others below 1. Of equals, the later row gives way.
        pivot = max(terms, key=lambda row: (abs(terms[row]), row))
        size = terms.pop(pivot)
        solved[pivot] = {row: -weight / size for row, weight in terms.items()}
        changed = users.pop(pivot, set())
        for other in changed:
            share = solved[other].pop(pivot)
            for row, weight in solved[pivot].items():
                solved[other][row] = solved[other].get(row, 0) + share * weight
        for row in terms:
            users[row] |= {pivot, *changed}
    return solved


def expansion(solved: dict[int, Combination], free: np.ndarray) -> sp.csr_array:
    """T, (row, free row), which gives every row's motion from that of the `free` ones."""
    rows = np.flatnonzero(free)
    entries = [(row, *term) for row, terms in solved.items() for term in terms.items()]
    tied, masters, weights = np.reshape(entries, (-1, 3)).T
    places = np.r_[rows, tied].astype(int), np.r_[rows, masters].astype(int)
    whole = sp.csr_array((np.r_[np.ones(len(rows)), weights], places), (len(free),) * 2)
    return whole[:, rows]
