"""Algorithm 1 of Huang, Beck and Li: Gaussian conditionals, with β among the draws.

Each `*_conditional` returns a `Block` and the hyperparameter that it learned.
"""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from hsbl_jax.core.interface import Clock
from hsbl_jax.paper.chain import FIRST_ALPHA, Chain, PaperPosterior, iterate
from hsbl_jax.paper.eigen_equation import (
    Block,
    EigenEquation,
    Omega2,
    Phi,
    Scalar,
    Theta,
    frequency_block,
    shape_block,
    stiffness_blocks,
)
from hsbl_jax.paper.noise import sweep_noise


def phi_conditional(
    problem: EigenEquation,
    omega2: Omega2,
    theta: Theta,
    beta: Scalar,
    eta: Scalar,
    passes: int,
    first: Block | None = None,
) -> tuple[Block, Scalar]:
    """Eqs. (13) to (15)."""
    block, _, eta = iterate(
        lambda eta: shape_block(problem, omega2, theta, beta * eta),
        lambda block, _: _variance(block, beta),
        eta,
        passes,
        first,
    )
    return block, eta


def omega2_conditional(
    problem: EigenEquation, phi: Phi, theta: Theta, beta: Scalar, rho: Scalar, passes: int
) -> tuple[Block, Scalar]:
    """Eqs. (16) to (18)."""
    block, _, rho = iterate(
        lambda rho: frequency_block(problem, phi, theta, beta * rho),
        lambda block, _: _variance(block, beta),
        rho,
        passes,
    )
    return block, rho


def theta_conditional(
    problem: EigenEquation,
    phi: Phi,
    omega2: Omega2,
    anchor: Theta | None,
    beta: Scalar,
    passes: int,
) -> tuple[Block, Theta]:
    """Eqs. (19) to (21). α starts afresh, since (21) is very slow to leave a value near 0."""
    block_at = stiffness_blocks(problem, phi, omega2, anchor)
    block, _, alpha = iterate(
        lambda alpha: block_at(beta * alpha),
        lambda block, _: _variance(block, beta),
        jnp.full(len(problem.parts), FIRST_ALPHA),
        1 if anchor is None else passes,
    )
    return block, alpha


def beta_conditional(
    problem: EigenEquation, phi: Phi, omega2: Omega2, theta: Theta, jeffreys: bool = False
) -> tuple[Scalar, Scalar]:
    """The shape and rate of (22), by (23) and (25). Jeffreys' prior has a₀ = 0 and learns no b₀."""
    error = problem.squared_error(phi, omega2, theta)
    if jeffreys:
        return jnp.asarray(phi.size / 2), problem.least_rate + error / 2
    b0 = jnp.maximum(error / phi.size, problem.least_rate)
    return jnp.asarray(1 + phi.size / 2), b0 + error / 2


def _variance(block: Block, beta: Scalar) -> Array:
    """Eq. (A12)."""
    return (block.spread / beta + block.misfit) / block.size


class GaussianPosterior(PaperPosterior):
    """The sweep takes the paper's steps in the order 4, 5, 6, 3, so that φ follows the move."""

    def step(self, rng_key: PRNGKeyArray, chain: Chain, clock: Clock) -> Chain:
        problem, passes = self.problem, self.passes
        noise = sweep_noise(rng_key, chain.phi, chain.theta, gammas=1)
        chain = chain._replace(reference=self.stages.reference(noise))

        block, rho = omega2_conditional(
            problem, chain.phi, chain.theta, chain.beta, chain.frequency_scale, passes.omega2
        )
        chain = chain.update(omega2=block.draw(noise.omega2, chain.beta), frequency_scale=rho)

        shape, rate = beta_conditional(problem, chain.phi, chain.omega2, chain.theta, self.jeffreys)
        chain = chain.update(beta=noise.gammas[0].gamma(shape) / rate)
        beta = chain.beta

        block, alpha = theta_conditional(
            problem, chain.phi, chain.omega2, self.anchor(chain), beta, passes.theta
        )
        chain = chain.update(theta=block.draw(noise.theta, beta), change_scale=alpha)

        chain, first = self.move(noise, chain, beta, clock.warming_up)
        block, eta = phi_conditional(
            problem, chain.omega2, chain.theta, beta, chain.shape_scale, passes.phi, first
        )
        return chain.update(phi=block.draw(noise.phi, beta), shape_scale=eta)

    def draw(self, chain: Chain) -> dict[str, Array]:
        own = {"beta": chain.beta, "eta": chain.shape_scale, "rho": chain.frequency_scale}
        return self.stages.report(chain.theta, chain.reference, chain.omega2, chain.phi) | own
