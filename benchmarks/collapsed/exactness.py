"""Which check catches which broken sampler, and what the linearised errors cost.

Run `python -m benchmarks.collapsed.exactness`. All surveys are simulated, from `small_problem`.
"""

import numpy as np

from benchmarks.collapsed import mutants, references, small_problem
from hsbl_jax.collapsed.moves.schedule import JUMP
from hsbl_jax.collapsed.prepare import monitoring_chain
from hsbl_jax.core.compiling import numerics

SWEEPS = 300
MODEL_ERRORS = (0.02, 0.1, 0.25)


def mutations(trials: list) -> None:
    question = small_problem.open_question()
    monitoring = monitoring_chain(question).posterior
    calibration = small_problem.calibration_posterior(small_problem.doubtful_surveys()[0])
    (exact, starts), nuts = (
        references.weigh_the_prior(question.comparison),
        references.calibration_nuts(calibration),
    )
    print(f"| Term left out | Short runs | Whole chain | NUTS | Ranks of {len(trials)} truths |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for term in (None, *mutants.MONITORING_TERMS):
        how = {"without": term, "only": mutants.MOVE_OF_TERM.get(term, JUMP)}
        moves = references.monitoring_moves(monitoring, starts, **how).p_value(exact)
        whole = references.monitoring_chain(monitoring, SWEEPS, without=term).p_value(exact)
        fitted = "no such term"
        if term in (None, *mutants.CALIBRATION_TERMS):
            fitted = f"{references.calibration_chain(calibration, SWEEPS, **how).p_value(nuts):.1g}"
        ranked = references.uniformity(references.ranks(trials, term))
        name = (term or "none").replace("_", " ")
        print(f"| {name} | {moves:.1g} | {whole:.1g} | {fitted} | {ranked:.1g} |", flush=True)


def coverage(label: str, trials: list) -> None:
    found = references.ranks(trials)
    cells = []
    for name in ("loss", "weather", "as built"):
        inside = (np.abs(found[name] - 0.5) < 0.45).mean(1)
        cells.append(f"{inside.mean():.3f} ± {inside.std() / np.sqrt(len(inside)):.3f}")
    uniform = references.uniformity(found)
    print(f"| {label} | {len(trials)} | {' | '.join(cells)} | {uniform:.1g} |", flush=True)


def main(count: int = 240) -> None:
    with numerics():
        trials = references.prior_trials(count)
        print("The share of truths whose rank lies in the central 90%.\n")
        print("| σ of G | Trials | Loss | Weather | θ_u | p-value of uniform ranks |")
        print("| --- | ---: | ---: | ---: | ---: | ---: |")
        coverage("from its prior", trials)
        for size in MODEL_ERRORS:
            coverage(f"{size:g}", references.prior_trials(count // 3, size))
        print(f"\np-values. A check fails below {references.FALSE_ALARM}.\n")
        mutations(trials[: count // 4])


if __name__ == "__main__":
    main()
