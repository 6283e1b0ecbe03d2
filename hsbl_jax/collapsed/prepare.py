"""The one door of the default method: from surveys to a posterior that is ready to sample."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from hsbl_jax.collapsed.answers.review import review_calibration, review_monitoring
from hsbl_jax.collapsed.comparison import Comparison, Reference, compare
from hsbl_jax.collapsed.density.joint import Position
from hsbl_jax.collapsed.moves.calibration import CalibrationPosterior
from hsbl_jax.collapsed.search.baseline_fit import (
    BaselineFit,
    fit_baseline,
    level_factor,
    stack_rivals,
)
from hsbl_jax.collapsed.search.explanations import search
from hsbl_jax.collapsed.search.fits import Explanation
from hsbl_jax.collapsed.search.proposals import improved, make_posterior, outline
from hsbl_jax.collapsed.setup import Layout, Setting, make_layout, modes_needed, rows_of
from hsbl_jax.core.interface import Foresee, Prepared
from hsbl_jax.errors import InputError
from hsbl_jax.structure.accuracy import State, enriched
from hsbl_jax.structure.pairing import Paired
from hsbl_jax.structure.reduction import ReducedModel

Result = TypeVar("Result")
NEIGHBOURS = 4  # modes above the highest measured one that the reduced model must have right


class Calibration(NamedTuple):
    layout: Layout
    fitted: BaselineFit
    notes: tuple[str, ...]


class Monitoring(NamedTuple):
    comparison: Comparison
    found: list[Explanation]
    notes: tuple[str, ...]


def prepare(
    setting: Setting, survey: Paired, before: Paired | None, changed: bool, foresee: Foresee | None
) -> Prepared:
    """The change since `before`, or from the nominal model; or else the stiffness as built."""
    if changed:
        return monitoring_chain(explain(setting, before, survey, foresee=foresee))
    return calibration_chain(fit(setting, survey))


def _accurately(
    setting: Setting,
    surveys: Sequence[Paired],
    build: Callable[[Layout], tuple[Result, list[State]]],
) -> tuple[Result, tuple[str, ...]]:
    """Build on a reduced model that is good enough at the states that are found."""
    modes = modes_needed(setting.model, surveys)

    def on(extra: np.ndarray | None) -> tuple[Result, ReducedModel, list[State]]:
        layout = make_layout(setting, [each.survey for each in surveys], modes, extra)
        result, states = build(layout)
        return result, layout.reduced, states

    # The rest of the margin only offers partners to the pairing, which a small error leaves alone.
    checked = min(modes, modes_needed(setting.model, surveys, margin=0) + NEIGHBOURS)
    return enriched(on, setting.model, checked, setting.masses.matrices)


def fit(setting: Setting, before: Paired) -> Calibration:
    def build(layout: Layout) -> tuple[tuple[Layout, BaselineFit], list[State]]:
        fitted = fit_baseline(layout, before)
        stiffness = np.exp(fitted.rivals[0].anchor.log_stiffness[: len(setting.ties)])
        return (layout, fitted), [State(stiffness, np.zeros(len(setting.masses.names)))]

    result, notes = _accurately(setting, [before], build)
    return Calibration(*result, notes)


def explain(
    setting: Setting,
    before: Paired | None,
    after: Paired,
    reference: Reference | None = None,
    foresee: Foresee | None = None,
) -> Monitoring:
    hints: list[Position] = []
    count = len(setting.ties)

    def build(layout: Layout) -> tuple[tuple[Comparison, list[Explanation]], list[State]]:
        comparison = compare(
            layout, before and fit_baseline(layout, before), after.survey, reference
        )
        if foresee is not None:
            foresee(outline(comparison))
        found = search(comparison, [hint._replace(anchor=np.int64(0)) for hint in hints])
        if not found:
            raise InputError(
                "No state of the model gives the later survey a finite likelihood. Compare its "
                "modes with the model's, and check the sensors' places and the units."
            )
        hints[:] = [each.position for each in found[:3]]
        states = []
        for each in found[
            : 1 + (len(found) > 1 and found[1].log_evidence > found[0].log_evidence - 1)
        ]:
            change = comparison.events.kind(each.position.kind).log_ratio(each.position.change)[0]
            log_stiffness = comparison.rivals[each.position.anchor].anchor.log_stiffness
            _, damage, masses, *_ = comparison.density.split(change, None)
            states.append(State(np.exp(log_stiffness + damage)[:count], masses))
        return (comparison, found), states

    result, notes = _accurately(setting, [each for each in (before, after) if each], build)
    return Monitoring(*result, notes)


def calibration_chain(calibration: Calibration) -> Prepared:
    layout, fitted, notes = calibration
    best = fitted.rivals[0]
    fits = stack_rivals([rival.z for rival in fitted.rivals])
    rest = best.anchor.error, fits, best.levels, level_factor(best.level_precision)
    return Prepared(
        CalibrationPosterior(fitted.problem, *jax.device_put(rest)),
        partial(review_calibration, layout, fitted, notes),
        {"stiffness": tuple(range(len(layout.setting.ties)))},
    )


def monitoring_chain(monitoring: Monitoring) -> Prepared:
    comparison, found, _ = monitoring
    parts = tuple(range(len(comparison.layout.setting.ties)))
    modes = tuple(rows_of(comparison.after).tolist())
    posterior = make_posterior(comparison, found)
    return Prepared(
        posterior,
        partial(review_monitoring, *monitoring),
        {
            "stiffness": parts,
            "loss": parts,
            "apparent_loss": parts,
            "spurious": modes,
            "mode_shift": modes,
            "kind": (),
            "sites": (),
        },
        partial(improved, comparison, posterior),
    )
