"""What the default method has to say about a fit, beside its draws."""

from collections.abc import Sequence
from functools import partial
from itertools import compress

import numpy as np
from scipy.special import chdtrc

from hsbl_jax.collapsed.answers.predictions import calibration_groups, monitoring_groups
from hsbl_jax.collapsed.answers.resolution import LARGEST, Resolution
from hsbl_jax.collapsed.comparison import Comparison
from hsbl_jax.collapsed.density.joint import Position
from hsbl_jax.collapsed.density.levels import LEVEL
from hsbl_jax.collapsed.priors import Priors
from hsbl_jax.collapsed.search.baseline_fit import BaselineFit, fitted_modes
from hsbl_jax.collapsed.search.explanations import usual_levels
from hsbl_jax.collapsed.search.fits import Explanation
from hsbl_jax.collapsed.search.linear_sets import newton
from hsbl_jax.collapsed.search.probe import probe, take
from hsbl_jax.collapsed.setup import Layout, rows_of
from hsbl_jax.core import text
from hsbl_jax.core.interface import UNEXPLAINED_BELOW, Draws, Review
from hsbl_jax.structure.survey import Survey

WINDOW = 0.1  # of log ω², within which a mode is commonly sought again
MOST_UNSEEN = 0.25  # the share of the substructures that a sound verdict may leave out
LARGE_SHAPE_DRIFT = 0.03
NOTABLE_GAINS = 0.015
RARE_WEATHER = 2.0  # standard deviations of its prior


def review_calibration(
    layout: Layout, fitted: BaselineFit, notes: Sequence[str], draws: Draws
) -> Review:
    return Review(
        [*notes, *spurious_in_baseline(fitted)],
        fit=fitted_modes(layout, fitted),
        set_aside=fitted.spurious,
        groups=partial(calibration_groups, layout, fitted),
    )


def spurious_in_baseline(fitted: BaselineFit) -> list[str]:
    return [_set_aside(fitted.survey, mode, "baseline") for mode in np.flatnonzero(fitted.spurious)]


def _set_aside(survey: Survey, mode: int | np.integer, name: str) -> str:
    return (
        f"Mode {mode + 1} of the {name}, at {survey.hz[mode]:.4g} Hz, is none of the model's, and "
        "was set aside. It may be a machine, a harmonic or a fault of the identification."
    )


def review_monitoring(
    comparison: Comparison, found: list[Explanation], notes: Sequence[str], draws: Draws
) -> Review:
    after, fitted, layout = comparison.after, comparison.fitted, comparison.layout
    p_value, misfit = predictive_p_value(comparison, found)
    resolution, spurious = Resolution.of(comparison), draws["spurious"].mean((0, 1)) > 0.5
    warnings = [*notes, *(_set_aside(after, m, "later survey") for m in np.flatnonzero(spurious))]
    doubts, remarks = blind_spots(resolution, layout.setting.model.names)
    if fitted is not None:
        warnings += spurious_in_baseline(fitted)
        found_again = after.counterpart[~spurious]
        strangers = bool((spurious | (after.counterpart < 0)).any())
        lost = lost_modes(fitted, found_again, strangers, resolution)
        doubts, remarks = doubts + lost[0], remarks + lost[1]
        doubts += rare_weather(float(np.median(draws["weather"])), layout.setting.priors)
    if np.median(draws["shape_drift"]) > LARGE_SHAPE_DRIFT:
        doubts.append(
            "The mode shapes changed more than those of a sound structure do, though no loss "
            "explains it. Check the sensors' places and the masses, and measure again."
        )
    if (gains := float(np.median(draws["gain_drift"]))) > NOTABLE_GAINS:
        remarks.append(
            f"The sensors' gains differ by about {gains:.0%} between the surveys, which was "
            "allowed for."
        )
    return Review(
        warnings,
        explained=p_value >= UNEXPLAINED_BELOW,
        worst_mode=int(misfit[rows_of(after)].argmax()),
        doubts=doubts,
        remarks=remarks,
        fit=fitted and fitted_modes(layout, fitted),
        set_aside=fitted and fitted.spurious,
        resolution=resolution,
        groups=partial(monitoring_groups, comparison),
    )


