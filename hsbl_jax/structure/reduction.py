"""The model in a few coordinates with no units, so that a sweep's cost is free of the DOFs."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Float

from hsbl_jax.structure.eigen import Pencil
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.spectrum import FEWEST_MODES, nominal_pencil, nominal_spectrum

WHOLE_UP_TO = 64  # DOFs
SENSOR_VECTORS = 96
# For the substructures' changes: fewest and most. `extra` adds what one damage state needs.
RESPONSE_VECTORS = 64, 96
Numbers: TypeAlias = Any  # NumPy's arrays, or JAX's once it is on the device


class ReducedModel(NamedTuple):
    """Matrices in coordinates V with VᵀK V = I at the nominal K.

    Only the last coordinates, the low modes, keep their mass, which is diagonal.
    The others respond statically.
    """

    parts: Float[Numbers, "substructure n n"]
    fixed: Float[Numbers, "n n"]
    flexibility: Float[Numbers, " low"]  # the diagonal of VᵀM V, 1/ω² in units of its largest
    added_masses: Float[Numbers, "mass low low"]
    sensors: Float[Numbers, "channel n"]
    shift: Float[Numbers, ""]  # of a free structure, in the same units
    log_unit: Float[Numbers, ""]  # log of the ω² that is 1 here


def reduce_model(
    model: StructuralModel,
    sensors: sp.csr_array,
    modes: int,
    added_masses: Sequence[sp.csr_array] = (),
    extra: np.ndarray | None = None,
) -> ReducedModel:
    """Project the model so that its lowest `modes` modes stay right at the sensors under damage.

    `extra` holds more vectors (dof, vector) that the low modes must span.
    """
    pencil = nominal_pencil(model)
    low = _round_up(max(FEWEST_MODES, 2 * modes), 16)
    if model.dofs <= max(WHOLE_UP_TO, low):
        flexibility, basis = scipy.linalg.eigh(pencil.mass.toarray(), pencil.stiffness.toarray())
        low = min(low, model.dofs) if extra is None else model.dofs
    else:
        moving = nominal_spectrum(model, low).vectors
        wanted = int(np.clip(len(model.parts) + 8, *RESPONSE_VECTORS))
        loads = _change_loads([*model.parts, *added_masses], moving[:, :modes], 3 * wanted)
        if extra is not None:
            moving = _extend(pencil, moving, _unit(pencil, extra))
        flexibility, rotation = scipy.linalg.eigh(
            _project(pencil.mass, moving), _project(pencil.stiffness, moving)
        )
        # The response to a unit load at each sensor makes the shapes' sensitivities exact.
        at_sensors = _unit(pencil, pencil.solve(sensors.T.toarray()))
        basis = _extend(pencil, moving @ rotation, at_sensors, SENSOR_VECTORS)
        basis = _extend(
            pencil,
            basis,
            pencil.solve(loads),
            wanted + -(basis.shape[1] + wanted) % 16 * (wanted > RESPONSE_VECTORS[0]),
        )
        basis = basis @ np.linalg.inv(np.linalg.cholesky(_project(pencil.stiffness, basis))).T
        # Idle coordinates pad both sizes, so that similar models share their compiled code.
        count = len(flexibility)
        low = max(low, _round_up(count, 16))
        idle = np.zeros((model.dofs, low - count + (count - basis.shape[1]) % 16))
        basis = np.hstack([basis[:, count:], idle, basis[:, :count]])
        flexibility = np.pad(flexibility, (low - count, 0))
    parts = np.array([_project(part, basis) for part in model.parts])
    unit = 1 / flexibility[-1]
    masses = [unit * _project(mass, basis[:, -low:]) for mass in added_masses]
    seen = sensors @ basis
    return ReducedModel(
        parts=parts,
        fixed=np.eye(basis.shape[1]) - parts.sum(0),
        flexibility=np.maximum(flexibility[-low:] * unit, 0),
        added_masses=np.reshape(masses, (len(masses), low, low)),
        sensors=seen / max(np.abs(seen).max(initial=0), 1e-300),
        shift=np.array(pencil.shift / unit),
        log_unit=np.array(np.log(unit)),
    )


def _round_up(count: int, step: int) -> int:
    return -(-count // step) * step


def _used(matrix: sp.csr_array) -> tuple[np.ndarray | slice, sp.csr_array]:
    """A substructure touches few DOFs, and work on the others is wasted."""
    dofs = np.flatnonzero(np.diff(matrix.indptr))
    return (
        (slice(None), matrix) if 2 * len(dofs) > matrix.shape[0] else (dofs, matrix[dofs][:, dofs])
    )


def _project(matrix: sp.csr_array, basis: np.ndarray) -> np.ndarray:
    dofs, part = _used(matrix)
    projected = basis[dofs].T @ (part @ basis[dofs])
    return (projected + projected.T) / 2


def _unit(pencil: Pencil, vectors: np.ndarray) -> np.ndarray:
    energy = np.einsum("dk,dk->k", vectors, pencil.stiffness @ vectors)
    return vectors[:, energy > 0] / np.sqrt(energy[energy > 0])


def _change_loads(changes: Sequence[sp.csr_array], modes: np.ndarray, most: int) -> np.ndarray:
    """The forces that a change of each part puts on each mode, mixed at random if they are many."""
    count = len(changes) * modes.shape[1]
    samples = min(count, most)
    mixing = np.eye(count)
    if samples < count:
        mixing = np.random.default_rng(0).standard_normal((count, samples)) / np.sqrt(samples)
    loads = np.zeros((len(modes), samples))
    for change, weights in zip(changes, np.split(mixing, len(changes)), strict=True):
        dofs, part = _used(change)
        forces = part @ modes[dofs]
        # A slight member that is lost whole matters as much as a large part that loses a little.
        forces /= np.sqrt(max(np.trace(modes[dofs].T @ forces), 1e-300))
        loads[dofs] += forces @ weights
    return loads


def _extend(
    pencil: Pencil, basis: np.ndarray, vectors: np.ndarray, most: int | None = None
) -> np.ndarray:
    """Add the directions of `vectors` that hold the most strain energy outside the basis."""
    if not vectors.shape[1]:
        return basis
    for _ in range(2):  # a second pass removes the round-off of the first
        vectors = vectors - basis @ (basis.T @ (pencil.stiffness @ vectors))
    energy, directions = np.linalg.eigh(_project(pencil.stiffness, vectors))
    keep = np.flatnonzero(energy > max(1e-9, 1e-8 * energy[-1]))[::-1][:most]
    return np.hstack([basis, vectors @ (directions[:, keep] / np.sqrt(energy[keep]))])
