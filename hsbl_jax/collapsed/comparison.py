"""Two surveys set side by side on the calibrated model."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from hsbl_jax.collapsed.conditions import Carried, Climate, unevenness
from hsbl_jax.collapsed.density.events import SPARSE, Parts, make_events, trends
from hsbl_jax.collapsed.density.joint import Density, Position
from hsbl_jax.collapsed.density.levels import CALIBRATED, LEVEL, USUAL, LevelPrior
from hsbl_jax.collapsed.density.response import Observed
from hsbl_jax.collapsed.density.sites import FIELD, Sites
from hsbl_jax.collapsed.search.baseline_fit import BaselineFit, Fit, about, stack_rivals
from hsbl_jax.collapsed.setup import (
    Layout,
    log_spurious,
    make_problem,
    observe,
    observe_like,
    rows_of,
    usual_levels,
)
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.survey import Survey

FLEETING = [LEVEL.survey_error, LEVEL.gain_drift]
# The odds that a listed mode is none of the model's: if the baseline lacks it, and if it has it.
SPURIOUS_ODDS = 0.25, 0.001


class Reference(NamedTuple):
    """What stands in for the baseline survey. The baseline's fit still gives the anchors."""

    survey: Survey
    doubt: np.ndarray  # as in `Carried`
    weather: float = 1.0
    pooled: float = 1.0  # each side is worth this many surveys, whose fleeting errors average out


class Comparison(NamedTuple):
    """The density on the device, and on the host what the search and the checks need of it."""

    density: Density
    layout: Layout
    fitted: BaselineFit | None
    after: Survey
    observed: Observed
    events: Sites
    levels: LevelPrior
    rivals: list[Fit]
    first_levels: list[np.ndarray]  # for each anchor, as the baseline alone gives them
    strangers: np.ndarray  # (row,): modes that the baseline lacks
    common: float  # the median change of log ω² that the conditions leave

    def intact(self, anchor: int, spurious: np.ndarray) -> Position:
        change = (self.common or 1e-9) * np.eye(1, self.events.spike.shape[1])[0]
        return Position._make((anchor, SPARSE, spurious, change, self.first_levels[anchor]))


def compare(
    layout: Layout, fitted: BaselineFit | None, after: Survey, reference: Reference | None = None
) -> Comparison:
    priors, observed = layout.setting.priors, observe(layout, after)
    rivals, carried, ties = _earlier(layout, fitted, after, observed, reference)
    surveys = (
        [after] if fitted is None else [reference.survey if reference else fitted.survey, after]
    )
    usual = usual_levels(priors, surveys)
    common = model_error = 0.0
    strangers = np.zeros(len(observed.used), bool)
    if fitted is not None:
        shift = carried.shift.reshape(fitted.observed.used.shape)[rows_of(fitted.survey), 0]
        known = (after.counterpart >= 0) & ~fitted.spurious[after.counterpart]
        gaps = after.log_eigenvalue - (surveys[0].log_eigenvalue + shift)[after.counterpart]
        common = float(np.median(gaps[known])) if known.any() else 0
        # Only weather raises every frequency, and frost is never even.
        uneven = max(common, 0) ** 2 * unevenness(rivals[0])
        carried = carried._replace(doubt=carried.doubt + uneven)
        strangers[rows_of(after)] = ~known
        model_error = float(np.exp(rivals[0].levels[LEVEL.model_error]))
    averaging = np.sqrt(reference.pooled if reference else 1)
    usual = usual._replace(
        survey_error=(USUAL.survey_error[0] / averaging, USUAL.survey_error[1]),
        gain_drift=(USUAL.gain_drift[0] / averaging, USUAL.gain_drift[1]),
        damage_error=(np.hypot(USUAL.damage_error[0], model_error), USUAL.damage_error[1]),
    )
    levels = LevelPrior.of(usual, between_surveys=True)
    events = events_of(
        layout, rivals[0], observed.used[:, 0] & ~strangers & (fitted is not None), carried.weather
    )
    anchors = [
        fit.anchor._replace(
            residual=fit.anchor.residual + carried.shift,
            errors=fit.anchor.errors._replace(fixed=fit.anchor.errors.fixed + carried.doubt),
        )
        for fit in rivals
    ]
    odds = log_spurious(observed, after) + np.log(np.where(strangers, *SPURIOUS_ODDS))
    if fitted is None:
        odds += np.log(10)
    rest = jax.device_put((stack_rivals(anchors), events, odds))
    first_levels = [np.append(fit.levels, levels.mean[CALIBRATED:, 0]) for fit in rivals]
    for own in first_levels:
        own[FLEETING] = levels.mean[FLEETING, 0]
    density = Density(make_problem(layout, observed, levels, ties), *rest)
    return Comparison(
        density,
        layout,
        fitted,
        after,
        observed,
        events,
        levels,
        rivals,
        first_levels,
        strangers,
        common,
    )


