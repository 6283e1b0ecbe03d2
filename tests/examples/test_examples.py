import numpy as np
import pytest
import scipy.sparse as sp

from hsbl_jax import InputError
from hsbl_jax.examples import (
    STUDIES,
    benchmark_frame,
    benchmark_model,
    paper_study,
    shear_building,
    simulate_survey,
)

# Phase I of the IASC-ASCE benchmark, braced.
FRAME_HZ = [8.59, 9.18, 14.58, 23.45, 25.95, 36.81, 40.65, 42.21, 46.98, 56.74, 62.96, 81.05]
SHEAR_HZ = [9.41, 11.79, 16.38, 25.54, 32.01, 38.66, 44.64, 48.01, 48.44, 60.15, 67.48, 83.62]
BUILDING = shear_building([1e3] * 3, [1e6] * 3)


def test_frame_has_the_published_frequencies():
    rigid = benchmark_frame(connection_stiffness=np.inf)
    assert rigid.dofs == 120
    np.testing.assert_allclose(rigid.modes(12)[0], FRAME_HZ, atol=0.02)
    softening = 1 - benchmark_frame().modes(12)[0] / rigid.modes(12)[0]
    assert (softening > 0).all()
    assert (softening < 0.02).all()


def test_shear_model_has_the_published_frequencies():
    model = benchmark_model()
    assert (model.dofs, len(model.names)) == (12, 16)
    np.testing.assert_allclose(model.modes(12)[0], SHEAR_HZ, atol=0.005)


def test_unbraced_model_is_a_slightly_stiffer_frame():
    model, frame = benchmark_model(braced=False), benchmark_frame(braced=False)
    assert (model.dofs, len(model.names)) == (36, 12)
    assert model.names == frame.names
    ratios = model.modes(12)[0] / frame.modes(12)[0]
    assert (ratios >= 1).all()
    assert (ratios[:2] < 1.01).all()  # sway only: joints that turn in lines overstate the torsion


@pytest.mark.parametrize("name", STUDIES)
def test_study_has_the_sizes_in_the_paper(name):
    study = paper_study(name)
    laboratory = name.startswith("Config")
    size = (3, 5, 12) if laboratory else (10, 8, 16 if name.endswith("U") else 8)
    assert study.before.shapes.shape == study.after.shapes.shape == size
    assert study.after.sensor_matrix(study.model.dofs).shape[0] == size[2]
    assert study.loss.shape == (len(study.model.names),)
    assert study.loss.max() > 0.05
    assert [len(group) for group in study.tied or ()] == ([8, 8] if laboratory else [])


def test_the_braces_of_the_frame_bear_the_loss_of_the_face():
    study = paper_study("Config. 3")
    # One brace of the two is 22.6% of a face.
    expected = benchmark_frame().modes(5, 1 - 0.5 * (study.loss > 0))[0]
    np.testing.assert_allclose(
        study.after.frequencies_hz.mean(0), expected, rtol=4 * 0.005 / 3**0.5
    )


def test_studies_follow_their_seed():
    first, again, other = (
        paper_study("DP1B", seed, "model").after.fingerprint for seed in (0, 0, 1)
    )
    assert first == again != other


def test_survey_has_the_stated_mean_and_noise():
    tests = 4000
    survey = simulate_survey(BUILDING, [0, 1, 2], [2, 0], loss={"storey 2": 0.3}, tests=tests)
    hz, shapes = (each[[2, 0]] for each in BUILDING.modes(3, [1, 0.7, 1]))
    errors = np.log(survey.frequencies_hz / hz) / 0.005
    np.testing.assert_allclose(errors.mean(0), 0, atol=4 / tests**0.5)
    np.testing.assert_allclose(errors.std(0), 1, atol=4 / (2 * tests) ** 0.5)
    cosines = (survey.shapes * shapes).sum(-1) / np.linalg.norm(shapes, axis=1)
    # Two of the three components of the error are normal to the shape.
    np.testing.assert_allclose((1 - cosines**2).mean(0), 0.02**2 * 2 / 3, rtol=4 / tests**0.5)


def test_survey_takes_every_form_of_sensors_and_loss():
    by_name = simulate_survey(BUILDING, [0, 1, 2], 2, loss={"storey 1": 0.2})
    by_array = simulate_survey(BUILDING, sp.eye_array(3), [0, 1], loss=[0.2, 0, 0])
    np.testing.assert_allclose(by_name.shapes, by_array.shapes)
    assert simulate_survey(BUILDING, None, 2).shapes is None


def test_a_mode_that_moves_no_sensor_has_no_shape():
    survey = simulate_survey(benchmark_model(), [0, 9], 2)  # x sensors, and mode 1 sways in y
    assert np.isnan(survey.shapes).all((0, 2)).tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate_survey(BUILDING, [0], 4), "the model has 3"),
        (lambda: simulate_survey(BUILDING, [0], 0), "Give a count"),
        (lambda: simulate_survey(BUILDING, [0], [1, 1]), "different modes"),
        (lambda: simulate_survey(BUILDING, [3], 1), "outside the model"),
        (lambda: simulate_survey(BUILDING, [0], 1, loss={"story 1": 0.1}), "'storey 1'"),
        (lambda: simulate_survey(BUILDING, [0], 1, loss=[20, 0, 0]), "0.2 for 20%"),
        (lambda: simulate_survey(BUILDING, [0], 1, tests=0), "tests is 0"),
        (lambda: paper_study("DP9"), "DP3Bu"),
        (lambda: paper_study("DP1B", 0, "fram"), "'frame'"),
        (lambda: benchmark_frame(connection_stiffness=0), "must be positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
