"""Arrays that serve the search on the host as well as the compiled chain."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

AnyArray: TypeAlias = Any  # NumPy's or JAX's, and the result of a function is of the same kind


def namespace(array: AnyArray) -> tuple[Any, Any]:
    """NumPy and SciPy's special functions for an array on the host, and else JAX's."""
    return (np, scipy.special) if isinstance(array, np.ndarray) else (jnp, jax.scipy.special)
