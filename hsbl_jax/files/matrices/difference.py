"""A substructure's stiffness, from two exports of the whole that were rounded to a few digits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.structure.matrices import ROUND_OFF, half_unit, is_semidefinite, significant_digits

ASSEMBLY_NOISE = 1e-13  # of √(K_ii K_jj): what summing the elements in another order can change


class Part(NamedTuple):
    matrix: sp.csr_array
    slack: np.ndarray  # (dof,): a diagonal that outweighs any round-off in the matrix


def scaled_part(whole: sp.csr_array, scaled: sp.csr_array, factor: float) -> Part:
    """K_j, where `scaled` is the `whole` K with K_j times `factor`."""
    size = _dof_sizes(whole)
    matrix = _without_noise(scaled - whole, size) / (factor - 1)
    if not matrix.nnz:
        raise InputError(
            "the two exports are the same. Scale the part's modulus before the second export."
        )
    touched = np.diff(matrix.indptr) > 0
    digits = max(_digits(whole.data), _digits(scaled.data))
    error = (_half_unit(whole, digits) + _half_unit(scaled, digits)) / abs(factor - 1)
    # By Gershgorin's theorem, with each DOF on its own scale.
    slack = touched * size * (error @ (touched / size) + 100 * ASSEMBLY_NOISE * size)
    # Round-off gives a part's rigid motions a little energy of either sign. The least share of
    # the slack that lifts them is added here; the remainder takes it off, so K is unchanged.
    for share in (0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1):
        lifted = sp.csr_array(matrix + sp.diags_array(share * slack))
        if is_semidefinite(lifted):
            return Part(lifted, (1 + share) * slack)
    if matrix.diagonal().sum() < 0:
        raise InputError(
            f"factor is {factor:g}, but the export is {'stiffer' if factor < 1 else 'softer'} "
            "than the whole stiffness. Give the factor by which the modulus was multiplied."
        )
    raise InputError(
        "the difference between the two exports is indefinite, so more changed than one part's "
        "modulus. Keep the mesh, the numbering, the supports and Poisson's ratio the same."
    )


def remainder(whole: sp.csr_array, parts: Sequence[Part]) -> sp.csr_array:
    """The stiffness that is in no part."""
    size = _dof_sizes(whole)
    rest = _without_noise(whole - sum(part.matrix for part in parts), size)
    slack = sum(part.slack for part in parts) + 10 * ROUND_OFF * size**2
    if not is_semidefinite(sp.csr_array(rest + sp.diags_array(slack))):
        raise InputError(
            "the substructures add up to more than the whole stiffness. Check each factor, that "
            "a second export of the whole has one, and that no element is in two substructures."
        )
    return rest


def _dof_sizes(whole: sp.csr_array) -> np.ndarray:
    diagonal = abs(whole.diagonal())
    return np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1))


def _without_noise(matrix: sp.csr_array, size: np.ndarray) -> sp.csr_array:
    entries = sp.coo_array(matrix)
    keep = abs(entries.data) > ASSEMBLY_NOISE * size[entries.row] * size[entries.col]
    return sp.csr_array((entries.data[keep], (entries.row[keep], entries.col[keep])), matrix.shape)


def _digits(values: np.ndarray) -> int:
    """How many significant digits an export kept. Round numbers count as six."""
    digits = significant_digits(values[:: len(values) // 2000 + 1])
    # A few entries are the mean of two triangles that were rounded apart.
    return max(6, int(np.quantile(digits, 0.98, method="inverted_cdf")))


def _half_unit(matrix: sp.csr_array, digits: int) -> sp.csr_array:
    """Half a unit in the last place of each entry."""
    return sp.csr_array(
        (half_unit(matrix.data, digits), matrix.indices, matrix.indptr), matrix.shape
    )
