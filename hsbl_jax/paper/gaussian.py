"""Algorithm 1 of Huang, Beck and Li: Gaussian conditionals, with β among the draws.

Each `*_conditional` returns a `Gaussian` and the hyperparameter that it learned.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from hsbl_jax.core.interface import Clock
from hsbl_jax.paper.blocks import (
    Block,
    factor_shapes,
    frequency_block,
    iterate,
    shape_block,
    stiffness_blocks,
)
from hsbl_jax.paper.chain import Chain, PaperPosterior
from hsbl_jax.paper.eigen_equation import EigenEquation, Omega2, Phi, Scalar, Theta
from hsbl_jax.paper.noise import Noise, sweep_noise


class GaussianPosterior(PaperPosterior):
    def step(self, rng_key: PRNGKeyArray, old: Chain, clock: Clock) -> Chain:
        noise = sweep_noise(rng_key, old.phi, old.theta, gammas=1)
        chain, factored = self.move(old, noise, clock)  # our addition
        chain = self.sample_phi(chain, noise, factored)  # step 3, Eq. (13)
        chain = self.sample_omega2(chain, noise)  # step 4, Eq. (16)
        chain = self.sample_beta(chain, noise)  # step 5, Eq. (22)
        chain = self.resample_baseline(chain, noise)  # Section 4.1, Eq. (35)
        chain = self.sample_theta(chain, noise)  # step 6, Eq. (19)
        return self.finish(chain, old)

    def sample_phi(self, chain: Chain, noise: Noise, factored: Block | None) -> Chain:
        given = chain.omega2, chain.theta, chain.beta, chain.shape_scale
        law, eta = phi_conditional(self.problem, *given, self.passes.phi, factored)
        return chain._replace(phi=law.draw(noise.phi), shape_scale=eta)

    def sample_omega2(self, chain: Chain, noise: Noise) -> Chain:
        given = chain.phi, chain.theta, chain.beta, chain.frequency_scale
        law, rho = omega2_conditional(self.problem, *given, self.passes.omega2)
        return chain._replace(omega2=law.draw(noise.omega2), frequency_scale=rho)

    def sample_beta(self, chain: Chain, noise: Noise) -> Chain:
        given = chain.phi, chain.omega2, chain.theta
        shape, rate = beta_conditional(self.problem, *given, self.jeffreys)
        return chain._replace(beta=noise.gammas[0].gamma(shape) / rate)

    def sample_theta(self, chain: Chain, noise: Noise) -> Chain:
        anchor = self.stages.anchor(chain.reference)
        given = chain.phi, chain.omega2, chain.theta, anchor, chain.beta, self.first_alpha(chain)
        law, alpha = theta_conditional(self.problem, *given, self.passes.theta)
        return self.take_theta(chain, law, law.draw(noise.theta), alpha, noise)

    def scale(self, beta: Scalar) -> float:
        return 1.0

    def draw(self, chain: Chain) -> dict[str, Array]:
        own = {"beta": chain.beta, "eta": chain.shape_scale, "rho": chain.frequency_scale}
        return self.stages.report(chain.theta, chain.reference, chain.omega2, chain.phi) | own


class Gaussian(NamedTuple):
    """N(μ, Λ⁻¹/β). Eq. (A6)."""

    block: Block
    beta: Scalar

    def draw(self, normal: Array) -> Array:
        return self.block.normal.at(normal / jnp.sqrt(self.beta))

    def log_density(self, distance: Array) -> Array:
        return -self.beta * distance / 2


def phi_conditional(
    problem: EigenEquation,
    omega2: Omega2,
    theta: Theta,
    beta: Scalar,
    eta: Scalar,
    passes: int,
    first: Block | None = None,
) -> tuple[Gaussian, Scalar]:
    """Eqs. (13) to (15)."""

    def block_at(tau: Scalar) -> Block:
        return shape_block(problem, factor_shapes(problem, omega2, problem.stiffness(theta), tau))

    return _learn(block_at, beta, eta, passes, first)


def omega2_conditional(
    problem: EigenEquation, phi: Phi, theta: Theta, beta: Scalar, rho: Scalar, passes: int
) -> tuple[Gaussian, Scalar]:
    """Eqs. (16) to (18)."""
    return _learn(lambda upsilon: frequency_block(problem, phi, theta, upsilon), beta, rho, passes)


def theta_conditional(
    problem: EigenEquation,
    phi: Phi,
    omega2: Omega2,
    near: Theta,
    anchor: Theta | None,
    beta: Scalar,
    alpha: Theta,
    passes: int,
) -> tuple[Gaussian, Theta]:
    """Eqs. (19) to (21)."""
    block_at = stiffness_blocks(problem, phi, omega2, near, anchor)
    return _learn(block_at, beta, alpha, 1 if anchor is None else passes)


def beta_conditional(
    problem: EigenEquation, phi: Phi, omega2: Omega2, theta: Theta, jeffreys: bool = False
) -> tuple[Scalar, Scalar]:
    """The shape and rate of (22), by (23) and (25). Jeffreys' prior has a₀ = 0 and learns no b₀."""
    error = problem.squared_error(phi, omega2, theta)
    if jeffreys:
        return jnp.asarray(phi.size / 2), problem.priors.least_rate + error / 2
    b0 = jnp.maximum(error / phi.size, problem.priors.least_rate)
    return jnp.asarray(1 + phi.size / 2), b0 + error / 2


def _learn(
    block_at: Callable[[Array], Block],
    beta: Scalar,
    variance: Array,
    passes: int,
    first: Block | None = None,
) -> tuple[Gaussian, Array]:
    def learn(block: Block) -> Array:
        """Eq. (A12)."""
        return (block.spread / beta + block.misfit) / block.size

    block, learned = iterate(lambda x: block_at(beta * x), learn, variance, passes, first)
    return Gaussian(block, beta), learned
