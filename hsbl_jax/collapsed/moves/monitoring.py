"""The chain on (which sites changed, by how much, w, the error levels), given both surveys."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hsbl_jax.collapsed.density.likelihood import Anchor, Problem, monitoring_model, whiten
from hsbl_jax.collapsed.density.priors import Levels
from hsbl_jax.collapsed.moves.jump import Jumps, Position
from hsbl_jax.collapsed.moves.level_proposal import propose_levels
from hsbl_jax.collapsed.moves.metropolis import Randomness, accept, choose, draw_randomness
from hsbl_jax.collapsed.moves.site_proposal import (
    Quadratic,
    SiteProposal,
    draw_sites,
    log_proposal,
    make_proposal,
    quadratic,
)
from hsbl_jax.core.interface import Clock, Start

JUMP, LOCAL, LEVELS = MOVES = range(3)
WALKING_SHARE = 0.4


class Walks(NamedTuple):
    """What shapes the moves that start from where the chain is."""

    size_factor: Float[Array, "site site"]  # of the sizes' covariance under the best explanation
    level_centre: Float[Array, " level"]
    level_factor: Float[Array, "level level"]
    affinity: Float[Array, "site site"]  # rows sum to 1: which sites can stand in for each other


class Point(NamedTuple):
    """A position with all that its one eigen-solve gave."""

    position: Position
    log_density: Float[Array, ""]
    log_jump: Float[Array, ""]  # the density with which a jump proposes it
    local: Quadratic
    as_built: Quadratic  # the mean (`linear`) and I − covariance (`precision`) of z


class Hastings(NamedTuple):
    """The terms of log q(back) / q(forth). Those of the other kinds of move are 0."""

    jump_mixture: Float[Array, ""] | float = 0.0
    local_proposal: Float[Array, ""] | float = 0.0
    toggle_choice: Float[Array, ""] | float = 0.0
    level_proposal: Float[Array, ""] | float = 0.0


class Chain(NamedTuple):
    point: Point
    log_stiffness: Float[Array, " substructure"]  # log θ_u
    accepted: Bool[Array, " move"]  # the last time that each was made

    @property
    def log_density(self) -> Float[Array, ""]:
        return self.point.log_density


class MonitoringPosterior(eqx.Module):
    problem: Problem
    anchors: Anchor  # with a leading axis: rival fits of the baseline, summed over
    jumps: Jumps
    walks: Walks
    periods: Int[Array, " move"]  # after warm-up, each move is made once in this many sweeps

    def with_every_move(self) -> "MonitoringPosterior":
        return eqx.tree_at(lambda own: own.periods, self, jnp.ones_like(self.periods))

    def evaluate(self, position: Position) -> Point:
        anchor = jax.tree.map(lambda stacked: stacked[position.anchor], self.anchors)
        linear = monitoring_model(self.problem, anchor, position.change)
        white = whiten(linear, linear.covariance(position.levels))
        prior = self.problem.sites.log_prior(position.change)
        return Point(
            position,
            white.log_likelihood + prior + self.problem.log_level_prior(position.levels),
            self.jumps.log_density(self.problem.sites, position),
            quadratic(white.design, white.residual, position.change),
            quadratic(white.as_built, white.residual, jnp.zeros(white.as_built.shape[1])),
        )

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Chain:
        """A chain with no density yet. Its first move draws the dispersed starting point."""
        position = Position(
            jnp.zeros((), int), self.problem.sites.scale[:, 0], self.problem.level_mean
        )
        point = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.evaluate, position))
        point = point._replace(position=position, log_density=jnp.array(-jnp.inf, float))
        return Chain(point, self.anchors.log_stiffness[0], jnp.zeros(len(MOVES), bool))

    def step(self, rng_key: PRNGKeyArray, chain: Chain, clock: Clock) -> Chain:
        _, change, levels = chain.point.position
        random = draw_randomness(rng_key, len(MOVES), len(levels), len(change))
        due = clock.warming_up | (clock.sweeps % self.periods == 0)
        kinds = jnp.flatnonzero(due, size=len(MOVES))

        def make(turn: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
            own = jax.tree.map(lambda numbers: numbers[turn], random)
            point, accepted = self.move(own, kinds[turn], carry[0])
            return point, jnp.where(jnp.array(MOVES) == kinds[turn], accepted, carry[1])

        point, accepted = jax.lax.fori_loop(0, due.sum(), make, (chain.point, chain.accepted))
        # θ_u given everything else is Gaussian, and nothing else depends on its draw.
        count = len(point.as_built.linear)
        factor = jnp.linalg.cholesky((1 + 1e-9) * jnp.eye(count) - point.as_built.precision)
        z = point.as_built.linear + factor @ random.normal[0, :count]
        log_stiffness = self.problem.as_built @ z
        return Chain(
            point, jnp.where(jnp.isnan(z).any(), chain.log_stiffness, log_stiffness), accepted
        )

    def draw(self, chain: Chain) -> dict[str, Array]:
        _, change, levels = chain.point.position
        count = len(chain.log_stiffness)
        damage, masses = change[1 : 1 + count], change[1 + count :]
        return {
            "stiffness": jnp.exp(chain.log_stiffness + damage),
            "loss": 0.0 - jnp.expm1(damage),
            "weather": change[0],
            **({"added_mass": masses} if len(masses) else {}),
            **dict(zip(Levels._fields, jnp.exp(levels), strict=True)),
        }

    def move(self, random: Randomness, kind: Int[Array, ""], point: Point) -> tuple[Point, Array]:
        """One Metropolis step. The three kinds share this code, so that it compiles once.

        JUMP draws sites and levels afresh, from a random explanation.
        LOCAL draws from the linearisation here, with up to two sites moved in or out of the core.
        Some of those moves walk the sizes at random, which works where no linearisation does.
        LEVELS keeps the sites.
        """
        choices, sites, here = random.choices, self.problem.sites, point.position
        started = jnp.isfinite(point.log_density)
        # Some proposals are wide, so that a chain far out in a tail can come back.
        width = jnp.where(choices[0] < 0.8, 1.0, 3.0)
        walking = choices[7] < WALKING_SHARE

        def local(point: Point, toggled: Array) -> SiteProposal:
            core = ((point.position.change != 0) ^ toggled).at[0].set(True)
            return make_proposal(sites, point.local, point.position.change, core).widened(width)

        def jump() -> tuple[Position, Array, Array]:
            return self.jumps.draw(sites, random, ~started), here.change != 0, jnp.zeros(())

        def redraw() -> tuple[Position, Array, Array]:
            toggled, active = self._toggle(choices[3:6], here.change), here.change != 0
            forward = local(point, toggled)
            change = draw_sites(random.uniform, sites, forward)
            stride = (0.5 + 2.5 * choices[2]) / jnp.sqrt(active.sum())
            walked = here.change + stride * active * (self.walks.size_factor @ random.normal)
            there = here._replace(change=jnp.where(walking, walked, change))
            return there, toggled, -log_proposal(sites, forward, change)

        def move_levels() -> tuple[Position, Array, Array]:
            fit = self.walks.level_centre, self.walks.level_factor
            levels, ratio = propose_levels(random, here.levels, *fit)
            return here._replace(levels=levels), here.change != 0, ratio

        there, toggled, forth = jax.lax.switch(kind, [jump, redraw, move_levels])
        new = self.evaluate(there)

        def of_local() -> Hastings:
            chances = [self._log_toggle(toggled, at.change) for at in (there, here)]
            back = log_proposal(sites, local(new, toggled), here.change)
            proposal, choice = jnp.where(
                walking, 0, jnp.stack([back + forth, chances[0] - chances[1]])
            )
            return Hastings(local_proposal=proposal, toggle_choice=choice)

        terms = jax.lax.switch(
            kind,
            [
                lambda: Hastings(jump_mixture=point.log_jump - new.log_jump),
                of_local,
                lambda: Hastings(level_proposal=forth),
            ],
        )
        ratio = jnp.where(started, self.correction(terms), 0) + new.log_density - point.log_density
        return accept(choices[6], ratio, new, point)

    def correction(self, terms: Hastings) -> Float[Array, ""]:
        """What the proposal adds to the log of the acceptance ratio."""
        return jnp.asarray(sum(terms))

    def _first_toggle(self, change: Array) -> Float[Array, " site"]:
        """Chances of the first site to toggle. Changed ones lead, so that most pairs are swaps."""
        weight = jnp.where(change != 0, 1, 1 / len(change)).at[0].set(0)
        return weight / weight.sum()

    def _toggle(self, uniform: Array, change: Array) -> Bool[Array, " site"]:
        """No site half of the time. Else two, or one where the second is the first again."""
        first = choose(uniform[0], jnp.log(self._first_toggle(change)))
        second = choose(uniform[1], jnp.log(self.walks.affinity[first]))
        index = jnp.arange(len(change))
        return ((index == first) | (index == second)) & (uniform[2] < 0.5)

    def _log_toggle(self, toggled: Array, change: Array) -> Float[Array, ""]:
        ways = (
            self._first_toggle(change)[:, None] * self.walks.affinity * (toggled[:, None] & toggled)
        )
        chance = jnp.where(toggled.sum() == 2, ways.sum() - jnp.trace(ways), ways.sum())
        return jnp.log(jnp.where(toggled.any(), chance, 1))
