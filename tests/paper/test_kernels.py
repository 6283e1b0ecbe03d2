"""The paper's three methods, from a model and a survey to draws."""

from functools import cache
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC

from benchmarks.kernels.scale import membrane
from benchmarks.paper.chains import PAPER_MODEL, prepared
from hsbl_jax import Baseline, InputError, ModalData, StructuralModel
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.examples import paper_study, shear_building, simulate_survey
from hsbl_jax.kernels.adapter import start, step
from hsbl_jax.kernels.chains import LOG_DENSITY, Chains
from hsbl_jax.kernels.paper import GaussianGibbs, LaplaceDraws, StudentTGibbs
from hsbl_jax.structure import accuracy

pytestmark = pytest.mark.usefixtures("x64")
CHAINS, WARMUP, DRAWS = 4, 100, 300
SAMPLERS = ["gaussian", "student-t"]
METHODS = [*SAMPLERS, "laplace"]
BUILDING = shear_building([2e3, 2e3, 1.5e3, 1e3], [4e6, 3e6, 3e6, 2e6])
TRUTH = np.array([0.8, 1.0, 1.0, 1.0])
SURVEY = simulate_survey(BUILDING, [0, 1, 3], 3, loss=1 - TRUTH)


def run(*problem, **options):
    return sampled(prepared(*problem, **options).posterior)


def sampled(posterior):
    chains = Chains(posterior, 0, CHAINS, WARMUP, vectorized=False)
    every = chains.advance(WARMUP + DRAWS, False, lambda sweeps: None)
    draws = {name: values[:, WARMUP:] for name, values in every.items()}
    return SimpleNamespace(**draws, draws=draws, failed=chains.failed())


@cache
def dp3b():
    return paper_study("DP3B", data_from="model")


def fit(model, data, **options):
    return prepared("laplace", model, data, **options).posterior.fit


def assert_near(fitted, truth):
    """Within about four standard errors of ten tests of these small buildings."""
    np.testing.assert_allclose(fitted.theta, truth, atol=0.03)


def fitted_loss(model, before, after):
    theta = fit(model, before).theta
    return 1 - fit(model, after, baseline=(before, theta)).theta / theta


@pytest.mark.parametrize("method", METHODS)
def test_two_stages_find_dp3b(method):
    study = dp3b()
    before = run(method, study.model, study.before)
    after = run(method, study.model, study.after, (study.before, before.stiffness))
    assert "loss" not in before.draws
    np.testing.assert_allclose(np.median(after.loss, (0, 1)), study.loss, atol=0.04)
    for stage in (before, after):
        assert split_gelman_rubin(stage.stiffness).max() < 1.05
        assert not stage.failed
        assert np.isfinite(stage.draws[LOG_DENSITY]).all()
    theta_u = after.stiffness / (1 - after.loss)
    if method == "laplace":
        np.testing.assert_allclose(theta_u[0, 0], np.median(before.stiffness, (0, 1)))
        return
    # Independent picks from the baseline's draws: the error of their sd is about 1/√(2n).
    spreads = theta_u.std((0, 1)), before.stiffness.std((0, 1))
    np.testing.assert_allclose(*spreads, rtol=5 / np.sqrt(2 * CHAINS * DRAWS))


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("name", ["DP2B", "DP3Bu"])
def test_damage_in_the_frame_is_found_with_the_shear_model(method, name):
    model, before, after, loss, _ = paper_study(name)
    baseline = before, run(method, model, before).stiffness
    flagged = (run(method, model, after, baseline).loss > 0.02).mean((0, 1)) > 0.9
    np.testing.assert_array_equal(flagged, loss > 0)


def test_a_tied_calibration_leaves_false_damage_unless_its_error_is_carried():
    model, before, after, loss, tied = paper_study("Config. 5")
    theta = np.tile(np.repeat(fit(model, before, tied=tied).theta, 4), 2)
    worst = [
        (1 - fit(model, after, baseline=(before, theta), **options).theta / theta)[loss == 0].max()
        for options in ({}, PAPER_MODEL)
    ]
    assert worst[0] < 0.05 < 0.2 < worst[1]


def girder(factors):
    """A span of 16 elements in four zones. Its rotations have no mass."""
    element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    each = np.array([np.pad(1e9 * x * element, (2 * e, 30 - 2 * e)) for e, x in enumerate(factors)])
    free = np.ix_(*[np.delete(np.arange(34), [0, 32])] * 2)
    zones = {f"zone {z}": k[free] for z, k in enumerate(each.reshape(4, 4, 34, 34).sum(1))}
    return StructuralModel(np.diag(np.tile([5e3, 0], 17))[free], zones)


