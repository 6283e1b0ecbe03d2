"""Can the probabilities be trusted under model error? All data are simulated.

python -m benchmarks.assessment.reliability [FAMILY ...] [--figure docs/reliability.png]
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hsbl_jax as hsbl
from benchmarks.assessment import families
from benchmarks.assessment.sensitivity import lasso_losses, least_squares_loss

PENALTIES = (3000, 1000, 300, 100, 30, 10)
BINS = [0, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99, 1.001]
SMALLEST = 0.02  # the loss that counts


def run(trial, rivals):
    result = hsbl.assess(trial.model, trial.before, trial.after)
    low, high = np.quantile(result.loss, [0.05, 0.95], axis=(0, 1))
    covered = ((low <= trial.loss) & (trial.loss <= high))[trial.loss > 0]
    return {
        "loss": trial.loss.tolist(),
        "probability": result.damage_probability(SMALLEST).tolist(),
        "covered": covered.tolist() if trial.loss_is_exact else [],
        "converged": [result.converged],
        "verdict": [result.verdict],
        "intact": [not (trial.loss.any() or trial.elsewhere)],
        "least squares": least_squares_loss(*trial[:3])[:, None].tolist() if rivals else [],
        "lasso": lasso_losses(*trial[:3], PENALTIES).T.tolist() if rivals else [],
    }


def fewest_errors(estimates, damaged):
    """With the best column of (substructure, setting) and the best threshold, chosen afterwards."""
    if not len(estimates):
        return "-"
    thresholds = np.geomspace(0.002, 0.6, 200)[:, None, None]
    return int(((estimates > thresholds) != damaged[:, None]).sum(1).min())


def joined(records):
    return {key: np.array([x for record in records for x in record[key]]) for key in records[0]}


def print_table(records):
    print(
        "| Family | Trials | Found | False | Brier | Covered | Converged "
        "| Intact, called sound | Damaged, called sound | Errors | Least squares | Lasso |"
    )
    print("| --- " * 12 + "|")
    for name, trials in records.items():
        every = joined(trials)
        damaged, flagged = every["loss"] > SMALLEST, every["probability"] > 0.9
        covered = (
            f"{every['covered'].mean():.3f} of {len(every['covered'])}"
            if len(every["covered"])
            else "-"
        )
        shares = flagged[damaged], flagged[~damaged], (every["probability"] - damaged) ** 2
        errors = [
            (flagged != damaged).sum(),
            *(fewest_errors(every[k], damaged) for k in ("least squares", "lasso")),
        ]
        cells = [name, len(trials), *(f"{x.mean():.3f}" if len(x) else "-" for x in shares)]
        cells += [covered, f"{every['converged'].mean():.2f}"]
        for which in (every["intact"], ~every["intact"]):
            cells.append(f"{(every['verdict'][which] == 'sound').sum()} of {which.sum()}")
        print("|", " | ".join(map(str, cells + errors)), "|")


def diagram(records, path):
    every = joined([trial for trials in records.values() for trial in trials])
    which = np.digitize(every["probability"], BINS) - 1
    bins, which, count = np.unique(which, return_inverse=True, return_counts=True)
    stated, happened = (
        np.bincount(which, x) / count for x in (every["probability"], every["loss"] > SMALLEST)
    )
    print("\n| Stated probability | Substructures | Mean stated | Damaged |\n" + "| --- " * 4 + "|")
    for k, *row in zip(bins, count, stated, happened, strict=True):
        print("| {} to {} | {} | {:.3f} | {:.3f} |".format(BINS[k], min(BINS[k + 1], 1), *row))
    if path:
        figure = Figure(figsize=(4.8, 4.4), layout="constrained")
        axes = figure.subplots()
        axes.plot([0, 1], [0, 1], color="0.7", linestyle="--")
        axes.errorbar(
            stated, happened, np.sqrt((happened * (1 - happened) + 1 / count) / count), fmt="o-"
        )
        trials = sum(map(len, records.values()))
        axes.set(
            xlabel="stated P(loss > 2%)",
            ylabel="share really damaged",
            title=f"{trials} simulated trials",
        )
        axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
        figure.savefig(path, dpi=110)


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*")
    parser.add_argument("--figure", type=Path)
    parser.add_argument("--keep", type=Path, help="a folder that keeps each trial, to resume a run")
    options = parser.parse_args(arguments)
    records = {}
    for name, family in families.available(families.REFERENCE + families.EVENTS).items():
        sparse = name not in families.EVENTS
        # The frame's losses are those of braces, which its faces outlive.
        for heavy in [False, True][: 2 if sparse and name != "frame" else 1]:
            label = name + ", heavy" * heavy
            if options.families and label not in options.families:
                continue
            count = 24 if not sparse else 30 if heavy else 60 if name in families.OWN else 100
            for seed in range(100, 100 + count):
                kept = options.keep and options.keep / f"{label} {seed}.json"
                if kept and kept.exists():
                    record = json.loads(kept.read_text())
                else:
                    record = run(family(seed, heavy), sparse)
                    if kept:
                        kept.write_text(json.dumps(record))
                records.setdefault(label, []).append(record)
    print_table(records)
    diagram(records, options.figure)


if __name__ == "__main__":
    main(None)
