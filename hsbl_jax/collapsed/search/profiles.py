"""How the posterior of one explanation varies with each error level, and with each size."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import logit, logsumexp, softmax

from hsbl_jax.collapsed.density.levels import LEVEL, LevelPrior
from hsbl_jax.collapsed.moves.level_proposal import BINS, LevelProfile
from hsbl_jax.collapsed.search.fits import Explanation
from hsbl_jax.collapsed.search.probe import Ask, Task, take

KNOTS = np.array([-6.0, -2.6, -1.2, 0.0, 1.2, 2.4, 4.0])  # in standard deviations from the fit
AT_FIT = 3
GRID = np.linspace(-16, 8, 161)
LONGEST_STEP = 0.9  # a level that the data leave free still meets a cliff somewhere
FLATTENING = 0.95  # the levels are not quite independent, so each is proposed a little wide
LASTING = LEVEL.model_error, LEVEL.gain_error, LEVEL.shape_error
SMALL = 3.3  # standard deviations below its fit
QUANTILES = (np.arange(4 * BINS).reshape(BINS, 4) + 0.5) / (4 * BINS)


class Profile(NamedTuple):
    levels: LevelProfile
    tilt: np.ndarray  # see `Jumps`
    log_volume: float  # of the levels, relative to the density at the fit


def _steps(found: Explanation) -> np.ndarray:
    sd = np.sqrt(np.diagonal(np.linalg.inv(found.at.level_precision)))
    return np.clip(sd, 0.0, LONGEST_STEP)


def _log_prior(prior: LevelPrior, levels: np.ndarray) -> np.ndarray:
    return np.logaddexp(*np.moveaxis(prior.log_cases(levels), -1, 0))


def profile_levels(prior: LevelPrior, found: Explanation) -> Task[Profile]:
    """Vary one level at a time about the fit, with the sites integrated out."""
    position, step, count = found.position, _steps(found), len(found.position.levels)
    points = position.levels + np.diag(step)[:, None] * KNOTS[:, None]
    asked = np.ones(points.shape[:2], bool)
    asked[1:, AT_FIT] = False
    if not position.change[1:].any():  # these levels size nothing while there is no damage
        asked[[LEVEL.damage_error, LEVEL.partial_damage]] = False
    at = yield Ask.at(position, levels=points[asked])
    value = at.log_density - (at.log_choice + at.log_size).sum(1)
    value -= _log_prior(prior, points[asked]).sum(1)
    pull, precision = at.proposal.pull_given(position.change), at.proposal.precision
    variance = (precision[AT_FIT] + 1e-3) / (precision + 1e-3)
    rows = np.column_stack([value, pull * variance, np.log(variance)])
    table = np.zeros((count, len(KNOTS), rows.shape[1]))
    table[asked] = rows - rows[AT_FIT]
    return _tabulated(prior, position.levels, step, table)


def _tabulated(prior: LevelPrior, fit: np.ndarray, step: np.ndarray, table: np.ndarray) -> Profile:
    """`table` is (level, knot, column): the log likelihood, and then the tilt."""
    # Where a factorisation failed, the level is treated as very unlikely.
    finite = np.isfinite(table).all(-1, keepdims=True)
    table = np.where(finite, table, -50 * np.eye(1, table.shape[-1]))
    curve = PchipInterpolator(KNOTS, table[..., 0], axis=1)(np.clip(GRID, KNOTS[0], KNOTS[-1]))
    of_prior = _log_prior(prior, fit + step * GRID[:, None]) - _log_prior(prior, fit)
    log_density = curve + of_prior.T - 2 * np.maximum(GRID - KNOTS[-1], 0)
    weight = softmax(log_density, 1)
    centre = weight @ GRID
    width = 0.7 * np.sqrt((weight * (GRID - centre[:, None]) ** 2).sum(1) + 0.05**2)
    points = centre[:, None, None] + width[:, None, None] * logit(QUANTILES)
    heights = np.array([np.interp(x, GRID, y) for x, y in zip(points, log_density, strict=True)])
    share = softmax(FLATTENING * heights - np.log(QUANTILES * (1 - QUANTILES)), (1, 2)).sum(2)
    between = np.stack([np.interp(points.mean(2), KNOTS, one) for one in np.eye(len(KNOTS))], -1)
    tilt = (between @ table[..., 1:]).reshape(len(fit), BINS, 2, -1)
    levels = fit + step * centre, step * width, np.log(0.995 * share + 0.005 / BINS)
    volume = logsumexp(log_density, 1) + np.log((GRID[1] - GRID[0]) / np.sqrt(2 * np.pi))
    return Profile(LevelProfile._make(levels), tilt, float(volume.sum()))


def trade_level(found: Explanation, low: int) -> Task[Explanation | None]:
    """A fit in which this lasting error is small and the others take up the baseline's misfit.

    Such corners hold weight, and no profile of one level at a time leads to them.
    """
    step, start = _steps(found), found.position.levels
    levels = start - SMALL * np.diag(step)[low]
    for turn in range(3):
        at = take((yield Ask.at(found.position._replace(levels=levels), level_steps=True)), 0)
        if not np.isfinite(at.log_density + at.level_step.sum()):
            return None
        held = np.linalg.inv(at.level_precision)[low]
        following = levels + at.level_step - at.level_step[low] * held / held[low]
        if np.delete(np.abs(following - start) / step, low).max() < 0.5:
            return None
        levels = following if turn < 2 else levels
    evidence = found.log_evidence + min(float(at.log_density - found.at.log_density), -1)
    return found._replace(
        log_evidence=evidence, position=found.position._replace(levels=levels), at=at
    )
