"""How often the check fires on faults that no substructure explains. All data are simulated."""

import numpy as np

import hsbl_jax as hsbl
from benchmarks.assessment import families
from hsbl_jax.assessment.checks import DISTRUST

SEEDS = range(320, 332)


def check(model, before, after):
    """The warning, which needs no long chains."""
    result = hsbl.assess(model, before, after, num_samples=20, max_samples=20)
    return "".join(warning for warning in result.warnings if DISTRUST in warning)


def main():
    print("| Family | Turned | Named | Swapped | Named |\n" + "| --- " * 5 + "|")
    for name, family in families.available().items():
        outcomes = []
        for seed in SEEDS:
            model, before, after, *_ = family(seed)
            first, second = np.sort(
                np.random.default_rng(seed).choice(len(after.channels), 2, replace=False)
            )
            turned, swapped = after.shapes.copy(), after.shapes.copy()
            turned[..., [first, second][seed % 2]] *= -1
            swapped[..., [first, second]] = swapped[..., [second, first]]
            culprits = (
                f"Channel '{[first, second][seed % 2] + 1}' ",
                f"Channels '{first + 1}' and '{second + 1}' ",
            )
            for shapes, culprit in zip((turned, swapped), culprits, strict=True):
                warning = check(
                    model, before, hsbl.ModalData(after.frequencies_hz, shapes, after.sensors)
                )
                outcomes += [bool(warning), culprit in warning]
        print(
            f"| {name} |",
            " | ".join(f"{x:.2f}" for x in np.reshape(outcomes, (-1, 4)).mean(0)),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    main()
