"""Simulated surveys of any model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hsbl_jax import limits
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.structure.matrices import numeric_array
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel


def simulate_survey(
    model: StructuralModel,
    sensors: Any,
    modes: int | Sequence[int] | np.ndarray,
    *,
    loss: Mapping[str, float] | ArrayLike | None = None,
    tests: int = 10,
    frequency_noise: float = 0.005,
    shape_noise: float = 0.02,
    seed: int | np.random.Generator = 0,
) -> ModalData:
    """Repeated noisy measurements of a model's modes. Each shape has a random sign.

    Args:
        sensors: As in `ModalData`, or None for frequencies alone.
        modes: How many of the lowest elastic modes, or which ones, counted from 0.
        loss: The share of stiffness lost: by name, or as a (substructure,) array.
        frequency_noise: The relative standard deviation of one test's frequency.
        shape_noise: The length of the error in one test's unit shape.
        seed: Give each survey its own, or two surveys have the same noise.
    """
    if tests < 1 or tests % 1 or not (frequency_noise >= 0 and shape_noise >= 0):
        raise InputError(
            f"tests is {tests}, frequency_noise {frequency_noise} and shape_noise {shape_noise}. "
            "Give a whole number of tests from 1, and noises of 0 or more."
        )
    picked = _mode_indices(modes)
    hz, shapes = model.modes(picked.max() + 1, 1 - loss_array(model, loss))
    if len(hz) <= picked.max():
        raise InputError(
            f"modes asks for {picked.max() + 1} modes, but the model has {len(hz)}. Ask for fewer."
        )
    rng = np.random.default_rng(seed)
    size = (int(tests), len(picked))
    measured_hz = hz[picked] * np.exp(frequency_noise * rng.standard_normal(size))
    if sensors is None:
        return ModalData(measured_hz)
    channels = np.shape(sensors)[:1]
    layout = ModalData([1.0], np.ones((1, *channels)), sensors).sensor_matrix(model.dofs)
    seen = shapes[picked] @ layout.T
    lengths = np.linalg.norm(seen, axis=1, keepdims=True)
    round_off = 1e-10 * abs(layout).max() * abs(shapes[picked]).max(1, keepdims=True)
    # No sensor moves in some modes, so their shapes cannot be measured.
    seen /= np.where(lengths > round_off, lengths, np.nan)
    noise = shape_noise / np.sqrt(channels[0]) * rng.standard_normal((*size, *channels))
    return ModalData(measured_hz, (seen + noise) * rng.choice([-1, 1], (*size, 1)), sensors)


def loss_array(model: StructuralModel, loss: Mapping[str, float] | ArrayLike | None) -> np.ndarray:
    """The loss of every substructure, in the model's order."""
    if loss is None:
        return np.zeros(len(model.names))
    if isinstance(loss, Mapping):
        for name in loss:
            if name not in model.names:
                raise InputError(
                    f"loss names {name!r}, which is no substructure. {suggest(name, model.names)}"
                )
        loss = [loss.get(name, 0.0) for name in model.names]
    shares = numeric_array(loss, "loss")
    if shares.shape != (len(model.names),) or not (np.isfinite(shares) & (shares <= 1)).all():
        raise InputError(
            f"loss is {shares}. Give a share of at most 1, such as 0.2 for 20%, for each of the "
            f"{len(model.names)} substructures, or a dict by name."
        )
    return shares


def _mode_indices(modes: int | Sequence[int] | np.ndarray) -> np.ndarray:
    given = np.asarray(modes)
    if given.dtype.kind in "iu" and given.ndim < 2 and given.size:
        limits.refuse_above(10 * limits.MODES, int(given.max()), "modes", "Ask for lower ones.")
        picked = given if given.ndim else np.arange(int(given))
        if picked.size and picked.min() >= 0 and len(set(picked)) == len(picked):
            return picked
    raise InputError(
        f"modes is {modes!r}. Give a count, or a list of different modes counted from 0."
    )