def test_massless_dofs_do_not_pull_the_stiffness_down():
    """With the prior as printed, some of these chains fall to θ = 0."""
    as_built = np.exp(np.random.default_rng(0).normal(0, 0.15, 16))
    survey = simulate_survey(girder(as_built), [3, 11, 17, 25], 4)
    result = run("gaussian", girder(np.ones(16)), survey)
    assert not result.failed
    for chain in result.stiffness:
        np.testing.assert_allclose(chain.mean(0), as_built.reshape(4, 4).mean(1), atol=0.06)


def test_a_large_model_is_reduced_and_checked(monkeypatch):
    model, _ = membrane(400, 5)
    built, _ = membrane(400, 5, lambda x, y: 1 + 0.05 * np.sin(9 * x + 7 * y))
    sensors, loss = list(range(20, 390, 31)), 0.3 * np.eye(5)[2]
    before, after = (simulate_survey(built, sensors, 4, loss=x * loss, seed=x) for x in (0, 1))
    np.testing.assert_allclose(fitted_loss(model, before, after), loss, atol=0.03)
    monkeypatch.setattr(accuracy, "TOLERANCE", -1.0)
    posterior, review, *_ = prepared("laplace", model, before)
    assert len(posterior.fit.phi.T) < model.dofs / 2
    assert review({}).warnings == (accuracy.INACCURATE,)


def test_a_later_survey_may_have_other_modes_and_sensors():
    built = shear_building([2.2e3, 2e3, 1.4e3, 1e3], [4.4e6, 2.8e6, 3e6, 2.1e6])
    before = simulate_survey(built, [0, 1, 3], [0, 1, 2])
    after = simulate_survey(built, [3, 2, 1, 0], [3, 1, 0], loss=1 - TRUTH, seed=1)
    np.testing.assert_allclose(fitted_loss(BUILDING, before, after), 1 - TRUTH, atol=0.04)


def test_a_baseline_from_the_first_release_still_serves_even_if_it_collapsed():
    stored = Baseline.load(Path(__file__).parents[1] / "stored" / "baseline-1-student-t.npz")
    stored.require_model(BUILDING)
    for stiffness, count in ((stored.stiffness, 0), (stored.stiffness * [1e-9, 1, -1e-3, 1], 1)):
        posterior, review, *_ = prepared("laplace", BUILDING, SURVEY, (stored.data, stiffness))
        np.testing.assert_allclose(posterior.fit.theta / posterior.stages.centre, TRUTH, atol=0.03)
        assert ["storey 1, storey 3" in each for each in review({}).warnings] == [True] * count


@pytest.mark.parametrize("method", SAMPLERS)
def test_a_sweep_that_fails_is_undone_and_counted(method):
    posterior = prepared(method, dp3b().model, dp3b().before).posterior
    posterior.problem.bordered_gram[:] *= -1
    result = sampled(posterior)
    assert result.failed
    assert not np.ptp(result.stiffness, axis=1).any()
    assert 0.03 < result.stiffness[:, 0].std(0).mean() < 0.07  # so these are the scattered starts
    assert all(np.isfinite(values).all() for values in result.draws.values())


@pytest.mark.parametrize("method", SAMPLERS)
def test_one_test_or_no_noise_or_no_floor_gives_finite_draws(method):
    model, data = dp3b().model, dp3b().before
    single = ModalData(data.frequencies_hz[0], data.shapes[0], data.sensors)
    exact = simulate_survey(model, data.sensors, 8, frequency_noise=0, shape_noise=0)
    for survey in (single, exact):
        result = run(method, model, survey)
        assert not result.failed
        assert (abs(result.stiffness.mean((0, 1)) - 1) < 4 * result.stiffness.std((0, 1))).all()
    assert np.isfinite(run(method, model, data, error_floor=0).stiffness).all()


def test_the_printed_steps_alone_have_the_same_posterior():
    """Only the marginal move differs. The high floor lets the printed steps mix too."""
    moved, printed = (
        run("gaussian", dp3b().model, dp3b().before, error_floor=0.01, **options)
        for options in ({}, {"marginal_move": False, "passes": 2})
    )
    for power in (1, 2):
        moments = [(each.stiffness - 1) ** power for each in (moved, printed)]
        error = np.sqrt(sum(x.var((0, 1)) / effective_sample_size(x) for x in moments))
        assert (abs(np.subtract(*moments).mean((0, 1))) < 4 * error).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_chain_starts_where_it_is_told(method):
    given = np.array([0.7, 1.2, 1.1, 1.0])
    stages = {"tied": [BUILDING.names[1:]]}, {"baseline": (SURVEY, np.array([TRUTH, TRUTH / 2]))}
    posteriors = [prepared(method, BUILDING, SURVEY, **stage).posterior for stage in stages]

    @quick_jit
    def started(posteriors, theta):
        states = [each.init(jax.random.key(0), {"stiffness": theta}) for each in posteriors]
        return [(p.draw(x), x.log_density) for p, x in zip(posteriors, states, strict=True)]

    (tied, far), (free, _) = started(posteriors, given)
    np.testing.assert_allclose(tied["stiffness"], [0.7, 1.1, 1.1, 1.1])
    np.testing.assert_allclose(free["stiffness"], given)
    assert far < started(posteriors, TRUTH)[0][1]


