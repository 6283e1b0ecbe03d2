"""Many surveys of one simulated building."""

from pathlib import Path

import numpy as np
import pytest

import hsbl_jax as hsbl
from hsbl_jax.examples import simulate_survey
from tests.building import (
    AFTER,
    BEFORE,
    MODEL,
    MODES,
    SENSORS,
    TRUTH,
    changed,
    flagged,
    reference,
    rocking,
    survey,
)

RATES = np.array([0.3, 0.0, 0.05, 0.2, 0.0, 0.1]) / 100  # stiffness lost for each degree


@pytest.mark.slow
def test_a_small_loss_adds_up_and_its_repair_is_followed():
    loss = {"storey 4": 0.035}
    surveys = [survey(100 + n, loss if 8 <= n < 20 else None, tests=4) for n in range(28)]
    results = hsbl.track(MODEL, BEFORE, surveys)
    assert not any(map(flagged, results[:8]))
    alone = (hsbl.assess(MODEL, BEFORE, s, max_samples=250) for s in surveys[8:14])
    assert sum(bool(flagged(result)) for result in alone) < 3
    assert flagged(results[19]) == ["storey 4"]
    assert abs(int(results[19].began["storey 4"]) - 9) <= 3
    assert np.median(results[19].loss[..., 3]) == pytest.approx(0.035, abs=0.015)
    assert (flagged(results[-1]), results[-1].began) == ([], {})


def test_a_resumed_run_is_the_same_run(tmp_path):
    surveys = [survey(30), survey(31), AFTER, survey(32, {"storey 3": 0.2})]
    whole = hsbl.track(MODEL, BEFORE, surveys)
    hsbl.Tracker(MODEL, BEFORE).save(tmp_path / "state")
    for data, expected in zip(surveys, whole, strict=True):
        tracker = hsbl.Tracker(MODEL, BEFORE)
        tracker.restore(tmp_path / "state")
        np.testing.assert_array_equal(tracker.add(data).loss, expected.loss)
        tracker.save(tmp_path / "state")
    assert tracker.began == {"storey 3": "3"}
    with pytest.raises(hsbl.InputError, match="another baseline"):
        hsbl.Tracker(MODEL, survey(33)).restore(tmp_path / "state")
    with pytest.raises(hsbl.InputError, match="another seed"):
        hsbl.Tracker(MODEL, BEFORE, seed=1).restore(tmp_path / "state")


@pytest.mark.parametrize("version", [1, 2])
def test_a_state_of_each_format_opens(version):
    tracker = hsbl.Tracker(MODEL, BEFORE)
    tracker.restore(Path(__file__).parents[1] / "stored" / f"tracking-{version}.npz")
    assert [record.name for record in tracker.history] == ["1", "lost", "3"]
    assert flagged(tracker.latest) == ["storey 3"]
    assert tracker.add(survey(34, {"storey 3": 0.2})).began == {"storey 3": "3"}


def test_repeated_and_broken_surveys_leave_no_trace():
    first, second = changed(survey(35), date="2026-02-01"), survey(36)
    broken = {
        "Pass a ModalData": None,
        "counts once": first,
        "turned round": changed(AFTER, shapes=AFTER.shapes * [1, -1, 1, 1]),
        "rad/s": changed(AFTER, frequencies_hz=AFTER.frequencies_hz * 2 * np.pi),
        "older than": changed(AFTER, date="2026-01-01"),
    }
    results = hsbl.track(MODEL, BEFORE, [first, *broken.values(), second])
    for cause, result in zip(broken, results[1:], strict=False):
        assert cause in result.warnings[0]
        assert result.verdict == "unclear"
    assert results[0].verdict == results[-1].verdict == "sound"
    np.testing.assert_array_equal(
        results[-1].loss, hsbl.track(MODEL, BEFORE, [first, second])[-1].loss
    )


def test_with_no_usable_survey_the_answer_is_the_prior():
    (result,) = hsbl.track(MODEL, BEFORE, [None])
    prior = reference().to_arviz("prior").prior["loss"].values
    np.testing.assert_allclose(result.damage_probability(), (prior > 0.02).mean(), atol=0.07)
    assert result.verdict == "unclear"


def test_widespread_and_outside_damage_are_tracked():
    aged = hsbl.track(MODEL, BEFORE, [survey(60), survey(61, np.linspace(0.3, 0.1, 6))])
    assert [result.verdict for result in aged] == ["sound", "damaged"]
    assert aged[-1].widespread_probability > 0.9
    rocked = [simulate_survey(rocking(x), SENSORS, MODES, seed=62 + x) for x in (1, 3)]
    (result,) = hsbl.track(MODEL, rocked[0], rocked[1:])
    assert (result.verdict, flagged(result)) == ("damaged", [])


def test_priors_reach_the_tracker():
    inspected = hsbl.Priors(damage_probability={"storey 5": 0.0})
    (result,) = hsbl.track(MODEL, BEFORE, [AFTER], priors=inspected)
    assert not result.loss[..., 4].any()
    assert result.about_priors()[1] == "Under the default priors the verdict would be the same."


def test_surveys_may_miss_modes_and_channels():
    partial = [
        survey(40 + n, {"storey 3": 0.2}, sensors=SENSORS[1:], modes=[3, 1, 0]) for n in range(2)
    ]
    result = hsbl.track(MODEL, BEFORE, partial)[-1]
    assert (flagged(result), result.warnings) == (["storey 3"], [])


def at_temperature(seed, temperatures, loss=0.0):
    tests = [
        survey([seed, n], RATES * t + loss, TRUTH, tests=1) for n, t in enumerate(temperatures)
    ]
    hz, shapes = (
        np.concatenate([getattr(t, x) for t in tests]) for x in ("frequencies_hz", "shapes")
    )
    return hsbl.ModalData(hz, shapes, SENSORS, conditions={"temperature": temperatures})


def test_temperature_is_learned_from_the_baseline():
    before, hot = at_temperature(50, np.linspace(-25, 25, 20)), at_temperature(51, [35.0] * 10)
    assert "storey 1" in flagged(hsbl.assess(MODEL, at_temperature(52, [0.0] * 20), changed(hot)))
    for result in hsbl.assess(MODEL, before, hot), hsbl.track(MODEL, before, [hot])[0]:
        assert result.damage_probability().max() < 0.5
        assert "temperature of 35 lies outside" in result.warnings[0]
    damaged = at_temperature(53, [20.0] * 10, 0.15 * np.eye(6)[4])
    assert flagged(hsbl.assess(MODEL, before, damaged)) == ["storey 5"]
