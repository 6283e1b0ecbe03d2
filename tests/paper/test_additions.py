"""What we add to the paper, each against a dense calculation of what it should give."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy import stats

from benchmarks.paper.chains import prepared
from hsbl_jax import ModalData
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.examples import paper_study, shear_building, simulate_survey
from hsbl_jax.paper import gaussian, student_t
from hsbl_jax.paper.blocks import factor_shapes
from hsbl_jax.paper.fit import most_probable
from hsbl_jax.paper.marginal_move import Point, Proposal, Variances, marginal_move
from hsbl_jax.paper.noise import sweep_noise
from hsbl_jax.paper.normaliser import log_normaliser, normalised_draw, normaliser_slope
from tests.paper.test_conditionals import ANCHOR, OMEGA2, PHI, THETA, WIDE, case, close

pytestmark = pytest.mark.usefixtures("x64")
CHAINS = 4000
KEYS = np.random.default_rng(0).integers(2**32, size=(CHAINS, 2), dtype=np.uint32)


def dense_normaliser(printed, theta):
    return np.linalg.det(printed.K(theta)) ** printed.Nm


def assert_same_moments(found, draws, weights):
    """`draws` with their `weights` are an independent sample of what `found` should be."""
    weights = weights / weights.sum()
    for power in (1, 2):
        ours, theirs = ((x - weights @ draws) ** power for x in (found, draws))
        mean = weights @ theirs
        error = np.sqrt(ours.var(0) / len(ours) + weights**2 @ (theirs - mean) ** 2)
        assert (abs(ours.mean(0) - mean) < 4 * error).all()


def test_marginal_move_finds_the_posterior_of_the_gibbs_steps_times_the_normaliser():
    problem, printed = case()
    variances = beta, eta, rho, alpha = Variances(1e3, 3e-3, 3e-3, np.array([0.01, 0.02, 0.03]))
    rng = np.random.default_rng(0)

    def gaussians(precision, linear):
        factor = np.linalg.cholesky(precision)
        noise = rng.standard_normal((*linear.shape, 1))
        return np.linalg.solve(precision, linear[..., None] + factor @ noise)[..., 0]

    theta, omega2 = np.ones((CHAINS, 3)), np.ones((CHAINS, 2))
    gram = problem.sensors.mT @ problem.sensors / eta
    projected = np.tile(printed.Gammapsi.reshape(PHI.shape) / eta, (CHAINS, 1, 1))
    for _ in range(80):
        stiffness = printed.K(theta)[:, None]
        f = stiffness - omega2[..., None, None] * printed.M
        phi = gaussians(beta * f @ f + gram, projected)[..., None]
        g, c = printed.M @ phi, stiffness @ phi
        precision = beta * (g * g).sum((2, 3)) + problem.tests / rho
        linear = beta * (g * c).sum((2, 3)) + problem.tests / rho
        omega2 = rng.normal(linear / precision, precision**-0.5)
        h = (printed.Kj[:, None] @ phi[:, None]).reshape(CHAINS, 3, -1)
        b = (omega2[..., None, None] * g - printed.K0 @ phi).reshape(CHAINS, -1, 1)
        linear = beta * (h @ b)[..., 0] + ANCHOR / alpha
        theta = gaussians(beta * h @ h.mT + np.diag(1 / alpha), linear)

    # A proposal from the wrong place makes the acceptance ratio do the work.
    proposal = Proposal.about(problem, most_probable(problem, np.ones(3), False, True), None)
    proposal = proposal._replace(centre=proposal.centre + 0.02, ladder=0.5 * proposal.ladder)

    def moved(problem, proposal, key, omega2, theta):
        def move(point, key):
            noise = sweep_noise(key, PHI, THETA, 1)
            point, *rest = marginal_move(noise, problem, proposal, point, ANCHOR, variances, 0.8)
            return point, rest

        first = Point(omega2, theta, log_normaliser(problem, theta, problem.stiffness(theta)))
        last, (shapes, rates) = jax.lax.scan(move, first, jax.random.split(key, 25))
        fresh = factor_shapes(problem, last.omega2, problem.stiffness(last.theta), beta * eta)
        return last, rates, shapes.whitened[-1], fresh.whitened

    chains = quick_jit(jax.vmap(moved, (None, None, 0, 0, 0)))
    point, rates, handed_on, fresh = jax.device_get(chains(problem, proposal, KEYS, omega2, theta))
    assert 0.2 < rates.mean() < 0.8
    close(handed_on, fresh, atol=1e-10)
    close(np.exp(point.log_normaliser), dense_normaliser(printed, point.theta))
    found, draws = np.c_[point.omega2, point.theta], np.c_[omega2, theta]
    assert_same_moments(found, draws, dense_normaliser(printed, theta))


def test_the_step_of_theta_finds_the_printed_conditional_times_the_normaliser():
    """φ fits so badly that the conditional is wide, and the Metropolis test has work to do."""
    problem, printed = case()
    problem = problem._replace(priors=problem.priors._replace(spread=0.5))
    rng, beta = np.random.default_rng(0), 40.0
    phi = most_probable(problem, np.ones(3), False, True).phi + rng.normal(0, 0.1, PHI.shape)
    laws = (
        printed.gaussian_theta(phi.ravel(), OMEGA2, None, beta, 1),
        printed.student_theta(phi.ravel(), OMEGA2, None, None, 1),
    )
    centre = laws[0].mean
    slope = normaliser_slope(problem, centre)

    def stepped(problem, key):
        given = problem, phi, OMEGA2, THETA, None
        normal = gaussian.theta_conditional(*given, beta, WIDE, 1)[0]
        heavy = student_t.theta_conditional(*given, WIDE, 1)[0]

        def step(points, key):
            noise = sweep_noise(key, PHI, THETA, 1)
            drawn = normal.draw(noise.theta), heavy.draw(noise.theta, noise.gammas[0])
            return [
                normalised_draw(problem, law, slope, x, point, noise.log_theta)
                for law, x, point in zip((normal, heavy), drawn, points, strict=True)
            ], None

        first = centre, log_normaliser(problem, centre, problem.stiffness(centre))
        return jax.lax.scan(step, [first, first], jax.random.split(key, 40))[0]

    found = jax.device_get(quick_jit(jax.vmap(stepped, (None, 0)))(problem, KEYS))
    for (theta, _), law in zip(found, laws, strict=True):
        draws = np.array([law.draw(rng) for _ in range(3 * CHAINS)])
        draws = draws[(draws > 0).all(1)]
        prior = np.exp(-((np.log(draws) / 0.5) ** 2).sum(1) / 2)
        assert_same_moments(theta, draws, prior * dense_normaliser(printed, draws))


def test_the_student_t_has_the_density_that_it_is_drawn_from():
    law = student_t.StudentT(SimpleNamespace(normal=SimpleNamespace(mean=THETA)), a=2.5, b=0.7)
    points = np.random.default_rng(0).standard_normal((5, 3))
    expected = stats.multivariate_t(np.zeros(3), law.b / law.a, df=2 * law.a).logpdf(points)
    close(np.diff(law.log_density((points**2).sum(1))), np.diff(expected))


def test_the_carried_error_makes_the_baselines_modes_exact():
    """The structure differs from the model in stiffness and mass, and half its floors are seen."""
    model = shear_building([1e3] * 6, [1e6] * 6)
    built = shear_building([1e3, 1.2e3, 9e2, 1e3, 1.1e3, 8e2], np.linspace(1.3e6, 7e5, 6))
    survey = simulate_survey(built, [1, 3, 5], 3, frequency_noise=0, shape_noise=0)
    theta = np.full(6, 0.9)
    problem = prepared("gaussian", model, survey, (survey, theta), sparse=False).posterior.problem
    for mode, (mass, sensors, shape) in enumerate(
        zip(problem.mass, problem.sensors, problem.shapes, strict=True)
    ):
        ratios, vectors = scipy.linalg.eigh(np.diag(mass), problem.stiffness(theta))
        assert ratios[-1 - mode] == pytest.approx(1)
        seen = sensors @ vectors[:, -1 - mode]
        assert (seen @ shape) ** 2 == pytest.approx((seen @ seen) * (shape @ shape))


def test_a_baseline_mode_that_is_listed_twice_is_carried_once():
    model, before, after, loss, _ = paper_study("DP3B")
    twice = [0, 1, 1, *range(2, 8)]
    hz = before.frequencies_hz[:, twice] * np.where(np.arange(9) == 2, 1.01, 1)
    baseline = ModalData(hz, before.shapes[:, twice], before.sensors), np.full(16, 0.8)
    posterior, review, *_ = prepared("laplace", model, after, baseline)
    (warning,) = review({}).warnings
    assert "mode 3 of the baseline" in warning
    np.testing.assert_allclose(1 - posterior.fit.theta / 0.8, loss, atol=0.06)
