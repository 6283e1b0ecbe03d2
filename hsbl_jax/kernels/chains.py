"""Chains that advance in compiled chunks: on every device, under `vmap`, or one to a core."""

from collections.abc import Callable
from functools import cache, partial
from threading import Event
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.core.interface import Draws, Posterior
from hsbl_jax.core.threads import side_by_side
from hsbl_jax.kernels import adapter

CHUNK = 50  # the most sweeps of one compiled call
LOG_DENSITY = "lp"  # ArviZ's name, under which it is kept among the draws
BY_CHAIN: Any = PartitionSpec("chain")
SHARED: Any = PartitionSpec()


class Shared(NamedTuple):
    posterior: Posterior
    num_warmup: Any
    extended: Any
    sweeps: Any  # to make now


class Own(NamedTuple):
    """With a leading axis over a group's chains."""

    i: Any
    chain: Any
    key: Any  # its raw numbers, which can leave the device


def _wrapped(key: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(key, impl="threefry2x32")


@quick_jit
def _begin(posterior: Posterior, keys: jax.Array) -> Own:
    state = adapter.start(_wrapped(keys), posterior, 0)
    return Own(state.i, state.chain, jax.random.key_data(state.rng_key))


def _sweeps(shared: Shared, own: Own) -> tuple[Own, Draws]:
    """Of one chain or of a batch. The draws come first in each array."""
    posterior = shared.posterior
    first = (jax.vmap(posterior.draw) if own.i.ndim else posterior.draw)(own.chain)
    first |= {LOG_DENSITY: own.chain.log_density}

    def sweep(index: jax.Array, carry: tuple[Own, Draws]) -> tuple[Own, Draws]:
        (i, chain, key), draws = carry
        state = adapter.GibbsState(i, first, chain, _wrapped(key), shared.num_warmup, posterior)
        state = adapter.step(state, shared.extended)
        draws = jax.tree.map(
            lambda all_, new: all_.at[index].set(new),
            draws,
            state.z | {LOG_DENSITY: state.chain.log_density},
        )
        return Own(state.i, state.chain, jax.random.key_data(state.rng_key)), draws

    blank = {name: jnp.zeros((CHUNK, *x.shape), x.dtype) for name, x in first.items()}
    return jax.lax.fori_loop(0, shared.sweeps, sweep, (own, blank))


def chunk(vectorized: bool, shared: Shared, own: Own) -> tuple[Own, Draws]:
    if not vectorized:
        return jax.lax.map(partial(_sweeps, shared), own)
    own, draws = _sweeps(shared, own)
    return own, {name: values.swapaxes(0, 1) for name, values in draws.items()}


@cache
def compiled_chunk(vectorized: bool, mesh: Mesh | None) -> Callable[..., tuple[Own, Draws]]:
    function: Any = partial(chunk, vectorized)
    if mesh is not None:  # chains never talk to each other, so each device just runs its share
        function = jax.shard_map(
            function, mesh=mesh, in_specs=(SHARED, BY_CHAIN), out_specs=BY_CHAIN, check_vma=False
        )
    return quick_jit(function)


def _mesh(chains: int) -> Mesh | None:
    """The same number of devices from every process, and no more than the chains can use."""
    local = [jax.local_devices(process) for process in range(jax.process_count())]
    each = min(*map(len, local), -(-chains // len(local)))
    devices = [device for own in local for device in own[:each]]
    return Mesh(np.array(devices), ("chain",)) if len(devices) > 1 else None


def _spread(tree: Any, sharding: NamedSharding) -> Any:
    """Every process has worked out the same state, and keeps its own part of it."""
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__),
        tree,
    )


def _fetch(tree: Any) -> Any:
    if jax.process_count() > 1:
        tree = multihost_utils.process_allgather(tree, tiled=True)
    return jax.tree.map(np.asarray, tree)


class Chains:
    """Chains in groups that run side by side. A chain's draws do not depend on its group."""

    def __init__(
        self,
        posterior: Posterior,
        seed: int | tuple[int, int],
        count: int,
        num_warmup: int,
        vectorized: bool | None,
    ):
        """By default `vmap` is used on any device but a CPU, where threads are quicker."""
        vectorized = jax.default_backend() != "cpu" if vectorized is None else vectorized
        mesh, self._count, self._num_warmup = _mesh(count), count, num_warmup
        self._chunk = compiled_chunk(vectorized, mesh)
        # Spare chains fill up the devices, and their draws are dropped.
        total = count if mesh is None else -(-count // mesh.size) * mesh.size
        keys = np.random.SeedSequence(seed).generate_state(2 * total).reshape(total, 2)
        posterior = jax.device_put(posterior)
        self._share: Callable[[Any], Any] = lambda tree: tree
        if mesh is None:
            groups = np.split(keys, 1 if vectorized else count)
            self._groups = [_begin(posterior, group) for group in groups]
        else:
            self._share = partial(_spread, sharding=NamedSharding(mesh, SHARED))
            self._groups = [_spread(_begin(posterior, keys), NamedSharding(mesh, BY_CHAIN))]
        self._posterior = self._share(posterior)

    def advance(self, sweeps: int, extended: bool, progress: Callable[[float], Any]) -> Draws:
        """The next draws. `progress` is told of the sweeps of an average chain."""
        counts = np.diff([*range(0, max(sweeps, 1), CHUNK), sweeps])
        stop = Event()

        def run(group: Own) -> tuple[Own, list[Draws]]:
            chunks = []
            for count in counts:
                if stop.is_set():
                    break
                clock = self._share((np.int64(self._num_warmup), np.bool_(extended), count))
                group, draws = self._chunk(Shared(self._posterior, *clock), group)
                chunks.append({name: x[:, :count] for name, x in _fetch(draws).items()})
                progress(count / len(self._groups))
            return group, chunks

        self._groups, found = zip(*side_by_side(run, self._groups, stop), strict=True)  # type: ignore[assignment]
        return {
            name: np.vstack([np.hstack([c[name] for c in own]) for own in found])[: self._count]
            for name in found[0][0]
        }

    def failed(self) -> bool:
        failures = [_fetch(group.chain.failures) for group in self._groups]
        return bool(np.concatenate(failures)[: self._count].any())
