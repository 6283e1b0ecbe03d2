"""From supports and constraints to the DOFs that remain."""

import numpy as np
import scipy.sparse as sp

REDUNDANT = 1e-12  # a pivot below this share of its first value is round-off


def expansion(penalty: sp.csr_array, held: np.ndarray, following: np.ndarray) -> sp.csr_array:
    """T, (DOF, free DOF), whose columns span the motions with C x = 0 and no held DOF moving.

    Constraints may be chained or redundant.

    Args:
        penalty: CᵀC, or any such sum with positive weights.
        held: (DOF,), the supports.
        following: (DOF,), those to eliminate first.
    """
    rows: dict[int, dict[int, float]] = {}
    entries = sp.coo_array(penalty)
    for i, j, value in zip(*(x.tolist() for x in (*entries.coords, entries.data)), strict=True):
        if value and not held[i] and not held[j]:
            rows.setdefault(i, {})[j] = value
    first = penalty.diagonal()
    rules: dict[int, dict[int, float]] = {}
    for dof in sorted(rows, key=lambda dof: (not following[dof], first[dof])):
        row = rows.pop(dof)
        pivot = row.pop(dof)
        for other in row:
            del rows[other][dof]
        if pivot > REDUNDANT * first[dof]:
            rules[dof] = _tidy({other: -value / pivot for other, value in row.items()})
            for i, weight in rules[dof].items():
                for j in rules[dof]:
                    rows[i][j] = rows[i].get(j, 0.0) + weight * row[j]
    resolved: dict[int, dict[int, float]] = {}
    for dof, rule in reversed(rules.items()):
        total: dict[int, float] = {}
        for other, weight in rule.items():
            for free, share in resolved.get(other, {other: 1.0}).items():
                total[free] = total.get(free, 0.0) + weight * share
        resolved[dof] = _tidy(total)
    remaining = [dof for dof in np.flatnonzero(~held).tolist() if dof not in rules]
    terms = [(dof, dof, 1.0) for dof in remaining]
    terms += [(dof, free, x) for dof, rule in resolved.items() for free, x in rule.items()]
    i, j, weights = np.reshape(terms, (-1, 3)).T
    return sp.csr_array((weights, (i.astype(int), j.astype(int))), penalty.shape)[:, remaining]


def _tidy(weights: dict[int, float]) -> dict[int, float]:
    least = REDUNDANT * max([1.0, *map(abs, weights.values())])
    return {dof: weight for dof, weight in weights.items() if abs(weight) > least}
