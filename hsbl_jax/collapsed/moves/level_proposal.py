"""Proposals for the error levels, and their walk."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from hsbl_jax.collapsed.moves.metropolis import Randomness, accept

BINS = 32
LEVEL_STEPS = 12  # of one walk. They share an eigen-solve, so together they cost about one more


class LevelProfile(NamedTuple):
    """An independent density for each log level: a logistic, reweighted in bins of equal mass.

    The data often bound a level from above only, and no normal fits such a cliff.
    """

    centre: Float[Array, " level"]
    width: Float[Array, " level"]
    log_share: Float[Array, "level bin"]

    def draw(self, uniform: Float[Array, "level 2"]) -> Float[Array, " level"]:
        cumulative = jnp.exp(self.log_share) @ np.tri(BINS).T  # quicker than cumsum
        quantile = ((cumulative[:, :-1] < uniform[:, :1]).sum(1) + uniform[:, 1]) / BINS
        return self.centre + self.width * jnp.log(quantile / (1 - quantile))

    def locate(self, levels: Array) -> tuple[Int[Array, " level"], Float[Array, ""]]:
        """The bin of each level, and the log density of them all."""
        standard = (levels - self.centre) / self.width
        bins = jnp.clip((BINS * jax.nn.sigmoid(standard)).astype(int), 0, BINS - 1)
        spread = self.width * (1 + jnp.exp(-jnp.abs(standard))) ** 2 / BINS
        shares = self.log_share[jnp.arange(len(bins)), bins]
        return bins, (shares - jnp.abs(standard)).sum() - jnp.log(spread.prod())


def propose_levels(
    random: Randomness,
    levels: Float[Array, " level"],
    centre: Float[Array, " level"],
    factor: Float[Array, "level level"],
) -> tuple[Float[Array, " level"], Float[Array, ""]]:
    """New log levels, and log q(old) / q(new). `factor` is a square root of their covariance.

    Each direction of a normal fit of the levels may take a step. Half of the moves leave that
    normal invariant; the others are a random walk, which also finds its way back from a far tail.
    """
    moving = random.level_uniform[:, 0] < 0.15 + 0.6 * random.level_uniform[0, 1] ** 2
    walking = random.choices[7] < 0.4
    old = solve_triangular(factor, levels - centre, lower=True)
    redrawn = 0.2 * old + jnp.sqrt(0.96) * random.level_noise
    walked = old + (0.7 + 2 * random.level_uniform[1, 1] ** 2) * random.level_noise
    new = jnp.where(moving, jnp.where(walking, walked, redrawn), old)
    return centre + factor @ new, jnp.where(walking, 0, new @ new - old @ old) / 2


def walk_levels(
    rows: Randomness,
    log_density: Callable[[Array], Array],
    start: tuple[Float[Array, " level"], Float[Array, ""]],
    fit: tuple[Float[Array, " level"], Float[Array, "level level"]],
    steps: Array,
    correction: Callable[[Array], Array],
) -> Float[Array, " level"]:
    """Metropolis steps from these levels and their density, with the last of the random `rows`.

    The structure stays as it is, so they need no eigen-solve.
    """

    def step(index: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        random = jax.tree.map(lambda numbers: numbers[len(numbers) - LEVEL_STEPS + index], rows)
        levels, back = propose_levels(random, old[0], *fit)
        value = log_density(levels)
        return accept(random.choices[6], value - old[1] + correction(back), (levels, value), old)[0]

    return jax.lax.fori_loop(0, steps, step, start)[0]
