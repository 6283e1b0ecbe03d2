"""A reduced model checked against the full one, at the states that the data point to."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hsbl_jax.structure.eigen import make_pencil
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.reduction import ReducedModel
from hsbl_jax.structure.spectrum import nominal_pencil

TOLERANCE = 1e-3  # on log ω², and 2% of its change on top
ATTEMPTS = 3
INACCURATE = (
    "The reduced model does not reproduce the full one at the fitted stiffness, so sizes may be "
    "biased. Bring the nominal model closer to the structure, or leave out the highest modes."
)
Result = TypeVar("Result")


class State(NamedTuple):
    """A structure that the reduced model must reproduce."""

    stiffness: np.ndarray  # θ, (substructure,)
    masses: np.ndarray = np.zeros(0)  # (added mass,), in multiples of each matrix


def enriched(
    build: Callable[[np.ndarray | None], tuple[Result, ReducedModel, Sequence[State]]],
    model: StructuralModel,
    modes: int,
    added_masses: Sequence[sp.csr_array] = (),
) -> tuple[Result, tuple[str, ...]]:
    """Build, and build again on a larger basis while the reduced model is not good enough.

    `build` takes the `extra` of `reduce_model`. It returns its result, the reduced model that it
    used, and the states that it found. The last result comes back, with a warning if need be.
    """
    extra = None
    for _ in range(ATTEMPTS):
        result, reduced, states = build(extra)
        missing = missing_modes(model, reduced, modes, states, added_masses)
        if missing is None:
            return result, ()
        extra = missing if extra is None else np.hstack([extra, missing])
    return result, (INACCURATE,)


def missing_modes(
    model: StructuralModel,
    reduced: ReducedModel,
    modes: int,
    states: Sequence[State],
    added_masses: Sequence[sp.csr_array] = (),
) -> np.ndarray | None:
    """The full model's modes (dof, vector) at these states, or None if `reduced` has them."""
    if model.dofs <= len(reduced.flexibility):
        return None
    reduced = ReducedModel._make(map(np.asarray, reduced))
    shift, accurate, vectors = nominal_pencil(model).shift, True, []
    for state in states:
        added = (x * matrix for x, matrix in zip(state.masses, added_masses, strict=True))
        mass = sum(added, model.mass)
        stiffness = model.stiffness(state.stiffness) + shift * mass
        exact, shapes = make_pencil(stiffness, mass).lowest(modes)
        flexibility = _flexibility(reduced, state)[: len(exact)]
        error = np.abs(np.log(flexibility / exact) - reduced.log_unit)
        change = np.abs(np.log(flexibility / reduced.flexibility[::-1][: len(exact)]))
        accurate &= bool((error < TOLERANCE + 0.02 * np.minimum(change, 0.25)).all())
        vectors.append(shapes)
    return None if accurate else np.hstack(vectors)


def _flexibility(reduced: ReducedModel, state: State) -> np.ndarray:
    """1/ω² of each mode of the reduced model, lowest mode first."""
    static = len(reduced.fixed) - len(reduced.flexibility)
    added = np.pad(np.tensordot(state.masses, reduced.added_masses, 1), (static, 0))
    mass = np.diag(np.pad(reduced.flexibility, (static, 0))) + added
    stiffness = reduced.fixed + np.tensordot(state.stiffness, reduced.parts, 1)
    return scipy.linalg.eigvalsh(mass, stiffness + reduced.shift * added)[::-1]
