"""How the posterior of one explanation varies with each error level."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy.interpolate import PchipInterpolator
from scipy.special import logit, softmax

from hsbl_jax.posterior.collapsed.level_proposal import BINS, LevelProfile
from hsbl_jax.posterior.collapsed.likelihood import Anchor, Problem, monitoring_model, whiten
from hsbl_jax.posterior.collapsed.site_proposal import log_proposal, make_proposal, quadratic
from hsbl_jax.posterior.compiling import quick_jit
from hsbl_jax.warmup.explanations import Explanation

KNOTS = np.array([-7.0, -3.0, -1.4, 0.0, 1.2, 2.4, 4.0])  # in standard deviations from the fit
AT_FIT = 3
LONGEST_STEP = 0.75  # a level that the data leave free still meets a cliff somewhere
FLATTENING = 0.95  # the levels are not quite independent, so each is proposed a little wide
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


def _one_level(knots: np.ndarray, table: np.ndarray, mean: float, sd: float) -> Profile:
    """`table` has a row for each knot: the log likelihood, and then the tilt."""
    step = (knots[1] - knots[0]) / (KNOTS[1] - KNOTS[0])
    # Where a factorisation failed, the level is treated as very unlikely.
    table = np.where(np.isfinite(table).all(1)[:, None], table, -50 * np.eye(1, table.shape[1]))
    curve = PchipInterpolator(knots, table)
    likelihood = PchipInterpolator(knots, table[:, 0])

    def log_density(x: np.ndarray) -> np.ndarray:
        beyond = np.maximum(x - knots[-1], 0) / step
        return likelihood(np.clip(x, knots[0], knots[-1])) - ((x - mean) / sd) ** 2 / 2 - 2 * beyond

    grid = knots[AT_FIT] + step * np.linspace(-12, 6, 73)
    weight = softmax(log_density(grid))
    centre = weight @ grid
    width = 0.7 * np.sqrt(weight @ (grid - centre) ** 2 + (step / 20) ** 2)
    points = centre + width * logit(QUANTILES)
    share = softmax(FLATTENING * log_density(points) - np.log(QUANTILES * (1 - QUANTILES))).sum(1)
    tilt = curve(np.clip(points.mean(1), knots[0], knots[-1]))[:, 1:].reshape(BINS, 2, -1)
    return Profile(LevelProfile._make((centre, width, np.log(0.995 * share + 0.005 / BINS))), tilt)


def profile_levels(problem: Problem, anchor: Anchor, found: Explanation) -> Profile:
    """Vary one level at a time about the fit."""
    count = len(found.levels)
    sd = np.sqrt(np.diagonal(np.linalg.inv(found.at.level_precision)))
    offsets = np.minimum(sd, LONGEST_STEP)[:, None] * KNOTS
    points = found.levels + (np.eye(count)[:, None] * offsets[..., None]).reshape(-1, count)
    value, pull, precision = (
        np.asarray(x).reshape(count, len(KNOTS), -1)
        for x in _slices(problem, anchor, found.change, points)
    )
    variance = (precision[0, AT_FIT] + 0.1) / (precision + 0.1)
    table = np.concatenate([value, pull * variance, np.log(variance)], -1)
    each = map(
        _one_level,
        found.levels[:, None] + offsets,
        table - table[0, AT_FIT],
        np.asarray(problem.level_mean),
        np.asarray(problem.level_sd),
    )
    return jax.tree.map(lambda *arrays: np.stack(arrays), *each)
