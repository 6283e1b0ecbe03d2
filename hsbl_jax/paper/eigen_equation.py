"""The soft eigen-equation (2) and the data, in the form that the paper's three methods share.

Numbers in brackets are equations of Huang, Beck and Li. The coordinates are the nominal modes at
unit strain energy, so that the nominal K is I, M is diagonal, and nothing has units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from hsbl_jax.core.batching import map_factorisations

Scalar = Float[Array, ""]
Theta = Float[Array, " parameter"]
Omega2 = Float[Array, " mode"]  # each ω² over the mean of its measurements
Phi = Float[Array, "mode dof"]


class Repeats(NamedTuple):
    """What the likelihood (9) or (10) needs of the repeated tests, apart from their means."""

    size: Scalar  # the measured numbers: No Ns Nm or Ns Nm, less the missing ones
    scatter: Scalar  # their sum of squares about the means


class EigenEquation(NamedTuple):
    """One model and one survey. The methods take NumPy arrays as well as JAX's."""

    fixed: Float[Array, "dof dof"]  # K₀
    parts: Float[Array, "parameter dof dof"]  # K_j
    mass: Float[Array, "mode dof"]  # the diagonal of M, times the mode's mean measured ω²
    sensors: Float[Array, "mode channel dof"]  # a block of Γ, each row times √(its tests)
    shapes: Float[Array, "mode channel"]  # the mean of ψ̂, times the same
    sensor_gram: Float[Array, "mode dof dof"]  # the blocks of Γ'Γ
    projected_shapes: Phi  # Γ'ψ̂
    tests: Float[Array, " mode"]  # the diagonal of T'T, and also T'ω̂², since each mean is 1
    shape_repeats: Repeats
    frequency_repeats: Repeats
    least_rate: Scalar  # the floor on b₀

    def stiffness(self, theta: Theta) -> Float[Array, "dof dof"]:
        """K(θ). Eq. (1)."""
        return self.fixed + (theta @ self.parts.reshape(len(theta), -1)).reshape(self.fixed.shape)

    def h(self, phi: Phi) -> Float[Array, "parameter equation"]:
        """H', of (7a)."""
        parameters, dofs, _ = self.parts.shape
        forces = (phi @ self.parts.reshape(-1, dofs).T).reshape(-1, parameters, dofs)
        return forces.swapaxes(0, 1).reshape(parameters, -1)

    def b(self, phi: Phi, omega2: Omega2) -> Float[Array, " equation"]:
        """b, of (7a)."""
        return (omega2[:, None] * self.g(phi) - phi @ self.fixed).ravel()

    def g(self, phi: Phi) -> Phi:
        """The blocks of G, of (7b)."""
        return self.mass * phi

    def c(self, phi: Phi, theta: Theta) -> Phi:
        """c, of (7b)."""
        return phi @ self.stiffness(theta)

    def f(self, omega2: Omega2, theta: Theta) -> Float[Array, "mode dof dof"]:
        """The blocks of F, of (7c)."""
        identity = self.mass.__array_namespace__().eye(len(self.fixed))
        return self.stiffness(theta) - (omega2[:, None] * self.mass)[..., None] * identity

    def squared_error(self, phi: Phi, omega2: Omega2, theta: Theta) -> Scalar:
        """Σ ‖e_i‖², of (2)."""
        return ((self.c(phi, theta) - omega2[:, None] * self.g(phi)) ** 2).sum()

    def shape_misfit(self, phi: Phi) -> Scalar:
        """‖ψ̂ − Γφ‖²."""
        seen = (self.sensors @ phi[..., None])[..., 0]
        return self.shape_repeats.scatter + ((self.shapes - seen) ** 2).sum()

    def frequency_misfit(self, omega2: Omega2) -> Scalar:
        """‖ω̂² − Tω²‖²."""
        return self.frequency_repeats.scatter + self.tests @ (1 - omega2) ** 2


