"""The path that a GPU runs: chains under `vmap`. Run `python -m benchmarks.kernels.card`.

It uses whichever device JAX finds. On a CPU, chains of this size take turns: see core/batching.py.
The surveys are simulated, and times are wall times.
"""

import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from unittest import mock

import jax

import hsbl_jax as hsbl
from benchmarks.kernels.waits import BUILDING, once, wall_time
from hsbl_jax.collapsed.search import probe
from hsbl_jax.core.compiling import numerics
from hsbl_jax.kernels import chains

SWEEPS = 50


def cost_of_chains(posterior) -> None:
    print("| Chains | Run | ms a sweep of one chain | Ratio |\n| ---: | --- | ---: | ---: |")
    usual = None
    for count, vectorized in [(4, False), (4, True), (64, True), (256, True)]:
        running = chains.Chains(posterior, 0, count, SWEEPS, vectorized)
        advance = partial(running.advance, SWEEPS, False, lambda _: None)
        advance()
        each = 1e3 * wall_time(advance) / (SWEEPS * count)
        usual, run = usual or each, "Vectorized" if vectorized else "Threads"
        print(f"| {count} | {run} | {each:.3f} | {each / usual:.2f} |", flush=True)


def profile(work) -> None:
    """Calls run one at a time here, so that their shares add up."""
    spent = Counter()

    def timed(name, function):
        def call(*arguments):
            began = time.perf_counter()
            result = jax.block_until_ready(function(*arguments))
            spent[name] += time.perf_counter() - began
            return result

        return call

    chunk = chains.compiled_chunk
    with ExitStack() as stack:
        for patch in (
            mock.patch("hsbl_jax.core.threads.cores", return_value=1),
            mock.patch.object(probe, "probe_batch", timed("Compiled search", probe.probe_batch)),
            mock.patch.object(chains, "compiled_chunk", lambda *x: timed("Chains", chunk(*x))),
        ):
            stack.enter_context(patch)
        work(0)
        spent.clear()
        total = once(lambda: [work(seed) for seed in range(1, 6)])
    spent["Outside compiled code"] = total - spent.total()
    print("\n| Part of a warm `assess` | Share |\n| --- | ---: |")
    for name, seconds in spent.items():
        print(f"| {name} | {seconds / total:.0%} |")


def main() -> None:
    exec(BUILDING, names := {})
    model, before, survey = names["building"]()
    print(f"On {jax.devices()[0].device_kind}.\n")
    baseline = hsbl.calibrate(model, before)
    with numerics():
        kernel = hsbl.CollapsedGibbs(model, baseline=baseline)
        cost_of_chains(kernel.ready(*kernel.paired(survey(1))).posterior)
    profile(lambda seed: hsbl.assess(model, baseline, survey(1 + seed)))


if __name__ == "__main__":
    main()
