"""The factor |K(θ)|^Nm that the prior (3) lacks. It is our addition to the paper.

Integrating a mode's φ out of (3) leaves 1/|K(θ) − ω²M|, as (5c) says. Each DOF that has no mass,
or whose own frequency is far above ω, thus rewards a smaller K, and without bound as θ falls to 0.
This factor is that determinant at ω = 0, for each mode. It cancels the reward. That leaves θ's
prior flat, so where there is no sparsity a very wide log-normal factor makes it proper.
"""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsbl_jax.paper.blocks import Block
from hsbl_jax.paper.eigen_equation import EigenEquation, Scalar, Theta, sum_of_squares
from hsbl_jax.paper.factors import Square, half_log_determinant, upper_factor


class Law(Protocol):
    """A conditional of the paper: a Gaussian or a Student-t."""

    @property
    def block(self) -> Block: ...
    @property
    def beta(self) -> Scalar: ...
    def log_density(self, distance: Array) -> Array:
        """Up to a constant, where (x − μ)'Λ(x − μ) is `distance`."""


def log_normaliser(problem: EigenEquation, theta: Theta, stiffness: Square) -> Scalar:
    """`stiffness` is K(θ). Minus infinity unless that is positive definite."""
    factor = upper_factor(stiffness + jnp.diag(problem.support))
    value = 2 * len(problem.tests) * half_log_determinant(factor)
    if problem.priors.spread is not None:
        value -= sum_of_squares(jnp.log(theta) / problem.priors.spread) / 2
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def normaliser_slope(problem: Any, theta: np.ndarray) -> np.ndarray:
    """The gradient of the determinant's part of `log_normaliser`, for a problem of NumPy arrays."""
    inverse = np.linalg.inv(problem.stiffness(theta) + np.diag(problem.support))
    return len(problem.tests) * np.tensordot(problem.parts, inverse)


def normalised_draw(
    problem: EigenEquation,
    law: Law,
    slope: Theta,
    drawn: Theta,
    old: tuple[Theta, Scalar],
    log_uniform: Scalar,
) -> tuple[Theta, Scalar]:
    """From a draw of the paper's conditional of θ to a step on that conditional times the factor.

    The draw is shifted by the `slope` of the factor's log, and a Metropolis test puts right the
    little that is left. `old` and the result are θ with its `log_normaliser`.
    """
    normal = law.block.normal
    shift = normal.root @ (slope @ normal.root) / law.beta
    theta = drawn + shift
    new = theta, log_normaliser(problem, theta, problem.stiffness(theta))
    offsets = jnp.stack([new[0], old[0] - shift, old[0], drawn]) - normal.mean
    densities = law.log_density(((offsets @ normal.precision) * offsets).sum(1))
    log_ratio = new[1] - old[1] + densities @ jnp.array([1.0, 1.0, -1.0, -1.0])
    reject = log_uniform > log_ratio  # a draw that is NaN goes on, to be counted as a failure
    return jnp.where(reject, old[0], new[0]), jnp.where(reject, old[1], new[1])
