"""What Algorithms 1 and 2 share: their state, start and draws, and the two stages of Section 4."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from hsbl_jax.core.interface import Start
from hsbl_jax.paper.eigen_equation import (
    Block,
    EigenEquation,
    Omega2,
    Phi,
    Scalar,
    Theta,
    shape_block,
)
from hsbl_jax.paper.fit import Fit, Linearised
from hsbl_jax.paper.marginal_move import Ratios, marginal_move
from hsbl_jax.paper.noise import Noise

START_SPREAD = 0.05  # of log θ
FIRST_ALPHA = 1.0  # so wide that the first pass of (21) or (34) has no sparsity
TARGET_ACCEPTANCE = 0.4


class Stages(eqx.Module):
    """What θ is compared with, and how a point is reported."""

    # Draws of θ_u in monitoring, or else the nominal model.
    references: Any  # (draw, parameter)
    ties: Any  # (substructure, parameter)
    # These take φ and ω² back to the model's DOFs and to Hz. None unless the modes are kept.
    units: tuple[Any, Any] | None  # (mode, dof, dof) and (mode,)
    sparse: bool = eqx.field(static=True)
    reports_loss: bool = eqx.field(static=True)

    def reference(self, noise: Noise) -> Theta:
        """θ_u, resampled as in (35)."""
        return self.references[(len(self.references) * jnp.exp(noise.log_reference)).astype(int)]

    def report(self, theta: Theta, reference: Theta, omega2: Omega2, phi: Phi) -> dict[str, Array]:
        draw = {"stiffness": self.ties @ theta}
        if self.reports_loss:
            draw["loss"] = self.ties @ (1 - theta / reference)
        if self.units is not None:
            basis, hz = self.units
            draw["frequencies_hz"] = hz * jnp.sqrt(jnp.maximum(omega2, 0))
            draw["shapes"] = (basis @ phi[..., None])[..., 0]
        return draw


class Chain(NamedTuple):
    phi: Phi
    omega2: Omega2
    theta: Theta
    reference: Theta  # this sweep's θ_u
    beta: Scalar  # in Algorithm 2, its mean a/b in (26)
    shape_scale: Scalar  # η in Algorithm 1, and τ in Algorithm 2
    frequency_scale: Scalar  # ρ or υ
    change_scale: Theta  # α or γ
    step_size: Scalar  # of the marginal move
    acceptance: Scalar  # of its last proposal
    failures: Int[Array, ""]  # updates that were not finite, and so kept the old value

    def update(self, **fields: Any) -> "Chain":
        """Take all the new values, or none if one is not finite."""
        finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(fields)))
        old = {name: getattr(self, name) for name in fields}
        kept = jax.tree.map(lambda new, old: jnp.where(finite, new, old), fields, old)
        return self._replace(**kept, failures=self.failures + ~finite)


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
    linearised: Linearised | None  # None for no marginal move
    passes: Passes = eqx.field(static=True)
    jeffreys: bool = eqx.field(static=True)

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Chain:
        """θ scattered about the fit, and a β as low as that θ deserves."""
        fit = self.fit
        noise = jax.random.normal(rng_key, (len(fit.theta) + 1,))
        theta = fit.theta * jnp.exp(START_SPREAD * noise[1:])
        error = self.problem.squared_error(fit.phi, fit.omega2, theta) / fit.phi.size
        beta = jnp.exp(noise[0] / 2) / error
        # With the fit's own φ, the first step would draw every θ straight back to the fit.
        phi = shape_block(self.problem, fit.omega2, theta, beta * fit.eta).mean
        return Chain(
            jnp.where(jnp.isfinite(phi).all(), phi, fit.phi),
            fit.omega2,
            theta,
            self.stages.references[0],
            beta,
            fit.eta,
            fit.rho,
            jnp.full_like(theta, FIRST_ALPHA),
            step_size=jnp.ones(()),
            acceptance=jnp.zeros(()),
            failures=jnp.zeros((), int),
        )

    def anchor(self, chain: Chain) -> Theta | None:
        """The pseudo-datum θ̂ of (11)."""
        return chain.reference if self.stages.sparse else None

    def move(
        self, noise: Noise, chain: Chain, to_ratio: Scalar | float, warming_up: Bool[Array, ""]
    ) -> tuple[Chain, Block | None]:
        """The marginal move if it is on, and the conditional of φ that it has then factored.

        `to_ratio` turns the chain's hyperparameters into τ, υ and γ.
        """
        if self.linearised is None:
            return chain, None
        scales = chain.shape_scale, chain.frequency_scale, chain.change_scale
        ratios = Ratios(*(to_ratio * scale for scale in scales))
        point = chain.omega2, chain.theta, self.anchor(chain)
        omega2, theta, block, acceptance = marginal_move(
            noise, self.problem, self.linearised, *point, chain.beta, ratios, chain.step_size
        )
        tuned = chain.step_size * jnp.exp(0.05 * warming_up * (acceptance - TARGET_ACCEPTANCE))
        return chain._replace(
            omega2=omega2, theta=theta, step_size=tuned.clip(0.01, 1), acceptance=acceptance
        ), block


def iterate(
    block_at: Callable[[Array], Block],
    learn: Callable[[Block, Array], Array],
    value: Array,
    passes: int,
    first: Block | None = None,
) -> tuple[Block, Array, Array]:
    """Cycle between a block and its hyperparameter. `first` is `block_at(value)`, if known.

    Returns the last block, the value that it was made with, and the value learned from it.
    """

    def cycle(_: int, state: tuple[Any, Array, Array]) -> tuple[Block, Array, Array]:
        block = block_at(state[2])
        return block, state[2], learn(block, state[2])

    if first is None and passes == 1:
        return cycle(0, (None, value, value))
    if first is None:
        # A blank first block lets the loop make every pass, so the algebra is compiled once.
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(block_at, value))
        return jax.lax.fori_loop(0, passes, cycle, (blank, value, value))
    state = first, value, learn(first, value)
    return state if passes == 1 else jax.lax.fori_loop(1, passes, cycle, state)
