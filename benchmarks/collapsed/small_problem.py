"""A three-storey building whose surveys are drawn from the default method's own prior.

No survey can tell its two lowest walls apart, so the chain must swap them. The surveys come from
the nonlinear model, solved here in plain NumPy with nothing linearised.
"""

from contextlib import contextmanager
from functools import cache
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.linalg

from hsbl_jax import ModalData, StructuralModel
from hsbl_jax.collapsed import prepare, setup
from hsbl_jax.collapsed.density.events import draw_events
from hsbl_jax.collapsed.density.joint import true_size
from hsbl_jax.collapsed.density.levels import UNUSUAL, USUAL, Levels
from hsbl_jax.collapsed.density.likelihood import Change
from hsbl_jax.collapsed.moves.calibration import CalibrationPosterior
from hsbl_jax.collapsed.moves.monitoring import MonitoringPosterior
from hsbl_jax.examples import shear_building
from hsbl_jax.structure.pairing import pair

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

SETTING = setup.Setting(MODEL, np.eye(PARTS))

# In these coordinates the nominal K is the identity. K₀ is the last part.
_INERTIA, _BASIS = scipy.linalg.eigh(MODEL.mass.toarray(), MODEL.stiffness().toarray())
_PARTS = np.array([_BASIS.T @ part @ _BASIS for part in (*MODEL.parts, MODEL.fixed_stiffness)])


class Truth(NamedTuple):
    log_stiffness: np.ndarray  # log θ_u
    change: Change  # its damage is δ as the model sees it
    loss: np.ndarray
    widespread: bool
    levels: Levels


@contextmanager
def unpadded():
    """Padding would make this problem several times as slow."""
    with mock.patch.object(setup, "bucket", lambda size, least=0: size):
        yield


def draw_levels(rng: np.random.Generator, count: int, usual: Levels = USUAL) -> np.ndarray:
    """(count, level)"""
    levels = rng.lognormal(
        np.log([x[0] for x in usual]), [x[1] for x in usual], (count, len(usual))
    )
    for level, (median, sd, chance) in UNUSUAL.items():
        other = rng.lognormal(np.log(median), sd, count)
        levels[:, level] = np.where(rng.random(count) < chance, other, levels[:, level])
    return levels


@cache
def _comparison():
    return explained(*doubtful_surveys()).comparison


def draw_truth(rng: np.random.Generator, model_error: float | None = None) -> Truth:
    """A draw from the prior, or from the rest of it given σ of G."""
    kinds, values = draw_events(_comparison().events, rng, 1)
    stated = 1, STATED_NOISE_DOUBT
    usual = USUAL._replace(frequency_noise=stated, shape_noise=stated)
    levels = Levels(*draw_levels(rng, 1, usual)[0])
    sigma = levels.model_error if model_error is None else model_error
    growth = np.hypot(1, sigma / USUAL.damage_error[0])
    levels = levels._replace(model_error=sigma, damage_error=levels.damage_error * growth)
    change = _comparison().density.split(values[0])
    damage, error = change.damage[:PARTS], rng.normal(0, growth * USUAL.damage_error[0], PARTS)
    loss = -np.expm1(true_size(damage, error))
    return Truth(rng.normal(0, setup.AS_BUILT_SD, PARTS), change, loss, bool(kinds[0]), levels)


def symmetric_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """G of unit size, in the last two axes."""
    square = rng.standard_normal(shape)
    return (square + square.mT) / 2


