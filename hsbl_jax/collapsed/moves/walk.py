"""Random steps, which work where no linearisation does.

An uneven loss shows in the covariance of the errors, so the linearisation can think a state
impossible that is not. A chain would stay there for long without these.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from hsbl_jax.collapsed.density.joint import Position
from hsbl_jax.collapsed.density.sites import Sites, Vector
from hsbl_jax.collapsed.moves.metropolis import Randomness, choose

LEVELS, SIZES, ONE_SITE, ONE_MODE = range(4)
SHARES = 0.3, 0.15, 0.5, 0.05
REMOVAL, NEW_LOSS = 0.5, 0.85  # chances that a changed site goes to 0, and that a new one is below


class Walks(NamedTuple):
    """What shapes the steps."""

    size_factor: Float[Array, "kind site site"]  # of the sizes' covariance in each kind's best fit
    precision: Float[Array, "site site"]  # of all sites, at the best fit of a sparse event
    level_centre: Float[Array, " level"]
    level_factor: Float[Array, "level level"]


def which_walk(random: Randomness) -> Array:
    return choose(random.choices[3], jnp.log(jnp.array(SHARES)))


def walk(
    random: Randomness, walks: Walks, sites: Sites, here: Position, listed: Bool[Array, " mode"]
) -> tuple[Position, Float[Array, ""]]:
    """A step of all sizes or of one site, or one of the `listed` modes set aside or taken back.
    Also log q(back) / q(forth). A walk of the levels starts from `here`."""
    choices, active, which = random.choices, here.change != 0, which_walk(random)
    stride = (0.5 + 2.5 * choices[2]) / jnp.sqrt(active.sum())
    step = stride * active * (walks.size_factor[here.kind] @ random.normal)
    altered, ratio = _one_site(random, sites, here.change)
    flipped = jnp.arange(len(listed)) == choose(choices[4], jnp.log(listed))
    there = here._replace(
        spurious=here.spurious ^ (flipped & (which == ONE_MODE)),
        change=jnp.where(which == ONE_SITE, altered, here.change + (which == SIZES) * step),
    )
    return there, jnp.where(which == ONE_SITE, ratio, 0)


def _one_site(random: Randomness, sites: Sites, change: Vector) -> tuple[Vector, Float[Array, ""]]:
    """A changed site is scaled or goes to 0. Any other gets a size near that of its prior."""
    movable, choices, noise = sites.switchable, random.choices, random.normal[0]

    def log_chosen(at: Vector) -> Vector:
        weight = movable * jnp.where(at != 0, 1, 0.5 / movable.sum())
        return jnp.log(weight / weight.sum())

    site = choose(choices[4], log_chosen(change))
    old, usual = change[site], 2 * sites.scale[site, 0]
    born = jnp.where(choices[5] < NEW_LOSS, -usual, usual) * jnp.exp(noise)
    new = jnp.where(old == 0, born, (choices[5] > REMOVAL) * old * jnp.exp(0.4 * noise))
    altered = jnp.where(jnp.arange(len(change)) == site, new, change)

    def log_step(start: Array, end: Array) -> Array:
        """Less what is the same both ways."""
        of_sign = jnp.log(jnp.where(end < 0, NEW_LOSS, 1 - NEW_LOSS))
        of_size = jnp.where(start == 0, of_sign + norm.logpdf(jnp.log(jnp.abs(end) / usual)), 0)
        return jnp.where(end == 0, np.log(REMOVAL), of_size - jnp.log(jnp.abs(end)))

    back = log_chosen(altered)[site] + log_step(new, old)
    return altered, back - log_chosen(change)[site] - log_step(old, new)
