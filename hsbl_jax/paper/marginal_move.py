"""A Metropolis move of θ and ω² with φ integrated out. It is our addition to the paper.

Given φ, θ can move only as far as the equation error allows, which is far less than its
posterior spread. This move leaves (12) invariant at the current β, η, ρ and α, provided that φ
is drawn afresh after it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsbl_jax.core.batching import map_factorisations
from hsbl_jax.paper.blocks import Shapes, factor_shapes
from hsbl_jax.paper.eigen_equation import EigenEquation, Omega2, Scalar, Theta
from hsbl_jax.paper.factors import after, solve_rows, upper_factor
from hsbl_jax.paper.fit import Fit, expand_shapes, linearise
from hsbl_jax.paper.noise import Noise
from hsbl_jax.paper.normaliser import log_normaliser

REACH = 0.3  # the proposal's spread along directions that no datum sees
BETAS = 16.0 * 2.0 ** np.arange(32)  # at which the proposal is worked out beforehand


class Variances(NamedTuple):
    beta: Scalar
    eta: Scalar
    rho: Scalar
    alpha: Theta


class Proposal(NamedTuple):
    """The shapes' likelihood of x = (θ, ω²) as a Gaussian about the fit, for a ladder of τ = βη."""

    centre: Any  # (x,)
    first_tau: Any  # each rung doubles it
    # The rows of the precision over β, then the gradient over β, then the determinants' slope.
    ladder: Any  # (rung, x + 2, x)

    @classmethod
    def about(cls, problem: Any, fit: Fit, slope: np.ndarray | None) -> "Proposal":
        """`slope` is that of the normaliser's log, if the prior has one."""
        linearised = linearise(problem, fit.phi, fit.omega2, fit.theta)
        f = problem.f(fit.omega2, fit.theta)

        def rung(tau: float) -> np.ndarray:
            # Integrating φ out leaves |Λ|^−½, and d log |Λ| = 2 tr(Λ⁻¹ F dF).
            product = expand_shapes(problem, fit.omega2, fit.theta, tau)[1] @ f
            of_theta = (0 if slope is None else slope) - np.tensordot(problem.parts, product.sum(0))
            tilt = np.r_[of_theta, np.einsum("mdd,md->m", product, problem.mass)]
            return np.vstack([*linearised.normal_equations(tau), tilt])

        taus = BETAS * fit.eta
        return cls(np.r_[fit.theta, fit.omega2], taus[0], np.array(list(map(rung, taus))))

    def at(self, beta: Scalar, eta: Scalar) -> tuple[Array, Array]:
        """The precision, and the gradient at the centre. Both are nearly linear in 1/τ."""
        height = jnp.log2(beta * eta / self.first_tau).clip(0, len(self.ladder) - 1.001)
        rung = height.astype(int)
        below = 2 ** (1 + rung - height) - 1
        rows = below * self.ladder[rung] + (1 - below) * self.ladder[rung + 1]
        return beta * rows[:-2], beta * rows[-2] + rows[-1]


class Point(NamedTuple):
    omega2: Omega2
    theta: Theta
    log_normaliser: Scalar | None  # None where the prior has none


def marginal_move(
    noise: Noise,
    problem: EigenEquation,
    proposal: Proposal,
    old: Point,
    anchor: Theta | None,
    variances: Variances,
    step_size: Scalar,
) -> tuple[Point, Shapes, Scalar]:
    """The new point, the Λ of φ there, and the probability of acceptance.

    The proposal is a Crank-Nicolson step on the linearised posterior. It is an independent draw
    at a `step_size` of 1, and a short walk near 0.
    """
    count, (beta, eta, rho, alpha) = len(old.theta), variances
    data = jnp.concatenate([old.theta if anchor is None else anchor, jnp.ones_like(old.omega2)])
    sparsity = jnp.zeros(count) if anchor is None else 1 / alpha
    weights = jnp.concatenate([sparsity, problem.tests / rho])

    precision, gradient = proposal.at(beta, eta)
    factor = upper_factor(precision + jnp.eye(len(data)) * (weights + REACH**-2))
    mean = solve_rows((gradient + weights * (data - proposal.centre))[None], factor)[0]
    x = jnp.concatenate([old.theta, old.omega2])
    white = factor @ (x - proposal.centre) - mean
    step = (jnp.sqrt(1 - step_size**2) - 1) * white + step_size * noise.move
    y = x + solve_rows(step[None], factor, transposed=True)[0]
    points = jnp.stack([x, y])
    stiffnesses = jax.vmap(problem.stiffness)(points[:, :count])

    def weigh(point: tuple[Array, Array]) -> tuple[Shapes, Scalar]:
        x, stiffness = point
        shapes = factor_shapes(problem, x[count:], stiffness, beta * eta)
        squares = beta * shapes.squares + weights @ (x - data) ** 2
        return shapes, -squares / 2 - shapes.half_log_determinant

    operations = problem.bordered_gram.size * problem.bordered_gram.shape[-1]
    pair, log_densities = map_factorisations(weigh, (points, stiffnesses), operations)
    log_ratio = log_densities[1] - log_densities[0] + step @ (white + step / 2)
    new = Point(y[count:], y[:count], None)
    if old.log_normaliser is not None:
        normaliser = log_normaliser(problem, new.theta, after(log_ratio, stiffnesses[1]))
        new = new._replace(log_normaliser=normaliser)
        log_ratio += normaliser - old.log_normaliser
    accept = noise.log_move < log_ratio
    point = jax.tree.map(lambda new, old: jnp.where(accept, new, old), new, old)
    shapes = jax.tree.map(lambda both: jnp.where(accept, both[1], both[0]), pair)
    return point, shapes, jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
