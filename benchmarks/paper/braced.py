"""The nine braced studies over several seeds, with and without our additions to the paper's model.

Run `python -m benchmarks.paper.braced`. All data are simulated. The rows separate the effects of
the model's error and of the ties in calibration.
"""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.paper.chains import NAMES, PAPER_MODEL, PRINTED, prepared, run
from hsbl_jax.examples import STUDIES, paper_study

BRACED = [name for name in STUDIES if not name.endswith("U")]
SEEDS = range(100, 105)  # the constants were chosen on seeds below 100
COUNTS = 0.02  # the least loss that is damage
# Our flag, and the paper's reading of its curves (36): the loss at which they cross a half.
MEASURES = {"P > 0.9": 0.9, "median": 0.5}


class Row(NamedTuple):
    label: str
    algorithm: str
    options: dict
    data_from: str = "frame"
    tied: bool = True
    lengths: tuple[int, int] = (500, 1000)


ROWS = [
    Row("as printed", "student-t", PRINTED, lengths=(2000, 1000)),
    Row("paper's model", "student-t", PAPER_MODEL),
    Row("paper's model, no ties", "student-t", PAPER_MODEL, tied=False),
    Row("paper's model, no model error", "student-t", PAPER_MODEL, data_from="model"),
    Row("all but the carried error", "student-t", {"carry_error": False}),
    *(Row("usual", algorithm, {}) for algorithm in NAMES),
]


def probabilities(row: Row, name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Each face's probability of damage, and whether it is damaged."""
    model, before, after, loss, tied = paper_study(name, seed, row.data_from)

    def draws(data, **stage):
        return run(prepared(row.algorithm, model, data, **stage, **row.options), *row.lengths)[0]

    stiffness = draws(before, tied=tied if row.tied else None)["stiffness"]
    return (draws(after, baseline=(before, stiffness))["loss"] > COUNTS).mean((0, 1)), loss > 0


def cells(row: Row, seeds: range) -> list[list[str]]:
    """A line of the table for each measure."""
    outcomes = np.array([[probabilities(row, name, seed) for seed in seeds] for name in BRACED])
    probability, damaged = outcomes[:, :, 0], outcomes[:, :, 1] > 0
    measured = np.array([name.startswith("Config") for name in BRACED])
    lines = []
    for measure, level in MEASURES.items():
        flagged = probability > level
        false = (flagged & ~damaged).sum(-1)
        line = [f"{NAMES[row.algorithm]}, {row.label}", measure]
        for group in (~measured, measured):
            line += [f"{flagged[group][damaged[group]].mean():.0%}", f"{false[group].mean():.2f}"]
        lines.append(
            [*line, f"{flagged[damaged].mean():.0%}", f"{(false > 1).sum()} of {false.size}"]
        )
    return lines


def main(rows: list[Row] = ROWS, seeds: range = SEEDS) -> None:
    print(
        "| Method | Measure | DP: found | DP: false a study | Config: found "
        "| Config: false a study | All found | Studies with 2 or more false |"
    )
    print("| --- | --- " + "| ---: " * 6 + "|")
    with threadpool_limits(1):
        for row in rows:
            for line in cells(row, seeds):
                print("|", " | ".join(line), "|", flush=True)


if __name__ == "__main__":
    main()
