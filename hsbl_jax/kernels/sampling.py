"""Chains run until they converge or a limit is reached."""

import sys
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from hsbl_jax import limits
from hsbl_jax.core.interface import Draws, Prepared
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.adapter import cropped
from hsbl_jax.kernels.chains import Chains
from hsbl_jax.kernels.convergence import STUCK, Convergence

CHAIN_METHODS = {None: None, "parallel": False, "vectorized": True}
PATIENCE = 8  # times the usual draws
NEARLY = 1.15  # a long run that needs no more than this factor is not doubled


class Plan(NamedTuple):
    """Counts are for each chain."""

    seed: int
    num_chains: int
    num_warmup: int
    num_samples: int
    patience: int  # beyond this many draws, chains go on only if they may yet converge
    max_samples: int
    progress: bool
    vectorized: bool | None


def make_plan(
    usual: tuple[int, int],
    seed: int,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_samples: int | None = None,
    progress: bool | None = None,
    chain_method: str | None = None,
    extension: int = PATIENCE,
) -> Plan:
    """Fill what the user left out from the method's `usual` warm-up and draws.

    Sampling goes on to at most `extension` times the draws.
    """

    def whole(name: str, value: Any, least: int, default: int | None = None) -> int:
        value = default if value is None else value
        if not isinstance(value, Integral) or not least <= int(value) < 2**63:
            raise InputError(f"{name} is {value!r}. Give a whole number, at least {least}.")
        return int(value)

    if not isinstance(chain_method, str | None) or chain_method not in CHAIN_METHODS:
        raise InputError(f'chain_method is {chain_method!r}. Give "parallel" or "vectorized".')
    samples = whole("num_samples", num_samples, 4, usual[1])
    most = whole("max_samples", max_samples, samples, extension * samples)
    chains = whole("num_chains", num_chains, 1)
    limits.refuse_above(limits.CHAINS, chains, "chains", "Run fewer, for longer.")
    return Plan(
        whole("seed", seed, 0),
        chains,
        whole("num_warmup", num_warmup, 0, usual[0]),
        samples,
        most if max_samples else PATIENCE * samples,
        most,
        bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress,
        CHAIN_METHODS[chain_method],
    )


def sample(
    prepared: Prepared, plan: Plan, judge: Callable[[Draws], Convergence], label: str
) -> tuple[Draws, Convergence]:
    """Draws as (chain, draw, ...), and the judge's last word on them."""
    chains = Chains(
        prepared.posterior, plan.seed, plan.num_chains, plan.num_warmup, plan.vectorized
    )
    made: list[Draws] = []
    abandoned: list[Draws] = []
    done, wanted = 0, plan.num_samples
    with tqdm(
        desc=label, unit=" sweeps", unit_scale=True, disable=not plan.progress, leave=False
    ) as bar:
        while True:
            bar.total = total = plan.num_warmup + wanted
            made.append(chains.advance(total - done, wanted > plan.num_samples, bar.update))
            done = total
            # A longer run also drops more of its start, in case the warm-up was what fell short.
            padded = _joined(made, plan.num_warmup + (wanted - plan.num_samples) // 8)
            draws = cropped(padded, prepared.entries)
            convergence = judge(draws)
            if chains.failed():
                return draws, convergence._replace(other_r_hat=STUCK)
            hopeless = wanted >= plan.patience and not convergence.within(plan.max_samples / wanted)
            if convergence.converged or wanted >= plan.max_samples or hopeless:
                return draws, convergence
            # Where twice the length would not do, new chains start with better proposals. They
            # keep none of the draws that shaped those, and so stay exact.
            slow = wanted > plan.num_samples and not convergence.within(2)
            if slow and (better := prepared.improved(_joined([*abandoned, padded]))):
                abandoned.append(padded)
                seed = plan.seed, len(abandoned)
                chains = Chains(better, seed, plan.num_chains, plan.num_warmup, plan.vectorized)
                made, done = [], 0
                bar.reset()
            nearly = wanted >= plan.patience and convergence.within(NEARLY)
            wanted = min(int(wanted * (NEARLY**2 if nearly else 2)), plan.max_samples)


def _joined(stretches: list[Draws], first: int = 0) -> Draws:
    return {name: np.hstack([x[name] for x in stretches])[:, first:] for name in stretches[0]}
