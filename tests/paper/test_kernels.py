"""The paper's three methods, from a model and a survey to draws."""

from functools import cache
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC

from hsbl_jax import InputError, ModalData, StructuralModel
from hsbl_jax.examples import paper_study, shear_building, simulate_survey
from hsbl_jax.kernels.adapter import start, step
from hsbl_jax.kernels.paper import GaussianGibbs, LaplaceDraws, StudentTGibbs
from tests.paper.test_conditionals import quick_jit

pytestmark = pytest.mark.usefixtures("x64")
WARMUP, DRAWS, CHAINS = 100, 200, 4
SAMPLERS = [GaussianGibbs, StudentTGibbs]
BUILDING = shear_building([2e3, 2e3, 1.5e3, 1e3], [4e6, 3e6, 3e6, 2e6])
TRUTH = np.array([0.8, 1.0, 1.0, 1.0])
SURVEY = simulate_survey(BUILDING, [0, 1, 3], 3, loss=1 - TRUTH)


@quick_jit
def _run(posterior):
    def sweep(state, _):
        state = step(state)
        return state, state.z

    state = start(jax.random.split(jax.random.key(0), CHAINS), posterior, WARMUP)
    last, draws = jax.lax.scan(sweep, state, length=WARMUP + DRAWS)
    return state.z, draws, last.chain


def run(posterior):
    first, draws, chain = jax.device_get(_run(posterior))
    draws = {name: values[WARMUP:].swapaxes(0, 1) for name, values in draws.items()}
    return SimpleNamespace(**draws, draws=draws, first=first, chain=chain)


def baseline(stiffness, tied=None):
    return SimpleNamespace(stiffness=stiffness, tied=tied, require_model=lambda model: None)


@cache
def dp3b():
    return paper_study("DP3B", data_from="model")


def fit(model, data, **options):
    return LaplaceDraws(model, **options).prepare(data).fit


def assert_near(fitted, truth):
    """Within about four standard errors of ten tests of these small buildings."""
    np.testing.assert_allclose(fitted.theta, truth, atol=0.03)


@pytest.mark.parametrize("kernel", [*SAMPLERS, LaplaceDraws])
def test_two_stages_find_dp3b(kernel):
    study = dp3b()
    before = run(kernel(study.model).prepare(study.before))
    after = run(kernel(study.model, baseline=baseline(before.stiffness)).prepare(study.after))
    assert "loss" not in before.draws
    np.testing.assert_allclose(np.median(after.loss, (0, 1)), study.loss, atol=0.04)
    for stage in (before, after):
        assert split_gelman_rubin(stage.stiffness).max() < 1.05
        assert not stage.chain.failures.any()
    theta_u = after.stiffness / (1 - after.loss)
    if kernel is LaplaceDraws:
        np.testing.assert_allclose(theta_u[0, 0], np.median(before.stiffness, (0, 1)))
        return
    assert before.first["stiffness"].std(0).mean() > 3 * before.stiffness.std((0, 1)).mean()
    # Independent picks from the baseline's draws: the error of their sd is about 1/√(2n).
    spreads = theta_u.std((0, 1)), before.stiffness.std((0, 1))
    np.testing.assert_allclose(*spreads, rtol=5 / np.sqrt(2 * CHAINS * DRAWS))


@pytest.mark.parametrize("kernel", SAMPLERS)
def test_a_failed_factorisation_keeps_the_old_value(kernel):
    posterior = kernel(dp3b().model).prepare(dp3b().before)
    posterior.problem.sensor_gram[:] *= -1
    result = run(posterior)
    assert (result.chain.failures >= WARMUP + DRAWS).all()
    assert all(np.isfinite(values).all() for values in result.draws.values())


@pytest.mark.parametrize("kernel", SAMPLERS)
def test_one_test_or_no_noise_or_no_floor_gives_finite_draws(kernel):
    model, data = dp3b().model, dp3b().before
    single = ModalData(data.frequencies_hz[0], data.shapes[0], data.sensors)
    exact = simulate_survey(model, data.sensors, 8, frequency_noise=0, shape_noise=0)
    for survey in (single, exact):
        result = run(kernel(model).prepare(survey))
        assert not result.chain.failures.any()
        assert (abs(result.stiffness.mean((0, 1)) - 1) < 4 * result.stiffness.std((0, 1))).all()
    assert np.isfinite(run(kernel(model, error_floor=0).prepare(data)).stiffness).all()


def test_the_printed_algorithm_has_the_same_posterior():
    """Only the marginal move differs. The high floor lets the printed steps mix too."""
    moved, printed = (
        run(GaussianGibbs(dp3b().model, error_floor=0.01, **options).prepare(dp3b().before))
        for options in ({}, {"marginal_move": False, "passes": 2})
    )
    for power in (1, 2):
        moments = [(each.stiffness - 1) ** power for each in (moved, printed)]
        error = np.sqrt(sum(x.var((0, 1)) / effective_sample_size(x) for x in moments))
        assert (abs(np.subtract(*moments).mean((0, 1))) < 4 * error).all()


