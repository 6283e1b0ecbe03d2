"""The default sampler draws from its stated density, and the checks of that have teeth."""

from functools import partial
from itertools import product

import jax
import numpy as np
import pytest

from benchmarks.collapsed import mutants, references, small_problem
from benchmarks.collapsed.references import FALSE_ALARM, Estimate
from hsbl_jax.collapsed.density.events import SPARSE, Parts, make_events
from hsbl_jax.collapsed.density.sites import FIELD
from hsbl_jax.collapsed.moves import site_proposal
from hsbl_jax.collapsed.moves.level_proposal import BINS, LevelProfile
from hsbl_jax.collapsed.moves.schedule import EXCHANGE, JUMP, SWAP, WALK
from hsbl_jax.collapsed.prepare import monitoring_chain
from hsbl_jax.collapsed.search.probe import take
from hsbl_jax.core.compiling import quick_jit

SWEEPS = 200


@pytest.fixture(autouse=True, scope="module")
def _float64():
    with jax.enable_x64():
        yield


def agrees(samples, exact):
    """Whether the means of (draw, statistic) are these, within their Monte Carlo error."""
    return Estimate.of(samples).p_value(Estimate(exact, 0 * exact, len(samples))) > FALSE_ALARM


@pytest.fixture(scope="module")
def calibration():
    return small_problem.calibration_posterior(small_problem.doubtful_surveys()[0])


@pytest.fixture(scope="module")
def monitoring():
    question = small_problem.open_question()
    exact, starts = references.weigh_the_prior(question.comparison)
    # A widespread event, each site, and a spurious mode all have weight.
    assert exact.mean[[0, *range(6, 14)]].min() > 0.02
    return monitoring_chain(question).posterior, exact, starts


@pytest.fixture
def against_sets(monitoring):
    posterior, exact, starts = monitoring
    return lambda **how: references.monitoring_moves(posterior, starts, **how).p_value(exact)


class TestMonitoring:
    def test_chain_matches_the_weighted_prior(self, monitoring):
        posterior, exact, _ = monitoring
        assert references.monitoring_chain(posterior, SWEEPS).p_value(exact) > FALSE_ALARM
        # A mode is so seldom set aside that only a long run shows this term.
        mutant = references.monitoring_chain(posterior, SWEEPS, without="spurious_mode")
        assert mutant.p_value(exact) < FALSE_ALARM

    @pytest.mark.parametrize(
        "only", [JUMP, SWAP, WALK, EXCHANGE], ids=["jump", "local", "walk", "exchange"]
    )
    def test_each_move_is_exact_with_poor_proposals(self, against_sets, only):
        assert against_sets(only=only) > FALSE_ALARM

    @pytest.mark.parametrize("term", [x for x in mutants.MONITORING_TERMS if x != "spurious_mode"])
    def test_a_missing_term_is_caught(self, against_sets, term):
        assert against_sets(without=term, only=mutants.MOVE_OF_TERM.get(term)) < FALSE_ALARM

    @pytest.mark.slow
    def test_jumps_that_chains_taught_reach_what_the_search_missed(self, monitoring):
        posterior, exact, starts = monitoring
        question = small_problem.open_question()
        blind = monitoring_chain(question._replace(found=question.found[-1:]))
        taught = blind.improved(mutants.run_chains(posterior, 25))
        assert references.monitoring_moves(taught, starts, only=JUMP).p_value(exact) > FALSE_ALARM
        sparse = take(starts, np.flatnonzero((starts.kind == SPARSE) & ~starts.spurious.any(1)))
        sites = posterior.density.events.kind(SPARSE)
        each = jax.jit(lambda jumps: jax.vmap(partial(jumps.log_density, sites))(sparse))
        assert np.isneginf(each(blind.posterior.jumps)).all()
        # They propose the posterior's draws about as readily as those of a whole search do.
        assert np.median(each(taught.jumps) - each(posterior.jumps)) > -1


@pytest.fixture(scope="module")
def against_nuts(calibration):
    nuts = references.calibration_nuts(calibration)
    return lambda **how: references.calibration_chain(calibration, SWEEPS, **how).p_value(nuts)


class TestCalibration:
    def test_chain_matches_nuts(self, against_nuts):
        assert against_nuts() > FALSE_ALARM

    @pytest.mark.parametrize("only", [JUMP, SWAP], ids=["jump", "local"])
    def test_each_move_is_exact(self, against_nuts, only):
        assert against_nuts(only=only) > FALSE_ALARM

    @pytest.mark.parametrize("term", mutants.CALIBRATION_TERMS)
    def test_a_missing_term_is_caught(self, against_nuts, term):
        assert against_nuts(without=term, only=mutants.MOVE_OF_TERM[term]) < FALSE_ALARM


class TestSiteProposal:
    @staticmethod
    @quick_jit
    def draws_and_density(core, uniforms, grid):
        parts = Parts(
            np.array([np.nan, np.nan, 0]),
            np.full(3, 0.2),
            np.full(3, 0.1),
            np.zeros((3, FIELD - 1)),
        )
        sites = jax.device_put(make_events(parts, 0, np.zeros(0, bool), 0.03, 0.03).kind(0))
        rest = 0, 1 + FIELD
        point, core = np.pad([0.01, -0.1, -0.05], rest), jax.numpy.pad(core, rest)
        uniforms = jax.numpy.pad(uniforms, ((0, 0), rest, (0, 0)), constant_values=0.5)
        design = np.array([[20.0, 9.0, 6.0], [10.0, 3.0, 9.0], [0.0, 6.0, -3.0]])
        local = site_proposal.quadratic(
            np.pad(design, ((0, 0), rest)), np.array([-0.5, -1.0, 0.3]), point
        )
        proposal = site_proposal.make_proposal(sites, local, jax.numpy.array(point), core)
        return (
            jax.vmap(lambda uniform: site_proposal.draw_sites(uniform, sites, proposal))(uniforms)[
                :, :3
            ],
            jax.vmap(lambda change: site_proposal.log_proposal(sites, proposal, change))(
                jax.numpy.pad(grid, ((0, 0), rest))
            ),
        )

    @staticmethod
    def statistics(change):
        pairs = (change[:, :, None] * change[:, None]).reshape(len(change), -1)
        return np.column_stack([change < 0, change > 0, change[:, 1:].all(1), change, pairs])

    @pytest.mark.parametrize("core", [(1, 0, 0), (1, 1, 0), (1, 1, 1)])
    def test_density_is_that_of_its_draws(self, core):
        # Gauss-Legendre on each side of 0, where the slab jumps, and the spike between them.
        half, weight = np.polynomial.legendre.leggauss(24)
        reach = [(0.25, 0.25), (1.1, 0.6), (1.1, 0.6)]
        nodes = [np.r_[-low * (half + 1) / 2, 0, high * (half + 1) / 2] for low, high in reach]
        weights = [np.r_[low * weight / 2, 1, high * weight / 2] for low, high in reach]
        grid = np.array(list(product(*nodes)))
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
