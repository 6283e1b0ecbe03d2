"""A Metropolis move of θ and ω² with φ integrated out. It is our addition to the paper.

Given φ, θ can move only as far as the equation error allows, which is far less than its
posterior spread. This move leaves (12) invariant at the current β, η, ρ and α, provided that φ
is drawn afresh after it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hsbl_jax.core.batching import map_factorisations
from hsbl_jax.paper.eigen_equation import (
    Block,
    EigenEquation,
    Omega2,
    Scalar,
    Theta,
    inverse_root,
    shape_block,
    solve,
)
from hsbl_jax.paper.fit import Linearised
from hsbl_jax.paper.noise import Noise

REACH = 0.3  # the proposal's spread along directions that no datum sees


class Ratios(NamedTuple):
    """β times the variances η, ρ and α."""

    tau: Scalar
    upsilon: Scalar
    gamma: Theta


def marginal_move(
    noise: Noise,
    problem: EigenEquation,
    linearised: Linearised,
    omega2: Omega2,
    theta: Theta,
    anchor: Theta | None,
    beta: Scalar,
    ratios: Ratios,
    step_size: Scalar,
) -> tuple[Omega2, Theta, Block, Scalar]:
    """The new ω² and θ, the conditional of φ there, and the probability of acceptance.

    The proposal is a Crank-Nicolson step on the linearised posterior. It is an independent draw
    at a `step_size` of 1, and a short walk near 0.
    """
    count = len(theta)
    data = jnp.concatenate([theta if anchor is None else anchor, jnp.ones_like(omega2)])
    sparsity = jnp.zeros_like(theta) if anchor is None else 1 / ratios.gamma
    weights = beta * jnp.concatenate([sparsity, problem.tests / ratios.upsilon])

    precision, gradient = linearised.normal_equations(ratios.tau)
    precision = beta * precision + jnp.diag(weights + REACH**-2)
    gradient = beta * gradient + linearised.tilt + weights * (data - linearised.centre)
    root, _ = inverse_root(precision)
    mean = linearised.centre + solve(root, gradient)

    def weigh(x: Array) -> tuple[Block, Scalar]:
        """The log of the target over the Gaussian that the proposal leaves invariant."""
        block = shape_block(problem, x[count:], x[:count], ratios.tau)
        squares = beta * (block.squared_error + block.misfit / ratios.tau)
        squares += weights @ (x - data) ** 2 - (x - mean) @ precision @ (x - mean)
        return block, -(squares + block.log_determinant) / 2

    old = jnp.concatenate([theta, omega2])
    new = mean + jnp.sqrt(1 - step_size**2) * (old - mean) + step_size * noise.move @ root
    points = jnp.stack([old, new])
    operations = len(omega2) * problem.sensor_gram.shape[-1] ** 3
    blocks, (old_weight, new_weight) = map_factorisations(weigh, points, operations)
    acceptance = jnp.nan_to_num(jnp.exp(jnp.minimum(new_weight - old_weight, 0)))
    accept = noise.log_accept < new_weight - old_weight
    x, block = jax.tree.map(lambda pair: jnp.where(accept, pair[1], pair[0]), (points, blocks))
    return x[count:], x[:count], block, acceptance