def draw_surveys(
    rng: np.random.Generator, truth: Truth, noise: float = 1
) -> list[ModalData] | None:
    """Before and after, or None where the errors leave a K that is not positive definite."""
    levels, log_stiffness = truth.levels, np.append(truth.log_stiffness, 0)
    lasting, coupling, drift = symmetric_normal(rng, 3, FLOORS, FLOORS)
    gains = rng.normal(0, levels.gain_error, FLOORS)
    shape_error = rng.normal(0, levels.shape_error / np.sqrt(FLOORS), (MODES, FLOORS))
    surveys = []
    for later in (0, 1):
        half = later * truth.change.damage / 2
        strength = np.tensordot(np.exp(log_stiffness / 2 + half), _PARTS, 1)
        lost = np.tensordot(np.exp(log_stiffness) * -np.expm1(half), _PARTS, 1)
        of_damage = levels.damage_error * lost @ coupling @ strength
        fleeting = levels.survey_error * symmetric_normal(rng, FLOORS, FLOORS)
        error = strength @ (levels.model_error * lasting + fleeting) @ strength
        plain = np.tensordot(np.exp(log_stiffness + 2 * half), _PARTS, 1)
        stiffness = plain + error + of_damage + of_damage.T
        eigenvalues = scipy.linalg.eigvalsh(stiffness, np.diag(_INERTIA))
        if eigenvalues[0] <= 0:
            return None
        shifts = later * (truth.change.weather + truth.change.shifts)
        scatter = rng.normal(0, noise * FREQUENCY_NOISE * levels.frequency_noise, MODES)
        hz = np.sqrt(eigenvalues[:MODES]) / (2 * np.pi) * np.exp(shifts / 2 + scatter)
        drifted = stiffness + later * levels.shape_drift * strength @ drift @ strength
        shapes = (_BASIS @ scipy.linalg.eigh(drifted, np.diag(_INERTIA))[1][:, :MODES]).T
        shapes *= np.exp(gains + rng.normal(0, levels.gain_drift, FLOORS))
        shapes *= np.sign(shapes[:, -1:]) / np.linalg.norm(shapes, axis=1, keepdims=True)
        scatter = noise * SHAPE_NOISE * levels.shape_noise / np.sqrt(FLOORS)
        shapes += shape_error + rng.normal(0, scatter, shapes.shape)
        stated = {
            "frequency_std_hz": noise * FREQUENCY_NOISE * hz,
            "shape_noise": noise * SHAPE_NOISE,
        }
        surveys.append(ModalData(hz, shapes, list(range(FLOORS)), **stated))
    return surveys


def doubtful_surveys(noise: float = 1) -> list[ModalData]:
    """A clear loss in one of the walls, and one in storey 2 that the noise may hide."""
    damage = np.array([-0.5, 0.0, -0.05, 0.0])
    change = Change(0.01, damage, np.zeros(0), np.zeros(MODES), None)
    levels = Levels(*(median for median, _ in USUAL))
    truth = Truth(np.array([0.1, -0.1, 0.05]), change, -np.expm1(damage[:PARTS]), False, levels)
    surveys = draw_surveys(np.random.default_rng(0), truth, noise)
    assert surveys is not None
    return surveys


def explained(before: ModalData, after: ModalData) -> prepare.Monitoring:
    earlier = pair(MODEL, before)
    with unpadded():
        return prepare.explain(SETTING, earlier, pair(MODEL, after, earlier))


def calibration_posterior(before: ModalData) -> CalibrationPosterior:
    with unpadded():
        return prepare.calibration_chain(prepare.fit(SETTING, pair(MODEL, before))).posterior


def monitoring_posterior(before: ModalData, after: ModalData) -> MonitoringPosterior:
    return prepare.monitoring_chain(explained(before, after)).posterior


def open_question() -> prepare.Monitoring:
    """Noisy surveys, and priors under which every kind of event and a spurious mode have weight."""
    with (
        mock.patch("hsbl_jax.collapsed.comparison.SPURIOUS_ODDS", (300.0, 300.0)),
        mock.patch("hsbl_jax.collapsed.density.events.OF_SHIFTS", (0.7, 0.5)),
        mock.patch("hsbl_jax.collapsed.density.events.FIXED_CHANCE", (0.3, 0.5)),
        mock.patch("hsbl_jax.collapsed.density.events.FEWEST_UNEVEN", 0),
    ):
        return explained(*doubtful_surveys(noise=3))
