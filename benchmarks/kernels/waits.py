"""How long a user waits, each as a ratio to a baseline. Run `python -m benchmarks.kernels.waits`.

Times are wall times, and the best of three where a call can be repeated. All surveys are simulated.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

from benchmarks.timing import CAN_CHOOSE_CORES, REPEATS, best_time, keep_cores

wall_time = partial(best_time, clock=time.perf_counter)
BUILDING = """
import numpy as np, hsbl_jax as hsbl
from hsbl_jax.examples import shear_building, simulate_survey

def building(storeys=12, modes=5):
    model = shear_building(np.full(storeys, 1e5), np.linspace(2e8, 1e8, storeys))
    sensors = list(range(storeys))[::-2]
    def survey(seed, loss=0.25):
        return simulate_survey(model, sensors, modes, loss={"storey 3": loss}, seed=seed)
    return model, survey(0, 0), survey
"""
FIRST_ANSWER = f"""{BUILDING}
model, before, survey = building()
hsbl.assess(model, before, survey(1)).summary()
"""
EIGHT_SCHOOLS = """
import arviz, jax, numpy as np, numpyro, numpyro.distributions as dist

def schools():
    mean, scale = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", 8):
        effect = mean + scale * numpyro.sample("z", dist.Normal())
        errors, seen = np.array([[15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12.0]])
        numpyro.sample("y", dist.Normal(effect, errors), obs=seen)

lengths = dict(num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(schools), chain_method="vectorized", **lengths)
mcmc.run(jax.random.key(0))
arviz.summary(arviz.from_numpyro(mcmc))
"""


def once(work) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def warm_calls(all_of_them: bool) -> dict[str, float]:
    """In a process of its own, which has chosen its cores."""
    exec(BUILDING, names := {})
    hsbl, seeds = names["hsbl"], iter(range(1, 1000))
    model, before, survey = names["building"]()
    hsbl.assess(model, before, survey(0))
    times = {"warm": wall_time(lambda: hsbl.assess(model, before, survey(next(seeds))))}
    if not all_of_them:
        return times
    smaller, earlier, later = names["building"](11, 4)
    times["next"] = once(lambda: hsbl.assess(smaller, earlier, later(1)))
    tracker = hsbl.Tracker(model, before)
    for loss in [0] * 5 + [0.25] * 5:
        tracker.add(survey(next(seeds), loss))
    times["tracked"] = once(lambda: [tracker.add(survey(next(seeds))) for _ in range(30)]) / 30
    return times


def python(*arguments: str, cache: str | None = None) -> bytes:
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"JAX_COMPILATION_CACHE_DIR": cache} if cache else {}
    return subprocess.check_output([sys.executable, "-W", "ignore", *arguments], env=environment)


def row(work: str, ours: float, baseline: str, theirs: float) -> None:
    print(f"| {work} | {ours:.2f} | {baseline} | {theirs:.2f} | {ours / theirs:.2f} |", flush=True)


def main() -> None:
    print("| Work | Seconds | Baseline | Seconds | Ratio |\n| --- | ---: | --- | ---: | ---: |")
    # In turn, so that a slow spell of the machine meets both.
    turns = [
        [once(partial(python, "-c", x)) for x in (FIRST_ANSWER, EIGHT_SCHOOLS)]
        for _ in range(REPEATS)
    ]
    first, schools = map(min, zip(*turns, strict=True))
    row("The first answer, with no cache", first, "NUTS on the eight schools", schools)
    with tempfile.TemporaryDirectory() as cache:
        python("-c", FIRST_ANSWER, cache=cache)
        again = once(partial(python, "-c", FIRST_ANSWER, cache=cache))
        row("The same, with JAX's disk cache", again, "The same", schools)
        times, warm = json.loads(python("-m", __spec__.name, "all")), "A warm `assess`"
        row("Next, a storey and a mode fewer", times["next"], warm, times["warm"])
        row("A tracked survey after damage, mean of 30", times["tracked"], warm, times["warm"])
        if CAN_CHOOSE_CORES:
            one = json.loads(python("-m", __spec__.name, "one", cache=cache))["warm"]
            row(f"{warm} on {len(os.sched_getaffinity(0))} cores", times["warm"], "On one", one)


if __name__ == "__main__":
    if sys.argv[1:] == ["one"]:
        keep_cores(1)
    print(json.dumps(warm_calls(sys.argv[1] == "all"))) if sys.argv[1:] else main()
