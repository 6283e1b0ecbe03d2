"""The Metropolis step and its random numbers."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

State = TypeVar("State")


class Randomness(NamedTuple):
    """All that one move draws. A call of the generator costs far more than its numbers do."""

    choices: Float[Array, " 8"]  # uniform
    level_uniform: Float[Array, "level 2"]
    level_noise: Float[Array, " level"]  # standard normal
    uniform: Float[Array, "size 2"]
    normal: Float[Array, " size"]


def draw_randomness(rng_key: PRNGKeyArray, moves: int, levels: int, size: int) -> Randomness:
    """With a leading axis over the moves of a sweep."""
    uniform_count = 8 + 2 * levels + 2 * size
    uniform = jax.random.uniform(rng_key, (moves, uniform_count + levels + size), minval=1e-16)
    normal = jnp.sqrt(2) * jax.lax.erf_inv(2 * uniform[:, uniform_count:] - 1)
    return Randomness(
        uniform[:, :8],
        uniform[:, 8 : 8 + 2 * levels].reshape(moves, levels, 2),
        normal[:, :levels],
        uniform[:, 8 + 2 * levels : uniform_count].reshape(moves, size, 2),
        normal[:, levels:],
    )


def choose(uniform: Float[Array, ""], log_weight: Float[Array, " option"]) -> Int[Array, ""]:
    weight = jnp.exp(log_weight - log_weight.max())
    cumulative = (jnp.tri(len(weight)) * weight).sum(1)  # quicker than cumsum at these sizes
    return (cumulative < uniform * cumulative[-1]).sum()


def accept(
    uniform: Float[Array, ""], log_ratio: Float[Array, ""], proposed: State, current: State
) -> tuple[State, Bool[Array, ""]]:
    """A ratio of NaN rejects."""
    accepted = jnp.log(uniform) < log_ratio
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current), accepted