def test_mcmc_keeps_the_modes_and_ties():
    tied = [["storey 2", "storey 3", "storey 4"]]
    kernel = StudentTGibbs(BUILDING, tied=tied, keep_modes=True, jeffreys=True, marginal_move=False)
    mcmc = MCMC(
        kernel,
        num_warmup=500,
        num_samples=500,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )

    @quick_jit
    def sample(key):
        mcmc.run(key, SURVEY, extra_fields=["chain.failures"])
        return mcmc.get_samples(), mcmc.get_extra_fields()["chain.failures"]

    draws, failures = jax.device_get(sample(jax.random.key(0)))
    assert not failures.any()
    assert not np.ptp(draws["stiffness"][:, 1:], axis=1).any()
    np.testing.assert_allclose(draws["stiffness"].mean(0), TRUTH, atol=0.03)
    hz, shapes = BUILDING.modes(3, TRUTH)
    np.testing.assert_allclose(draws["frequencies_hz"].mean(0), hz, rtol=4 * 0.005 / 10**0.5)
    shapes /= np.linalg.norm(shapes[:, [0, 1, 3]], axis=1, keepdims=True)
    np.testing.assert_allclose(abs(draws["shapes"].mean(0)), abs(shapes), atol=4 * 0.02 / 10**0.5)


@pytest.mark.parametrize("kernel", [*SAMPLERS, LaplaceDraws])
def test_sweep_lowers_for_cuda_with_no_callback(kernel):
    posterior = kernel(BUILDING, sparse=True).prepare(SURVEY)
    state = jax.eval_shape(start, jax.random.split(jax.random.key(0), 2), posterior, 10)
    leaves, tree = jax.tree.flatten(state)
    sweep = jax.jit(lambda *leaves: step(jax.tree.unflatten(tree, leaves)).z)
    jax.export.export(sweep, platforms=["cuda"])(*leaves)  # it refuses any host callback
    assert "loss" in state.z  # against the nominal model


def test_options_choose_the_reference_and_the_sparsity():
    stiffness = np.random.default_rng(0).normal(1, 0.01, (2, 50, 4))
    calibrated = baseline(stiffness, tied=[BUILDING.names])

    def stages(**options):
        return GaussianGibbs(BUILDING, baseline=calibrated, **options).prepare(SURVEY).stages

    assert stages().references.shape == (100, 4)  # free again after a tied calibration
    np.testing.assert_array_equal(
        stages(fixed_baseline=True).references[0], np.median(stiffness, (0, 1))
    )
    assert stages().sparse
    assert not stages(jeffreys=True).sparse
    assert stages(sparse=False).reports_loss


def test_sparsity_against_the_nominal_model_prunes():
    sparse = fit(BUILDING, SURVEY, sparse=True)
    assert_near(sparse, TRUTH)
    assert np.median(abs(sparse.theta[1:] - 1)) < 1e-4


def test_units_order_and_signs_change_nothing():
    rng = np.random.default_rng(0)
    change = np.eye(4)[rng.permutation(4)] * [1, 1e3, 1e-2, 1]  # each DOF in its own unit
    mass, *parts = (1e9 * change.T @ each @ change for each in (BUILDING.mass, *BUILDING.parts))
    model = StructuralModel(mass, dict(zip(BUILDING.names, parts, strict=True)))
    factors = rng.choice([-1, 50, 1j], (10, 3, 1))
    hz, shapes = SURVEY.frequencies_hz[::-1, ::-1], (SURVEY.shapes * factors)[::-1, ::-1]
    ours = fit(BUILDING, SURVEY)
    theirs = fit(model, ModalData(hz, shapes, 7 * change[[0, 1, 3]]))
    np.testing.assert_allclose(theirs.theta, ours.theta, rtol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(theirs.root), np.linalg.norm(ours.root), rtol=1e-5)


def test_roving_sensors_are_joined_by_their_shared_channels():
    whole = simulate_survey(BUILDING, [0, 1, 2, 3], 2, loss=1 - TRUTH, tests=20, shape_noise=0.005)
    shapes = whole.shapes.copy()
    shapes[::2, :, 0] = shapes[1::2, :, 2] = np.nan
    assert_near(fit(BUILDING, ModalData(whole.frequencies_hz, shapes, whole.sensors)), TRUTH)


def test_free_structure_with_a_massless_and_an_unused_dof():
    springs = (np.eye(6, k=1) - np.eye(6))[:4]
    parts = [1e6 * np.outer(spring, spring) for spring in springs]
    named = {"a": parts[0], "b": parts[1] + parts[2], "c": parts[3]}
    model = StructuralModel(np.diag([1e3, 2e3, 0, 1e3, 3e3, 0]), named)
    survey = simulate_survey(model, [0, 1, 3, 4], 3, loss={"b": 0.3})
    assert_near(fit(model, survey), [1, 0.7, 1])


def without(tests, mode, channels):
    shapes = SURVEY.shapes.copy()
    for test, channel in zip(tests, channels, strict=True):
        shapes[test, mode, channel] = np.nan
    return ModalData(SURVEY.frequencies_hz, shapes, SURVEY.sensors)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(BUILDING, ModalData([2.0, 6.0])), "need mode shapes"),
        (lambda: fit(BUILDING, without([np.s_[:]], 1, [np.s_[:]])), "Mode 2 has no shape"),
        (lambda: fit(BUILDING, without([0, np.s_[1:]], 0, [np.s_[1:], 0])), "Test 1 of mode 1"),
        (lambda: fit(BUILDING, ModalData([2.0], [[1.0]], [[0, 0, 0, 0]])), "sensors is zero"),
        (lambda: fit(BUILDING, simulate_survey(BUILDING, [3], 1)), "at most 3 of the 4"),
        (lambda: LaplaceDraws(StructuralModel(np.eye(201), {"all": np.eye(201)})), "201 DOFs"),
        (lambda: fit(shear_building([1] * 101, [1] * 101), ModalData(range(1, 101))), "fewer"),
        (lambda: GaussianGibbs(BUILDING, error_floor=-1), "error_floor is -1"),
        (lambda: GaussianGibbs(BUILDING, passes=0), "passes is 0"),
        (lambda: GaussianGibbs(BUILDING, jeffreys=True, sparse=True), "no sparsity"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
