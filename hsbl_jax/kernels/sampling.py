"""Chains run until ArviZ is content or a limit is reached."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from hsbl_jax import limits
from hsbl_jax.core.interface import Posterior
from hsbl_jax.errors import InputError
from hsbl_jax.kernels import adapter
from hsbl_jax.kernels.chains import CHUNK, Chains
from hsbl_jax.kernels.convergence import STUCK, Convergence, Draws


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


def sample(
    posterior: Posterior, plan: Plan, judge: Callable[[Draws], Convergence], label: str
) -> tuple[Draws, Convergence]:
    """Draws as (chain, draw, ...), and the judge's last word on them."""
    warmup = -(-plan.num_warmup // CHUNK)
    keys = jax.random.split(jax.random.PRNGKey(plan.seed), plan.num_chains)
    chains = Chains(adapter.start(keys, jax.device_put(posterior), warmup * CHUNK))
    chunks: list[Draws] = []
    wanted = plan.num_samples
    with tqdm(desc=label, unit=" sweeps", disable=not plan.progress, leave=False) as bar:
        while True:
            bar.total = (warmup + -(-wanted // CHUNK)) * CHUNK
            while len(chunks) * CHUNK < bar.total:
                chunks.append(chains.advance())
                bar.update(CHUNK)
            kept = chunks[warmup:]
            # A longer run also drops more of its start, in case the warm-up was what fell short.
            first = (wanted - plan.num_samples) // 8
            draws = {
                name: np.concatenate([chunk[name] for chunk in kept], 1)[:, first:wanted]
                for name in kept[0]
            }
            convergence = judge(draws)
            if chains.failed():
                return draws, convergence._replace(other_r_hat=STUCK)
            if convergence.converged or wanted >= plan.max_samples:
                return draws, convergence
            if hasattr(posterior, "with_every_move"):  # jumps may have seemed better than they are
                chains.switch_to(posterior.with_every_move())
            wanted = min(2 * wanted, plan.max_samples)
