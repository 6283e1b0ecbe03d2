"""Chains that advance in compiled chunks, on every device or every core."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.core.interface import Posterior
from hsbl_jax.errors import InputError
from hsbl_jax.kernels import adapter
from hsbl_jax.kernels.adapter import GibbsState
from hsbl_jax.kernels.convergence import Draws

CHUNK = 50  # sweeps in one compiled call
BY_CHAIN: Any = PartitionSpec("chain")
SHARED: Any = PartitionSpec()
OWN = GibbsState._fields.index("num_warmup")  # the fields before this one differ between chains


def _sweeps(shared: tuple, own: tuple) -> tuple[tuple, Draws]:
    def sweep(own: tuple, _: None) -> tuple[tuple, Any]:
        state = adapter.step(GibbsState(*own, *shared))
        return state[:OWN], state.z

    return jax.lax.scan(sweep, own, length=CHUNK)


def _chunk(on_cpu: bool, shared: tuple, own: tuple) -> tuple[tuple, Draws]:
    if on_cpu:  # `vmap` is no quicker there, and its batches can hang: see core/batching.py
        return jax.lax.map(partial(_sweeps, shared), own)
    own, draws = _sweeps(shared, own)
    return own, {name: values.swapaxes(0, 1) for name, values in draws.items()}


@cache
def _compiled_chunk(on_cpu: bool, mesh: Mesh | None) -> Callable[..., tuple[tuple, Draws]]:
    chunk: Any = partial(_chunk, on_cpu)
    if mesh is not None:  # chains never talk to each other, so each device just runs its share
        chunk = jax.shard_map(
            chunk, mesh=mesh, in_specs=(SHARED, BY_CHAIN), out_specs=BY_CHAIN, check_vma=False
        )
    return quick_jit(chunk)


def _mesh(chains: int) -> Mesh | None:
    """As many devices as divide the chains, and the same number from every process."""
    processes = jax.process_count()
    if chains % processes:
        raise InputError(f"num_chains must be a multiple of the {processes} processes.")
    each = math.gcd(chains // processes, jax.local_device_count())
    devices = [d for p in range(processes) for d in jax.local_devices(p)[:each]]
    return Mesh(np.array(devices), ("chain",)) if len(devices) > 1 else None


def _spread(tree: Any, sharding: NamedSharding) -> Any:
    """Every process has worked out the same state, and keeps its own part of it."""
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__), tree
    )


def _fetch(tree: Any) -> Any:
    if jax.process_count() > 1:
        tree = multihost_utils.process_allgather(tree, tiled=True)
    return jax.device_get(tree)


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Chains:
    """A batch of chains, in groups that run side by side. On one CPU each chain is a group."""

    def __init__(self, state: GibbsState):
        count, (device,) = len(state.i), state.i.devices()
        shared, own = state[OWN:], state[:OWN]
        mesh, on_cpu = _mesh(count), device.platform == "cpu"
        self._chunk = _compiled_chunk(on_cpu, mesh)
        self._share: Callable[[Any], Any]
        if mesh is not None:
            self._share = partial(_spread, sharding=NamedSharding(mesh, SHARED))
            self._groups = [_spread(own, NamedSharding(mesh, BY_CHAIN))]
        else:
            self._share = partial(jax.device_put, device=device)
            groups, own = np.split(np.arange(count), count if on_cpu else 1), jax.device_get(own)
            self._groups = self._share([jax.tree.map(itemgetter(rows), own) for rows in groups])
        self._shared = self._share(shared)

    def switch_to(self, posterior: Posterior) -> None:
        """Go on with other moves on the same density."""
        self._shared = (*self._shared[:-1], self._share(posterior))

    def _advance(self, group: tuple) -> tuple[tuple, Draws]:
        with jax.enable_x64():  # a setting of each thread
            group, draws = self._chunk(self._shared, group)
            return group, _fetch(draws)

    def advance(self) -> Draws:
        """The next `CHUNK` draws, as (chain, draw, ...)."""
        if len(self._groups) == 1:
            results = [self._advance(self._groups[0])]
        else:
            with ThreadPoolExecutor(cores()) as threads:
                results = list(threads.map(self._advance, self._groups))
        self._groups = [group for group, _ in results]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *(new for _, new in results))

    def failed(self) -> bool:
        """The paper's methods count updates that failed. Such a chain has left the posterior."""
        chains = (GibbsState(*group, *self._shared).chain for group in self._groups)
        return any(hasattr(chain, "failures") and _fetch(chain.failures).any() for chain in chains)
