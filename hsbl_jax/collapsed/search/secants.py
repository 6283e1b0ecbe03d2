"""A better quadratic for one explanation, from the exact likelihood at a few points around it.

Gauss-Newton is blind to the change of the errors' covariance with the sizes. Where it makes a
state seem rarer than it is, a chain that gets there stays for long.
"""

import numpy as np

from hsbl_jax.collapsed.density.likelihood import Anchor, Problem
from hsbl_jax.collapsed.moves.site_proposal import Quadratic
from hsbl_jax.collapsed.search.explanations import Explanation, core_covariance, linearise

REACH = 1.8  # standard deviations
PROBED = 16  # sites outside the core: those that the data pull most


def _axes(found: Explanation) -> tuple[np.ndarray, np.ndarray]:
    """Steps of one standard deviation, a row for each site, and the map from a change to its place
    along them. A site outside the core moves alone, and the core makes room for it."""
    core, precision = list(found.core), found.at.local.precision
    covariance = core_covariance(found.at, core)
    axes = np.eye(len(precision))
    axes[:, core] -= precision[:, core] @ covariance
    sd = (((axes @ precision) * axes).sum(1) + found.at.stand_in) ** -0.5
    axes, place = sd[:, None] * axes, np.diag(1 / sd)
    axes[np.ix_(core, core)] = np.linalg.cholesky(covariance).T
    place[core] = axes[core] @ precision
    return axes, place


def refine(problem: Problem, anchor: Anchor, found: Explanation) -> Quadratic:
    """Along each axis, a parabola through two more points corrects the slope and the curvature."""
    precision, linear = found.at.local

    def excess(change: np.ndarray) -> float:
        exact = linearise(problem, anchor, change, found.levels).log_likelihood
        return float(exact) - change @ (linear - precision @ change / 2)

    axes, place = _axes(found)
    pull = axes @ (linear - precision @ found.change)
    pull[list(found.core)] = 0
    outside = [site for site in np.argsort(-np.abs(pull)) if site not in found.core]
    here, (slope, curvature) = excess(found.change), np.zeros((2, len(linear)))
    for site in (*found.core, *outside[:PROBED]):
        steps = np.array([min(pull[site], 0) - REACH, max(pull[site], 0) + REACH])
        secants = np.array([(excess(found.change + x * axes[site]) - here) / x for x in steps])
        if np.isfinite(secants).all():
            curvature[site] = np.clip(2 * (secants[0] - secants[1]) / np.ptp(steps), -0.6, 1.0)
            slope[site] = np.clip(np.mean(secants + curvature[site] * steps / 2), -1.5, 1.5)
    added = place.T * curvature @ place
    return Quadratic(precision + added, linear + slope @ place + added @ found.change)
