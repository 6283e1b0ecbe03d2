"""Algorithm 2 of Huang, Beck and Li: Student-t conditionals, with β integrated out.

Each `*_conditional` returns a `StudentT` and the hyperparameter that it learned. Where the main
text and Appendix B disagree, this follows the appendix.
"""

from collections.abc import Callable
from functools import partial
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
from hsbl_jax.paper.noise import GammaNoise, Noise, sweep_noise


class StudentTPosterior(PaperPosterior):
    def step(self, rng_key: PRNGKeyArray, old: Chain, clock: Clock) -> Chain:
        noise = sweep_noise(rng_key, old.phi, old.theta, gammas=3)
        chain, factored = self.move(old, noise, clock)  # our addition
        chain = self.sample_phi(chain, noise, factored)  # step 3, Eq. (26)
        chain = self.sample_omega2(chain, noise)  # step 4, Eq. (29)
        chain = self.resample_baseline(chain, noise)  # Section 4.1, Eq. (35)
        chain = self.sample_theta(chain, noise)  # step 5, Eq. (32)
        return self.finish(chain, old)

    def sample_phi(self, chain: Chain, noise: Noise, factored: Block | None) -> Chain:
        given = chain.omega2, chain.theta, chain.shape_scale
        law, tau = phi_conditional(self.problem, *given, self.passes.phi, self.jeffreys, factored)
        phi = law.draw(noise.phi, noise.gammas[0])
        return chain._replace(phi=phi, shape_scale=tau, beta=law.beta)

    def sample_omega2(self, chain: Chain, noise: Noise) -> Chain:
        given = chain.phi, chain.theta, chain.frequency_scale
        law, upsilon = omega2_conditional(self.problem, *given, self.passes.omega2, self.jeffreys)
        return chain._replace(
            omega2=law.draw(noise.omega2, noise.gammas[1]), frequency_scale=upsilon
        )

    def sample_theta(self, chain: Chain, noise: Noise) -> Chain:
        anchor, gamma = self.stages.anchor(chain.reference), chain.beta * self.first_alpha(chain)
        given = chain.phi, chain.omega2, chain.theta, anchor, gamma
        law, gamma = theta_conditional(self.problem, *given, self.passes.theta, self.jeffreys)
        theta = law.draw(noise.theta, noise.gammas[2])
        return self.take_theta(chain, law, theta, gamma / law.beta, noise)

    def scale(self, beta: Scalar) -> Scalar:
        return beta

    def draw(self, chain: Chain) -> dict[str, Array]:
        own = {"tau": chain.shape_scale, "upsilon": chain.frequency_scale}
        return self.stages.report(chain.theta, chain.reference, chain.omega2, chain.phi) | own


class StudentT(NamedTuple):
    """Mean μ, scale matrix (b/a) Λ⁻¹ and 2a degrees of freedom. Eq. (B4)."""

    block: Block
    a: Scalar
    b: Scalar

    @property
    def beta(self) -> Scalar:
        """The mean of the β that was integrated out."""
        return self.a / self.b

    def draw(self, normal: Array, mixing: GammaNoise) -> Array:
        return self.block.normal.at(normal * jnp.sqrt(self.b / mixing.gamma(self.a)))

    def log_density(self, distance: Array) -> Array:
        return -(self.a + self.block.normal.mean.size / 2) * jnp.log(self.b + distance / 2)


def phi_conditional(
    problem: EigenEquation,
    omega2: Omega2,
    theta: Theta,
    tau: Scalar,
    passes: int,
    jeffreys: bool = False,
    first: Block | None = None,
) -> tuple[StudentT, Scalar]:
    """Eqs. (26) to (28)."""

    def block_at(tau: Scalar) -> Block:
        return shape_block(problem, factor_shapes(problem, omega2, problem.stiffness(theta), tau))

    return _learn(block_at, tau, passes, problem.priors.least_rate, jeffreys, first)


def omega2_conditional(
    problem: EigenEquation,
    phi: Phi,
    theta: Theta,
    upsilon: Scalar,
    passes: int,
    jeffreys: bool = False,
) -> tuple[StudentT, Scalar]:
    """Eqs. (29) to (31)."""
    block_at = partial(frequency_block, problem, phi, theta)
    return _learn(block_at, upsilon, passes, problem.priors.least_rate, jeffreys)


def theta_conditional(
    problem: EigenEquation,
    phi: Phi,
    omega2: Omega2,
    near: Theta,
    anchor: Theta | None,
    gamma: Theta,
    passes: int,
    jeffreys: bool = False,
) -> tuple[StudentT, Theta]:
    """Eqs. (32) to (34)."""
    block_at = stiffness_blocks(problem, phi, omega2, near, anchor)
    return _learn(
        block_at, gamma, 1 if anchor is None else passes, problem.priors.least_rate, jeffreys
    )


def _learn(
    block_at: Callable[[Array], Block],
    ratio: Array,
    passes: int,
    least_rate: Scalar,
    jeffreys: bool,
    first: Block | None = None,
) -> tuple[StudentT, Array]:
    def student_t(block: Block) -> StudentT:
        """Eqs. (B3) and (B10). Jeffreys' prior has a₀ = 0 and learns no b₀."""
        squares = block.normal.squares
        if jeffreys:
            return StudentT(block, block.freedom / 2, squares / 2 + least_rate)
        b0 = jnp.maximum(squares / block.freedom, least_rate)
        return StudentT(block, block.freedom / 2 + 1, squares / 2 + b0)

    def learn(block: Block) -> Array:
        """Eq. (B13)."""
        return (block.spread + student_t(block).beta * block.misfit) / block.size

    block, learned = iterate(block_at, learn, ratio, passes, first)
    return student_t(block), learned
