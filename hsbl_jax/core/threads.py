"""Compiled calls side by side on a CPU. XLA releases Python's lock while it runs or compiles."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import TypeVar

from hsbl_jax.core.compiling import own_settings

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(
    function: Callable[[Item], Result], items: Iterable[Item], stop: Event | None = None
) -> list[Result]:
    """`map`, on every core. An interrupt sets `stop`, so that long calls can end early."""
    items = list(items)
    if min(len(items), cores()) < 2:
        return list(map(function, items))

    def in_thread(item: Item) -> Result:
        with own_settings():  # JAX keeps them for each thread
            return function(item)

    with ThreadPoolExecutor(cores()) as threads:
        try:
            return list(threads.map(in_thread, items))
        except BaseException:
            if stop is not None:
                stop.set()
            raise
