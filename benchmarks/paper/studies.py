"""The paper's eleven studies with every method, and the default's record on the braced ones.

Run `python -m benchmarks.paper.studies`. All data are simulated.
"""

from collections.abc import Iterator
from itertools import groupby, product

import numpy as np

import hsbl_jax as hsbl
from hsbl_jax.examples import STUDIES, paper_study

METHODS = {
    "collapsed": "Default",
    "gaussian": "Algorithm 1",
    "student-t": "Algorithm 2",
    "laplace": "Laplace [15]",
}
BRACED = ("DP1B", "DP2B", "DP3B", "DP3Bu")
SOURCES = {"model": "12-DOF model", "frame": "120-DOF frame"}
FLAG_ABOVE = 0.9  # P(loss > 2%)
PAPER_DRAWS = 2000  # for each chain of the paper's methods, converged or not


def _structure(name: str) -> str:
    """Studies of one structure and sensor layout share a baseline, as in the paper."""
    return "laboratory" if name.startswith("Config") else "braced" if name in BRACED else "unbraced"


def _judge(result: hsbl.Assessment) -> tuple[np.ndarray, np.ndarray]:
    return result.damage_probability() > FLAG_ABOVE, np.median(result.loss, (0, 1))


def _percentages(losses: np.ndarray) -> str:
    return " ".join(str(round(100 * loss)) for loss in losses)


def _cell(result: hsbl.Assessment, damaged: np.ndarray) -> str:
    flagged, median = _judge(result)
    sizes = (
        f"**{_percentages([size])}**" if found else _percentages([size])
        for size, found in zip(median[damaged], flagged[damaged], strict=True)
    )
    false = np.count_nonzero(flagged[~damaged])
    return " ".join(sizes) + f", {false} false" * bool(false) + " †" * (not result.converged)


def study_rows(names: tuple[str, ...] = STUDIES) -> Iterator[str]:
    yield f"| Study | True loss, % | {' | '.join(METHODS.values())} |"
    yield "| --- " * (2 + len(METHODS)) + "|"
    for _, group in groupby(names, _structure):
        studies = {name: paper_study(name) for name in group}
        model, before, _, _, tied = next(iter(studies.values()))
        limits = {method: None if method == "collapsed" else PAPER_DRAWS for method in METHODS}
        baselines = {
            method: hsbl.calibrate(model, before, method, tied=tied, max_samples=limit)
            for method, limit in limits.items()
        }
        for name, study in studies.items():
            damaged = study.loss > 0
            cells = [
                _cell(hsbl.assess(model, baselines[m], study.after, max_samples=limit), damaged)
                for m, limit in limits.items()
            ]
            yield f"| {name} | {_percentages(study.loss[damaged])} | {' | '.join(cells)} |"


def braced_rows(seeds: int = 10) -> Iterator[str]:
    yield (
        "| Data from | Study | Damaged faces flagged | Intact faces flagged "
        "| Worst error of a median | Medians off by over 0.05 | Converged |"
    )
    yield "| --- | --- " + "| ---: " * 5 + "|"
    for source, name in product(SOURCES, BRACED):
        studies = [paper_study(name, seed, source) for seed in range(seeds)]
        results = [hsbl.assess(study.model, study.before, study.after) for study in studies]
        flagged, median = map(np.array, zip(*map(_judge, results), strict=True))
        truth = np.array([study.loss for study in studies])
        found, false, error = flagged[truth > 0], flagged[truth == 0], np.abs(median - truth)
        yield (
            f"| {SOURCES[source]} | {name} | {found.sum()} of {found.size} "
            f"| {false.sum()} of {false.size} | {error.max():.3f} | {(error > 0.05).sum()} "
            f"| {sum(result.converged for result in results)} of {seeds} |"
        )


def main() -> None:
    print("Median losses of the damaged parts. Bold: flagged. †: not converged.")
    for table in (study_rows(), braced_rows()):
        print()
        for row in table:
            print(row, flush=True)


if __name__ == "__main__":
    main()
