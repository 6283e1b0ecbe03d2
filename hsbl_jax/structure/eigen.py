"""Modes of a sparse model whose mass and stiffness may both be singular."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from hsbl_jax.errors import InputError
from hsbl_jax.structure.matrices import factor_definite, rounding_error

DENSE_DOFS = 300
MASSLESS = 1e-13  # a flexibility 1/ω² below this share of the largest is round-off
RIGID = 1e-10  # strain energy below this share of the terms that sum to it is round-off
RIGID_MODES = 6
RIGID_GAP = 50  # in ω². No uniform beam has such a step: a cantilever's, of 39, is the largest


class Pencil(NamedTuple):
    """M v = μ (K + shift M) v, so that ω² = 1/μ − shift, and a massless DOF is just μ = 0."""

    stiffness: sp.csr_array  # K + shift M, positive definite
    mass: sp.csr_array
    shift: float  # 0 unless the structure is free
    solve: Callable[[np.ndarray], np.ndarray]
    rounding: sp.csr_array | None = None  # bounds the error of a free structure's rounded K

    def lowest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The largest μ (mode,) and their vectors (dof, mode), with unit strain energy."""
        dofs = self.mass.shape[0]
        if dofs <= max(DENSE_DOFS, 3 * count):
            flexibility, vectors = scipy.linalg.eigh(self.mass.toarray(), self.stiffness.toarray())
        else:
            flexibility, vectors = self._beyond(np.zeros(0), np.zeros((dofs, 0)), count, 1e-10)
            # Lanczos may miss copies of a repeated frequency, which a symmetric structure has.
            while True:
                last = max(np.sort(flexibility)[-count], 1e-6 * flexibility.max())
                if self._beyond(flexibility, vectors, 1, 0.01)[0][0] < 1.0001 * last:
                    break
                more = self._beyond(flexibility, vectors, max(count // 4, 1), 1e-10)
                flexibility, vectors = (
                    np.append(flexibility, more[0]),
                    np.hstack([vectors, more[1]]),
                )
        order = np.argsort(-flexibility)[:count]
        order = order[flexibility[order] > MASSLESS * flexibility.max()]
        return flexibility[order], vectors[:, order]

    def _beyond(
        self, known: np.ndarray, vectors: np.ndarray, count: int, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The largest μ but these, and their vectors."""
        dofs, loads = self.mass.shape[0], self.stiffness @ vectors
        start = self.solve(self.mass @ np.random.default_rng(len(known)).standard_normal(dofs))
        # ARPACK's tolerances are absolute near zero, so μ is scaled to about 1.
        scale = (start @ (self.mass @ start)) / (start @ (self.stiffness @ start))

        def rest(motion: np.ndarray) -> np.ndarray:
            return (self.mass @ motion - loads @ (known * (motion @ loads))) / scale

        mass, inverse = (LinearOperator((dofs, dofs), x, dtype=float) for x in (rest, self.solve))
        start /= np.linalg.norm(start)
        found = eigsh(mass, count, M=self.stiffness, Minv=inverse, v0=start, tol=tolerance)
        return found[0] * scale, found[1]

    def elastic(self, flexibility: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Which of these modes strain the structure."""
        if not self.shift:
            return np.ones(len(flexibility), bool)
        gross = _gross_energy(abs(self.stiffness), vectors)
        energy = 1 - self.shift * flexibility
        # The rigid modes of a rounded export scatter about zero, so the negative ones set a scale.
        elastic = energy > np.maximum(RIGID * gross, -10 * energy.min())
        if self.rounding is not None:
            # They may also all be positive. Then rounding explains them, and a wide gap follows.
            explained = np.logical_and.accumulate(energy < _gross_energy(self.rounding, vectors))
            omega2 = energy / flexibility
            gap = omega2[1:] > RIGID_GAP * np.maximum.accumulate(abs(omega2))[:-1]
            for last in np.flatnonzero((explained[:-1] & gap)[:RIGID_MODES]):
                elastic[: last + 1] = False
        return elastic


def _gross_energy(bounds: sp.csr_array, vectors: np.ndarray) -> np.ndarray:
    """The strain energy of each vector, if none of its terms cancelled."""
    return np.einsum("dm,dm->m", abs(vectors), bounds @ abs(vectors))


def make_pencil(stiffness: sp.csr_array, mass: sp.csr_array, shift: float | None = None) -> Pencil:
    """Factor K once. A free structure is first shifted by `shift`, or by a guess at a low ω²."""
    # A row that is empty in both matrices is a DOF that nothing uses. A spring keeps it still.
    unused = (abs(stiffness).sum(1) == 0) & (abs(mass).sum(1) == 0)
    stiffness = stiffness + sp.diags_array(unused * stiffness.diagonal().max())
    factor = factor_definite(stiffness, least_pivot=1e-9)
    rounding = rounding_error(stiffness) if stiffness.nnz else None
    if factor is None:
        return _shifted(stiffness, mass, shift, rounding)
    held = Pencil(stiffness, mass, 0.0, factor.solve)
    if rounding is None:
        return held
    # Rounding can make a free structure look held, very softly. Inverse iteration shows that.
    softest = np.random.default_rng(0).standard_normal((mass.shape[0], 1))
    for _ in range(3):
        softest = held.solve(mass @ softest)
        softest /= abs(softest).max()
    if np.vdot(softest, stiffness @ softest) > _gross_energy(rounding, softest)[0]:
        return held
    free = _shifted(stiffness, mass, shift, rounding)
    return held if free.elastic(*free.lowest(RIGID_MODES + 1)).all() else free


def _shifted(
    stiffness: sp.csr_array, mass: sp.csr_array, shift: float | None, rounding: sp.csr_array | None
) -> Pencil:
    if shift is None:
        both = (mass.diagonal() > 0) & (stiffness.diagonal() > 0)
        ratios = stiffness.diagonal()[both] / mass.diagonal()[both]
        shift = 1e-4 * float(np.quantile(ratios, 0.1)) if both.any() else 1.0
    for factor_of_shift in (1.0, 30.0, 1000.0):
        shifted = sp.csr_array(stiffness + factor_of_shift * shift * mass)
        factor = factor_definite(shifted, least_pivot=1e-14)
        if factor is not None:
            return Pencil(shifted, mass, factor_of_shift * shift, factor.solve, rounding)
    raise InputError(
        "The model has a mechanism: some motion has neither stiffness nor mass. "
        "Restrain the DOFs that no element holds, such as the rotations of truss nodes."
    )


def lowest_modes(
    stiffness: sp.csr_array, mass: sp.csr_array, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """ω² (mode,) and shapes (dof, mode) of the lowest elastic modes."""
    pencil = make_pencil(stiffness, mass)
    asked = count + (RIGID_MODES if pencil.shift else 0)
    while True:
        flexibility, vectors = pencil.lowest(asked)
        keep = np.flatnonzero(pencil.elastic(flexibility, vectors))[:count]
        if len(keep) == count or len(flexibility) < asked:
            return 1 / flexibility[keep] - pencil.shift, vectors[:, keep]
        asked *= 2
