"""The chain on (θ_u, the error levels), given the baseline survey."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hsbl_jax.collapsed.density.levels import Levels
from hsbl_jax.collapsed.density.likelihood import LinearModel, Problem, baseline_model, whiten
from hsbl_jax.collapsed.moves.level_proposal import LEVEL_STEPS, walk_levels
from hsbl_jax.collapsed.moves.metropolis import Randomness, accept, draw_randomness
from hsbl_jax.core.interface import Clock, Start

JUMP, LOCAL, LEVELS = range(3)
SCHEDULE = (JUMP, LOCAL, LOCAL, LEVELS)


class Normal(NamedTuple):
    mean: Float[Array, " parameter"]
    factor: Float[Array, "parameter parameter"]  # Cholesky factor of the precision

    def standardise(self, x: Array) -> Array:
        return self.factor.T @ (x - self.mean)

    def at(self, standard: Array) -> Array:
        return self.mean + solve_triangular(self.factor, standard, lower=True, trans="T")

    def log_density(self, x: Array) -> Array:
        return jnp.log(jnp.diagonal(self.factor)).sum() - (self.standardise(x) ** 2).sum() / 2

    def towards(self, x: Array, step: Array) -> "Normal":
        """The Crank-Nicolson move from x: it leaves this normal invariant, and is it at step 1."""
        return Normal(self.mean + jnp.sqrt(1 - step**2) * (x - self.mean), self.factor / step)


class Point(NamedTuple):
    z: Float[Array, " parameter"]  # log θ_u in units of its prior
    levels: Float[Array, " level"]
    log_density: Float[Array, ""]
    local: Normal  # the conditional of z on the linearisation here


class Hastings(NamedTuple):
    """log q(back) / q(forth) for each kind of move."""

    jump_mixture: Float[Array, ""] | float = 0.0
    local_proposal: Float[Array, ""] | float = 0.0
    level_proposal: Float[Array, ""] | float = 0.0


class Chain(NamedTuple):
    point: Point
    log_step: Float[Array, ""]
    accepted: Bool[Array, " move"]
    given: Bool[Array, ""]  # the user chose the start

    @property
    def log_density(self) -> Float[Array, ""]:
        return self.point.log_density

    @property
    def failures(self) -> Int[Array, ""]:
        """A move that is not finite is rejected, which leaves the chain exact."""
        return jnp.zeros(self.log_step.shape, int)


class CalibrationPosterior(eqx.Module):
    problem: Problem
    error: Float[Array, "n n"]  # Ĝ of the best fit
    fits: Normal  # with a leading axis: the rival fits, for jumps
    level_centre: Float[Array, " level"]
    level_factor: Float[Array, "level level"]

    @property
    def operations(self) -> int:
        return max(self.problem.survey.used.size, self.problem.as_built.shape[1]) ** 3 // 2

    def linear(self, z: Array) -> LinearModel:
        return baseline_model(self.problem, self.problem.as_built @ z, self.error)[0]

    def evaluate(self, linear: LinearModel, z: Array, levels: Array) -> Point:
        white = whiten(linear, linear.covariance(levels))
        factor = jnp.linalg.cholesky(white.as_built.T @ white.as_built + jnp.eye(len(z)))
        step = jax.scipy.linalg.cho_solve((factor, True), white.as_built.T @ white.residual - z)
        density = white.log_likelihood - z @ z / 2 + self.problem.levels.log_density(levels)
        return Point(z, levels, density, Normal(z + step, factor))

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Chain:
        """A chain with no density yet. Its first move draws a dispersed start, or takes this."""
        fit = jax.tree.map(lambda stacked: stacked[0], self.fits)
        z, ties = fit.mean, self.problem.as_built
        if start:
            given = jnp.log(start["stiffness"]) @ ties[: len(start["stiffness"])]
            z = given / jnp.maximum((ties**2).sum(0), 1e-9)
        levels = self.level_centre + self.level_factor @ jax.random.normal(
            rng_key, self.level_centre.shape
        )
        point = Point(z, levels, jnp.array(-jnp.inf, float), fit)
        return Chain(
            point, jnp.array(-1.0, float), jnp.zeros(len(SCHEDULE), bool), jnp.array(bool(start))
        )

    def step(self, rng_key: PRNGKeyArray, chain: Chain, clock: Clock) -> Chain:
        moves = jnp.array(SCHEDULE)
        moves = moves.at[0].set(jnp.where(chain.given, LEVELS, JUMP))
        sizes = len(self.level_centre), len(chain.point.z)
        rows = draw_randomness(rng_key, len(moves) + LEVEL_STEPS, *sizes)
        point, accepted = jax.lax.scan(
            lambda point, move: self.move(rows, *move, point, chain.log_step),
            chain.point,
            (jnp.arange(len(moves)), moves),
        )
        tuned = chain.log_step + 0.15 * (jnp.mean(accepted, where=moves == LOCAL) - 0.45)
        log_step = jnp.where(clock.warming_up, jnp.clip(tuned, -4, 1), chain.log_step)
        return Chain(point, log_step, accepted, jnp.zeros_like(chain.given))

    def draw(self, chain: Chain) -> dict[str, Array]:
        levels = dict(zip(Levels._fields, jnp.exp(chain.point.levels), strict=False))
        return {"stiffness": jnp.exp(self.problem.as_built @ chain.point.z), **levels}

    def move(
        self, rows: Randomness, turn: Array, kind: Int[Array, ""], point: Point, log_step: Array
    ) -> tuple[Point, Array]:
        """A Metropolis step to a rival fit or along the linearisation here, or several steps of
        the levels."""
        random = jax.tree.map(lambda numbers: numbers[turn], rows)
        started = jnp.isfinite(point.log_density)
        noise, choices = random.normal, random.choices
        target = (choices[0] * len(self.fits.mean)).astype(int)
        fit = jax.tree.map(lambda stacked: stacked[target], self.fits)
        step = jnp.minimum(jnp.exp(log_step + 2 * choices[1] - 1), 1)
        forward = point.local.towards(point.z, step)
        z = jnp.stack([fit.at(jnp.where(started, 1, 1.3) * noise), forward.at(noise), point.z])[
            kind
        ]
        linear, of_levels = self.linear(z), started & (kind == LEVELS)
        # Errors can stand in for each other, and a fit knows only one way to share the misfit.
        prior, broad = self.problem.levels, choices[3] < 0.5
        centre = jnp.where(broad, prior.mean[:, 0], self.level_centre)
        factor = jnp.where(broad, jnp.diag(prior.sd[:, 0]), self.level_factor)
        levels = walk_levels(
            rows,
            lambda levels: self.evaluate(linear, z, levels).log_density,
            (point.levels, point.log_density),
            (centre, factor),
            LEVEL_STEPS * of_levels,
            lambda back: self.correction(Hastings(level_proposal=back), LEVELS),
        )
        new = self.evaluate(linear, z, levels)

        def mixture(z: Array) -> Array:
            return jax.nn.logsumexp(jax.vmap(Normal.log_density, (0, None))(self.fits, z))

        terms = Hastings(
            jump_mixture=mixture(point.z) - mixture(z),
            local_proposal=new.local.towards(z, step).log_density(point.z) - forward.log_density(z),
        )
        ratio = self.correction(terms, kind) + new.log_density - point.log_density
        ratio = jnp.where(of_levels & (ratio > -jnp.inf), 0, ratio)  # each step had its own test
        return accept(choices[2], ratio, new, point)

    def correction(self, terms: Hastings, kind: Int[Array, ""] | int) -> Float[Array, ""]:
        """What the proposal adds to the log of the acceptance ratio."""
        return jnp.array(terms)[kind]
