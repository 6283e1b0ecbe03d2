"""Explanations at the states that chains have visited, where the search's own were not enough."""

import numpy as np

from hsbl_jax.collapsed.comparison import Comparison
from hsbl_jax.collapsed.density.events import SPARSE
from hsbl_jax.collapsed.density.joint import Position
from hsbl_jax.collapsed.density.levels import Levels
from hsbl_jax.collapsed.density.sites import FIELD
from hsbl_jax.collapsed.moves.site_proposal import make_proposal
from hsbl_jax.collapsed.search.fits import Explanation, explanation, free_sites
from hsbl_jax.collapsed.search.linear_sets import newton
from hsbl_jax.collapsed.search.polish import corrected
from hsbl_jax.collapsed.search.probe import Ask, Task, take
from hsbl_jax.collapsed.search.profiles import Profile, profile_levels
from hsbl_jax.core.interface import Draws

IDLE = 1.5  # a site that adds less to the log likelihood is left to chance


def visited(comparison: Comparison, draws: Draws, count: int) -> list[Position]:
    """Sparse events, spread evenly over the draws, if there are any. The search has a fit of each
    widespread kind, and that has but one peak."""
    sparse = np.argwhere(draws["widespread"] == 0)
    positions = []
    for index in np.linspace(0, len(sparse), count * bool(len(sparse)), False, dtype=int):
        draw = {name: values[tuple(sparse[index])] for name, values in draws.items()}
        parts = np.log1p(-draw["apparent_loss"])
        rest = draw.get("added_mass", ()), draw["mode_shift"], np.zeros(FIELD)
        change = comparison.events.kind(SPARSE).change_of(
            np.hstack([draw["weather"], parts, *rest])
        )
        levels = np.log([draw[name] for name in Levels._fields])
        fields = int(draw["baseline_fit"]), SPARSE, draw["spurious"] > 0, change, levels
        positions.append(Position._make(fields))
    return positions


def lesson(comparison: Comparison, position: Position) -> Task[tuple[Explanation, Profile] | None]:
    """An explanation that stays near this state. A fit would leave it for a peak that is known."""
    sites, changed = comparison.events.kind(SPARSE), np.flatnonzero(position.change)[1:]
    trials = np.tile(position.change, (len(changed) + 1, 1))
    trials[np.arange(len(changed)), changed] = 0
    without = (yield Ask.at(position, change=trials)).log_likelihood
    change = position.change.copy()
    change[changed[without[-1] - without[:-1] < IDLE]] = 0
    position = position._replace(change=change)
    at, free = take((yield Ask.at(position, level_steps=True)), 0), free_sites(sites, position)
    if not np.isfinite(at.log_density + at.level_step.sum()):
        return None
    found = explanation(sites, position, at, free, newton(sites, at.local, change, free).covariance)
    local = yield from corrected(sites, found)
    # Centred halfway between this state and where the linearisation points.
    halfway = (newton(sites, local, change, free).change - change) / 2
    local = local._replace(linear=local.linear - local.precision @ halfway)
    found = found._replace(
        at=at._replace(proposal=make_proposal(sites, local, change, change != 0))
    )
    return found, (yield from profile_levels(comparison.levels, found))
