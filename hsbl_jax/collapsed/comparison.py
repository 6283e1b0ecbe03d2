"""Two surveys set side by side on the calibrated model."""

from typing import NamedTuple

import jax
import numpy as np

from hsbl_jax.collapsed.conditions import learn_conditions
from hsbl_jax.collapsed.density.likelihood import Anchor, Problem, baseline_model
from hsbl_jax.collapsed.density.priors import Levels
from hsbl_jax.collapsed.search.baseline_fit import fit_baseline
from hsbl_jax.collapsed.setup import Layout, Stage, make_problem
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.structure.modal_data import ModalData

FLEETING = np.isin(Levels._fields, ["survey_error", "gain_drift"])


class Comparison(NamedTuple):
    problem: Problem
    anchors: list[Anchor]
    levels: list[np.ndarray]  # for each anchor, as the baseline alone gives them


class Reference(NamedTuple):
    """What stands in for the baseline survey. The baseline's fit still gives the anchors."""

    stage: Stage
    pooled: float = 1.0  # each side is worth this many surveys, whose fleeting errors average out
    damage: np.ndarray | float = 0.0  # δ that the structure already had


@quick_jit
def _answering(problem: Problem, log_stiffness: jax.Array, error: jax.Array) -> Anchor:
    """A fitted model, with its response to this problem's earlier survey."""
    response = baseline_model(problem, log_stiffness, error).response
    return Anchor(log_stiffness, error, response)


def compare(
    layout: Layout, before: ModalData | None, after: Stage, reference: Reference | None = None
) -> Comparison:
    if before is None:
        problem = make_problem(layout, None, after)
        nominal = jax.device_put((np.zeros(len(layout.ties)), np.zeros(problem.model.fixed.shape)))
        return Comparison(
            problem, [Anchor(nominal[0], nominal[1], None)], [np.asarray(problem.level_mean)]
        )
    fits = fit_baseline(layout, before)
    earlier, pooled, damage = reference or Reference(Stage.of(before))
    problem = make_problem(layout, earlier, after, np.exp(np.asarray(fits[0].levels)[0]))
    anchors = [fit.anchor for fit in fits]
    if reference is not None:
        anchors = [
            _answering(problem, np.asarray(a.log_stiffness) + damage, a.error) for a in anchors
        ]
    shift, spread = learn_conditions(layout, before).between(earlier, after)
    level_mean = np.asarray(problem.level_mean) - FLEETING * np.log(pooled) / 2
    own = dict(condition_shift=shift, condition_spread=spread, level_mean=level_mean)
    levels = [np.where(FLEETING, level_mean, np.append(fit.levels, level_mean[-1])) for fit in fits]
    return Comparison(problem._replace(**jax.device_put(own)), anchors, levels)
