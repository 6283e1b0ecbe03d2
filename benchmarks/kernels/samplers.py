"""Sweeps and effective draws a second of each kernel, and the default beside its rivals.

Run `python -m benchmarks.kernels.samplers`. All data are simulated. The rivals need BlackJAX and
the trial families in ../shared/trials.
"""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from types import SimpleNamespace

import numpy as np
import xarray

import hsbl_jax as hsbl
from benchmarks import trials
from benchmarks.assessment import families
from benchmarks.assessment.sensitivity import least_squares_loss
from benchmarks.collapsed import rival_samplers
from benchmarks.timing import best_time, keep_cores
from hsbl_jax.assessment.inference_data import arviz
from hsbl_jax.collapsed.density.levels import Levels
from hsbl_jax.collapsed.prepare import explain, monitoring_chain
from hsbl_jax.core.compiling import numerics
from hsbl_jax.core.interface import Draws, Prepared
from hsbl_jax.examples import paper_study
from hsbl_jax.kernels.methods import METHODS
from hsbl_jax.kernels.sampling import make_plan, sample
from hsbl_jax.structure.pairing import pair

CHAINS, DRAWS, SEEDS = 4, 1000, 5
Case = tuple[hsbl.StructuralModel, hsbl.ModalData, hsbl.ModalData]
_calls = count(1)


def unseen(data: hsbl.ModalData) -> hsbl.ModalData:
    """The same survey but for round-off, so that no remembered fit can answer for it."""
    hz = data.frequencies_hz * (1 + 1e-12 * next(_calls))
    return hsbl.ModalData(hz, data.shapes, data.sensors)


def draws_of(prepared: Prepared, method: str, seed: int = 0) -> Draws:
    plan = make_plan(METHODS[method].monitoring, seed, CHAINS, num_samples=DRAWS, progress=False)
    return sample(prepared, plan, lambda _: SimpleNamespace(converged=True), method)[0]


def effective_draws(values: np.ndarray) -> np.ndarray:
    """ArviZ's bulk ESS for each column of (chain, draw, column) that varies."""
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]
    return arviz().ess(xarray.Dataset({"x": (("chain", "draw", "column"), values)}))["x"].values


def effective_particles(runs: np.ndarray) -> np.ndarray:
    """How many independent draws would give a mean as steady as these (run, particle) do."""
    return len(runs) * runs.var((0, 1)) / runs.mean(1).var(0, ddof=1)


def kernel_rows() -> Iterator[str]:
    yield "| Method | Sweeps/s | Effective draws/s of the worst loss |"
    yield "| --- | ---: | ---: |"
    model, before, after, *_ = paper_study("DP3B", data_from="model")
    for name, method in METHODS.items():
        baseline = hsbl.calibrate(model, before, name)
        kernel = method.kernel(model, baseline=baseline)
        run = partial(draws_of, kernel.ready(*kernel.paired(after)), name)
        worst, seconds = effective_draws(run()["loss"]).min(), best_time(run)
        sweeps = CHAINS * (method.monitoring[0] + DRAWS)
        yield f"| `{name}` | {sweeps / seconds:,.0f} | {worst / seconds:,.0f} |"


def trial_cases() -> dict[str, Case]:
    """The first trial of each family that has a loss."""
    cases = {
        name: map(partial(families.reference_trial, name), count()) for name in families.REFERENCE
    }
    return {name: next(t[:3] for t in each if t.loss.any()) for name, each in cases.items()}


def rival_rows(name: str, case: Case, seconds: float) -> Iterator[str]:
    model, before, after = case

    def search():
        earlier = pair(model, unseen(before))
        return explain(hsbl.CollapsedGibbs(model).setting, earlier, pair(model, after, earlier))

    def default(seed: int = 0) -> np.ndarray:
        draws = draws_of(monitoring_chain(search()), "collapsed", seed)
        levels = np.log(np.stack([draws[level] for level in Levels._fields], -1))
        return np.dstack([draws["weather"], np.log1p(-draws["loss"]), levels])

    def row(sampler: str, values: np.ndarray, effective: np.ndarray, spent: float, remark: str):
        rate = effective.min() / spent
        losses = [
            -np.expm1(np.median(x[..., 1 : -len(Levels._fields)], (0, 1))) for x in (values, ours)
        ]
        return (
            f"| {name} | {sampler} | {remark} | {spent:.1f} "
            f"| {effective.min():,.0f} / {np.median(effective):,.0f} | {rate:,.1f} "
            f"| {our_rate / rate:,.0f} | {np.abs(np.subtract(*losses)).max():.3f} |"
        )

    # The worst of twenty estimates varies a lot, so the run that is reported is the median one.
    seeded = sorted(map(default, range(SEEDS)), key=lambda values: effective_draws(values).min())
    ours, spent = seeded[SEEDS // 2], best_time(default)
    our_rate = effective_draws(ours).min() / spent
    yield row("Default", ours, effective_draws(ours), spent, f"{CHAINS} chains of {DRAWS:,}")
    target = rival_samplers.Horseshoe.of(search())
    chain, *rest = rival_samplers.nuts(target, seconds)
    yield row("NUTS", chain[None], effective_draws(chain[None]), *rest)
    runs, *rest = rival_samplers.tempered_smc(target, seconds)
    yield row("SMC", runs, effective_particles(runs), *rest)


def fit_row(name: str, case: Case) -> str:
    model, before, after = case

    def warm(work: Callable) -> float:
        work(model, before, after)
        return best_time(lambda: work(model, before, unseen(after)))

    ours, theirs = warm(hsbl.assess), warm(least_squares_loss)
    return f"| {name} | {ours:.3f} | {theirs:.3f} | {ours / theirs:.1f} |"


def _rows(seconds: float) -> Iterator[str]:
    yield from kernel_rows()
    if not trials.present():
        yield f"\n{trials.MISSING}"
        return
    cases = trial_cases()
    yield "\n| Family | Warm `assess`, s | Least squares, s | Ratio |\n| --- | ---: | ---: | ---: |"
    yield from (fit_row(name, case) for name, case in cases.items())
    if importlib.util.find_spec("blackjax") is None:
        yield "\nThe rival samplers are skipped: pip install '.[benchmarks]'."
        return
    yield (
        "\n| Family | Sampler | Run | Seconds | Effective draws, worst / median | Worst a second "
        "| The default's lead | Largest gap in a median loss |"
    )
    yield "| --- | --- | --- " + "| ---: " * 5 + "|"
    for name, case in cases.items():
        yield from rival_rows(name, case, seconds)


def main(seconds: float = 40) -> None:
    """`seconds` is what each rival may spend on drawing, for each family."""
    with numerics():
        for row in _rows(seconds):
            print(row, flush=True)


if __name__ == "__main__":
    keep_cores(1)
    main(*map(float, sys.argv[1:]))
