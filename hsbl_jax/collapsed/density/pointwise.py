"""The last survey's numbers one by one: how likely each is given all others, and what else they
might have been. The numbers are correlated, so no product of their densities is the likelihood."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from hsbl_jax.collapsed.density.likelihood import Whitened


def log_conditionals(white: Whitened) -> Float[Array, " later"]:
    """log p(y_i | every other number of both surveys)"""
    later = len(white.design)
    root = solve_triangular(white.factor[-later:, -later:], jnp.eye(later), lower=True)
    precision, pull = (root**2).sum(0), white.residual[-later:] @ root
    return (jnp.log(precision / (2 * jnp.pi)) - pull**2 / precision) / 2


def replicate(white: Whitened, normal: Float[Array, " later"]) -> Float[Array, " later"]:
    """Another survey less this one, given the baseline, from standard normal numbers."""
    later = len(white.design)
    return white.factor[-later:, -later:] @ (normal - white.residual[-later:])
