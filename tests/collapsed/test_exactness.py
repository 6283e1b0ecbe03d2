"""The default sampler draws from its stated density, and the checks of that have teeth."""

from itertools import product

import jax
import numpy as np
import pytest

from benchmarks.collapsed import mutants, references, small_problem
from benchmarks.collapsed.references import FALSE_ALARM, Estimate
from hsbl_jax.collapsed.density.likelihood import pair_covariance
from hsbl_jax.collapsed.density.priors import make_sites
from hsbl_jax.collapsed.density.response import respond
from hsbl_jax.collapsed.moves import site_proposal
from hsbl_jax.collapsed.moves.level_proposal import BINS, LevelProfile
from hsbl_jax.collapsed.moves.monitoring import JUMP, LOCAL
from hsbl_jax.core.compiling import quick_jit

SWEEPS = 300
STEP = 1e-5
CLOSE = {"rtol": 1e-3, "atol": 1e-5}  # the resolvent is slightly damped
EACH_MOVE = pytest.mark.parametrize("only", [JUMP, LOCAL], ids=["jump", "local"])


@pytest.fixture(autouse=True, scope="module")
def _float64():
    with jax.enable_x64():
        yield


def agrees(samples, exact):
    """Whether the means of (draw, statistic) are these, within their Monte Carlo error."""
    return Estimate.of(samples).p_value(Estimate(exact, 0 * exact, len(samples))) > FALSE_ALARM


@pytest.fixture(scope="module")
def surveys():
    return small_problem.doubtful_surveys()


@pytest.fixture(scope="module")
def calibration(surveys):
    return small_problem.calibration_posterior(surveys[0])


@pytest.fixture(scope="module")
def against_sets(surveys):
    posterior = small_problem.monitoring_posterior(*surveys)
    exact = references.enumerate_sets(posterior)
    assert np.count_nonzero(exact.mean[: len(references.SETS)] > 0.05) >= 3
    return lambda **how: references.monitoring_chain(posterior, SWEEPS, **how).p_value(exact)


class TestMonitoring:
    def test_chain_matches_enumeration(self, against_sets):
        assert against_sets() > FALSE_ALARM

    @EACH_MOVE
    def test_each_move_is_exact_with_poor_proposals(self, against_sets, only):
        assert against_sets(only=only) > FALSE_ALARM

    @pytest.mark.parametrize("term", mutants.MONITORING_TERMS)
    def test_a_missing_term_is_caught(self, against_sets, term):
        assert against_sets(without=term, only=mutants.MOVE_OF_TERM[term]) < FALSE_ALARM

    def test_truths_from_the_prior_have_uniform_ranks(self):
        found = references.ranks(references.prior_trials(50))
        assert references.uniformity(found) > FALSE_ALARM


@pytest.fixture(scope="module")
def against_nuts(calibration):
    nuts = references.calibration_nuts(calibration)
    return lambda **how: references.calibration_chain(calibration, SWEEPS, **how).p_value(nuts)


class TestCalibration:
    def test_chain_matches_nuts(self, against_nuts):
        assert against_nuts() > FALSE_ALARM

    @EACH_MOVE
    def test_each_move_is_exact(self, against_nuts, only):
        assert against_nuts(only=only) > FALSE_ALARM

    @pytest.mark.parametrize("term", mutants.CALIBRATION_TERMS)
    def test_a_missing_term_is_caught(self, against_nuts, term):
        assert against_nuts(without=term, only=mutants.MOVE_OF_TERM[term]) < FALSE_ALARM