def rare_weather(change: float, priors: Priors) -> list[str]:
    """A doubt about a large `change` of every log ω². Its evenness counts for weather, but a loss
    may be more even than the priors expect, and then nothing else would show it."""
    return [
        f"All the stiffness is {-np.expm1(change):.0%} lower, which weather seldom does. Measure "
        "again at the baseline's temperature."
    ] * (change < -RARE_WEATHER * priors.weather)


def blind_spots(resolution: Resolution, names: Sequence[str]) -> tuple[list[str], list[str]]:
    """A doubt where the survey misses much of the structure, and else a remark."""
    unseen = [*compress(names, resolution.unseen())]
    if not unseen:
        return [], []
    sentence = (
        f"The survey would not show even a loss of {LARGEST:.0%} in {text.some(unseen)}. Inspect "
        "there, or measure modes that strain it."
    )
    return ([sentence], []) if len(unseen) > MOST_UNSEEN * len(names) else ([], [sentence])


def lost_modes(
    fitted: BaselineFit, found_again: np.ndarray, strangers: bool, resolution: Resolution
) -> tuple[list[str], list[str]]:
    """Doubts and remarks about the baseline's modes that a later survey lacks.

    Damage may have moved such a mode out of the window in which it was sought. The other modes
    must rule that out. They cannot for the lowest, which alone shows a softer support.
    """
    survey, doubts, remarks = fitted.survey, [], []
    real, count = np.flatnonzero(~fitted.spurious), resolution.substructures
    for mode in np.setdiff1d(real, found_again):
        share = fitted.rivals[0].response.sensitivity[rows_of(survey)[mode], 0, :count]
        needed = WINDOW / np.maximum(share, 1e-9)  # of the added flexibility
        loss = needed / (1 + resolution.sites.carried[1 : 1 + count] * needed)
        hidden = resolution.unseen(np.minimum(loss, 0.999)) & (loss < 1)
        missing = (
            f"Mode {mode + 1} of the baseline, at {survey.hz[mode]:.4g} Hz, was not found again"
        )
        if hidden.any() or strangers or mode == real[survey.hz[real].argmin()]:
            doubts.append(
                f"{missing}, and damage may have moved it. Look for it at lower frequencies."
            )
        else:
            remarks.append(f"{missing}, so the answer rests on the others.")
    return doubts, remarks


def predictive_p_value(
    comparison: Comparison, found: list[Explanation]
) -> tuple[float, np.ndarray]:
    """The chance that a survey misfits its best explanation as badly as this one does, with errors
    that surveys do have. Also each row's share of the misfit."""
    prior, tried = comparison.levels, found[:3]
    credible = usual_levels(comparison, np.full(len(prior.mean), np.inf))
    unusual = prior.log_weight[:, 1] > -10
    credible = np.where(
        unusual, np.maximum(credible, prior.mean[:, 1] + 1.5 * prior.sd[:, 1]), credible
    )
    credible[LEVEL.survey_error] += prior.sd[LEVEL.survey_error, 0]
    positions = Position._make(map(np.array, zip(*(each.position for each in tried), strict=True)))
    answers = probe(
        comparison.density, positions._replace(levels=np.minimum(positions.levels, credible))
    )
    outcomes = []
    for row, each in enumerate(tried):
        at, change = take(answers, row), each.position.change
        used = comparison.observed.without(each.position.spurious).used
        if not np.isfinite(at.log_density):
            outcomes.append((0.0, np.zeros(len(used))))
            continue
        # The sizes were fitted under looser errors, so let them settle under these.
        step = newton(comparison.events.kind(each.position.kind), at.local, change, each.free)
        move, precision = step.change - change, at.local.precision
        gain = move @ (2 * (at.local.linear - precision @ change) - precision @ move)
        fitted = np.trace(step.covariance @ precision[np.ix_(each.free, each.free)])
        p_value = chdtrc(max(used.sum() - fitted, 1), max((at.surprise**2).sum() - gain, 0))
        outcomes.append((float(p_value), (at.surprise**2).sum(1) / np.maximum(used.sum(1), 1)))
    return max(outcomes, key=lambda outcome: outcome[0])
