"""The chain on (which sites changed, by how much, w, the error levels), given both surveys."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hsbl_jax.posterior.collapsed.likelihood import Anchor, Problem, monitoring_model, whiten
from hsbl_jax.posterior.collapsed.metropolis import (
    Randomness,
    accept,
    choose,
    draw_randomness,
    propose_levels,
)
from hsbl_jax.posterior.collapsed.priors import Levels
from hsbl_jax.posterior.collapsed.site_proposal import (
    Quadratic,
    SiteProposal,
    draw_sites,
    log_proposal,
    make_proposal,
    quadratic,
)

JUMP, LOCAL, LEVELS = MOVES = range(3)
WALKING_SHARE = 0.4


class Explanations(NamedTuple):
    """Fits of the most probable sets of sites. They shape proposals, never the posterior."""

    log_weight: Float[Array, " explanation"]
    anchor: Int[Array, " explanation"]
    proposal: SiteProposal  # with a leading axis
    level_centre: Float[Array, "explanation level"]
    level_factor: Float[Array, "explanation level level"]
    walk_factor: Float[Array, "site site"]  # of the sizes' covariance under the best one


class Position(NamedTuple):
    anchor: Int[Array, ""]
    change: Float[Array, " site"]
    levels: Float[Array, " level"]  # logarithms


class Point(NamedTuple):
    """A position with all that its one eigen-solve gave."""

    position: Position
    log_density: Float[Array, ""]
    local: Quadratic
    as_built: Quadratic  # the mean (`linear`) and I − covariance (`precision`) of z


class Hastings(NamedTuple):
    """The terms of log q(back) / q(forth). Those of the other kinds of move are 0."""

    jump_mixture: Float[Array, ""] | float = 0.0
    level_jacobian: Float[Array, ""] | float = 0.0  # of the levels that a jump carries along
    local_proposal: Float[Array, ""] | float = 0.0
    toggle_choice: Float[Array, ""] | float = 0.0
    level_proposal: Float[Array, ""] | float = 0.0


class Chain(NamedTuple):
    point: Point
    log_stiffness: Float[Array, " substructure"]  # log θ_u
    accepted: Bool[Array, " move"]

    @property
    def log_density(self) -> Float[Array, ""]:
        return self.point.log_density


class MonitoringPosterior(eqx.Module):
    problem: Problem
    anchors: Anchor  # with a leading axis: rival fits of the baseline, summed over
    explanations: Explanations
    affinity: Float[Array, "site site"]  # rows sum to 1: which sites can stand in for each other

    def evaluate(self, position: Position) -> Point:
        anchor = jax.tree.map(lambda stacked: stacked[position.anchor], self.anchors)
        linear = monitoring_model(self.problem, anchor, position.change)
        white = whiten(linear, linear.covariance(position.levels))
        prior = self.problem.sites.log_prior(position.change)
        return Point(
            position,
            white.log_likelihood + prior + self.problem.log_level_prior(position.levels),
            quadratic(white.design, white.residual, position.change),
            quadratic(white.as_built, white.residual, jnp.zeros(white.as_built.shape[1])),
        )

    def start(self, rng_key: PRNGKeyArray) -> Chain:
        """A chain with no density yet. Its first move draws the dispersed starting point."""
        position = Position(
            jnp.zeros((), int), self.problem.sites.scale[:, 0], self.problem.level_mean
        )
        point = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.evaluate, position))
        point = point._replace(position=position, log_density=jnp.array(-jnp.inf, float))
        return Chain(point, self.anchors.log_stiffness[0], jnp.zeros(len(MOVES), bool))

    def sweep(self, rng_key: PRNGKeyArray, chain: Chain, warming_up: Bool[Array, ""]) -> Chain:
        _, change, levels = chain.point.position
        random = draw_randomness(rng_key, len(MOVES), len(levels), len(change))
        point, accepted = jax.lax.scan(
            lambda point, move: self.move(*move, point),
            chain.point,
            (random, jnp.arange(len(MOVES))),
        )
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

        JUMP draws from a random explanation, and carries the levels along.
        LOCAL draws from the linearisation here, with up to two sites moved in or out of the core.
        Some of those moves walk the sizes at random, which works where no linearisation does.
        LEVELS keeps the sites.
        """
        choices = random.choices
        sites, table, here = self.problem.sites, self.explanations, point.position
        started = jnp.isfinite(point.log_density)
        # Some proposals are wide, so that a chain far out in a tail can come back.
        width = jnp.where(started & (choices[0] < 0.8), 1.0, 3.0)
        nearby = self._log_mixture(here, width)
        source = choose(choices[1], nearby)
        target = choose(choices[2], table.log_weight * jnp.where(started, 1, 0.2))
        toggled = self._toggle(choices[3:6], here.change)

        def local(point: Point) -> SiteProposal:
            core = ((point.position.change != 0) ^ toggled).at[0].set(True)
            return make_proposal(sites, point.local, point.position.change, core).widened(width)

        def explained() -> SiteProposal:
            return jax.tree.map(lambda stacked: stacked[target], table.proposal).widened(width)

        def redraw() -> tuple[Array, Array]:
            forward = jax.lax.cond(kind == JUMP, explained, lambda: local(point))
            change = draw_sites(random.uniform, sites, forward)
            return change, log_proposal(sites, forward, change)

        change, forward = jax.lax.cond(kind == LEVELS, lambda: (here.change, 0.0), redraw)
        walking, active = (kind == LOCAL) & (choices[7] < WALKING_SHARE), here.change != 0
        stride = (0.5 + 2.5 * choices[2]) / jnp.sqrt(active.sum())
        walked = here.change + stride * active * (table.walk_factor @ random.normal)
        change = jnp.where(walking, walked, change)
        centre, factor = table.level_centre[source], table.level_factor[source]
        stretch = jnp.linalg.norm(table.level_factor[target], axis=1) / jnp.linalg.norm(
            factor, axis=1
        )
        carried = table.level_centre[target] + stretch * (here.levels - centre)
        scattered = table.level_factor[target] @ random.level_noise
        carried = jnp.where(started, carried, table.level_centre[target] + scattered)
        moved, level_ratio = propose_levels(random, here.levels, centre, factor)
        anchor = jnp.where(kind == JUMP, table.anchor[target], here.anchor)
        new = self.evaluate(
            Position(anchor, change, jnp.stack([carried, here.levels, moved])[kind])
        )

        def of_jump() -> Hastings:
            mixture = jax.nn.logsumexp(self._log_mixture(new.position, width))
            return Hastings(
                jump_mixture=jax.nn.logsumexp(nearby) - mixture,
                level_jacobian=jnp.log(stretch).sum(),
            )

        def of_local() -> Hastings:
            choice = self._log_toggle(toggled, change) - self._log_toggle(toggled, here.change)
            back = log_proposal(sites, local(new), here.change)
            proposal, choice = jnp.where(walking, 0, jnp.stack([back - forward, choice]))
            return Hastings(local_proposal=proposal, toggle_choice=choice)

        terms = jax.lax.switch(
            kind, [of_jump, of_local, lambda: Hastings(level_proposal=level_ratio)]
        )
        ratio = jnp.where(started, self.correction(terms), 0) + new.log_density - point.log_density
        return accept(choices[6], ratio, new, point)

    def correction(self, terms: Hastings) -> Float[Array, ""]:
        """What the proposal adds to the log of the acceptance ratio."""
        return jnp.asarray(sum(terms))

    def _log_mixture(self, position: Position, width: Array) -> Float[Array, " explanation"]:
        """Each explanation's share of the density with which a jump would propose these sites."""
        table = self.explanations
        density = jax.vmap(
            lambda proposal: log_proposal(
                self.problem.sites, proposal.widened(width), position.change
            )
        )(table.proposal)
        return jnp.where(table.anchor == position.anchor, table.log_weight + density, -jnp.inf)

    def _first_toggle(self, change: Array) -> Float[Array, " site"]:
        """Chances of the first site to toggle. Changed ones lead, so that most pairs are swaps."""
        weight = jnp.where(change != 0, 1, 1 / len(change)).at[0].set(0)
        return weight / weight.sum()

    def _toggle(self, uniform: Array, change: Array) -> Bool[Array, " site"]:
        """No site half of the time. Else two, or one where the second is the first again."""
        first = choose(uniform[0], jnp.log(self._first_toggle(change)))
        second = choose(uniform[1], jnp.log(self.affinity[first]))
        index = jnp.arange(len(change))
        return ((index == first) | (index == second)) & (uniform[2] < 0.5)

    def _log_toggle(self, toggled: Array, change: Array) -> Float[Array, ""]:
        ways = self._first_toggle(change)[:, None] * self.affinity * (toggled[:, None] & toggled)
        chance = jnp.where(toggled.sum() == 2, ways.sum() - jnp.trace(ways), ways.sum())
        return jnp.log(jnp.where(toggled.any(), chance, 1))
