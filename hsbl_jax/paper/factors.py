"""Cholesky factors of small matrices, laid out as LAPACK wants them."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hsbl_jax.core.batching import map_factorisations

Square = Float[Array, "*batch n n"]


def upper_factor(matrix: Square) -> Square:
    """U with U'U = `matrix`, or NaN unless that is positive definite.

    LAPACK stores by columns, so it reads a symmetric matrix and writes U with no transposing.
    """
    if matrix.ndim > 2:
        return map_factorisations(upper_factor, matrix, matrix[0].size * matrix.shape[-1])
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


def solve_rows(
    rows: Float[Array, "*batch row n"], factor: Square, transposed: bool = False
) -> Array:
    """`rows` U⁻¹, which whitens a linear term, or `rows` U'⁻¹, which colours white noise."""
    if factor.ndim > 2:
        operations = factor[0].size * max(rows.shape[-2:])
        solve = partial(solve_rows, transposed=transposed)
        return map_factorisations(lambda pair: solve(*pair), (rows, factor), operations)
    return jax.lax.linalg.triangular_solve(
        factor.T, rows, left_side=False, lower=True, transpose_a=not transposed
    )


def half_log_determinant(factor: Square) -> Float[Array, ""]:
    """Summed over the batch."""
    return jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum()


def after(earlier: Array, value: Array) -> Array:
    """`value`, but only once the scalar `earlier` is known. If that is NaN then so is this.

    Under `vmap` any batch may be large, and two that run at once can hang: see core/batching.py.
    So each factorisation or solve of a sweep waits for the one before.
    """
    return jnp.where(jnp.isnan(earlier), jnp.nan, value)
