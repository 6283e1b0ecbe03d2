"""Chains run in compiled chunks, on every device, until ArviZ is content or a limit is reached."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from hsbl_jax import limits
from hsbl_jax.assessment.convergence import STUCK, Convergence, Draws
from hsbl_jax.errors import InputError
from hsbl_jax.kernels import adapter
from hsbl_jax.kernels.adapter import GibbsState
from hsbl_jax.posterior.compiling import quick_jit
from hsbl_jax.posterior.interface import Posterior

CHUNK = 50  # sweeps in one compiled call
BY_CHAIN: Any = PartitionSpec("chain")
SHARED: Any = PartitionSpec()
LAYOUT = GibbsState(BY_CHAIN, BY_CHAIN, BY_CHAIN, BY_CHAIN, SHARED, SHARED)


class Plan(NamedTuple):
    """Counts are for each chain."""

    seed: int
    num_chains: int
    num_warmup: int
    num_samples: int
    max_samples: int
    progress: bool


def make_plan(
    usual: tuple[int, int],
    seed: int,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_samples: int | None = None,
    progress: bool | None = None,
    extension: int = 8,
) -> Plan:
    """Fill what the user left out from the method's `usual` warm-up and draws.

    Sampling goes on to at most `extension` times the draws.
    """

    def whole(name: str, value: Any, least: int, default: int | None = None) -> int:
        value = default if value is None else value
        if not isinstance(value, Integral) or not least <= int(value) < 2**63:
            raise InputError(f"{name} is {value!r}. Give a whole number, at least {least}.")
        return int(value)

    samples = whole("num_samples", num_samples, 4, usual[1])
    chains = whole("num_chains", num_chains, 1)
    limits.refuse_above(limits.CHAINS, chains, "chains", "Run fewer, for longer.")
    return Plan(
        whole("seed", seed, 0),
        chains,
        whole("num_warmup", num_warmup, 0, usual[0]),
        samples,
        whole("max_samples", max_samples, samples, extension * samples),
        bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress,
    )


@contextmanager
def numerics() -> Iterator[None]:
    """Float64, and one BLAS thread: on small matrices more of them only wait for each other."""
    with jax.enable_x64(), _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _chunk(state: GibbsState) -> tuple[GibbsState, dict[str, jax.Array]]:
    def sweep(state: GibbsState, _: None) -> tuple[GibbsState, dict[str, jax.Array]]:
        state = adapter.step(state)
        return state, state.z

    state, draws = jax.lax.scan(sweep, state, length=CHUNK)
    return state, {name: values.swapaxes(0, 1) for name, values in draws.items()}


@cache
def _compiled_chunk(mesh: Mesh | None) -> Callable[[GibbsState], tuple[GibbsState, Any]]:
    if mesh is None:
        return quick_jit(_chunk)
    # Chains never talk to each other, so each device just runs its own share of them.
    return quick_jit(
        jax.shard_map(
            _chunk, mesh=mesh, in_specs=(LAYOUT,), out_specs=(LAYOUT, BY_CHAIN), check_vma=False
        )
    )


def _mesh(chains: int) -> Mesh | None:
    """As many devices as divide the chains, and the same number from every process."""
    processes = jax.process_count()
    if chains % processes:
        raise InputError(f"num_chains must be a multiple of the {processes} processes.")
    each = math.gcd(chains // processes, jax.local_device_count())
    devices = [d for p in range(processes) for d in jax.local_devices(p)[:each]]
    return Mesh(np.array(devices), ("chain",)) if len(devices) > 1 else None


def _spread(state: GibbsState, mesh: Mesh) -> GibbsState:
    """Every process has worked out the same state, and keeps its own part of it."""

    def place(spec: Any, tree: Any) -> Any:
        sharding = NamedSharding(mesh, spec)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__),
            tree,
        )

    return GibbsState(*map(place, LAYOUT, state))


def _fetch(tree: Any) -> Any:
    if jax.process_count() > 1:
        tree = multihost_utils.process_allgather(tree, tiled=True)
    return jax.device_get(tree)


def sample(
    posterior: Posterior, plan: Plan, judge: Callable[[Draws], Convergence], label: str
) -> tuple[Draws, Convergence]:
    """Draws as (chain, draw, ...), and the judge's last word on them."""
    warmup = -(-plan.num_warmup // CHUNK)
    keys = jax.random.split(jax.random.PRNGKey(plan.seed), plan.num_chains)
    state = adapter.start(keys, jax.device_put(posterior), warmup * CHUNK)
    mesh = _mesh(plan.num_chains)
    if mesh is not None:
        state = _spread(state, mesh)
    chunks: list[Draws] = []
    wanted = plan.num_samples
    with tqdm(desc=label, unit=" sweeps", disable=not plan.progress, leave=False) as bar:
        while True:
            bar.total = (warmup + -(-wanted // CHUNK)) * CHUNK
            while len(chunks) * CHUNK < bar.total:
                state, new = _compiled_chunk(mesh)(state)
                chunks.append(_fetch(new))
                bar.update(CHUNK)
            kept = chunks[warmup:]
            # A longer run also drops more of its start, in case the warm-up was what fell short.
            first = (wanted - plan.num_samples) // 8
            draws = {
                name: np.concatenate([chunk[name] for chunk in kept], 1)[:, first:wanted]
                for name in kept[0]
            }
            convergence = judge(draws)
            # The paper's methods count updates that failed. Such a chain has left the posterior.
            if (failures := getattr(state.chain, "failures", None)) is not None and _fetch(
                failures
            ).any():
                return draws, convergence._replace(other_r_hat=STUCK)
            if convergence.converged or wanted >= plan.max_samples:
                return draws, convergence
            wanted = min(2 * wanted, plan.max_samples)
