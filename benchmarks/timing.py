"""Timing on a machine that other programs share."""

import os
import time
from collections.abc import Callable

import jax

REPEATS = 3
CAN_CHOOSE_CORES = hasattr(os, "sched_setaffinity")


def keep_cores(count: int) -> None:
    """Call this before XLA starts its threads, which inherit it."""
    if CAN_CHOOSE_CORES:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-count:])


def best_time(work: Callable[[], object], clock: Callable[[], float] | None = None) -> float:
    """Of several runs, so that other programs disturb it least."""
    # Processor time charges each side for every core that it uses.
    clock = clock or (time.process_time if jax.default_backend() == "cpu" else time.perf_counter)
    times = []
    for _ in range(REPEATS):
        began = clock()
        jax.block_until_ready(work())
        times.append(clock() - began)
    return min(times)
