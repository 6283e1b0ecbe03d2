"""`calibrate`, `assess` and `detectability` on one simulated building."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import hsbl_jax as hsbl
from hsbl_jax.assessment.findings import of_substructures
from hsbl_jax.assessment.inference_data import arviz
from hsbl_jax.collapsed.density.levels import Levels
from hsbl_jax.examples import shear_building, simulate_survey
from hsbl_jax.kernels.convergence import judge_monitoring
from tests import building
from tests.building import (
    AFTER,
    BEFORE,
    MODEL,
    SENSORS,
    TRUTH,
    assert_same_loss,
    baseline,
    changed,
    flagged,
    reference,
    survey,
)

STORED = Path(__file__).parents[1] / "stored"


def test_the_damaged_storey_is_found_and_sized():
    result = reference()
    assert flagged(result) == ["storey 3"]
    assert np.median(result.loss[..., 2]) == pytest.approx(0.2, abs=3 * result.loss[..., 2].std())
    assert result.loss[..., 2].std() < 0.02
    assert (result.converged, result.warnings, result.loss.shape[::2]) == (True, [], (4, 6))
    assert result.damaged_sets()[0][0] == ("storey 3",)
    assert result.summary().startswith("Verdict: damaged\nDamaged: ")
    assert result.findings()[1].startswith("Damage in storey 3")
    assert "loss[storey 3]" in arviz().summary(result.to_arviz(), var_names=["loss"]).index
    assert not jax.config.jax_enable_x64


def test_weather_is_not_damage():
    result = hsbl.assess(
        MODEL, BEFORE, changed(same := survey(3), frequencies_hz=same.frequencies_hz * 0.98)
    )
    assert result.damage_probability().max() < 0.2
    assert np.median(result.draws["weather"]) == pytest.approx(-0.04, abs=0.01)
    assert result.verdict == "sound"
    assert result.findings()[0].startswith("No damage was found")
    assert "either weather" in result.findings()[1]


def test_a_loss_of_nearly_everything():
    result = hsbl.assess(MODEL, BEFORE, survey(4, {"storey 4": 0.95}))
    assert flagged(result) == ["storey 4"]
    assert np.median(result.loss[..., 3]) == pytest.approx(0.95, abs=0.01)


def test_seeds_decide_the_draws_and_a_baseline_changes_nothing():
    np.testing.assert_array_equal(hsbl.assess(MODEL, baseline(), AFTER).loss, reference().loss)
    other = hsbl.assess(MODEL, BEFORE, AFTER, seed=1)
    assert not np.array_equal(other.loss, reference().loss)
    assert_same_loss(other, reference())


@pytest.mark.parametrize(("unit", "scale"), [(1e-6, -1), (1e9, 50), (1, 1j)])
def test_units_scales_and_orders_do_not_matter(unit, scale):
    dofs = np.random.default_rng(0).permutation(6)

    def convert(matrix):
        return sp.coo_matrix(unit * matrix[dofs][:, dofs])

    model = hsbl.StructuralModel(
        convert(MODEL.mass), {n: convert(k) for n, k in MODEL.substructures.items()}
    )
    before, after = (
        hsbl.ModalData(
            d.frequencies_hz[:, modes], scale * d.shapes[:, modes], np.eye(6)[SENSORS][:, dofs]
        )
        for d, modes in [(BEFORE, [2, 0, 3, 1]), (AFTER, [3, 2, 1, 0])]
    )
    assert_same_loss(hsbl.assess(model, before, after), reference())


def test_other_modes_other_sensors_and_gaps():
    after = survey(5, {"storey 3": 0.3}, sensors=[5, 3, 0, 2], modes=[4, 0, 1, 3])
    shapes = after.shapes * [1, -1, 1, 1]
    shapes[:, :, 2] = shapes[:, 1] = shapes[::2, 2, 0] = np.nan
    sensors = np.eye(6)[[5, 3, 0, 2]] * [[1], [-1], [1], [1]]
    result = hsbl.assess(MODEL, BEFORE, changed(after, shapes=shapes, sensors=sensors))
    assert (flagged(result), result.warnings) == (["storey 3"], [])


def test_a_calibration_converges_where_errors_can_stand_in_for_each_other():
    """Wrong masses pass either for a wrong stiffness or for a bias of the shapes."""
    model = shear_building([2e4] * 4, [4e7, 4e7, 3e7, 3e7])
    built = shear_building([2.1e4, 1.9e4, 2e4, 2.2e4], [3.6e7, 4.3e7, 3.1e7, 2.7e7])
    assert hsbl.calibrate(model, simulate_survey(built, [0, 1, 2, 3], modes=3, seed=1)).converged


def test_every_error_level_mixes_within_a_few_sweeps():
    effective = arviz().ess(reference().to_arviz("posterior"), var_names=list(Levels._fields))
    # One sweep in eight walks the levels, and the others only jump.
    walks = reference().loss[..., 0].size / 8
    assert min(float(effective[name]) for name in Levels._fields) > walks


def test_a_second_problem_of_the_same_size_compiles_nothing(compilations):
    reference()
    model = shear_building(2 * building.MASSES, 3 * building.STIFFNESSES[::-1])
    before, after = survey(6, model=model), survey(7, {"storey 1": 0.3}, model=model)
    compilations.clear()
    assert flagged(hsbl.assess(model, before, after)) == ["storey 1"]
    assert not compilations
    jax.jit(lambda x: x + 17)(1)
    assert compilations


def test_assumed_noise_and_short_chains_are_named():
    result = hsbl.assess(
        MODEL,
        survey(8, tests=1),
        survey(9, {"storey 3": 0.04}, tests=1),
        num_samples=5,
        max_samples=5,
    )
    assert not result.converged
    assert "did not converge" in result.warnings[0]
    assert any("default 0.5%" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("wiring", "culprit"),
    [
        (np.eye(4)[[0, 2, 1, 3]], "Channels '2' and '3' look swapped"),
        (np.diag([1, 1, -1, 1]), "Channel '3' looks turned round"),
        (np.diag([1, 0.01, 1, 1]), "Channel '2' looks dead"),
    ],
)
def test_a_faulty_channel_is_named(wiring, culprit):
    result = hsbl.assess(
        MODEL, BEFORE, changed(AFTER, shapes=AFTER.shapes @ wiring), max_samples=250
    )
    assert culprit in result.warnings[0]
    assert result.verdict == "unclear"


def test_the_loss_of_a_tie_that_the_model_lacks_is_not_called_sound():
    tie = np.eye(6)[1] - np.eye(6)[4]
    braced = hsbl.StructuralModel(TRUTH.mass, TRUTH.substructures, 2e7 * np.outer(tie, tie))
    result = hsbl.assess(MODEL, survey(10, model=braced), survey(11), max_samples=250)
    assert result.verdict != "sound"


def test_frozen_or_parted_chains_have_not_converged():
    noise = np.random.default_rng(0).normal(0, 0.01, (4, 300))
    intact = np.zeros((4, 300, 1))
    assert judge_monitoring({"loss": intact, "weather": noise}).converged
    assert not judge_monitoring({"loss": intact, "weather": 0 * noise}).converged
    parted = intact + 0.2 * (np.arange(4) < 2)[:, None, None]
    assert not judge_monitoring({"loss": parted, "weather": noise}).converged
    for name in ("model_error", "elsewhere", "added_mass"):
        apart = {name: parted[..., 0] + 0.02 + noise}
        assert not judge_monitoring({"loss": intact, "weather": noise} | apart).converged
    broken = np.where(noise > 0.03, np.nan, noise)
    assert not judge_monitoring({"loss": intact, "weather": noise, "lp": broken}).converged


def test_rivals_read_as_one_finding():
    loss = 0.2 * np.eye(3)[[0, 2] * 50]
    (finding,) = of_substructures(loss, "abc", {}, 0.02)
    assert finding.startswith("Damage in a or c, with probability >0.99, but the data cannot tell")


def test_calibration_finds_the_stiffness_as_built():
    found = baseline()
    log_stiffness = np.log(found.stiffness)
    assert (
        np.abs(log_stiffness.mean((0, 1)) - np.log(building.AS_BUILT))
        < 4 * log_stiffness.std((0, 1))
    ).all()
    assert log_stiffness.std((0, 1)).max() < 0.06
    assert (found.converged, found.warnings, found.fit.number.tolist()) == (True, [], [1, 2, 3, 4])
    np.testing.assert_allclose(found.frequencies_hz, TRUTH.modes(4)[0], rtol=0.006)
    assert found.mac.min() > 0.999
    assert "without error" in found.summary()


def test_a_saved_baseline_comes_back_whole_and_knows_its_model(tmp_path):
    baseline().save(tmp_path / "baseline")
    loaded = hsbl.Baseline.load(tmp_path / "baseline")
    assert (loaded.summary(), loaded.data.fingerprint) == (baseline().summary(), BEFORE.fingerprint)
    np.testing.assert_array_equal(loaded.stiffness, baseline().stiffness)
    with pytest.raises(hsbl.InputError, match=r"another model: it differs in the mass"):
        hsbl.assess(TRUTH, loaded, AFTER)


@pytest.mark.parametrize(("version", "priors"), [(1, {}), (2, {"weather": 0.02})])
def test_a_baseline_of_each_format_opens(version, priors):
    loaded = hsbl.Baseline.load(STORED / f"baseline-{version}.npz")
    assert loaded.priors == hsbl.Priors(**priors)
    assert loaded.stiffness.shape == (4, 10, 6)
    np.testing.assert_allclose(loaded.data.frequencies_hz, BEFORE.frequencies_hz)
    assert flagged(hsbl.assess(MODEL, loaded, AFTER)) == ["storey 3"]


def test_other_files_are_refused_as_baselines(tmp_path):
    path = tmp_path / "baseline.npz"
    path.write_bytes((STORED / "baseline-1.npz").read_bytes()[:-200])
    with pytest.raises(hsbl.InputError, match="damaged"):
        hsbl.Baseline.load(path)
    np.savez(path, header=np.array([print], object))
    with pytest.raises(hsbl.InputError, match="pickle"):
        hsbl.Baseline.load(path)
    np.savez(
        path,
        header=np.frombuffer(
            json.dumps({"format": "hsbl_jax baseline", "version": 99}).encode(), np.uint8
        ),
    )
    with pytest.raises(hsbl.InputError, match="Upgrade"):
        hsbl.Baseline.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    baseline().save(tmp_path / "baseline")
    with pytest.raises(ValueError, match="pickle"):
        replace(baseline(), draws={"stiffness": np.array([print], object)}).save(
            tmp_path / "baseline"
        )
    assert [path.name for path in tmp_path.iterdir()] == ["baseline"]
    assert zipfile.ZipFile(tmp_path / "baseline").testzip() is None


@pytest.mark.parametrize("method", ["student-t", "laplace"])
def test_the_papers_methods_through_assess(method):
    before, after = survey(1, model=MODEL), survey(2, {"storey 3": 0.3}, model=MODEL)
    result = hsbl.assess(
        MODEL, before, after, method, num_warmup=300, num_samples=500, max_samples=500
    )
    np.testing.assert_allclose(np.median(result.loss, (0, 1)), 0.3 * np.eye(6)[2], atol=0.04)


def test_the_smallest_loss_is_found_and_a_third_of_it_is_not():
    stated = hsbl.detectability(MODEL, BEFORE, candidates=[])
    np.testing.assert_allclose(stated.smallest_loss, reference().smallest_loss, rtol=0.3)

    def found(share):
        surveys = (survey(20 + j, share * stated.smallest_loss * np.eye(6)[j]) for j in range(6))
        results = (hsbl.assess(MODEL, BEFORE, s, max_samples=250) for s in surveys)
        return sum(name in flagged(x) for name, x in zip(MODEL.names, results, strict=True))

    assert found(1) >= 4
    assert found(1 / 3) <= 1


def test_a_sensor_is_suggested_where_two_storeys_look_alike():
    stated = hsbl.detectability(MODEL, survey(1, sensors=[2, 3, 4]))
    worst = stated.smallest_loss.argmax()
    assert worst <= 2
    assert stated.best_sensor in (0, 1)
    assert stated.with_sensor[0].max() < stated.smallest_loss[worst]
