"""Checks that turn a user's matrix into a symmetric, sparse float64 one."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from hsbl_jax import limits
from hsbl_jax.errors import InputError

# Text exports keep as few as six digits, so less than this, against the diagonal, is round-off.
ROUND_OFF = 1e-5


def symmetric_matrix(matrix: Any, name: str, dofs: int | None = None) -> sp.csr_array:
    """A read-only copy of `matrix`, checked to be square, real, finite and symmetric."""
    if not sp.issparse(matrix):
        matrix = numeric_array(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        hint = " If it holds the diagonal, pass numpy.diag of it." if matrix.ndim == 1 else ""
        raise InputError(
            f"{name} has shape {matrix.shape}, but a square (dof, dof) matrix was expected.{hint}"
        )
    size = matrix.shape[0]
    limits.refuse_above(limits.DOFS, size, "DOFs", "Use a coarser mesh, or superelements.")
    if dofs is not None and size != dofs:
        raise InputError(
            f"{name} is {size} x {size}, but mass is {dofs} x {dofs}. Assemble every matrix on "
            "all the DOFs of the model, with zeros where a part does not act."
        )
    if matrix.dtype.kind == "c":
        if abs(matrix.imag).max() > 0:
            raise InputError(f"{name} is complex. Pass its real part: damping is not modelled.")
        matrix = matrix.real
    matrix = sp.csr_array(matrix.astype(np.float64))
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name} holds NaN or infinite entries. Check how it was exported.")
    _require_symmetry(matrix, name)
    matrix = sp.csr_array((matrix + matrix.T) / 2)
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    matrix.data.flags.writeable = False
    return matrix


def numeric_array(values: Any, name: str) -> np.ndarray:
    """A float64 or complex128 copy. Masked entries become NaN."""
    try:
        array = np.ma.asarray(values)
        return np.array(
            np.ma.filled(array.astype(complex if array.dtype.kind == "c" else float), np.nan)
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is not a rectangular array of numbers. Give every row the same length."
        ) from error


def significant_digits(values: np.ndarray) -> np.ndarray:
    """How many digits it takes to write each value, up to 15. Single precision counts as 7."""
    size = abs(values).clip(1e-290, 1e290)
    mantissa = size / 10 ** np.floor(np.log10(size))
    digits = np.full(len(values), 15)
    for count in range(14, 0, -1):
        digits[abs(mantissa - mantissa.round(count - 1)) < 2e-15 * mantissa] = count
    with np.errstate(over="ignore"):
        return np.where(values.astype(np.float32) == values, digits.clip(max=7), digits)


def half_unit(values: np.ndarray, digits: np.ndarray | int) -> np.ndarray:
    """The most that rounding to so many digits can have changed each value."""
    return 10 ** (np.floor(np.log10(abs(values).clip(1e-200))) + 1 - digits) / 2


def rounding_error(matrix: sp.csr_array) -> sp.csr_array | None:
    """A bound on each entry's error, if the matrix looks like an export with 6 to 12 digits."""
    usual = int(np.quantile(significant_digits(matrix.data[:: matrix.nnz // 2000 + 1]), 0.75))
    if not 6 <= usual <= 12:
        return None
    # A diagonal with more digits is an exact sum, such as that of a stiff link and a spring.
    digits = significant_digits(matrix.diagonal()).clip(min=usual)
    entries = sp.coo_array(matrix)
    bounds = half_unit(entries.data, np.maximum(digits[entries.row], digits[entries.col]))
    return sp.csr_array((bounds, entries.coords), matrix.shape)


def _diagonal_scale(matrix: sp.csr_array) -> np.ndarray:
    """Each DOF's own size, so that forces and moments, or links and beams, are judged alike."""
    diagonal = np.abs(matrix.diagonal())
    return np.sqrt(np.maximum(diagonal, 1e-9 * abs(matrix).max()))


def _require_symmetry(matrix: sp.csr_array, name: str) -> None:
    difference = sp.coo_array(matrix - matrix.T)
    if not difference.nnz:
        return
    scale = _diagonal_scale(matrix)
    relative = np.abs(difference.data) / (scale[difference.row] * scale[difference.col])
    worst = relative.argmax()
    if relative[worst] <= ROUND_OFF:
        return
    if not sp.tril(matrix, -1).count_nonzero() or not sp.triu(matrix, 1).count_nonzero():
        raise InputError(
            f"{name} holds one triangle only. Complete it: A + A.T - numpy.diag(A.diagonal())."
        )
    i, j = difference.row[worst], difference.col[worst]
    raise InputError(
        f"{name} is not symmetric: entry [{i}, {j}] is {matrix[i, j]:.6g}, but [{j}, {i}] is "
        f"{matrix[j, i]:.6g}. Export it again, or pass (A + A.T) / 2 if the gap is round-off."
    )


def factor_definite(matrix: sp.sparray, least_pivot: float = 0.0) -> SuperLU | None:
    """A sparse factorisation, or None unless every pivot passes this share of its diagonal."""
    try:
        factor = splu(
            sp.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # SuperLU's word for an exactly singular matrix
        return None
    # With no row exchange this is L D L', and D has the signs of the eigenvalues (Sylvester).
    pivots = factor.U.diagonal()[factor.perm_c]
    unpivoted = np.array_equal(factor.perm_r, factor.perm_c)
    return factor if unpivoted and (pivots > least_pivot * abs(matrix.diagonal())).all() else None


def is_semidefinite(matrix: sp.csr_array) -> bool:
    """Whether no eigenvalue is negative beyond round-off."""
    used = np.flatnonzero(np.diff(matrix.indptr))
    if not len(used):
        return True
    part = matrix[used][:, used]
    return (
        factor_definite(part + sp.diags_array(10 * ROUND_OFF * _diagonal_scale(part) ** 2))
        is not None
    )
