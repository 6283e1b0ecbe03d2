"""The chains' code, compiled on a spare core while a method still searches for its proposals."""

from collections.abc import Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import jax

from hsbl_jax.core.compiling import own_settings
from hsbl_jax.core.interface import Foresee, Posterior
from hsbl_jax.core.threads import cores
from hsbl_jax.kernels.chains import Chains

_compiled: set[Hashable] = set()


@contextmanager
def compiling_ahead(count: int, vectorized: bool | None) -> Iterator[Foresee | None]:
    """For so many `Chains`. The block ends once they are compiled, and no draw depends on it."""
    # Several processes must make their calls in step, which a spare thread cannot promise.
    if cores() < 2 or jax.process_count() > 1:
        yield None
        return
    runs: list[Future[None]] = []

    def run_empty(outline: Posterior) -> None:
        with own_settings():
            Chains(outline, 0, count, 0, vectorized).advance(0, False, lambda _: None)

    def foresee(outline: Posterior) -> None:
        key = count, vectorized, tuple(x.shape for x in jax.tree.leaves(outline))
        if key not in _compiled:
            _compiled.add(key)
            runs.append(spare.submit(run_empty, outline))

    with ThreadPoolExecutor(1) as spare:
        yield foresee
    for run in runs:
        run.result()