def _earlier(
    layout: Layout,
    fitted: BaselineFit | None,
    after: Survey,
    observed: Observed,
    reference: Reference | None,
) -> tuple[list[Fit], Carried, np.ndarray | None]:
    """The fits about the earlier survey, what the conditions do to it, and any other ties."""
    if fitted is None:
        # With no baseline, the nominal model is taken as right but for one factor on all of it.
        ties, nothing = np.ones((len(layout.setting.ties), 1)), np.zeros(observed.used.size)
        levels = LevelPrior.of(usual_levels(layout.setting.priors, [after]), between_surveys=False)
        problem = make_problem(layout, observed.without(observed.used[:, 0]), levels, ties)
        fit = about(problem, np.zeros(len(layout.divisible)), np.zeros(layout.padded.fixed.shape))
        return [fit._replace(levels=levels.mean[:, 0])], Carried(nothing, np.diag(nothing), 1), ties
    if reference is None:
        return fitted.rivals, Climate.of(layout, fitted).carry(after.conditions), None
    earlier = observe_like(layout, reference.survey, fitted.survey, fitted.observed)
    problem = fitted.problem._replace(survey=jax.device_put(earlier))
    rivals = [about(problem, *fit.anchor[:2])._replace(levels=fit.levels) for fit in fitted.rivals]
    turn = turning(fitted.observed, earlier)
    return (
        rivals,
        Carried(np.zeros(len(turn)), turn @ reference.doubt @ turn.T, reference.weather),
        None,
    )


def turning(old: Observed, new: Observed) -> np.ndarray:
    """(datum, datum): from the numbers on one survey's axes to those on another's of its modes."""
    blocks = np.asarray(new.axes) @ np.asarray(old.axes).mT
    blocks[:, 0], blocks[:, :, 0], blocks[:, 0, 0] = 0, 0, 1
    return np.asarray(new.used).reshape(-1, 1) * block_diag(*blocks)


def events_of(layout: Layout, fit: Fit, compared: np.ndarray, weather_left: float) -> Sites:
    setting, model = layout.setting, jax.device_get(layout.padded)
    names, priors = setting.model.names, setting.priors
    padding = len(model.parts) - len(names)
    theta, vectors = np.exp(fit.anchor.log_stiffness), fit.response.vectors
    if not vectors.any():  # with no baseline, the lowest modes stand in for the measured ones
        vectors = np.eye(len(model.fixed))[-len(vectors) :]
    forces = (model.parts @ vectors.T).transpose(2, 0, 1)
    flexibility = np.linalg.inv(model.fixed + np.tensordot(theta, model.parts, 1))
    energy = np.einsum("mja,ma->j", forces, vectors)
    carried = theta * ((forces @ flexibility) * forces).sum((0, 2)) / np.maximum(energy, 1e-12)
    fields = setting.model.kept.get("trends", None, lambda: trends(_touching(setting.model)))
    parts = Parts(
        np.r_[
            priors.by_part("damage_probability", names),
            np.zeros(padding - 1),
            model.parts[-1].any(),
        ],
        np.pad(priors.by_part("likely_loss", names), (0, padding), constant_values=0.2),
        np.clip(carried, 0.01, 1),
        np.vstack([fields, np.zeros((padding, FIELD - 1))]),
    )
    return make_events(
        parts, len(setting.masses.names), compared, priors.weather, weather_left * priors.weather
    )


def _touching(model: StructuralModel) -> np.ndarray:
    """(substructure, substructure): which share a DOF."""
    dofs = [np.flatnonzero(np.diff(part.indptr)) for part in model.parts]
    ends = np.cumsum([0, *map(len, dofs)])
    held = sp.csr_array((np.ones(ends[-1]), np.concatenate(dofs), ends), (len(dofs), model.dofs))
    return (held @ held.T).toarray() > 0
