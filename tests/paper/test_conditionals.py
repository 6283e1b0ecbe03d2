"""Each conditional against its printed equation, and the noise that the sweeps give them."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from benchmarks.paper.chains import prepared
from benchmarks.paper.printed_equations import Printed
from hsbl_jax import ModalData, StructuralModel
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.examples import shear_building, simulate_survey
from hsbl_jax.paper import gaussian, student_t
from hsbl_jax.paper.fit import most_probable
from hsbl_jax.paper.noise import sweep_noise

pytestmark = pytest.mark.usefixtures("x64")
close = partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-13)

PASSES, BETA = 3, 4e3
THETA, OMEGA2, ANCHOR = np.array([0.9, 1.1, 1.0]), np.array([1.02, 0.97]), np.array([1, 1.1, 0.95])
WIDE = np.ones(3)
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
    options = {"error_floor": error_floor, "sparse": True, "marginal_move": False}
    problem = prepared("gaussian", model, data, **options).posterior.problem
    return problem, Printed(problem)


def described(law, learned, like):
    """Draws are linear in their noise, so unit noises give the columns of a root of the scale."""
    at, units = law.block.normal.at, np.eye(like.size + 1, like.size).reshape(-1, *like.shape)
    *points, mean = jax.vmap(at)(units / jnp.sqrt(law.beta)).reshape(len(units), -1)
    return mean, jnp.array(points) - mean, learned, 2 * getattr(law, "a", np.inf)


def assert_equal_laws(found, expected):
    for (mean, root, learned, freedom), printed in zip(found, expected, strict=True):
        close(mean, printed.mean)
        close(root.T @ root, printed.scale)
        close(freedom, printed.freedom)
        if learned is not None:
            close(learned, printed.learned)


def test_blocks_are_those_of_equation_7():
    problem, printed = case()
    h, b = printed.Hb(PHI.ravel(), OMEGA2)
    g, c = printed.Gc(PHI.ravel(), THETA)
    close(problem.h(PHI), h)
    close(problem.errors(PHI, OMEGA2, THETA).ravel(), h @ THETA - b)
    close(block_diag(*problem.g(PHI)).T, g)
    close(problem.c(PHI, THETA).ravel(), c)
    close(block_diag(*problem.f(OMEGA2, THETA)), printed.F(OMEGA2, THETA))


def test_gaussian_conditionals():
    problem, printed = case()

    @quick_jit
    def conditionals(problem):
        phi = gaussian.phi_conditional(problem, OMEGA2, THETA, BETA, 1e-3, PASSES)
        omega2 = gaussian.omega2_conditional(problem, PHI, THETA, BETA, 1e-3, PASSES)
        theta = partial(gaussian.theta_conditional, problem, PHI, OMEGA2, THETA)
        return (
            described(*phi, PHI),
            described(*omega2, OMEGA2),
            described(*theta(ANCHOR, BETA, WIDE, PASSES), THETA),
            described(theta(None, BETA, WIDE, PASSES)[0], None, THETA),
        )

    expected = (
        printed.gaussian_phi(OMEGA2, THETA, BETA, 1e-3, PASSES),
        printed.gaussian_omega2(PHI.ravel(), THETA, BETA, 1e-3, PASSES),
        printed.gaussian_theta(PHI.ravel(), OMEGA2, ANCHOR, BETA, PASSES),
        printed.gaussian_theta(PHI.ravel(), OMEGA2, None, BETA, PASSES),
    )
    assert_equal_laws(jax.device_get(conditionals(problem)), expected)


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
        phi = student_t.phi_conditional(problem, OMEGA2, THETA, 0.5, PASSES, jeffreys)
        omega2 = student_t.omega2_conditional(problem, PHI, THETA, 0.5, PASSES, jeffreys)
        theta = partial(student_t.theta_conditional, problem, PHI, OMEGA2, THETA)
        return (
            described(*phi, PHI),
            described(*omega2, OMEGA2),
            described(*theta(ANCHOR, BETA * WIDE, PASSES, jeffreys), THETA),
            described(theta(None, WIDE, PASSES, jeffreys)[0], None, THETA),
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
        assert_equal_laws(jax.device_get(conditionals(problem)), expected)


def test_noise_has_its_distributions():
    shapes = 0.5, 1.0, 49.0

    def draws(key):
        noise = sweep_noise(key, PHI, THETA, len(shapes))
        gammas = [each.gamma(jnp.array(a)) for each, a in zip(noise.gammas, shapes, strict=True)]
        return jnp.array(
            [*gammas, -noise.log_move, -noise.log_theta, -noise.log_reference]
        ), noise.phi

    keys = jax.random.split(jax.random.key(0), 20_000)
    found, normals = jax.device_get(quick_jit(jax.vmap(draws))(keys))
    for values, shape in zip(found.T, (*shapes, 1, 1, 1), strict=True):
        assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > 1e-4
    assert stats.kstest(normals.ravel(), stats.norm.cdf).pvalue > 1e-4
    correlations = np.corrcoef(np.c_[found, normals.reshape(len(keys), -1)].T)
    assert abs(np.triu(correlations, 1)).max() < 4.5 / len(keys) ** 0.5


@pytest.mark.parametrize("sparse", [False, True])
def test_fast_algorithm_is_a_fixed_point_of_the_conditionals(sparse):
    problem, printed = case(0.01)
    fit = most_probable(problem, np.ones(3), sparse, integrated=False)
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
    if sparse:
        near(fit.alpha, covariance.diagonal() + (theta - 1) ** 2 + printed.least_change)
