"""One simulated building for most tests, since every new problem size must be compiled."""

from functools import cache

import numpy as np

import hsbl_jax as hsbl
from hsbl_jax.examples import shear_building, simulate_survey

MASSES, STIFFNESSES = np.full(6, 1e5), np.linspace(2e8, 1e8, 6)
SENSORS, MODES = [0, 2, 3, 5], 4
MODEL = shear_building(MASSES, STIFFNESSES)
_rng = np.random.default_rng(7)
AS_BUILT = _rng.lognormal(0, 0.08, 6)
TRUTH = shear_building(MASSES * _rng.lognormal(0, 0.02, 6), STIFFNESSES * AS_BUILT)


def survey(seed, loss=None, model=TRUTH, sensors=SENSORS, modes=MODES, **options):
    return simulate_survey(model, sensors, modes, loss=loss, seed=seed, **options)


def rocking(ease):
    """The building on a foundation that turns, which no substructure holds."""
    height = 3.0 * np.arange(1, 7)
    flexibility = (
        np.linalg.inv(TRUTH.stiffness().toarray()) + ease * np.outer(height, height) / 1e11
    )
    return hsbl.StructuralModel(TRUTH.mass, {"all": np.linalg.inv(flexibility)})


def changed(data, **fields):
    given = {"frequencies_hz": data.frequencies_hz, "shapes": data.shapes, "sensors": data.sensors}
    return hsbl.ModalData(**given | fields)


BEFORE, AFTER = survey(1), survey(2, {"storey 3": 0.2})


@cache
def reference():
    return hsbl.assess(MODEL, BEFORE, AFTER)


@cache
def baseline():
    return hsbl.calibrate(MODEL, BEFORE)


def flagged(result):
    return [
        name for name, p in zip(result.names, result.damage_probability(), strict=True) if p > 0.9
    ]


def assert_same_loss(first, second):
    """Mean losses agree within five Monte Carlo errors. A rare loss is seldom seen, hence 1e-3."""
    variance = sum(r.loss.var((0, 1)) / r.convergence.effective_draws for r in (first, second))
    gap = np.abs(first.loss.mean((0, 1)) - second.loss.mean((0, 1)))
    assert (gap <= 5 * np.sqrt(variance) + 1e-3).all(), gap
