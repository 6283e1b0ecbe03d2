"""Modes of a sparse model whose mass and stiffness may both be singular."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from hsbl_jax.errors import InputError
from hsbl_jax.structure.matrices import factor_definite

DENSE_DOFS = 300
MASSLESS = 1e-13  # a flexibility 1/ω² below this share of the largest is round-off
RIGID = 1e-10  # strain energy below this share of the terms that sum to it is round-off


class Pencil(NamedTuple):
    """M v = μ (K + shift M) v, so that ω² = 1/μ − shift, and a massless DOF is just μ = 0."""

    stiffness: sp.csr_array  # K + shift M, positive definite
    mass: sp.csr_array
    shift: float  # 0 unless the structure is free
    solve: Callable[[np.ndarray], np.ndarray]

    def lowest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The largest μ (mode,) and their vectors (dof, mode), with unit strain energy."""
        dofs = self.mass.shape[0]
        if dofs <= max(DENSE_DOFS, 3 * count):
            flexibility, vectors = scipy.linalg.eigh(self.mass.toarray(), self.stiffness.toarray())
        else:
            # ARPACK's tolerances are absolute near zero, so μ is scaled to about 1.
            start = self.solve(self.mass @ np.random.default_rng(0).standard_normal(dofs))
            scale = (start @ (self.mass @ start)) / (start @ (self.stiffness @ start))
            inverse = LinearOperator((dofs, dofs), matvec=self.solve, dtype=float)
            start /= np.linalg.norm(start)
            flexibility, vectors = eigsh(
                self.mass / scale, count, M=self.stiffness, Minv=inverse, v0=start, tol=1e-10
            )
            flexibility = flexibility * scale
        order = np.argsort(-flexibility)[:count]
        order = order[flexibility[order] > MASSLESS * flexibility.max()]
        return flexibility[order], vectors[:, order]

    def elastic(self, flexibility: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Which of these modes strain the structure."""
        if not self.shift:
            return np.ones(len(flexibility), bool)
        gross = np.einsum("dm,dm->m", abs(vectors), abs(self.stiffness) @ abs(vectors))
        energy = 1 - self.shift * flexibility
        # The rigid modes of a rounded export scatter about zero, so the negative ones set a scale.
        return energy > np.maximum(RIGID * gross, -10 * energy.min())


def make_pencil(stiffness: sp.csr_array, mass: sp.csr_array, shift: float | None = None) -> Pencil:
    """Factor K once. A free structure is first shifted by `shift`, or by a guess at a low ω²."""
    # A row that is empty in both matrices is a DOF that nothing uses. A spring keeps it still.
    unused = (abs(stiffness).sum(1) == 0) & (abs(mass).sum(1) == 0)
    stiffness = stiffness + sp.diags_array(unused * stiffness.diagonal().max())
    factor = factor_definite(stiffness, least_pivot=1e-9)
    if factor is not None:
        return Pencil(stiffness, mass, 0.0, factor.solve)
    if shift is None:
        both = (mass.diagonal() > 0) & (stiffness.diagonal() > 0)
        ratios = stiffness.diagonal()[both] / mass.diagonal()[both]
        shift = 1e-4 * float(np.quantile(ratios, 0.1)) if both.any() else 1.0
    for factor_of_shift in (1.0, 30.0, 1000.0):
        shifted = sp.csr_array(stiffness + factor_of_shift * shift * mass)
        factor = factor_definite(shifted, least_pivot=1e-14)
        if factor is not None:
            return Pencil(shifted, mass, factor_of_shift * shift, factor.solve)
    raise InputError(
        "The model has a mechanism: some motion has neither stiffness nor mass. "
        "Restrain the DOFs that no element holds, such as the rotations of truss nodes."
    )


def lowest_modes(
    stiffness: sp.csr_array, mass: sp.csr_array, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """ω² (mode,) and shapes (dof, mode) of the lowest elastic modes."""
    pencil = make_pencil(stiffness, mass)
    asked = count + (6 if pencil.shift else 0)
    while True:
        flexibility, vectors = pencil.lowest(asked)
        keep = np.flatnonzero(pencil.elastic(flexibility, vectors))[:count]
        if len(keep) == count or len(flexibility) < asked:
            return 1 / flexibility[keep] - pencil.shift, vectors[:, keep]
        asked *= 2
