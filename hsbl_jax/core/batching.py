"""Batches of factorisations that are safe while other chains run beside them."""

from collections.abc import Callable
from typing import Any

import jax

# jaxlib hands a batch of over 200,000 operations to XLA's threads, and blocks one of those threads
# until it is done. Once every thread is blocked like that, the program hangs.
LARGEST_BATCH = 100_000


def map_factorisations(function: Callable[[Any], Any], stack: Any, operations: int) -> Any:
    """`jax.vmap(function)(stack)`, where `function` gives LAPACK about this many operations."""
    if len(jax.tree.leaves(stack)[0]) * operations <= LARGEST_BATCH:
        return jax.vmap(function)(stack)
    return jax.lax.platform_dependent(
        stack, cpu=lambda stack: jax.lax.map(function, stack), default=jax.vmap(function)
    )
