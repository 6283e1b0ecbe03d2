"""The chain on the kind of event, its sites and the error levels, given both surveys."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hsbl_jax.collapsed.density.events import SPARSE
from hsbl_jax.collapsed.density.joint import Density, Position, flags_of, true_size
from hsbl_jax.collapsed.density.levels import Levels
from hsbl_jax.collapsed.density.likelihood import LinearModel
from hsbl_jax.collapsed.density.modes import cholesky
from hsbl_jax.collapsed.moves import schedule
from hsbl_jax.collapsed.moves.exchange import exchange, givers_and_takers
from hsbl_jax.collapsed.moves.jump import Jumps
from hsbl_jax.collapsed.moves.level_proposal import LEVEL_STEPS, walk_levels
from hsbl_jax.collapsed.moves.metropolis import Randomness, accept, choose, draw_randomness
from hsbl_jax.collapsed.moves.schedule import EXCHANGE, JUMP, MOVES, SWAP, WALK
from hsbl_jax.collapsed.moves.site_proposal import (
    Quadratic,
    SiteProposal,
    draw_sites,
    log_proposal,
    quadratic,
)
from hsbl_jax.collapsed.moves.swap import Swap, log_leaving, swap
from hsbl_jax.collapsed.moves.walk import LEVELS, Walks, walk, which_walk
from hsbl_jax.core.interface import Clock, Start

# In the warm-up a jump is taken for this gain in log likelihood, despite a log ratio this low.
HOPELESS, STUCK = 15.0, 3.0
UNKNOWN = np.inf


class Point(NamedTuple):
    """A position with all that its one eigen-solve gave."""

    position: Position
    log_density: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    log_jump: Float[Array, ""]  # the density with which a jump proposes it, or UNKNOWN
    local: Quadratic
    as_built: Quadratic  # the mean (`linear`) and I − covariance (`precision`) of z


class Hastings(NamedTuple):
    """The terms of log q(back) / q(forth). Those of the other kinds of move are 0."""

    jump_mixture: Float[Array, ""] | float = 0.0
    local_proposal: Float[Array, ""] | float = 0.0
    swap_choice: Float[Array, ""] | float = 0.0
    site_step: Float[Array, ""] | float = 0.0
    level_proposal: Float[Array, ""] | float = 0.0
    exchange_choice: Float[Array, ""] | float = 0.0


class Chain(NamedTuple):
    point: Point
    log_stiffness: Float[Array, " part"]  # log θ_u
    size_error: Float[Array, " part"]  # standard normal
    accepted: Bool[Array, " move"]  # the last time that each was made
    jump_rate: Float[Array, ""]  # the share of jumps accepted in the warm-up
    given: Bool[Array, ""]  # the user chose the start

    @property
    def log_density(self) -> Float[Array, ""]:
        return self.point.log_density

    @property
    def failures(self) -> Int[Array, ""]:
        """A move that is not finite is rejected, which leaves the chain exact."""
        return jnp.zeros(self.jump_rate.shape, int)


class MonitoringPosterior(eqx.Module):
    density: Density
    jumps: Jumps
    walks: Walks
    # With few numbers, further sites open a curved ridge of equal fits. Jumps do not follow it,
    # and their acceptance need not show that.
    determined: Bool[Array, ""]

    @property
    def operations(self) -> int:
        sites = self.density.events.spike.shape[-1]
        return max(2 * self.density.problem.survey.used.size, sites) ** 3 // 2

    def evaluate(self, linear: LinearModel, position: Position) -> Point:
        white = self.density.likelihood(linear, position)
        return Point(
            position,
            white.log_likelihood + self.density.log_prior(position),
            white.log_likelihood,
            jnp.array(UNKNOWN, float),
            quadratic(white.design, white.residual, position.change),
            quadratic(white.as_built, white.residual, jnp.zeros(white.as_built.shape[1])),
        )

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Chain:
        """A chain with no density yet. Its first move draws a dispersed start, or takes this."""
        jumps, log_stiffness = self.jumps, self.density.anchors.log_stiffness[self.jumps.anchor[0]]
        sites = self.density.events.kind(SPARSE)
        damage = jnp.zeros(0)
        if "stiffness" in start:
            damage = jnp.log(start["stiffness"]) - log_stiffness[: len(start["stiffness"])]
        if "loss" in start:
            damage = jnp.log1p(-start["loss"])
        change = jnp.pad(jnp.append(1e-9, damage), (0, len(sites.spike) - 1 - len(damage)))
        change = jnp.clip(
            sites.change_of(jnp.minimum(change, 0.9)), sites.low.min(1), sites.high.max(1)
        )
        levels, size = self.walks.level_centre, self.density.problem.as_built.shape[1]
        position = Position(
            jumps.anchor[0], jnp.zeros((), int), jumps.spurious[0], change * sites.possible, levels
        )
        blank = (Quadratic(jnp.zeros((n, n)), jnp.zeros(n)) for n in (len(change), size))
        point = Point(position, jnp.array(-jnp.inf, float), *jnp.zeros(2), *blank)
        flags = jnp.zeros(len(MOVES), bool), jnp.zeros(()), jnp.array(bool(start))
        return Chain(point, log_stiffness, 0 * log_stiffness, *flags)

    def step(self, rng_key: PRNGKeyArray, chain: Chain, clock: Clock) -> Chain:
        here = chain.point.position
        random = draw_randomness(
            rng_key, len(MOVES) + LEVEL_STEPS, len(here.levels), len(here.change)
        )
        due = self.due(chain, clock)

        def make(turn: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
            kind = schedule.move_at(turn, due)
            point, accepted = self.move(random, kind, carry[0], chain.given, clock.warming_up)
            return point, jnp.where(jnp.array(MOVES) == kind, accepted, carry[1])

        point, accepted = jax.lax.fori_loop(0, due.sum(), make, (chain.point, chain.accepted))
        # Given the rest, θ_u and the errors of size are Gaussian, and nothing depends on them.
        # They take the normals that a jump and a swap leave unused.
        count = len(point.as_built.linear)
        factor = cholesky((1 + 1e-9) * jnp.eye(count) - point.as_built.precision)
        z = point.as_built.linear + factor @ random.normal[JUMP, :count]
        log_stiffness = self.density.problem.as_built @ z
        pace = clock.warming_up * jnp.maximum(1 / (clock.sweeps + 1), 0.03)
        return Chain(
            point,
            jnp.where(jnp.isnan(z).any(), chain.log_stiffness, log_stiffness),
            random.normal[SWAP, : len(log_stiffness)],
            accepted,
            chain.jump_rate + pace * (accepted[JUMP] - chain.jump_rate),
            jnp.zeros_like(chain.given),
        )

    def due(self, chain: Chain, clock: Clock) -> Bool[Array, " move"]:
        here = chain.point.position
        givers, takers = givers_and_takers(self.density.events.kind(SPARSE), here.change)
        exchangeable = (here.kind == SPARSE) & givers.any() & takers.any()
        possible = (jnp.array(MOVES) != EXCHANGE) | (exchangeable & jnp.isfinite(chain.log_density))
        sparse = self.jumps.kind[0] == SPARSE
        return possible & schedule.due(clock, chain.jump_rate, self.determined, sparse)

    def draw(self, chain: Chain) -> dict[str, Array]:
        position = chain.point.position
        change = self.density.physical(position)[0]
        damage = true_size(change.damage, self.density.problem.model_error * chain.size_error)
        return {
            "stiffness": jnp.exp(chain.log_stiffness + damage),
            "loss": 0.0 - jnp.expm1(damage),
            "weather": change.weather,
            **({"added_mass": change.masses} if len(change.masses) else {}),
            **flags_of(change, position.kind != SPARSE),
            "mode_shift": change.shifts,
            "fixed_loss": 0.0 - jnp.expm1(change.damage[-1]),
            "spurious": position.spurious * 1.0,
            "apparent_loss": 0.0 - jnp.expm1(change.damage),
            "baseline_fit": position.anchor.astype(float),
            "kind": position.kind.astype(float),
            "sites": position.change,
            **dict(zip(Levels._fields, jnp.exp(position.levels), strict=True)),
        }

    def move(
        self,
        rows: Randomness,
        kind: Int[Array, ""],
        point: Point,
        given: Bool[Array, ""],
        warming_up: Bool[Array, ""],
    ) -> tuple[Point, Array]:
        """One Metropolis step. The four kinds share this code, so that it compiles once.

        JUMP draws a whole position afresh, from a random explanation.
        SWAP draws the sites from the linearisation here, with one swapped for another.
        WALK takes a random step, which works where no linearisation does.
        EXCHANGE hands the change of one site to another.
        """
        random = jax.tree.map(lambda numbers: numbers[kind], rows)
        choices, here = random.choices, point.position
        sites, started = self.density.events.kind(here.kind), jnp.isfinite(point.log_density)
        # Some proposals are wide, so that a chain far out in a tail can come back.
        width = jnp.where(choices[0] < 0.85, 1.0, 3.0)

        def jump() -> tuple[Position, Swap]:
            there, proposal = self.jumps.begin(random, here, ~started)
            return there, Swap(here.kind, here.kind, jnp.zeros(()), proposal)

        def swapped() -> tuple[Position, Swap]:
            leaving = choose(choices[3], log_leaving(sites, here.change))
            forth = swap(sites, point.local, here.change, leaving, jnp.array(-1), choices[4])
            return here, forth._replace(proposal=forth.proposal.widened(width))

        blank = SiteProposal(here.change, point.local.precision, *[here.change] * 3)

        def walked() -> tuple[Position, Swap]:
            listed = self.density.problem.survey.used[:, 0]
            there, ratio = walk(random, self.walks, sites, here, listed)
            return there, Swap(here.kind, here.kind, ratio, blank)

        def exchanged() -> tuple[Position, Swap]:
            change, ratio = exchange(random, sites, here.change, self.walks.precision)
            return here._replace(change=change), Swap(here.kind, here.kind, ratio, blank)

        there, forth = jax.lax.switch(kind, [jump, swapped, walked, exchanged])
        change = jax.lax.cond(
            kind >= WALK,
            lambda: there.change,
            lambda: draw_sites(
                random.uniform, self.density.events.kind(there.kind), forth.proposal
            ),
        )
        there = jax.tree.map(
            lambda *x: jnp.where(given & ~started, *x), here, there._replace(change=change)
        )
        linear = self.density.linear(there)
        of_levels = started & (kind == WALK) & (which_walk(random) == LEVELS)
        levels = self.walk_levels(rows, linear, there, point, LEVEL_STEPS * of_levels)
        new = self.evaluate(linear, there._replace(levels=levels))
        point, new = self.with_jump_densities(point, new, kind == JUMP)

        def of_swap() -> Hastings:
            back = swap(sites, new.local, change, forth.entering, forth.leaving, choices[4])
            both = jax.tree.map(
                lambda *x: jnp.stack(x),
                (back.proposal.widened(width), here.change),
                (forth.proposal, change),
            )
            densities = jax.vmap(log_proposal, (None, 0, 0))(sites, *both)
            chance = back.log_chance - forth.log_chance
            return Hastings(local_proposal=densities[0] - densities[1], swap_choice=chance)

        terms = jax.lax.switch(
            kind,
            [
                lambda: Hastings(jump_mixture=point.log_jump - new.log_jump),
                of_swap,
                lambda: Hastings(site_step=forth.log_chance),
                lambda: Hastings(exchange_choice=forth.log_chance),
            ],
        )
        ratio = jnp.where(started, self.correction(terms), 0) + new.log_density - point.log_density
        ratio = jnp.where(of_levels & (ratio > -jnp.inf), 0, ratio)  # each step had its own test
        # A poor state far from every fit looks precious to a jump, which would never leave it.
        better = (there.kind == here.kind) & (new.log_density > point.log_density)
        better |= new.log_likelihood > point.log_likelihood + HOPELESS
        rescued = warming_up & (kind == JUMP) & better & (ratio < -STUCK) & (ratio > -jnp.inf)
        point, accepted = accept(choices[6], jnp.where(rescued, 0, ratio), new, point)
        return point, accepted & ~rescued

    def with_jump_densities(self, old: Point, new: Point, needed: Array) -> tuple[Point, Point]:
        """They are costly with many explanations, and only a jump needs them."""
        both = jax.tree.map(lambda *x: jnp.stack(x), old.position, new.position)

        def fill(index: Array, known: Array) -> Array:
            position = jax.tree.map(lambda x: x[index], both)
            sites = self.density.events.kind(position.kind)
            return known.at[index].set(self.jumps.log_density(sites, position))

        first = jnp.where(needed, old.log_jump != UNKNOWN, 2)
        known = jax.lax.fori_loop(first, 2, fill, jnp.stack([old.log_jump, new.log_jump]))
        return old._replace(log_jump=known[0]), new._replace(log_jump=known[1])

    def walk_levels(
        self, rows: Randomness, linear: LinearModel, there: Position, point: Point, steps: Array
    ) -> Float[Array, " level"]:
        """Metropolis steps of the levels alone. If there are any, `point` lies `there`."""
        prior = self.density.problem.levels
        bare = linear._replace(design=linear.design[:, :0], as_built=linear.as_built[:, :0])

        def log_density(levels: Array) -> Array:
            white = self.density.likelihood(bare, there._replace(levels=levels))
            return white.log_likelihood + prior.log_density(levels)

        def correction(back: Array) -> Array:
            return self.correction(Hastings(level_proposal=back))

        start = there.levels, point.log_likelihood + prior.log_density(there.levels)
        fit = self.walks.level_centre, self.walks.level_factor
        return walk_levels(rows, log_density, start, fit, steps, correction)

    def correction(self, terms: Hastings) -> Float[Array, ""]:
        """What the proposal adds to the log of the acceptance ratio."""
        return jnp.asarray(sum(terms))
