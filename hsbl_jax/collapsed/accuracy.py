"""The reduced model checked against the full one, at the states that the data point to."""

from collections.abc import Sequence

import jax
import numpy as np
import scipy.linalg

from hsbl_jax.collapsed.setup import Layout, reduced
from hsbl_jax.structure.eigen import make_pencil
from hsbl_jax.structure.spectrum import nominal_pencil

TOLERANCE = 1e-3  # on log ω², and 2% of its change on top
State = tuple[np.ndarray, np.ndarray]  # log θ, and the added masses


def missing_modes(layout: Layout, states: Sequence[State]) -> np.ndarray | None:
    """The full model's modes (dof, vector) at these states, or None if the reduced one has them."""
    model, small = layout.model, jax.device_get(reduced(layout))
    low = len(small.flexibility)
    if model.dofs <= low:
        return None
    shift, accurate, vectors = nominal_pencil(model).shift, True, []
    for log_stiffness, masses in states:
        theta = np.exp(log_stiffness)
        mass = sum(
            (x * added for x, added in zip(masses, layout.masses.matrices, strict=True)), model.mass
        )
        exact, modes = make_pencil(model.stiffness(theta) + shift * mass, mass).lowest(layout.modes)
        added = np.pad(np.tensordot(masses, small.added_masses, 1), (len(small.fixed) - low, 0))
        flexibility = scipy.linalg.eigvalsh(
            np.diag(np.pad(small.flexibility, (len(added) - low, 0))) + added,
            small.fixed + np.tensordot(theta, small.parts, 1) + small.shift * added,
        )[::-1][: len(exact)]
        error = np.abs(np.log(flexibility / exact) - small.log_unit)
        change = np.abs(np.log(flexibility / small.flexibility[::-1][: len(exact)]))
        accurate &= bool((error < TOLERANCE + 0.02 * np.minimum(change, 0.25)).all())
        vectors.append(modes)
    return None if accurate else np.hstack(vectors)
