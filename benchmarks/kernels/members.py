"""The wait for LUMO with its 72 members as the parts, against that for the tower.

Run `python -m benchmarks.kernels.members`. LUMO is measured and the tower is simulated. Times are
wall times on every core, with the first code compiled and the baseline fitted.
"""

import time

import hsbl_jax as hsbl
from benchmarks import trials
from benchmarks.kernels.samplers import trial_cases, unseen
from benchmarks.kernels.waits import wall_time


def main() -> None:
    model, before, after = trial_cases()["tower"]
    hsbl.assess(model, before, after)
    tower = wall_time(lambda: hsbl.assess(model, before, unseen(after)))
    print(f"A warm `assess` of the tower takes {tower:.2f} s.\n")
    print("| State | Seconds | Ratio | Draws a chain | Converged |")
    print("| --- | ---: | ---: | ---: | --- |")
    for case in trials.script("measured").lumo(members=True):
        hsbl.assess(case.model, case.before, case.after, num_warmup=0, num_samples=4, max_samples=4)
        began = time.perf_counter()
        result = hsbl.assess(case.model, case.before, case.after)
        seconds, state = time.perf_counter() - began, case.name.partition(": ")[2]
        figures = f"{seconds:.0f} | {seconds / tower:.0f} | {result.loss.shape[1]:,}"
        print(f"| {state} | {figures} | {'yes' if result.converged else 'no'} |", flush=True)


if __name__ == "__main__":
    main() if trials.present() else print(trials.MISSING)
