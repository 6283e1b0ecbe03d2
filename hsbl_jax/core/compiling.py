"""`jax.jit` for functions that Python calls directly, set to compile quickly."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

# A sweep is hundreds of small kernels around LAPACK calls. Polishing each one takes far longer
# than it saves.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}


@cache
def _options() -> dict[str, Any]:
    """Those options that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
        except jax.errors.JaxRuntimeError:
            continue
    return known


def quick_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """The result may not be called under another JAX transformation."""
    compiled = cache(lambda: jax.jit(function, compiler_options=_options()))
    return wraps(function)(lambda *arguments: compiled()(*arguments))
