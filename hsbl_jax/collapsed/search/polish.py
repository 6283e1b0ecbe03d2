"""A better fit of one explanation, from the exact likelihood at a few points around it.

Gauss-Newton is blind to the change of the errors' covariance with the sizes. Where it makes a
state seem rarer than it is, a chain that gets there stays for long.
"""

import numpy as np

from hsbl_jax.collapsed.density.sites import FIELD, Sites
from hsbl_jax.collapsed.moves.site_proposal import Quadratic, make_proposal
from hsbl_jax.collapsed.search.fits import Explanation, explanation, towards
from hsbl_jax.collapsed.search.linear_sets import newton
from hsbl_jax.collapsed.search.probe import Ask, Task, take

AXES = 5  # of the sizes' covariance, the longest
REACH = 1.5  # standard deviations
DEEPEST = 10.0  # a fall of the log likelihood beyond which no parabola fits
ROUNDS = 4


def polish(sites: Sites, found: Explanation) -> Task[Explanation]:
    """Newton's method, with a parabola through two more points along each axis."""
    position, at, covariance = found.position, found.at, found.covariance
    for _ in range(ROUNDS):
        local = yield from corrected(sites, found._replace(covariance=covariance))
        step = newton(sites, local, position.change, found.free)
        proposal = make_proposal(sites, local, position.change, position.change != 0)
        at = at._replace(local=local, proposal=proposal)
        polished = explanation(sites, position, at, found.free, step.covariance)
        move, covariance = (step.change - position.change)[found.free], step.covariance
        if (
            move @ np.linalg.solve(covariance, move)
            + at.level_step @ at.level_precision @ at.level_step
            < 0.6
        ):
            break
        trial = towards(sites, position, step.change, found.free, at.level_step)
        there = take((yield Ask.at(trial, level_steps=True)), 0)
        if not there.log_density + 0 * there.level_step.sum() > at.log_density:
            break
        position, at = trial, there
        found = found._replace(position=position, at=at)
    return polished


def corrected(sites: Sites, found: Explanation) -> Task[Quadratic]:
    """The linearisation at this explanation, with the slope and curvature that it misses."""
    change, (precision, linear) = found.position.change, found.at.local
    on = (change != 0) & (np.arange(len(change)) < len(change) - FIELD)
    if on.sum() < 2:
        return found.at.local
    covariance = found.covariance[np.ix_(on[found.free], on[found.free])]
    axes = np.zeros((min(AXES, on.sum()), len(change)))
    axes[:, on] = np.linalg.eigh(covariance)[1].T[::-1][:AXES]
    # Each axis moves the data in a direction of its own, and any site that moves them the same way
    # shares its correction.
    gram = axes @ precision @ axes.T
    axes = np.linalg.solve(np.linalg.cholesky(gram + 1e-9 * np.diag(1 + np.diagonal(gram))), axes)
    axes /= np.sqrt((np.linalg.solve(covariance, axes[:, on].T).T * axes[:, on]).sum(1))[:, None]
    own = (axes @ precision * axes).sum(1)
    places = axes @ precision / np.maximum(own, 1e-9)[:, None]
    # A loss stays a loss, since the covariance differs too much where there is none.
    low, high = sites.low.min(1), np.where(change < 0, 0.3 * change, sites.high.max(1))
    low[0], high[0] = -1, 1
    points = change + REACH * np.stack([-axes, axes])
    points = np.where(on, np.clip(points, low, high), change)
    exact = (yield Ask.at(found.position, change=points.reshape(-1, len(change)))).log_likelihood
    moves = points - change
    model = moves @ (linear - precision @ change) - (moves @ precision * moves).sum(-1) / 2
    excess = np.maximum(exact.reshape(2, -1) - found.at.log_likelihood - model, -DEEPEST)
    steps = (moves * places).sum(-1)
    usable = (np.abs(steps) > 0.3) & (steps * np.array([[-1], [1]]) > 0) & (own > 0.2)
    secants = usable * excess / np.where(usable, steps, 1)
    both = usable.all(0)
    curvature = both * 2 * (secants[0] - secants[1]) / np.where(both, steps[1] - steps[0], 1)
    # The likelihood may lose at most half of its own curvature along an axis.
    curvature = np.maximum(curvature, -0.5 * own)
    slope = (secants + usable * curvature * steps / 2).sum(0) / np.maximum(usable.sum(0), 1)
    added = places.T * curvature @ places
    return Quadratic._make(
        (precision + added, linear + np.clip(slope, -3, 3) @ places + added @ change)
    )
