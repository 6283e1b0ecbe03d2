"""How the posterior of one explanation varies with each error level."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy.interpolate import PchipInterpolator
from scipy.special import logit, softmax

from hsbl_jax.collapsed.density.likelihood import Anchor, Problem, monitoring_model, whiten
from hsbl_jax.collapsed.density.priors import Levels
from hsbl_jax.collapsed.moves.level_proposal import BINS, LevelProfile
from hsbl_jax.collapsed.moves.site_proposal import log_proposal, make_proposal, quadratic
from hsbl_jax.collapsed.search.explanations import Explanation, linearise
from hsbl_jax.core.compiling import quick_jit

KNOTS = np.array([-7.0, -3.0, -1.4, 0.0, 1.2, 2.4, 4.0])  # in standard deviations from the fit
AT_FIT = 3
GRID = np.linspace(-16, 8, 241)
LONGEST_STEP = 0.75  # a level that the data leave free still meets a cliff somewhere
FLATTENING = 0.95  # the levels are not quite independent, so each is proposed a little wide
LASTING = tuple(map(Levels._fields.index, ("model_error", "gain_error", "shape_error")))
SMALL = 3.3  # standard deviations below its fit
QUANTILES = (np.arange(4 * BINS).reshape(BINS, 4) + 0.5) / (4 * BINS)


class Profile(NamedTuple):
    levels: LevelProfile
    tilt: np.ndarray  # see `Jumps`


@quick_jit
def _slices(problem: Problem, anchor: Anchor, change: Array, levels: Array) -> tuple[Array, ...]:
    """At each row of levels: the log likelihood with the sites integrated out, and each site's
    pull and precision. All rows share one eigen-solve."""
    linear = monitoring_model(problem, anchor, change)

    def one(levels: Array) -> tuple[Array, ...]:
        white = whiten(linear, linear.covariance(levels))
        local = quadratic(white.design, white.residual, change)
        proposal = make_proposal(problem.sites, local, change, change != 0)
        marginal = white.log_likelihood - log_proposal(problem.sites, proposal, change)
        return marginal[None], proposal.pull_given(change), proposal.precision

    return jax.lax.map(one, levels)


def _tabulated(fit: np.ndarray, step: np.ndarray, table: np.ndarray, problem: Problem) -> Profile:
    """`table` is (level, knot, column): the log likelihood, and then the tilt."""
    # Where a factorisation failed, the level is treated as very unlikely.
    finite = np.isfinite(table).all(-1, keepdims=True)
    table = np.where(finite, table, -50 * np.eye(1, table.shape[-1]))
    curves = PchipInterpolator(KNOTS, table, axis=1)(np.clip(GRID, KNOTS[0], KNOTS[-1]))
    mean, sd = (np.asarray(x)[:, None] for x in (problem.level_mean, problem.level_sd))
    prior = -(((fit[:, None] + step[:, None] * GRID - mean) / sd) ** 2) / 2
    log_density = curves[..., 0] + prior - 2 * np.maximum(GRID - KNOTS[-1], 0)
    weight = softmax(log_density, 1)
    centre = weight @ GRID
    width = 0.7 * np.sqrt((weight * (GRID - centre[:, None]) ** 2).sum(1) + 0.05**2)
    points = centre[:, None, None] + width[:, None, None] * logit(QUANTILES)
    heights = np.array([np.interp(x, GRID, y) for x, y in zip(points, log_density, strict=True)])
    share = softmax(FLATTENING * heights - np.log(QUANTILES * (1 - QUANTILES)), (1, 2)).sum(2)
    nearest = np.searchsorted(GRID[:-1], points.mean(2))
    tilt = np.take_along_axis(curves[..., 1:], nearest[..., None], 1).reshape(len(fit), BINS, 2, -1)
    levels = fit + step * centre, step * width, np.log(0.995 * share + 0.005 / BINS)
    return Profile(LevelProfile._make(levels), tilt)


def _steps(found: Explanation) -> np.ndarray:
    return np.minimum(np.sqrt(np.diagonal(np.linalg.inv(found.at.level_precision))), LONGEST_STEP)


def profile_levels(problem: Problem, anchor: Anchor, found: Explanation) -> Profile:
    """Vary one level at a time about the fit."""
    count = len(found.levels)
    step = _steps(found)
    points = found.levels + (np.diag(step)[:, None] * KNOTS[:, None]).reshape(-1, count)
    value, pull, precision = (
        np.asarray(x).reshape(count, len(KNOTS), -1)
        for x in _slices(problem, anchor, found.change, points)
    )
    variance = (precision[0, AT_FIT] + 0.1) / (precision + 0.1)
    table = np.concatenate([value, pull * variance, np.log(variance)], -1)
    return _tabulated(found.levels, step, table - table[0, AT_FIT], problem)


def trade_levels(problem: Problem, anchor: Anchor, found: Explanation) -> Iterator[Explanation]:
    """Fits in which one lasting error is small and the others take up the baseline's misfit.

    Such corners hold weight, and no profile of one level at a time leads to them.
    """
    step = _steps(found)
    for low in LASTING:
        levels = found.levels - SMALL * np.diag(step)[low]
        at = linearise(problem, anchor, found.change, levels)
        for _ in range(3):
            if not np.isfinite(at.log_density + at.level_step.sum()):
                break
            held = np.linalg.inv(at.level_precision)[low]
            levels = levels + at.level_step - at.level_step[low] * held / held[low]
            at = linearise(problem, anchor, found.change, levels)
        moved = np.delete(np.abs(levels - found.levels) / step, low).max()
        if np.isfinite(at.log_density) and moved > 0.6:
            evidence = found.log_evidence + min(float(at.log_density - found.at.log_density), -1)
            yield found._replace(log_evidence=evidence, levels=levels, at=at)
