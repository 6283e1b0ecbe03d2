"""The Metropolis step, its random numbers, and the proposal for the error levels."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

State = TypeVar("State")


class Randomness(NamedTuple):
    """All that one move draws. A call of the generator costs far more than its numbers do."""

    choices: Float[Array, " 8"]  # uniform
    level_choices: Float[Array, " level+1"]  # uniform
    level_noise: Float[Array, " level"]  # standard normal
    uniform: Float[Array, "size 2"]
    normal: Float[Array, " size"]


def draw_randomness(rng_key: PRNGKeyArray, moves: int, levels: int, size: int) -> Randomness:
    """With a leading axis over the moves of a sweep."""
    uniform_count = 9 + levels + 2 * size
    uniform = jax.random.uniform(rng_key, (moves, uniform_count + levels + size), minval=1e-16)
    normal = jnp.sqrt(2) * jax.lax.erf_inv(2 * uniform[:, uniform_count:] - 1)
    return Randomness(
        uniform[:, :8],
        uniform[:, 8 : 9 + levels],
        normal[:, :levels],
        uniform[:, 9 + levels : uniform_count].reshape(moves, size, 2),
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
    moving = random.level_choices[1:] < 0.3 + 0.7 * random.level_choices[0]
    walking = random.choices[7] < 0.4
    old = solve_triangular(factor, levels - centre, lower=True)
    redrawn = 0.2 * old + jnp.sqrt(0.96) * random.level_noise
    new = jnp.where(moving, jnp.where(walking, old + 0.9 * random.level_noise, redrawn), old)
    return centre + factor @ new, jnp.where(walking, 0, new @ new - old @ old) / 2