class TestSiteProposal:
    @staticmethod
    @quick_jit
    def draws_and_density(core, uniforms, grid):
        sites, point = make_sites(2, 0), np.array([0.01, -0.1, -0.05])
        design = np.array([[20.0, 9.0, 6.0], [10.0, 3.0, 9.0], [0.0, 6.0, -3.0]])
        local = site_proposal.quadratic(design, np.array([-0.5, -1.0, 0.3]), point)
        proposal = site_proposal.make_proposal(sites, local, jax.numpy.array(point), core)
        return (
            jax.vmap(lambda uniform: site_proposal.draw_sites(uniform, sites, proposal))(uniforms),
            jax.vmap(lambda change: site_proposal.log_proposal(sites, proposal, change))(grid),
        )

    @staticmethod
    def statistics(change):
        pairs = (change[:, :, None] * change[:, None]).reshape(len(change), -1)
        return np.column_stack([change < 0, change > 0, change[:, 1:].all(1), change, pairs])

    @pytest.mark.parametrize("core", [(1, 0, 0), (1, 1, 0), (1, 1, 1)])
    def test_density_is_that_of_its_draws(self, core):
        # Gauss-Legendre on each side of 0, where the slab jumps, and the spike between them.
        half, weight = np.polynomial.legendre.leggauss(20)
        nodes = np.concatenate([-(half + 1) / 2, [0], (half + 1) / 2])
        reach = np.array([0.2, 1.0, 1.0])
        weights = [np.concatenate([r * weight / 2, [1], r * weight / 2]) for r in reach]
        grid = reach * np.array(list(product(nodes, repeat=3)))
        uniforms = np.random.default_rng(0).random((40_000, 3, 2))
        draws, density = jax.device_get(
            self.draws_and_density(np.array(core, bool), uniforms, grid)
        )
        mass = np.exp(density) * np.einsum("i,j,k->ijk", *weights).ravel()
        assert mass.sum() == pytest.approx(1, abs=1e-5)
        assert agrees(self.statistics(draws), mass @ self.statistics(grid))


def test_density_of_a_level_profile_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    shares = np.log(rng.dirichlet(np.ones(BINS), 1))
    profile = jax.device_put(LevelProfile(np.array([-3.0]), np.array([0.4]), shares))
    draws = np.array(jax.vmap(profile.draw)(rng.random((20_000, 1, 2))))
    grid, step = np.linspace(-11, 5, 400_001, retstep=True)
    mass = step * np.exp(np.array(jax.vmap(profile.locate)(grid[:, None])[1]))
    cuts = np.linspace(-4.5, -1.5, 12)
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    assert agrees(draws < cuts, mass @ (grid[:, None] < cuts))


@pytest.fixture(scope="module")
def at(calibration):
    """The response about a state with uneven stiffness, a model error and an added mass."""
    problem, rng = jax.device_get(calibration.problem), np.random.default_rng(0)
    fitted = 0.05 * small_problem.symmetric_normal(rng, 3, 3)
    load = 0.2 * rng.standard_normal(3)
    solve = quick_jit(respond)

    def at(step=(0.0,) * 4, error=0.0, gains=(0.0,) * 3):
        model = problem.model._replace(
            added_masses=np.outer(load, load)[None],
            sensors=np.exp(gains)[:, None] * problem.model.sensors,
        )
        x = np.add([0.2, -0.4, 0.1, 0.5], step)
        return jax.device_get(solve(model, problem.before, x[:3], fitted + error, x[3:]))

    return at


class TestResponse:
    def slope(self, at, name, direction):
        """Of the prediction, by central differences."""
        low, high = (at(**{name: sign * STEP * direction}).misfit for sign in (-1, 1))
        return (low - high) / (2 * STEP)

    @pytest.mark.parametrize(("name", "field"), [("step", "sensitivity"), ("gains", "gain")])
    def test_sensitivities_match_finite_differences(self, at, name, field):
        stated = getattr(at(), field)
        slopes = [self.slope(at, name, direction) for direction in np.eye(stated.shape[-1])]
        np.testing.assert_allclose(stated, np.stack(slopes, -1), **CLOSE)

    def test_each_pair_of_vectors_gives_the_response_to_model_error(self, at):
        error, here = small_problem.symmetric_normal(np.random.default_rng(1), 3, 3), at()
        stated = np.einsum("mri,ij,mj->mr", here.a, error, here.v)
        np.testing.assert_allclose(stated, self.slope(at, "error", error), **CLOSE)

    def test_pair_covariance_matches_monte_carlo_over_model_error(self, at):
        errors, here = small_problem.symmetric_normal(np.random.default_rng(2), 2000, 3, 3), at()
        moved = np.array([self.slope(at, "error", error).ravel() for error in errors])
        stated = np.array(pair_covariance(here.a, here.v, here.a, here.v))
        assert agrees((moved[:, :, None] * moved[:, None]).reshape(len(moved), -1), stated.ravel())
