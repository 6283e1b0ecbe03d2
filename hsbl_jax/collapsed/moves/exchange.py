"""One changed site hands its effect to another that moves the modes alike. The rest stay.

A swap draws every site anew, which is seldom accepted where many have changed.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hsbl_jax.collapsed.density.sites import Sites, Vector
from hsbl_jax.collapsed.moves.metropolis import Randomness, choose

ALIKE = 0.02  # sites whose effects have a cosine this near to 1 are about equally good takers


def givers_and_takers(sites: Sites, change: Vector) -> tuple[Bool[Array, " site"], ...]:
    """An exchange leaves the number of each as it is."""
    return (change != 0) & sites.switchable, (change == 0) & sites.switchable


def exchange(
    random: Randomness, sites: Sites, change: Vector, precision: Float[Array, "site site"]
) -> tuple[Vector, Float[Array, ""]]:
    """The new sites, and log q(back) / q(forth) with the Jacobian. `precision` must not depend
    on the chain's position."""
    index, effect = jnp.arange(len(change)), jnp.sqrt(jnp.diagonal(precision))

    def log_taker(giver: Array, at: Vector) -> Vector:
        cosine = precision[giver] / (effect[giver] * effect)
        weight = givers_and_takers(sites, at)[1] / (1 + ALIKE - cosine) ** 2
        return jnp.log(weight / weight.sum())

    giver = choose(random.choices[3], jnp.log(givers_and_takers(sites, change)[0]))
    forth = log_taker(giver, change)
    taker = choose(random.choices[4], forth)
    # Anywhere between the same size and the same effect, since a size has its bounds.
    factor = (effect[giver] / effect[taker]) ** random.choices[2]
    altered = jnp.where(index == taker, factor * change[giver], change * (index != giver))
    return altered, log_taker(taker, altered)[giver] - forth[taker] + jnp.log(factor)