class Block(NamedTuple):
    """One of φ, ω² and θ given the other two: N(μ, Λ⁻¹/β), with Λ = E'E + Θ'Θ/ν. Eq. (B5).

    ν is β times the variance of the block's data y, so this serves (A6) too. Where each
    datum has its own ν, as for θ, the last three fields are arrays.
    """

    mean: Array  # μ
    root: Array  # W, with W'W = Λ⁻¹. For ω² it is only the diagonal
    log_determinant: Scalar  # of Λ
    squared_error: Scalar  # ‖Eμ − r‖²
    freedom: Scalar  # Nd Nm + K − M
    size: Scalar  # the data that share one ν
    spread: Array  # tr(Λ⁻¹ Θ'Θ)
    misfit: Array  # ‖y − Θμ‖²

    def draw(self, noise: Array, beta: Scalar) -> Array:
        """The draw that belongs to standard normal `noise`, which is shaped like the mean."""
        diagonal = self.root.shape == noise.shape
        step = self.root * noise if diagonal else (noise[..., None, :] @ self.root)[..., 0, :]
        return self.mean + step / jnp.sqrt(beta)


def shape_block(problem: EigenEquation, omega2: Omega2, theta: Theta, tau: Scalar) -> Block:
    """φ, one mode at a time. Eqs. (14) and (27a, b), with τ = βη."""
    stiffness, inertia = problem.stiffness(theta), omega2[:, None] * problem.mass
    # M is diagonal, so one product K² gives F'F for every mode.
    row, column = inertia[:, :, None], inertia[:, None, :]
    squared = stiffness @ stiffness - stiffness * (row + column) + row**2 * jnp.eye(len(stiffness))
    root, log_determinant = inverse_root(squared + problem.sensor_gram / tau)
    mean = solve(root, problem.projected_shapes / tau)
    size = problem.shape_repeats.size
    return Block(
        mean,
        root,
        log_determinant,
        problem.squared_error(mean, omega2, theta),
        freedom=size,
        size=size,
        spread=((root @ problem.sensors.mT) ** 2).sum(),
        misfit=problem.shape_misfit(mean),
    )


def frequency_block(problem: EigenEquation, phi: Phi, theta: Theta, upsilon: Scalar) -> Block:
    """ω², whose Λ is diagonal. Eqs. (17) and (30a, b), with υ = βρ."""
    g, c = problem.g(phi), problem.c(phi, theta)
    precision = (g**2).sum(1) + problem.tests / upsilon
    mean = ((g * c).sum(1) + problem.tests / upsilon) / precision
    size = problem.frequency_repeats.size
    return Block(
        mean,
        precision**-0.5,
        jnp.log(precision).sum(),
        problem.squared_error(phi, mean, theta),
        freedom=phi.size + size - len(mean),
        size=size,
        spread=(problem.tests / precision).sum(),
        misfit=problem.frequency_misfit(mean),
    )


def stiffness_blocks(
    problem: EigenEquation, phi: Phi, omega2: Omega2, anchor: Theta | None
) -> Callable[[Theta], Block]:
    """θ, as a function of γ = βα. Eqs. (20) and (33a, b). `anchor` is θ̂, or None for no sparsity.

    H'H is formed here once, for all the passes of the loop over γ.
    """
    h = problem.h(phi)
    origin = jnp.ones(len(h)) if anchor is None else anchor
    # Solving for the change from θ̂ keeps its digits when γ is tiny.
    errors = problem.b(phi, omega2) - origin @ h
    gram, pull, squared_error = h @ h.T, h @ errors, errors @ errors

    def block_at(gamma: Theta) -> Block:
        root, log_determinant = inverse_root(gram if anchor is None else gram + jnp.diag(1 / gamma))
        change = solve(root, pull)
        return Block(
            origin + change,
            root,
            log_determinant,
            squared_error + change @ (gram @ change - 2 * pull),
            freedom=jnp.asarray(phi.size - (len(h) if anchor is None else 0), float),
            size=jnp.ones(()),
            spread=(root**2).sum(0),
            misfit=jnp.zeros_like(change) if anchor is None else change**2,
        )

    return block_at


def solve(root: Float[Array, "*batch n n"], right: Float[Array, "*batch n"]) -> Array:
    """Λ⁻¹ `right`, from the `inverse_root` of Λ."""
    return ((root @ right[..., None]).mT @ root)[..., 0, :]


def inverse_root(precision: Float[Array, "*batch n n"]) -> tuple[Array, Scalar]:
    """L⁻¹ and the sum of log |LL'|. Both are NaN unless `precision` = LL' is positive definite."""
    size = precision.shape[-1]
    if precision.ndim > 2:
        roots, log_determinants = map_factorisations(inverse_root, precision, size**3)
        return roots, log_determinants.sum()
    factor = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
    log_determinant = 2 * jnp.log(jnp.diagonal(factor)).sum()
    return solve_triangular(factor, jnp.eye(size), lower=True), log_determinant
