"""How the package compiles and runs its code, whatever the user's program has set."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, wraps
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from hsbl_jax.errors import InputError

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


def require_float64(who: str) -> None:
    if jax.numpy.result_type(float) != jax.numpy.float64:
        raise InputError(
            f"{who} float64. Call numpyro.enable_x64() first, or use calibrate and assess, which "
            "do so themselves."
        )


@contextmanager
def lenient() -> Iterator[None]:
    """The package's arrays broadcast and promote as NumPy's do."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def own_settings() -> Iterator[None]:
    """Float64, and JAX's defaults for all else that a user may have set for their own program."""
    # NumPyro's parallel chains start under pmap, whose mesh cannot be unset and does no harm.
    mapped = jax.sharding.get_abstract_mesh().manual_axes
    with (
        jax.enable_x64(),
        nullcontext() if mapped else jax.set_mesh(None),
        lenient(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.default_matmul_precision(None),
        jax.threefry_partitionable(True),
    ):
        yield


@contextmanager
def numerics() -> Iterator[None]:
    """`own_settings`, and one BLAS thread: on small matrices more only wait for each other."""
    with own_settings(), _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
