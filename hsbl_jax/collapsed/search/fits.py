"""The fit of one explanation: Gauss-Newton on its sizes, and Newton on the levels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hsbl_jax.collapsed.density.events import SPARSE
from hsbl_jax.collapsed.density.joint import Position
from hsbl_jax.collapsed.density.sites import Sites
from hsbl_jax.collapsed.search.linear_sets import Step, newton
from hsbl_jax.collapsed.search.probe import Ask, Probe, Task, take

MOST_STEPS = 20
NEEDED = 1.5  # standard deviations from 0, below which a site adds nothing to an explanation


class Explanation(NamedTuple):
    log_evidence: float
    position: Position
    at: Probe
    free: np.ndarray  # (site,): those that were fitted
    covariance: np.ndarray  # of those
    needed: bool  # each of them stands out from 0


def fit(
    sites: Sites, position: Position, bar: Callable[[float], float]
) -> Task[Explanation | None]:
    """It gives up where it cannot hope to reach the `bar`, which is told each evidence found."""
    free, best = free_sites(sites, position), None
    position = towards(sites, position, position.change, free)
    for steps in range(MOST_STEPS):
        at = take((yield Ask.at(position, level_steps=True)), 0)
        if not np.isfinite(at.log_density + at.level_step.sum()):
            break
        step = newton(sites, at.local, position.change, free)
        found = explanation(sites, position, at, free, step.covariance)
        if best is None or found.log_evidence > best.log_evidence:
            best = found
        if (
            position.kind == SPARSE
            and steps
            and (idle := _idle(sites, step, free, NEEDED / 1.5)).any()
        ):
            position, free = position._replace(change=position.change * ~idle), free & ~idle
            target = newton(sites, at.local, position.change, free).change
            position = towards(sites, position, target, free, at.level_step)
            continue
        move = (step.change - position.change)[free]
        gain = move @ np.linalg.solve(step.covariance, move)
        gain += at.level_step @ at.level_precision @ at.level_step
        if found.log_evidence + 4 * gain < bar(found.log_evidence) and steps >= 2:
            break
        if gain < 0.2:
            break
        pace = 1.0 if steps < 8 else 0.5
        target = position.change + pace * (step.change - position.change)
        position = towards(sites, position, target, free, pace * at.level_step)
    return best


def free_sites(sites: Sites, position: Position) -> np.ndarray:
    """The sites that a fit moves. In a widespread event a part may come to rest at 0."""
    return (position.change != 0) | (sites.spike == 0) | (sites.possible & sites.loading.any(1))


def towards(
    sites: Sites,
    position: Position,
    target: np.ndarray,
    free: np.ndarray,
    level_step: np.ndarray | float = 0.0,
    longest: float = 1.0,
) -> Position:
    """The target, or as far as a limit on the step of each δ allows."""
    here, there = (sites.log_ratio(x)[0] for x in (position.change, target))
    far = (np.abs(there - here) > longest) & ((sites.carried > 0) | sites.loading.any(1))
    change = np.where(far, sites.change_of(here + np.sign(there - here) * longest * far), target)
    # A site of exactly 0 is switched off, which only a part of a widespread event may be.
    change = np.where(free & (change == 0) & ~sites.loading.any(1), -1e-9, change)
    change = np.clip(change, sites.low.min(1), sites.high.max(1)) * free
    return position._replace(change=change, levels=position.levels + level_step)


def explanation(
    sites: Sites, position: Position, at: Probe, free: np.ndarray, covariance: np.ndarray
) -> Explanation:
    """Its evidence is Laplace's, unless the bounds leave less room."""
    on, sparse = position.change[free] != 0, position.kind == SPARSE
    precision = np.linalg.inv(covariance)[on][:, on]
    volume = min(-np.linalg.slogdet(precision / (2 * np.pi))[1] / 2, -at.log_size.sum())
    if not sparse:  # a part near 0 counts twice: as 0, and as not
        volume += np.minimum(-at.log_choice, np.log(2)).sum()
    evidence = at.log_density + volume - np.linalg.slogdet(at.level_precision)[1] / 2
    needed = not sparse or is_needed(sites, Step(position.change, covariance), free)
    return Explanation(float(evidence), position, at, free, covariance, needed)


def _idle(sites: Sites, step: Step, free: np.ndarray, within: float) -> np.ndarray:
    """The free sites that lie within so many standard deviations of 0."""
    sd = np.zeros(len(free))
    sd[free] = np.sqrt(np.diagonal(step.covariance))
    # A member that is all but gone has a wide error and no room for it.
    heavy = sites.log_ratio(step.change)[0] < -1
    return (np.abs(step.change) < within * sd) & ~heavy & (sites.spike > 0.7)


def is_needed(sites: Sites, step: Step, free: np.ndarray) -> bool:
    return not _idle(sites, step, free, NEEDED).any()
