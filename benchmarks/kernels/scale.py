"""How time and memory grow, on a simulated membrane with one damaged patch.

Each case runs in its own process, on one core. Its CPU time covers the model's checks, the
reduction, the fits and the sampling, but no compilation.
"""

import json
import resource
import subprocess
import sys
import time

import jax
import numpy as np
import scipy.sparse as sp

import hsbl_jax as hsbl
from benchmarks.timing import keep_cores
from hsbl_jax.examples import simulate_survey

USUAL = {"dofs": 2000, "parts": 25, "channels": 40, "modes": 8, "chains": 4}
DRAWS = 50  # a fifth of the usual, and the same in every case
CASES = [
    {},
    {"dofs": 20_000},
    {"dofs": 200_000},
    {"parts": 250},
    {"channels": 400},
    {"modes": 80},
    {"chains": 40},
]


def membrane(dofs, parts, factors=None):
    """Masses on a grid of springs, held along two edges, in patches of equal size."""
    across = round((dofs / 2.3) ** 0.5)
    along = dofs // across

    def stretches(count):
        return sp.eye_array(count) - sp.eye_array(count, k=-1)

    springs = [
        sp.kron(stretches(along), sp.eye_array(across)),
        sp.kron(sp.eye_array(along), stretches(across)),
    ]
    x, y = np.divmod(np.arange(along * across), across)
    rows = 5 if parts < 100 else 10
    patch = x * (parts // rows) // along * rows + y * rows // across
    stiffness = 1e7 * (np.ones(len(x)) if factors is None else factors(x / along, y / across))
    named = {}
    for number in range(parts):
        inside = sp.diags_array(stiffness * (patch == number), format="csr")
        inside.eliminate_zeros()
        named[f"patch {number}"] = sum(s.T @ inside @ s for s in map(sp.csr_array, springs))
    return hsbl.StructuralModel(sp.eye_array(len(x)) * 5e4 / len(x), named), (along, across)


def measure(dofs, parts, channels, modes, chains):
    rng = np.random.default_rng(0)
    built, (along, across) = membrane(dofs, parts, lambda x, y: 1 + 0.05 * np.sin(9 * x + 7 * y))
    places = rng.choice(25 * 25, channels, replace=False)
    sensors = (places // 25 + 1) * along // 26 * across + (places % 25 + 1) * across // 26
    damaged, size = f"patch {parts // 3 - 1}", 0.3 if parts < 100 else 0.7
    before, after = (
        simulate_survey(built, sensors, modes, loss=x, seed=rng) for x in (None, {damaged: size})
    )
    compiling = []

    def listen(event, seconds, **_):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    wall = time.perf_counter()
    start = time.process_time()
    lengths = {"num_chains": chains, "num_samples": DRAWS, "max_samples": DRAWS}
    result = hsbl.assess(membrane(dofs, parts)[0], before, after, **lengths)
    # Compilation is reported in wall time, so it is taken off as a share.
    share = 1 - sum(compiling) / (time.perf_counter() - wall)
    seconds = share * (time.process_time() - start)
    probability = result.damage_probability()
    index = result.names.index(damaged)
    median = np.median(result.loss[..., index])
    return {
        "seconds": seconds,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
        "found": f"{probability[index]:.2f}, {median:.0%} of {size:.0%}",
        "other": float(np.delete(probability, index).max()),
        "warnings": sum("converge" not in warning for warning in result.warnings),
    }


def main(cases=CASES):
    print("| Case | Time / usual | Peak GB | P and size of the loss | Highest other P | Warnings |")
    print("| --- " * 6 + "|")
    usual = None
    for case in cases:
        command = [sys.executable, "-m", "benchmarks.kernels.scale", json.dumps(USUAL | case)]
        row = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        usual = usual or row["seconds"]
        label = (
            ", ".join(f"{count:,} {name}" for name, count in case.items())
            or f"usual ({usual:.0f} s)"
        )
        cells = label, f"{row['seconds'] / usual:.1f}", f"{row['gigabytes']:.1f}", row["found"]
        print("|", " | ".join(cells), f"| {row['other']:.2f} | {row['warnings']} |", flush=True)


if __name__ == "__main__":
    keep_cores(1)  # on two, compilation would overlap the search, and could not be taken off
    print(json.dumps(measure(**json.loads(sys.argv[1])))) if sys.argv[1:] else main()
