"""Explanations at the states that chains have visited, where the search's own were not enough."""

import numpy as np

from hsbl_jax.collapsed.comparison import Comparison
from hsbl_jax.collapsed.density.events import SPARSE
from hsbl_jax.collapsed.density.joint import Position
from hsbl_jax.collapsed.density.levels import Levels
from hsbl_jax.collapsed.moves.site_proposal import make_proposal
from hsbl_jax.collapsed.search.fits import Explanation, explanation, free_sites
from hsbl_jax.collapsed.search.linear_sets import newton
from hsbl_jax.collapsed.search.polish import corrected
from hsbl_jax.collapsed.search.probe import Ask, Task, take
from hsbl_jax.collapsed.search.profiles import Profile, profile_levels
from hsbl_jax.core.interface import Draws

IDLE = 1.5  # a site that adds less to the log likelihood is left to chance


def visited(draws: Draws, count: int) -> list[Position]:
    """States spread evenly over the draws."""
    shape, positions = draws["kind"].shape, []
    for index in np.linspace(0, np.prod(shape), count, endpoint=False, dtype=int):
        draw = {name: values[np.unravel_index(index, shape)] for name, values in draws.items()}
        labels = int(draw["baseline_fit"]), int(draw["kind"]), draw["spurious"] > 0
        levels = np.log([draw[name] for name in Levels._fields])
        positions.append(Position._make((*labels, draw["sites"], levels)))
    return positions


def _pruned(position: Position) -> Task[Position]:
    changed = np.flatnonzero(position.change)[1:]
    trials = np.tile(position.change, (len(changed) + 1, 1))
    trials[np.arange(len(changed)), changed] = 0
    without = (yield Ask.at(position, change=trials)).log_likelihood
    change = position.change.copy()
    change[changed[without[-1] - without[:-1] < IDLE]] = 0
    return position._replace(change=change)


def lesson(comparison: Comparison, position: Position) -> Task[tuple[Explanation, Profile] | None]:
    """An explanation that stays near this state. A fit would leave it for a peak that is known."""
    sites, sparse = comparison.events.kind(position.kind), position.kind == SPARSE
    if sparse:
        position = yield from _pruned(position)
    change, free = position.change, free_sites(sites, position)
    at = take((yield Ask.at(position, level_steps=True)), 0)
    if not np.isfinite(at.log_density + at.level_step.sum()):
        return None
    found = explanation(sites, position, at, free, newton(sites, at.local, change, free).covariance)
    local = yield from corrected(sites, found)
    if sparse:  # an uneven loss misleads the linearisation, so it is followed only halfway
        halfway = (newton(sites, local, change, free).change - change) / 2
        local = local._replace(linear=local.linear - local.precision @ halfway)
    proposal = make_proposal(sites, local, change, change != 0)
    found = found._replace(at=at._replace(proposal=proposal))
    return found, (yield from profile_levels(comparison.levels, found))
