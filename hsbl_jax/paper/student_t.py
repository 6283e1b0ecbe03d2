"""Algorithm 2 of Huang, Beck and Li: Student-t conditionals, with β integrated out.

Each `*_conditional` returns a `StudentT` and the hyperparameter that it learned. Where the main
text and Appendix B disagree, this follows the appendix.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from hsbl_jax.core.interface import Clock, Start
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
from hsbl_jax.paper.noise import GammaNoise, sweep_noise


class StudentT(NamedTuple):
    """Mean μ, scale matrix (b/a) Λ⁻¹ and 2a degrees of freedom. Eq. (B4)."""

    block: Block
    a: Scalar
    b: Scalar

    def draw(self, normal: Array, mixing: GammaNoise) -> Array:
        return self.block.draw(normal, mixing.gamma(self.a) / self.b)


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
    block_at = partial(shape_block, problem, omega2, theta)
    return _learn(block_at, tau, passes, problem.least_rate, jeffreys, first)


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
    return _learn(block_at, upsilon, passes, problem.least_rate, jeffreys)


def theta_conditional(
    problem: EigenEquation,
    phi: Phi,
    omega2: Omega2,
    anchor: Theta | None,
    beta: Scalar,
    passes: int,
    jeffreys: bool = False,
) -> tuple[StudentT, Theta]:
    """Eqs. (32) to (34). γ starts afresh as α does in Algorithm 1, and `beta` only sizes that."""
    block_at = stiffness_blocks(problem, phi, omega2, anchor)
    gamma = jnp.full(len(problem.parts), beta * FIRST_ALPHA)
    return _learn(block_at, gamma, 1 if anchor is None else passes, problem.least_rate, jeffreys)


def _learn(
    block_at: Callable[[Array], Block],
    ratio: Array,
    passes: int,
    least_rate: Scalar,
    jeffreys: bool,
    first: Block | None = None,
) -> tuple[StudentT, Array]:
    def student_t(block: Block, ratio: Array) -> StudentT:
        """Eqs. (B3) and (B10). Jeffreys' prior has a₀ = 0 and learns no b₀."""
        squares = (block.misfit / ratio).sum() + block.squared_error
        if jeffreys:
            return StudentT(block, block.freedom / 2, squares / 2 + least_rate)
        b0 = jnp.maximum(squares / block.freedom, least_rate)
        return StudentT(block, block.freedom / 2 + 1, squares / 2 + b0)

    def learn(block: Block, ratio: Array) -> Array:
        """Eq. (B13)."""
        _, a, b = student_t(block, ratio)
        return (block.spread + a * block.misfit / b) / block.size

    block, used, learned = iterate(block_at, learn, ratio, passes, first)
    return student_t(block, used), learned


class StudentTPosterior(PaperPosterior):
    """The sweep takes the paper's steps in the order 4, 5, 3, so that φ follows the move."""

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Chain:
        chain = super().init(rng_key, start)
        return chain._replace(
            shape_scale=chain.beta * chain.shape_scale,
            frequency_scale=chain.beta * chain.frequency_scale,
        )

    def step(self, rng_key: PRNGKeyArray, chain: Chain, clock: Clock) -> Chain:
        problem, passes, jeffreys = self.problem, self.passes, self.jeffreys
        noise = sweep_noise(rng_key, chain.phi, chain.theta, gammas=3)
        chain = chain._replace(reference=self.stages.reference(noise))

        law, upsilon = omega2_conditional(
            problem, chain.phi, chain.theta, chain.frequency_scale, passes.omega2, jeffreys
        )
        chain = chain.update(
            omega2=law.draw(noise.omega2, noise.gammas[0]), frequency_scale=upsilon
        )

        law, gamma = theta_conditional(
            problem, chain.phi, chain.omega2, self.anchor(chain), chain.beta, passes.theta, jeffreys
        )
        chain = chain.update(theta=law.draw(noise.theta, noise.gammas[1]), change_scale=gamma)

        chain, first = self.move(noise, chain, 1.0, clock.warming_up)
        law, tau = phi_conditional(
            problem, chain.omega2, chain.theta, chain.shape_scale, passes.phi, jeffreys, first
        )
        return chain.update(
            phi=law.draw(noise.phi, noise.gammas[2]), shape_scale=tau, beta=law.a / law.b
        )

    def draw(self, chain: Chain) -> dict[str, Array]:
        own = {"tau": chain.shape_scale, "upsilon": chain.frequency_scale}
        return self.stages.report(chain.theta, chain.reference, chain.omega2, chain.phi) | own
