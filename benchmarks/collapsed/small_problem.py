"""A three-storey building whose surveys are drawn from the default method's own prior.

No survey can tell its two lowest walls apart, so the chain must swap them. The surveys come from
the nonlinear model, solved here in plain NumPy with nothing linearised.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from hsbl_jax import CollapsedGibbs, ModalData, StructuralModel
from hsbl_jax.assessment.assess import Surveyed
from hsbl_jax.collapsed.density import priors
from hsbl_jax.collapsed.moves.calibration import CalibrationPosterior
from hsbl_jax.collapsed.moves.monitoring import MonitoringPosterior
from hsbl_jax.examples import shear_building

FLOORS, PARTS, MODES = 3, 3, 2
_BUILDING = shear_building([1.0, 1.0, 0.8], [900.0, 800.0, 600.0])
_FIRST, _SECOND, _THIRD = _BUILDING.parts
MODEL = StructuralModel(
    _BUILDING.mass,
    {"north wall": 0.55 * _FIRST, "south wall": 0.45 * _FIRST, "storey 2": _SECOND},
    fixed_stiffness=_THIRD,
)
FREQUENCY_NOISE, SHAPE_NOISE = 0.005, 0.02
STATED_NOISE_DOUBT = 0.2  # the log-sd that the method gives to a stated noise

# In these coordinates the nominal K is the identity.
_INERTIA, _BASIS = scipy.linalg.eigh(MODEL.mass.toarray(), MODEL.stiffness().toarray())
_PARTS = np.array([_BASIS.T @ part @ _BASIS for part in MODEL.parts])
_FIXED = np.eye(FLOORS) - _PARTS.sum(0)


class Truth(NamedTuple):
    log_stiffness: np.ndarray  # log θ_u
    change: np.ndarray  # w, then each δ
    levels: priors.Levels


def draw_truth(rng: np.random.Generator, model_error: float | None = None) -> Truth:
    """A draw from the prior, or from the rest of it given σ of G."""
    sites = priors.make_sites(PARTS, 0)
    scales = [
        rng.choice(scale, p=np.exp(log_weight) / np.exp(log_weight).sum())
        for scale, log_weight in zip(np.array(sites.scale), np.array(sites.log_weight), strict=True)
    ]
    changed = np.append(True, rng.random(PARTS) < rng.beta(*priors.SHARE))
    change = np.where(changed, scales * np.abs(rng.standard_normal(1 + PARTS)), 0)

    medians = priors.LEVEL_MEDIANS
    sd = priors.LEVEL_LOG_SD._replace(
        frequency_noise=STATED_NOISE_DOUBT, shape_noise=STATED_NOISE_DOUBT
    )
    levels = priors.Levels(*rng.lognormal(np.log(medians), sd))
    sigma = levels.model_error if model_error is None else model_error
    growth = np.hypot(1, sigma / medians.damage_error)
    levels = levels._replace(model_error=sigma, damage_error=levels.damage_error * growth)
    return Truth(rng.normal(0, priors.AS_BUILT_SD, PARTS), change, levels)


def symmetric_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """G of unit size, in the last two axes."""
    square = rng.standard_normal(shape)
    return (square + square.mT) / 2


def draw_surveys(rng: np.random.Generator, truth: Truth) -> list[ModalData] | None:
    """Before and after, or None where the errors leave a K that is not positive definite."""
    levels = truth.levels
    lasting, coupling = symmetric_normal(rng, 2, FLOORS, FLOORS)
    gains = rng.normal(0, levels.gain_error, FLOORS)
    shape_error = rng.normal(0, levels.shape_error / np.sqrt(FLOORS), (MODES, FLOORS))
    as_built = _FIXED + np.tensordot(np.exp(truth.log_stiffness / 2), _PARTS, 1)
    size_error = rng.normal(
        0, np.hypot(priors.LEVEL_MEDIANS.damage_error, levels.model_error), PARTS
    )
    surveys = []
    for change in (0 * truth.change, truth.change):
        theta = np.exp(truth.log_stiffness + change[1:] + size_error * change[1:] ** 2)
        strength = _FIXED + np.tensordot(np.sqrt(theta), _PARTS, 1)
        of_damage = levels.damage_error * (as_built - strength) @ coupling @ strength
        fleeting = symmetric_normal(rng, FLOORS, FLOORS)
        error = (
            strength @ (levels.model_error * lasting + levels.survey_error * fleeting) @ strength
        )
        plain = _FIXED + np.tensordot(theta, _PARTS, 1)
        stiffness = np.exp(change[0]) * (plain + error + of_damage + of_damage.T)
        eigenvalues, vectors = scipy.linalg.eigh(stiffness, np.diag(_INERTIA))
        if eigenvalues[0] <= 0:
            return None
        noise = rng.normal(0, FREQUENCY_NOISE * levels.frequency_noise, MODES)
        hz = np.sqrt(eigenvalues[:MODES]) / (2 * np.pi) * np.exp(noise)
        shapes = (_BASIS @ vectors[:, :MODES]).T
        shapes *= np.exp(gains + rng.normal(0, levels.gain_drift, FLOORS))
        shapes *= np.sign(shapes[:, -1:]) / np.linalg.norm(shapes, axis=1, keepdims=True)
        scatter = SHAPE_NOISE * levels.shape_noise / np.sqrt(FLOORS)
        shapes += shape_error + rng.normal(0, scatter, shapes.shape)
        stated = {"frequency_std_hz": FREQUENCY_NOISE * hz, "shape_noise": SHAPE_NOISE}
        surveys.append(ModalData(hz, shapes, list(range(FLOORS)), **stated))
    return surveys


def doubtful_surveys() -> list[ModalData]:
    """A clear loss in one of the walls, and one in storey 2 that the noise may hide."""
    truth = Truth(
        np.array([0.1, -0.1, 0.05]), np.array([0.01, -0.5, 0.0, -0.05]), priors.LEVEL_MEDIANS
    )
    surveys = draw_surveys(np.random.default_rng(0), truth)
    assert surveys is not None
    return surveys


def calibration_posterior(before: ModalData) -> CalibrationPosterior:
    return CollapsedGibbs(MODEL).calibrate(before).posterior


def monitoring_posterior(before: ModalData, after: ModalData) -> MonitoringPosterior:
    return CollapsedGibbs(MODEL, baseline=Surveyed(before, ())).monitor(after).posterior
