"""Each conditional against its printed equation, and the pieces that the sweeps add to them."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from benchmarks.paper.printed_equations import Printed
from hsbl_jax import ModalData, StructuralModel
from hsbl_jax.examples import shear_building, simulate_survey
from hsbl_jax.paper import gaussian, student_t
from hsbl_jax.paper.eigen_equation import shape_block
from hsbl_jax.paper.fit import linearise, most_probable
from hsbl_jax.paper.marginal_move import Ratios, marginal_move
from hsbl_jax.paper.noise import sweep_noise
from hsbl_jax.paper.setup import eigen_equation

pytestmark = pytest.mark.usefixtures("x64")
# These calls are tiny, so the time goes into compiling them.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-13)

PASSES, BETA = 3, 4e3
THETA, OMEGA2, ANCHOR = np.array([0.9, 1.1, 1.0]), np.array([1.02, 0.97]), np.array([1, 1.1, 0.95])
PHI = np.random.default_rng(0).normal(np.eye(4)[[3, 2]], 0.02)


@cache
def case(error_floor=1e-3):
    """Fixed stiffness, a massless floor, a sensor between floors, and gaps in the data."""
    building = shear_building([2, 0, 1.5, 1], [900, 800, 700, 600])
    *parts, (_, top) = building.substructures.items()
    # Springs to the ground make it indeterminate, or H'H would be diagonal.
    model = StructuralModel(building.mass, dict(parts), top + np.diag([0, 300, 200, 0]))
    sensors = [[1, 0, 0, 0], [0, 0.5, 0.5, 0], [0, 0, 0, 1]]
    whole = simulate_survey(model, sensors, 2, loss=[0.1, 0, 0], tests=4)
    shapes, identified = whole.shapes.copy(), np.ones((4, 2), bool)
    shapes[0, 0, 1] = shapes[:, 1, 0] = np.nan
    identified[2, 1] = False
    data = ModalData(whole.frequencies_hz, shapes, sensors, identified=identified)
    return eigen_equation(model, data, np.eye(3), error_floor)[0], Printed(model, data, error_floor)


def assert_equal_laws(block, beta, learned, printed):
    """Draws are linear in their noise, so unit noises give the columns of a root of the scale."""
    close(np.ravel(block.mean), printed.mean)
    units = np.eye(block.mean.size).reshape(-1, *block.mean.shape)
    root = np.array([np.ravel(block.draw(unit, beta) - block.mean) for unit in units])
    close(root.T @ root, printed.scale)
    if learned is not None:
        close(learned, printed.learned)


def test_blocks_are_those_of_equation_7():
    problem, printed = case()
    h, b = printed.Hb(PHI.ravel(), OMEGA2)
    g, c = printed.Gc(PHI.ravel(), THETA)
    close(problem.h(PHI).T, h)
    close(problem.b(PHI, OMEGA2), b)
    close(block_diag(*problem.g(PHI)).T, g)
    close(problem.c(PHI, THETA).ravel(), c)
    close(block_diag(*problem.f(OMEGA2, THETA)), printed.F(OMEGA2, THETA))


def test_gaussian_conditionals():
    problem, printed = case()

    @quick_jit
    def conditionals(problem):
        return (
            gaussian.phi_conditional(problem, OMEGA2, THETA, BETA, 1e-3, PASSES),
            gaussian.omega2_conditional(problem, PHI, THETA, BETA, 1e-3, PASSES),
            gaussian.theta_conditional(problem, PHI, OMEGA2, ANCHOR, BETA, PASSES),
            (gaussian.theta_conditional(problem, PHI, OMEGA2, None, BETA, PASSES)[0], None),
        )

    expected = (
        printed.gaussian_phi(OMEGA2, THETA, BETA, 1e-3, PASSES),
        printed.gaussian_omega2(PHI.ravel(), THETA, BETA, 1e-3, PASSES),
        printed.gaussian_theta(PHI.ravel(), OMEGA2, ANCHOR, BETA, PASSES),
        printed.gaussian_theta(PHI.ravel(), OMEGA2, None, BETA, PASSES),
    )
    for (block, learned), law in zip(jax.device_get(conditionals(problem)), expected, strict=True):
        assert_equal_laws(block, BETA, learned, law)


@pytest.mark.parametrize("jeffreys", [False, True])
@pytest.mark.parametrize("error_floor", [0.0, 0.5])  # never reached, and always
def test_beta_conditional(error_floor, jeffreys):
    problem, printed = case(error_floor)
    close(
        gaussian.beta_conditional(problem, PHI, OMEGA2, THETA, jeffreys),
        printed.gaussian_beta(PHI.ravel(), OMEGA2, THETA, jeffreys),
    )


@pytest.mark.parametrize("jeffreys", [False, True])
def test_student_t_conditionals(jeffreys):
    @quick_jit
    def conditionals(problem):
        theta = partial(student_t.theta_conditional, problem, PHI, OMEGA2)
        return (
            student_t.phi_conditional(problem, OMEGA2, THETA, 0.5, PASSES, jeffreys),
            student_t.omega2_conditional(problem, PHI, THETA, 0.5, PASSES, jeffreys),
            theta(ANCHOR, BETA, PASSES, jeffreys),
            (theta(None, BETA, PASSES, jeffreys)[0], None),
        )

    for error_floor in (0.0, 0.5):
        problem, printed = case(error_floor)
        theta = partial(printed.student_theta, PHI.ravel(), OMEGA2)
        expected = (
            printed.student_phi(OMEGA2, THETA, 0.5, PASSES, jeffreys),
            printed.student_omega2(PHI.ravel(), THETA, 0.5, PASSES, jeffreys),
            theta(ANCHOR, np.full(3, BETA), PASSES, jeffreys),
            theta(None, None, PASSES, jeffreys),
        )
        found = jax.device_get(conditionals(problem))
        for ((block, a, b), learned), law in zip(found, expected, strict=True):
            close(2 * a, law.freedom)
            assert_equal_laws(block, a / b, learned, law)


def test_noise_has_its_distributions():
    shapes = 0.5, 1.0, 49.0

    def draws(key):
        noise = sweep_noise(key, PHI, THETA, len(shapes))
        gammas = [each.gamma(jnp.array(a)) for each, a in zip(noise.gammas, shapes, strict=True)]
        return jnp.array([*gammas, -noise.log_accept, -noise.log_reference])

    found = np.array(quick_jit(jax.vmap(draws))(jax.random.split(jax.random.key(0), 20_000)))
    for values, shape in zip(found.T, (*shapes, 1, 1), strict=True):
        assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > 1e-4


@pytest.mark.parametrize("sparse", [False, True])
def test_fast_algorithm_is_a_fixed_point_of_the_conditionals(sparse):
    problem, printed = case(0.01)
    fit = most_probable(problem, np.ones(3), sparse)
    phi, near = fit.phi.ravel(), partial(np.testing.assert_allclose, rtol=1e-3)
    near(phi, printed.gaussian_phi(fit.omega2, fit.theta, fit.beta, fit.eta, 1).mean)
    near(fit.eta, np.mean((printed.psi - printed.Gamma @ phi) ** 2))
    near(fit.rho, np.mean((printed.w2 - printed.T @ fit.omega2) ** 2))
    omega2 = printed.gaussian_omega2(phi, fit.theta, fit.beta, fit.rho, 1).mean
    np.testing.assert_allclose(fit.omega2, omega2, atol=1e-5)
    h, b = printed.Hb(phi, fit.omega2)
    covariance = np.linalg.inv(fit.beta * h.T @ h + np.diag(1 / fit.alpha))
    near(fit.root @ fit.root.T, covariance)
    theta = covariance @ (fit.beta * h.T @ b + 1 / fit.alpha)
    np.testing.assert_allclose(fit.theta, theta, atol=1e-5)
    if sparse:  # a pruned α is still falling, as one over the number of passes
        np.testing.assert_allclose(fit.alpha, covariance.diagonal() + (theta - 1) ** 2, rtol=0.02)


def test_marginal_move_keeps_the_posterior_of_the_gibbs_steps():
    """Chains start from the dense Gibbs steps at fixed hyperparameters, and must stay so."""
    problem, printed = case()
    beta, eta, rho, alpha = 1e3, 3e-3, 3e-3, np.array([0.01, 0.02, 0.03])
    chains, rng = 4000, np.random.default_rng(0)

    def gaussians(precision, linear):
        factor = np.linalg.cholesky(precision)
        noise = rng.standard_normal((*linear.shape, 1))
        return np.linalg.solve(precision, linear[..., None] + factor @ noise)[..., 0]

    theta, omega2 = np.ones((chains, 3)), np.ones((chains, 2))
    gram, projected = problem.sensor_gram / eta, np.tile(problem.projected_shapes, (chains, 1, 1))
    for _ in range(100):
        stiffness = printed.K(theta)[:, None]
        f = stiffness - omega2[..., None, None] * printed.M
        phi = gaussians(beta * f @ f + gram, projected / eta)[..., None]
        g, c = printed.M @ phi, stiffness @ phi
        precision = beta * (g * g).sum((2, 3)) + problem.tests / rho
        linear = beta * (g * c).sum((2, 3)) + problem.tests / rho
        omega2 = rng.normal(linear / precision, precision**-0.5)
        h = (printed.Kj[:, None] @ phi[:, None]).reshape(chains, 3, -1)
        b = (omega2[..., None, None] * g - printed.K0 @ phi).reshape(chains, -1, 1)
        linear = beta * (h @ b)[..., 0] + ANCHOR / alpha
        theta = gaussians(beta * h @ h.mT + np.diag(1 / alpha), linear)

    # A proposal from the wrong place makes the acceptance ratio do the work.
    linearised = linearise(problem, most_probable(problem, np.ones(3), False))
    linearised = linearised._replace(
        centre=linearised.centre + 0.02, slopes=0.7 * linearised.slopes
    )
    ratios = Ratios(beta * eta, beta * rho, beta * alpha)

    def moved(key, omega2, theta):
        def move(point, key):
            noise = sweep_noise(key, PHI, THETA, 1)
            *point, block, rate = marginal_move(
                noise, problem, linearised, *point, ANCHOR, beta, ratios, 0.8
            )
            stale = block.mean - shape_block(problem, *point, ratios.tau).mean
            return point, (rate, stale)

        return jax.lax.scan(move, [omega2, theta], jax.random.split(key, 12))

    keys = jax.random.split(jax.random.key(0), chains)
    point, (rates, stale) = jax.device_get(quick_jit(jax.vmap(moved))(keys, omega2, theta))
    assert 0.2 < rates.mean() < 0.8
    close(stale, 0, atol=1e-10)
    before, after = np.c_[omega2, theta], np.concatenate(point, axis=1)
    for power in (1, 2):
        change = (after - before.mean(0)) ** power - (before - before.mean(0)) ** power
        assert (abs(change.mean(0)) < 4 * change.std(0) / chains**0.5).all()