def test_mcmc_keeps_the_modes_and_ties():
    tied = [["storey 2", "storey 3", "storey 4"]]
    options = {"keep_modes": True, "jeffreys": True, "marginal_move": False, "normalise": False}
    kernel = StudentTGibbs(BUILDING, tied=tied, **options)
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


@pytest.mark.parametrize("method", METHODS)
def test_a_sweep_lowers_for_cuda_and_factors_one_batch_at_a_time(method):
    posterior = prepared(method, BUILDING, SURVEY, sparse=True).posterior
    state = jax.eval_shape(start, jax.random.split(jax.random.key(0), 2), posterior, 10)
    leaves, tree = jax.tree.flatten(state)
    sweep = jax.jit(lambda *leaves: jax.tree.leaves(step(jax.tree.unflatten(tree, leaves))))
    jax.export.export(sweep, platforms=["cuda"])(*leaves)  # it refuses any host callback
    assert "loss" in state.z  # against the nominal model

    # Two large batches side by side can hang a CPU, so each must depend on the one before.
    depths, count = {}, 0
    for equation in sweep.trace(*leaves).jaxpr.eqns:
        depth = max((depths.get(id(x), 0) for x in equation.invars), default=0)
        if equation.primitive.name in ("cholesky", "triangular_solve"):
            depth, count = depth + 1, count + 1
            assert depth == count
        depths |= dict.fromkeys(map(id, equation.outvars), depth)
    assert count or method == "laplace"


def test_options_choose_the_reference_and_the_sparsity():
    stiffness = np.random.default_rng(0).normal(1, 0.01, (2, 50, 4))
    calibrated = SimpleNamespace(tied=[BUILDING.names], require_model=lambda model: None)

    def stages(**options):
        chosen = GaussianGibbs(BUILDING, baseline=calibrated, **options).options._asdict()
        baseline = SURVEY, stiffness
        return prepared("gaussian", BUILDING, SURVEY, baseline, calibrated.tied, **chosen)[0].stages

    usual = stages()
    assert np.unique(usual.references, axis=0).shape == (100, 4)  # free again after the ties
    assert usual.sparse
    assert usual.carried
    assert not stages(carry_error=False).carried
    np.testing.assert_array_equal(
        stages(fixed_baseline=True).references, [np.median(stiffness, (0, 1))]
    )
    assert not stages(jeffreys=True).sparse
    assert stages(sparse=False).reports_loss


def test_sparsity_against_the_nominal_model_prunes():
    sparse = fit(BUILDING, SURVEY, sparse=True, change_floor=0, marginal_move=False)
    assert_near(sparse, TRUTH)
    assert np.median(abs(sparse.theta[1:] - 1)) < 1e-4


def test_one_sensor_serves_where_the_frequencies_say_enough():
    survey = simulate_survey(BUILDING, [3], 3, loss=np.full(4, 0.2))
    assert_near(fit(BUILDING, survey, tied=[BUILDING.names]), 0.8)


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
    intact = simulate_survey(model, [0, 1, 3, 4], 3, seed=1)
    np.testing.assert_allclose(fitted_loss(model, intact, survey), [0, 0.3, 0], atol=0.03)


def without_second_shape():
    shapes = np.where(np.arange(3)[:, None] == 1, np.nan, SURVEY.shapes)
    return ModalData(SURVEY.frequencies_hz, shapes, SURVEY.sensors)


def uniform(dofs):
    return StructuralModel(sp.eye_array(dofs), {"all": sp.diags_array(np.arange(1.0, dofs + 1))})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(BUILDING, ModalData([2.0, 6.0])), "need mode shapes"),
        (lambda: fit(BUILDING, without_second_shape()), "Mode 2 has no shape"),
        (lambda: fit(BUILDING, ModalData([2.0], [[1.0]], [[0, 0, 0, 0]])), "sensors is zero"),
        (lambda: fit(BUILDING, simulate_survey(BUILDING, [3], 1)), "at most 3 of the 4"),
        (lambda: LaplaceDraws(uniform(201), keep_modes=True), "201 DOFs"),
        (
            lambda: fit(
                uniform(330), simulate_survey(uniform(330), range(100), 100), keep_modes=True
            ),
            "fewer modes",
        ),
        (lambda: GaussianGibbs(BUILDING, error_floor=-1), "error_floor is -1"),
        (lambda: LaplaceDraws(BUILDING, change_floor="1%"), "change_floor is '1%'"),
        (lambda: GaussianGibbs(BUILDING, passes=0), "passes is 0"),
        (lambda: GaussianGibbs(BUILDING, jeffreys=True, sparse=True), "no sparsity"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
