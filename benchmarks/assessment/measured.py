"""Every measured state whose damage is known, with default options.

python -m benchmarks.assessment.measured [los-alamos ncree beam z24 lumo lumo-members]
"""

import sys

import numpy as np

import hsbl_jax as hsbl
from benchmarks import trials
from hsbl_jax.examples import los_alamos

MASSES = {f"level {n}": np.diag(1.2 * row) for n, row in enumerate(np.eye(4))}


def assess_state(state: int, **options) -> hsbl.Assessment:
    return hsbl.assess(
        los_alamos.model(), los_alamos.survey(1), los_alamos.survey(state), **options
    )


def print_los_alamos() -> None:
    print("| State | Verdict | Storey 1 | Storey 2 | Storey 3 | 1 or 3 | Converged |")
    print("| --- " * 7 + "|")
    offered = {"added_masses": MASSES}
    # Eight unknowns and three numbers: it takes many draws to know a probability to 0.02.
    longer = offered | {"num_chains": 12, "num_samples": 4000, "max_samples": 4000}
    runs = [(str(n), n, {}) for n in (1, *range(4, 10))]
    runs += [(f"{n}, masses offered", n, offered) for n in (2, 3, 7)]
    for label, state, options in [*runs, ("The same, 12 chains of 4,000", 7, longer)]:
        result = assess_state(state, **options)
        either = (result.loss[..., [0, 2]] > 0.05).any(-1).mean()
        chances = " | ".join(f"{x:.2f}" for x in (*result.damage_probability(0.05), either))
        print(f"| {label} | {result.verdict} | {chances} | {result.converged} |", flush=True)


def main(names: list[str]) -> None:
    if not names or "los-alamos" in names:
        print_los_alamos()
    if not trials.present():
        print(trials.MISSING)
        return
    measured = trials.script("measured")
    for name, cases in measured.STRUCTURES.items():
        if not names or name in names:
            measured.score(cases())


if __name__ == "__main__":
    main(sys.argv[1:])
