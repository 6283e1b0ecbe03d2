"""What a second core gives, and how long the demo takes. Run `python -m benchmarks.kernels.cores`.

Each figure is the wall time of the best of three. The surveys are simulated.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import hsbl_jax as hsbl
from benchmarks.kernels.samplers import unseen
from benchmarks.timing import CAN_CHOOSE_CORES, best_time, keep_cores
from hsbl_jax.examples import paper_study
from hsbl_jax.kernels.chains import cores

wall_time = partial(best_time, clock=time.perf_counter)


def assessment_time() -> float:
    model, before, after, *_ = paper_study("DP3B", data_from="model")
    hsbl.assess(model, before, after)
    return wall_time(lambda: hsbl.assess(model, before, unseen(after)))


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:

        def python(*arguments: str) -> bytes:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            return subprocess.check_output([sys.executable, *arguments], env=environment)

        print("| Work | Seconds | Baseline | Seconds | Ratio |\n" + "| --- " * 5 + "|")

        def row(work: str, ours: float, baseline: str, theirs: float) -> None:
            print(f"| {work} | {ours:.2f} | {baseline} | {theirs:.2f} | {ours / theirs:.2f} |")

        if CAN_CHOOSE_CORES:
            every, one = (float(python("-m", __spec__.name, str(n))) for n in (cores(), 1))
            row(f"Warm `assess` of DP3B on {cores()} cores", every, "On one", one)
        demo = partial(python, "-m", "hsbl_jax", "demo")
        demo()
        imports = wall_time(partial(python, "-W", "ignore", "-c", "import jax, numpyro, arviz"))
        row("`hsbl demo`, run again", wall_time(demo), "Importing JAX, NumPyro and ArviZ", imports)


if __name__ == "__main__":
    if sys.argv[1:]:
        keep_cores(int(sys.argv[1]))
        print(assessment_time())
    else:
        main()
