"""φ, ω² and θ, each given the other two: the algebra that Algorithms 1 and 2 share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hsbl_jax.paper.eigen_equation import EigenEquation, Omega2, Phi, Scalar, Theta, sum_of_squares
from hsbl_jax.paper.factors import Square, after, half_log_determinant, solve_rows, upper_factor


class Shapes(NamedTuple):
    """The Λ of φ, factored for each mode."""

    factor: Float[Array, "mode dof dof"]  # U, with U'U = Λ
    whitened: Phi  # Uμ
    squares: Scalar

    def at(self, step: Phi) -> Phi:
        return solve_rows((self.whitened + step)[:, None], self.factor, transposed=True)[:, 0]

    @property
    def half_log_determinant(self) -> Scalar:
        return half_log_determinant(self.factor)


class Frequencies(NamedTuple):
    """The Λ of ω² is diagonal."""

    mean: Omega2
    precision: Omega2
    squares: Scalar

    def at(self, step: Omega2) -> Omega2:
        return self.mean + step / jnp.sqrt(self.precision)


class Stiffnesses(NamedTuple):
    mean: Theta
    precision: Float[Array, "parameter parameter"]  # Λ
    root: Float[Array, "parameter parameter"]  # times its transpose, Λ⁻¹
    squares: Scalar

    def at(self, step: Theta) -> Theta:
        return self.mean + self.root @ step


class Block(NamedTuple):
    """N(μ, Λ⁻¹/β), with Λ = E'E + Θ'Θ/ν. Eq. (B5).

    ν is β times the variance of the block's data y, so this serves (A6) too. Where each
    datum has its own ν, as for θ, the last two fields are arrays.
    """

    # `at(step)` is μ plus a root of Λ⁻¹ times the step. `squares` is ‖Eμ − r‖² + ‖y − Θμ‖²/ν.
    normal: Any
    freedom: Scalar  # Nd Nm + K − M
    size: Scalar  # the data that share one ν
    spread: Array  # tr(Λ⁻¹ Θ'Θ)
    misfit: Array  # ‖y − Θμ‖²


def factor_shapes(problem: EigenEquation, omega2: Omega2, stiffness: Square, tau: Scalar) -> Shapes:
    """Eqs. (14) and (27a, b), with τ = βη."""
    dofs = len(problem.fixed)
    # With Γ'ψ̂ as a border of Λ, the one factorisation also whitens it and gives the squares.
    stiffness = jnp.pad(stiffness, (0, 1))
    inertia = jnp.pad(omega2[:, None] * problem.mass, ((0, 0), (0, 1)))
    # M is diagonal, so one product K² gives F'F for every mode.
    row, column = inertia[:, :, None], inertia[:, None, :]
    squared = stiffness @ stiffness - stiffness * (row + column) + row**2 * jnp.eye(dofs + 1)
    factor = upper_factor(squared + problem.bordered_gram / tau)
    squares = (factor[:, -1, -1] ** 2).sum()
    return Shapes(factor[:, :-1, :-1], factor[:, :-1, -1], squares)


def shape_block(problem: EigenEquation, shapes: Shapes) -> Block:
    """With what (15) and (28) need to learn η or τ."""
    seen = solve_rows(problem.sensors, shapes.factor)  # Γ U⁻¹
    misfit = sum_of_squares(problem.shapes - (seen @ shapes.whitened[..., None])[..., 0])
    size, scatter = problem.shape_repeats
    spread = sum_of_squares(seen)
    shapes = shapes._replace(whitened=after(spread, shapes.whitened))
    return Block(shapes, size, size, spread, scatter + misfit)


def frequency_block(problem: EigenEquation, phi: Phi, theta: Theta, upsilon: Scalar) -> Block:
    """Eqs. (17) and (30a, b), with υ = βρ."""
    g, c = problem.g(phi), problem.c(phi, theta)
    precision = (g**2).sum(1) + problem.tests / upsilon
    mean = ((g * c).sum(1) + problem.tests / upsilon) / precision
    misfit, size = problem.frequency_misfit(mean), problem.frequency_repeats.size
    normal = Frequencies(mean, precision, sum_of_squares(c - mean[:, None] * g) + misfit / upsilon)
    freedom = phi.size + size - len(mean)
    return Block(normal, freedom, size, (problem.tests / precision).sum(), misfit)


def stiffness_blocks(
    problem: EigenEquation, phi: Phi, omega2: Omega2, near: Theta, anchor: Theta | None
) -> Callable[[Theta], Block]:
    """θ, as a function of γ = βα. Eqs. (20) and (33a, b). `anchor` is θ̂, or None for no sparsity.

    The result does not depend on `near`, but solving for the step from it keeps the digits.
    """
    h, errors = problem.h(phi), problem.errors(phi, omega2, near).ravel()
    gram, pull, identity = h.T @ h, -errors @ h, jnp.eye(len(near))  # once, for all the passes
    freedom = jnp.asarray(phi.size - (len(near) if anchor is None else 0), float)
    gap = jnp.zeros_like(near) if anchor is None else anchor - near

    def block_at(gamma: Theta) -> Block:
        weights = jnp.zeros_like(near) if anchor is None else 1 / gamma
        precision = gram + identity * weights
        root = solve_rows(identity, upper_factor(precision))
        whitened = (pull + weights * gap) @ root
        step = root @ whitened
        squares = errors @ errors + (weights * gap**2 - whitened**2).sum()
        misfit = (step - gap) ** 2 + problem.priors.least_change
        normal = Stiffnesses(near + step, precision, root, squares)
        return Block(normal, freedom, jnp.ones(()), (root**2).sum(1), misfit)

    return block_at


def iterate(
    block_at: Callable[[Array], Block],
    learn: Callable[[Block], Array],
    value: Array,
    passes: int,
    first: Block | None = None,
) -> tuple[Block, Array]:
    """Cycle between a block and its hyperparameter. `first` is `block_at(value)`, if known.

    Returns the last block, and the value learned from it.
    """

    def cycle(_: int, state: tuple[Any, Array]) -> tuple[Block, Array]:
        block = block_at(state[1])
        return block, learn(block)

    if first is None and passes > 1:
        # A blank first block lets the loop make every pass, so the algebra is compiled once.
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(block_at, value))
        return jax.lax.fori_loop(0, passes, cycle, (blank, value))
    state = cycle(0, (None, value)) if first is None else (first, learn(first))
    return state if passes == 1 else jax.lax.fori_loop(1, passes, cycle, state)
