"""What Algorithms 1 and 2 share: their state, their start, and the steps that are alike."""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from hsbl_jax.core.interface import Clock, Start
from hsbl_jax.paper.blocks import Block, shape_block
from hsbl_jax.paper.eigen_equation import EigenEquation, Omega2, Phi, Scalar, Theta
from hsbl_jax.paper.fit import Fit
from hsbl_jax.paper.marginal_move import Point, Proposal, Variances, marginal_move
from hsbl_jax.paper.noise import Noise, normals
from hsbl_jax.paper.normaliser import Law, log_normaliser, normalised_draw
from hsbl_jax.paper.stages import Stages

START_SPREAD = 0.05  # of log θ
FIRST_ALPHA = 1.0  # so wide that the first pass of (21) or (34) has no sparsity
TARGET_ACCEPTANCE = 0.4


class Chain(NamedTuple):
    phi: Phi
    omega2: Omega2
    theta: Theta
    reference: Theta  # this sweep's θ_u
    beta: Scalar  # in Algorithm 2, its mean a/b in (26)
    shape_scale: Scalar  # η in Algorithm 1, and τ in Algorithm 2
    frequency_scale: Scalar  # ρ or υ
    change_scale: Theta  # α. In Algorithm 2 it is γ over the mean of β in (32)
    log_normaliser: Scalar | None  # at this θ, where the prior has one
    log_density: Scalar
    step_size: Scalar  # of the marginal move
    acceptance: Scalar  # of its last proposal
    failures: Int[Array, ""]  # sweeps that were not finite, and so were undone


class Passes(NamedTuple):
    """How often each loop over a hyperparameter runs in one sweep."""

    phi: int
    omega2: int
    theta: int


class PaperPosterior(eqx.Module):
    """The base of both algorithms. A subclass adds `step` and `draw`."""

    problem: EigenEquation
    stages: Stages
    fit: Fit
    proposal: Proposal | None  # None for no marginal move
    slope: Any  # of the normaliser's log at the fit, (parameter,). None for the prior as printed
    passes: Passes = eqx.field(static=True)
    jeffreys: bool = eqx.field(static=True)

    @property
    def operations(self) -> int:
        return 0  # each waits for the one before

    @abstractmethod
    def scale(self, beta: Scalar) -> Scalar | float:
        """The chain's two noise hyperparameters over η and ρ."""

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Chain:
        """θ as given or else scattered about the fit, and a β as low as that θ deserves."""
        problem, fit = self.problem, self.fit
        noise = normals(rng_key, len(fit.theta) + 1)
        theta = self.stages.started(start, fit.theta * jnp.exp(START_SPREAD * noise[1:]))
        error = problem.squared_error(fit.phi, fit.omega2, theta) / fit.phi.size
        beta = jnp.exp(noise[0] / 2) / (error + 1 / fit.beta)
        stiffness = problem.stiffness(theta)
        chain = Chain(
            fit.phi,
            fit.omega2,
            theta,
            self.stages.centre,
            beta,
            self.scale(beta) * fit.eta,
            self.scale(beta) * fit.rho,
            jnp.full_like(theta, FIRST_ALPHA),
            None if self.slope is None else log_normaliser(problem, theta, stiffness),
            log_density=jnp.zeros(()),
            step_size=jnp.ones(()),
            acceptance=jnp.zeros(()),
            failures=jnp.zeros((), int),
        )
        return chain._replace(log_density=self.log_density(chain))

    def variances(self, chain: Chain) -> Variances:
        scale = self.scale(chain.beta)
        eta, rho = chain.shape_scale / scale, chain.frequency_scale / scale
        return Variances(chain.beta, eta, rho, chain.change_scale)

    def move(self, chain: Chain, noise: Noise, clock: Clock) -> tuple[Chain, Block | None]:
        """The marginal move if it is on, and the conditional of φ that it has then factored."""
        if self.proposal is None:
            return chain, None
        point, shapes, acceptance = marginal_move(
            noise,
            self.problem,
            self.proposal,
            Point(chain.omega2, chain.theta, chain.log_normaliser),
            self.stages.anchor(chain.reference),
            self.variances(chain),
            chain.step_size,
        )
        tuning = 0.05 * clock.warming_up * (acceptance - TARGET_ACCEPTANCE)
        step_size = (chain.step_size * jnp.exp(tuning)).clip(0.01, 1)
        chain = chain._replace(**point._asdict(), step_size=step_size, acceptance=acceptance)
        return chain, shape_block(self.problem, shapes)

    def resample_baseline(self, chain: Chain, noise: Noise) -> Chain:
        return chain._replace(reference=self.stages.reference(noise.log_reference))

    def first_alpha(self, chain: Chain) -> Theta:
        """With no floor α starts afresh, since (21) is very slow to leave a value near 0."""
        return jnp.where(self.problem.priors.least_change > 0, chain.change_scale, FIRST_ALPHA)

    def take_theta(self, chain: Chain, law: Law, drawn: Theta, alpha: Theta, noise: Noise) -> Chain:
        """Take a draw of the paper's conditional, as the normaliser corrects it."""
        theta, normaliser = drawn, chain.log_normaliser
        if normaliser is not None:
            theta, normaliser = normalised_draw(
                self.problem, law, self.slope, drawn, (chain.theta, normaliser), noise.log_theta
            )
        return chain._replace(theta=theta, change_scale=alpha, log_normaliser=normaliser)

    def finish(self, chain: Chain, old: Chain) -> Chain:
        """The chain after a sweep, or as it was before if anything in it is not finite."""
        chain = chain._replace(log_density=self.log_density(chain))
        finite = jnp.isfinite(chain.log_density)
        kept = jax.tree.map(partial(jnp.where, finite), chain, old)
        return kept._replace(failures=old.failures + ~finite)

    def log_density(self, chain: Chain) -> Scalar:
        """Eq. (12) at the chain's hyperparameters, without their priors."""
        problem, (beta, eta, rho, alpha) = self.problem, self.variances(chain)
        # Each is a sum of squares, the count of its terms, and their variance.
        terms: list[tuple[Any, Any, Any]] = [
            (problem.squared_error(chain.phi, chain.omega2, chain.theta), chain.phi.size, 1 / beta),
            (problem.shape_misfit(chain.phi), problem.shape_repeats.size, eta),
            (problem.frequency_misfit(chain.omega2), problem.frequency_repeats.size, rho),
        ]
        if (anchor := self.stages.anchor(chain.reference)) is not None:
            terms.append(((chain.theta - anchor) ** 2, 1, alpha))
        total = sum((x / variance + size * jnp.log(variance)).sum() for x, size, variance in terms)
        return (jnp.zeros(()) if chain.log_normaliser is None else chain.log_normaliser) - total / 2
