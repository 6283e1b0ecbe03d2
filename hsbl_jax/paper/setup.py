"""From a model and a survey to the dimensionless `EigenEquation`, in NumPy."""

from typing import Any

import numpy as np
import scipy.linalg

from hsbl_jax.errors import InputError
from hsbl_jax.paper.eigen_equation import EigenEquation, Repeats
from hsbl_jax.structure.eigen import make_pencil
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.survey import DEFAULT_FREQUENCY_NOISE, DEFAULT_SHAPE_NOISE

# One test alone drives η and ρ to 0, so a stated noise counts as the scatter of this many more.
STATED_REPEATS = 10
COPIES = 1e-6  # tests that scatter less than this are copies, not repeats
USE_DEFAULT = 'or use method="collapsed".'


def eigen_equation(
    model: StructuralModel, data: ModalData, ties: np.ndarray, error_floor: float
) -> tuple[EigenEquation, Any]:
    """The problem, and the (mode, dof, dof) matrices that take each φ to the model's DOFs."""
    if data.shapes is None:
        raise InputError(
            f"The paper's methods need mode shapes. Give shapes and sensors, {USE_DEFAULT}"
        )
    omega2 = (2 * np.pi * data.frequencies_hz) ** 2
    mean_omega2 = omega2.mean(0, where=data.identified)
    pencil = make_pencil(model.stiffness(), model.mass, shift=mean_omega2.min())
    flexibility, basis = scipy.linalg.eigh(model.mass.toarray(), pencil.stiffness.toarray())
    parts = np.array([basis.T @ (part @ basis) for part in model.parts])
    nominal = 1 - pencil.shift * flexibility
    mass = np.outer(mean_omega2, flexibility)

    shapes = np.stack([aligned_shapes(data.shapes[:, i], i) for i in range(len(mass))], axis=1)
    counts = np.isfinite(shapes).sum(0)
    means = np.nansum(shapes, 0) / np.maximum(counts, 1)
    sensors = np.sqrt(counts)[..., None] * (data.sensor_matrix(model.dofs) @ basis)
    weighted = np.sqrt(counts) * means
    scales = _energy_scales(nominal - mass, sensors, weighted)
    sensors *= scales[:, None, None]

    tests = data.identified.sum(0)
    frequency_noise = data.frequency_std_hz
    if frequency_noise is not None:
        frequency_noise = frequency_noise / data.frequencies_hz.mean(0)
    deviations = np.where(data.identified, omega2 / mean_omega2 - 1, np.nan)
    fields: dict[str, Any] = {
        "fixed": np.diag(nominal) - parts.sum(0),
        "parts": np.tensordot(ties.T, parts, 1),
        "mass": mass,
        "sensors": sensors,
        "shapes": weighted,
        "sensor_gram": sensors.mT @ sensors,
        "projected_shapes": np.einsum("mc,mcd->md", weighted, sensors),
        "tests": tests.astype(float),
        "shape_repeats": _repeats(
            shapes - means, data.shape_noise, DEFAULT_SHAPE_NOISE, len(mass) / (counts > 0).sum()
        ),
        # ω² has twice the relative error of a frequency.
        "frequency_repeats": _repeats(deviations, frequency_noise, DEFAULT_FREQUENCY_NOISE, 4.0),
        "least_rate": np.float64(error_floor**2),
    }
    return EigenEquation(**fields), scales[:, None, None] * basis


def _repeats(
    deviations: np.ndarray, stated: np.ndarray | None, default: float, to_variance: float
) -> Repeats:
    """`deviations` from the mean have the tests first, and are NaN where not measured."""
    counts = np.isfinite(deviations).sum(0)
    size, means = counts.sum(), (counts > 0).sum()
    scatter = np.nansum(deviations**2)
    if stated is not None or size - means < means / 2 or scatter < size * COPIES**2:
        variance = to_variance * np.mean(np.square(default if stated is None else stated))
        size, scatter = size + STATED_REPEATS * means, scatter + STATED_REPEATS * means * variance
    return Repeats._make(np.array([size, scatter], float))


def aligned_shapes(shapes: np.ndarray, mode: int) -> np.ndarray:
    """One mode's (test, channel) shapes with one sign and scale, and a mean of unit length.

    Tests may hold different channels, so each is matched on those it shares with the ones before.
    """
    measured, values = np.isfinite(shapes), np.nan_to_num(shapes)
    waiting = measured.any(1)
    if not waiting.any():
        raise InputError(
            f"Mode {mode + 1} has no shape in any test, and the paper's methods need one. "
            f"Leave that mode out, {USE_DEFAULT}"
        )
    test = measured.sum(1).argmax()
    total, counts = np.zeros((2, shapes.shape[1]))
    while True:
        waiting[test] = False
        total, counts = total + values[test], counts + measured[test]
        mean = total / np.maximum(counts, 1)
        if not waiting.any():
            return np.where(measured, values, np.nan) / np.linalg.norm(mean)
        overlaps = values @ mean
        test = np.where(waiting, abs(overlaps), -1).argmax()
        if not overlaps[test]:
            raise InputError(
                f"Test {test + 1} of mode {mode + 1} shares no moving channel with the other "
                "tests, so its sign and scale are unknown. Write NaN for that shape."
            )
        shared = measured[test] & (counts > 0)
        ratio = np.linalg.norm(mean[shared]) / np.linalg.norm(values[test, shared])
        values[test] *= np.sign(overlaps[test]) * ratio


def _energy_scales(f: np.ndarray, sensors: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """For each mode, the factor on Γ that gives φ about unit length, and so e no units.

    `f` holds the diagonals of the nominal F. The measured shape is expanded to all the DOFs as
    in (14a), which needs no pairing with a mode of the model.
    """
    # A nominal frequency is taken to be good to about 5%, so no one mode can claim the shape.
    slack = 1 / np.sqrt(f**2 + 0.1**2)
    left, strengths, right = np.linalg.svd(sensors * slack[:, None, :], full_matrices=False)
    if not strengths[:, 0].all():
        raise InputError("sensors is zero for every measured channel. Say where each one sits.")
    gains = strengths / (strengths**2 + (DEFAULT_SHAPE_NOISE * strengths[:, :1]) ** 2)
    phi = slack * np.einsum("mc,mck,mk,mkd->md", shapes, left, gains, right)
    for mode in np.flatnonzero(~phi.any(1))[:1]:
        raise InputError(f"No motion of the model gives shape {mode + 1}. Check sensors.")
    return np.linalg.norm(phi, axis=1)
