"""The stiffness of one state of the structure, and its modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from hsbl_jax.structure.reduction import ReducedModel

TINY = 1e-12
Matrix = Float[Array, "n n"]


class State(NamedTuple):
    """K = K₀ + Σ θ_j K_j + T G T, with T = K₀ + Σ √θ_j K_j.

    T lets the model error G weaken with the substructure that it sits in.
    """

    root: Float[Array, " part"]  # √θ
    strength: Matrix  # T
    weakened: Matrix  # T G
    stiffness: Matrix
    added_mass: Float[Array, "low low"]


class Modes(NamedTuple):
    """The low modes, highest first."""

    flexibility: Float[Array, " low"]
    vectors: Float[Array, "low n"]  # unit strain energy
    static: Float[Array, "channel n"]  # the sensors' rows of K⁻¹


def assemble(
    model: ReducedModel,
    root: Float[Array, " part"],
    sums: Float[Array, "2 n n"],
    error: Matrix,
    masses: Float[Array, " mass"],
) -> State:
    """`sums` are those of the parts, weighted by θ and by √θ."""
    plain, strength = model.fixed + sums
    weakened = strength @ error
    added = jnp.tensordot(masses, model.added_masses, 1)
    return State(root, strength, weakened, plain + weakened @ strength, added)


def solve_modes(model: ReducedModel, state: State) -> Modes:
    """M v = μ K v."""
    size, low, channels = len(model.fixed), len(model.flexibility), len(model.sensors)
    stiffness = state.stiffness + jnp.pad(model.shift * state.added_mass, (size - low, 0))
    factor = cholesky(stiffness)
    loads = jnp.hstack([model.sensors.T, jnp.eye(size, low, low - size)])
    at_sensors, at_low = jnp.split(solve_triangular(factor, loads, lower=True), [channels], 1)
    corner = at_low[-low:]
    flexibility, rotation = _eigh(
        corner @ (jnp.diag(model.flexibility) + state.added_mass) @ corner.T
    )
    halfway = jnp.hstack([at_sensors, jnp.pad(rotation, ((size - low, 0), (0, 0)))])
    solved = solve_triangular(factor, halfway, lower=True, trans="T").T
    return Modes(jnp.maximum(flexibility, TINY), solved[channels:], solved[:channels])


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """From the upper triangle. LAPACK reads by columns, so that saves it a copy."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@cholesky.defjvp
def _cholesky_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda x: jnp.linalg.cholesky(jnp.triu(x) + jnp.triu(x, 1).T), primals, tangents)


@jax.custom_jvp
def _eigh(matrix: Array) -> tuple[Array, Array]:
    return tuple(jnp.linalg.eigh(matrix.T, symmetrize_input=False))


@_eigh.defjvp
def _eigh_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """Finite at double eigenvalues, where only the plane of two vectors matters, and at the many
    zeros of massless DOFs."""
    values, vectors = _eigh(*primals)
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    gap = values - values[:, None]
    least = 1e-7 * (jnp.abs(values) + jnp.abs(values[:, None])) + TINY
    return (values, vectors), (jnp.diagonal(change), vectors @ (change * gap / (gap**2 + least**2)))


def eigenvalue_of(model: ReducedModel, flexibility: Array) -> Array:
    return jnp.maximum(1 / flexibility - model.shift, TINY)


def identity_of(model: ReducedModel, vectors: Float[Array, "mode n"]) -> Float[Array, "mode low"]:
    """Unit vectors that tell the same mode in two states: different modes are orthogonal."""
    weighted = vectors[:, -len(model.flexibility) :] * jnp.sqrt(model.flexibility)
    return weighted * jax.lax.rsqrt((weighted**2).sum(1, keepdims=True) + TINY**2)
