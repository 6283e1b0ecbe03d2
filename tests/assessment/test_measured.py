"""Measured structures."""

import numpy as np
import pytest

import hsbl_jax as hsbl
from benchmarks import trials
from benchmarks.assessment.measured import MASSES, assess_state
from benchmarks.assessment.real_models import load_case
from benchmarks.tracking import z24
from hsbl_jax.collapsed.search import proposals


def test_los_alamos_against_itself():
    result = assess_state(1)
    assert result.damage_probability(0.05).max() < 0.1
    assert result.verdict == "sound"


@pytest.mark.parametrize("state", [6, 7])
def test_los_alamos_storey_2(state):
    assert assess_state(state).damage_probability(0.05)[1] > 0.85


@pytest.mark.parametrize("state", [4, 5, 8, 9])
def test_los_alamos_cannot_tell_storey_1_from_3(state):
    result = assess_state(state)
    first, second, third = result.damage_probability(0.05)
    assert (result.loss[..., [0, 2]] > 0.05).any(-1).mean() > 0.85
    assert second < 0.2
    assert max(first, third) < 0.85


@pytest.mark.slow
def test_chains_converge_though_jumps_were_wrongly_trusted(monkeypatch):
    """Three frequencies leave a curved ridge between storeys 1 and 3, which no fit describes."""
    monkeypatch.setattr(proposals, "SPARE_NUMBERS", 0)
    assert assess_state(7).converged


@pytest.mark.slow
def test_los_alamos_added_masses_are_not_damage():
    for state in (2, 3):
        result = assess_state(state, added_masses=MASSES, max_samples=2000)
        assert result.damage_probability(0.05).max() < 0.5
    assert result.mass_probability[1] > 0.3


def test_four_storeys_predict_the_modes_left_out(shared):
    model, case = load_case(shared / "data" / "gatech_4storey")
    hz, shapes = case["frequencies_hz"][0], case["shapes"][0]
    baseline = hsbl.calibrate(
        model, hsbl.ModalData(hz[:2], shapes[:2, :3], [0, 1, 2], 0.005 * hz[:2])
    )
    predicted_hz, predicted = model.modes(4, np.median(baseline.stiffness, (0, 1)))
    mac = (predicted * shapes).sum(1) ** 2 / (predicted**2).sum(1) / (shapes**2).sum(1)
    np.testing.assert_allclose(predicted_hz[2:], hz[2:], rtol=0.025)
    assert mac[2:].min() > 0.98


def test_eighteen_storeys_report_a_large_model_error(shared):
    model, case = load_case(shared / "data" / "edefense_18storey")
    baseline = hsbl.calibrate(
        model, hsbl.ModalData(case["frequencies_hz"], case["shapes"], case["sensors"])
    )
    assert baseline.converged
    assert any("model error is large" in warning for warning in baseline.warnings)
    assert np.log(baseline.stiffness).std((0, 1)).min() > 0.1


@pytest.mark.slow
def test_the_lumo_mast_is_not_damaged_by_june_and_loses_its_braces_in_the_right_bay(shared):
    cases = list(trials.script("measured").lumo())
    june = next(case for case in cases if "June" in case.name and not case.right)
    assert hsbl.assess(june.model, june.before, june.after).verdict == "sound"
    case = next(case for case in cases if case.right)
    result = hsbl.assess(case.model, case.before, case.after)
    assert (result.verdict, result.converged) == ("damaged", True)
    assert result.names[result.damage_probability().argmax()] in case.right


def test_the_z24_bridge_is_sound_in_a_summer_that_its_baseline_never_saw(shared):
    weekly = dict(z24.daily_verdicts(end=z24.DAMAGE_HOUR, every=7 * z24.DAY))
    assert list(weekly.values()) == ["sound"] * 15
    # With no spring to learn from, the step into summer leaves some doubt.
    sudden = list(dict(z24.daily_verdicts(first_hour=4564, end=z24.DAMAGE_HOUR)).values())
    assert (len(sudden), sudden[0]) == (10, "sound")
    assert "damaged" not in sudden
