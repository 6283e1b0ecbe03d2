"""The posteriors of the default method, ready to sample."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from hsbl_jax.collapsed.accuracy import State, missing_modes
from hsbl_jax.collapsed.comparison import Comparison, Reference, compare
from hsbl_jax.collapsed.density.likelihood import Anchor
from hsbl_jax.collapsed.moves.calibration import CalibrationPosterior
from hsbl_jax.collapsed.moves.monitoring import MonitoringPosterior
from hsbl_jax.collapsed.search.baseline_fit import fit_baseline, level_factor, stack_rivals
from hsbl_jax.collapsed.search.explanations import Explanation, search
from hsbl_jax.collapsed.search.proposals import make_posterior
from hsbl_jax.collapsed.setup import Layout, Stage, make_problem
from hsbl_jax.errors import InputError
from hsbl_jax.structure.modal_data import ModalData

INACCURATE = (
    "The reduced model does not reproduce the full one at the fitted stiffness, so sizes may be "
    "biased. Bring the nominal model closer to the structure, or leave out the highest modes."
)


class Calibration(NamedTuple):
    posterior: CalibrationPosterior
    layout: Layout
    anchor: Anchor
    notes: tuple[str, ...] = ()


class Monitoring(NamedTuple):
    posterior: MonitoringPosterior
    layout: Layout
    comparison: Comparison
    found: list[Explanation]
    notes: tuple[str, ...] = ()


Prepared = TypeVar("Prepared", Calibration, Monitoring)


def _enriched(layout: Layout, build: Callable[[Layout], tuple[Prepared, list[State]]]) -> Prepared:
    """Build, and build again on a larger basis while the reduced model is not good enough."""
    for _ in range(3):
        prepared, states = build(layout)
        missing = missing_modes(layout, states)
        if missing is None:
            return prepared
        extra = missing if layout.extra is None else np.hstack([layout.extra, missing])
        layout = layout._replace(extra=extra)
    return prepared._replace(notes=(INACCURATE,))


def prepare_calibration(layout: Layout, before: ModalData) -> Calibration:
    def build(layout: Layout) -> tuple[Calibration, list[State]]:
        fits = fit_baseline(layout, before)
        best = fits[0]
        posterior = CalibrationPosterior(
            make_problem(layout, Stage.of(before)),
            best.anchor.error,
            stack_rivals([fit.z for fit in fits]),
            best.levels,
            jax.device_put(level_factor(best.level_precision)),
        )
        state = np.asarray(best.anchor.log_stiffness), np.zeros(len(layout.masses.names))
        return Calibration(posterior, layout, best.anchor), [state]

    return _enriched(layout, build)


def prepare_monitoring(
    layout: Layout, before: ModalData | None, after: Stage, reference: Reference | None = None
) -> Monitoring:
    hints: list[np.ndarray] = []

    def build(layout: Layout) -> tuple[Monitoring, list[State]]:
        comparison = compare(layout, before, after, reference)
        problem, anchors = comparison.problem, comparison.anchors
        found = search(problem, anchors, comparison.levels, hints)
        if not found:
            raise InputError(
                "No state of the model gives the later survey a finite likelihood. Compare its "
                "modes with the model's, and check the sensors' places and the units."
            )
        hints[:] = [explanation.change for explanation in found[:3]]
        posterior = make_posterior(problem, anchors, found)
        count = len(layout.ties)
        leading = [found[0]] + [e for e in found[1:2] if e.log_evidence > found[0].log_evidence - 1]
        states = [
            (
                np.asarray(anchors[e.anchor].log_stiffness) + e.change[1 : 1 + count],
                e.change[1 + count :],
            )
            for e in leading
        ]
        return Monitoring(posterior, layout, comparison, found), states

    return _enriched(layout, build)
