"""Simulated events that are not one to three whole substructures, and surveys with flaws."""

import numpy as np
import pytest
import scipy.linalg

import hsbl_jax as hsbl
from hsbl_jax.examples import shear_building, simulate_survey
from tests.building import (
    AFTER,
    BEFORE,
    MODEL,
    MODES,
    SENSORS,
    TRUTH,
    changed,
    flagged,
    rocking,
    survey,
)


def assert_sized(result, loss):
    """Within four posterior standard deviations, and a little for the error of the model."""
    gap = np.abs(np.median(result.loss, (0, 1)) - loss)
    assert (gap < 4 * result.loss.std((0, 1)) + 0.01).all(), gap


def test_an_even_loss_is_not_weather():
    result = hsbl.assess(MODEL, BEFORE, survey(70, np.full(6, 0.2)))
    assert (result.verdict, result.converged) == ("damaged", True)
    assert result.widespread_probability > 0.9
    assert_sized(result, 0.2)


def test_an_even_loss_that_weather_could_make_has_both_readings():
    result = hsbl.assess(MODEL, BEFORE, survey(71, np.full(6, 0.075)))
    assert result.verdict == "unclear"
    assert "temperature" in result.findings()[0]
    assert "either weather, with probability" in " ".join(result.findings())
    tracked = hsbl.track(MODEL, BEFORE, [survey(n, np.full(6, 0.075)) for n in (71, 72, 73)])
    assert "sound" not in [each.verdict for each in tracked]


def test_most_storeys_crack_in_whatever_order_they_are_listed():
    loss, order = np.array([0.35, 0.3, 0.22, 0.17, 0.12, 0.0]), [3, 0, 5, 1, 4, 2]
    parts = {MODEL.names[j]: MODEL.parts[j] for j in order}
    result = hsbl.assess(hsbl.StructuralModel(MODEL.mass, parts), BEFORE, survey(72, loss))
    assert sorted(flagged(result))[:5] == list(MODEL.names[:5])
    assert result.widespread_probability > 0.9
    assert_sized(result, loss[order])


def test_a_softer_foundation_is_damage_outside_every_substructure():
    before, after = (simulate_survey(rocking(x), SENSORS, MODES, seed=x) for x in (1, 3))
    result = hsbl.assess(MODEL, before, after)
    assert (result.verdict, flagged(result)) == ("damaged", [])
    assert result.elsewhere_probability > 0.9
    assert "outside every substructure" in result.findings()[1]
    assert "mode 1, at" in result.findings()[1]


def with_pump(data):
    rng = np.random.default_rng(0)
    hz = 7.1 * rng.lognormal(0, 0.003, (10, 1))
    shape = np.array([1, 0.9, -0.3, 0.8]) + rng.normal(0, 0.02, (10, 1, 4))
    return changed(
        data, frequencies_hz=np.c_[data.frequencies_hz, hz], shapes=np.hstack([data.shapes, shape])
    )


@pytest.mark.parametrize("which", ["baseline", "later survey"])
def test_a_pump_is_named_and_set_aside(which):
    surveys = (with_pump(BEFORE), AFTER) if which == "baseline" else (BEFORE, with_pump(AFTER))
    result = hsbl.assess(MODEL, *surveys)
    assert any(f"Mode 5 of the {which}, at 7.1" in warning for warning in result.warnings)
    assert flagged(result) == ["storey 3"]
    assert_sized(result, 0.2 * np.eye(6)[2])


def test_another_crews_gains_are_no_damage():
    same = survey(73)
    result = hsbl.assess(MODEL, BEFORE, changed(same, shapes=same.shapes * [1.05, 0.96, 1, 1.04]))
    assert result.verdict == "sound"
    assert "gains differ" in result.findings()[-1]


def test_a_rough_sensor_is_no_damage():
    rng = np.random.default_rng(0)
    before, after = (
        changed(x, shapes=x.shapes + rng.normal(0, [0.1, 0, 0, 0], x.shapes.shape))
        for x in (BEFORE, survey(74))
    )
    assert hsbl.assess(MODEL, before, after).verdict == "sound"


def test_a_structure_whose_lowest_mode_was_lost_is_not_sound():
    result = hsbl.assess(MODEL, BEFORE, survey(75, modes=[1, 2, 3]))
    assert result.verdict == "unclear"
    assert "Mode 1 of the baseline" in result.findings()[0]


def test_a_crack_in_half_of_a_zone_blames_no_neighbour():
    zones = {f"zone {n + 1}": MODEL.parts[2 * n] + MODEL.parts[2 * n + 1] for n in range(3)}
    model = hsbl.StructuralModel(MODEL.mass, zones)
    result = hsbl.assess(model, BEFORE, survey(76, {"storey 4": 0.5}))
    assert (flagged(result), result.converged) == (["zone 2"], True)


def test_look_alikes_are_answered_as_a_group():
    braces = {f"brace {n}": MODEL.parts[2] / 3 for n in "abc"}
    parts = {name: k for name, k in MODEL.substructures.items() if name != "storey 3"} | braces
    model = hsbl.StructuralModel(MODEL.mass, parts, groups={"bay": list(braces)})
    result = hsbl.assess(model, BEFORE, AFTER)
    assert (result.verdict, flagged(result), result.converged) == ("damaged", [], True)
    assert result.group_probability()["bay"] > 0.99
    assert result.findings()[1].startswith("Damage in bay, with probability >0.99, but the data")


@pytest.mark.parametrize("loss", [{}, {"storey 2 y": 0.3}], ids=["intact", "damaged"])
def test_double_modes_whose_axes_the_model_does_not_know(loss):
    plane = shear_building(np.full(3, 400.0), np.full(3, 5e6))
    parts = {
        f"{name} {axis}": np.kron(k.toarray(), np.diag(row))
        for name, k in plane.substructures.items()
        for axis, row in zip("xy", np.eye(2), strict=True)
    }
    mast, rng = hsbl.StructuralModel(400 * np.eye(6), parts), np.random.default_rng(0)

    def identified(seed, loss):
        data = simulate_survey(mast, list(range(6)), 4, loss=loss, seed=seed)
        angles = rng.uniform(0, np.pi, 2) * (not loss)
        turns = [[[np.cos(x), -np.sin(x)], [np.sin(x), np.cos(x)]] for x in angles]
        signs = np.sign(np.einsum("tmc,mc->tm", data.shapes, data.shapes[0]))[..., None]
        return changed(data, shapes=scipy.linalg.block_diag(*turns) @ (signs * data.shapes))

    result = hsbl.assess(mast, identified(1, {}), identified(2, loss))
    assert (result.verdict, flagged(result)) == ("damaged" if loss else "sound", list(loss))


def test_a_survey_that_is_blind_to_much_of_the_structure_is_not_sound():
    hidden = {f"railing {n}": 1e-5 * TRUTH.parts[n] for n in (0, 5)}
    lower = {"lower": sum(MODEL.parts[:3]), "upper": sum(MODEL.parts[3:])}
    result = hsbl.assess(hsbl.StructuralModel(MODEL.mass, lower | hidden), BEFORE, survey(77))
    assert result.verdict == "unclear"
    assert "railing 0 and railing 5" in result.findings()[0]
