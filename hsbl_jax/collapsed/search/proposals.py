"""From the fitted explanations to the proposals of the monitoring chain."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from hsbl_jax.collapsed.comparison import Comparison
from hsbl_jax.collapsed.density.events import KINDS, SPARSE
from hsbl_jax.collapsed.density.levels import LEVEL
from hsbl_jax.collapsed.moves.jump import Jumps
from hsbl_jax.collapsed.moves.level_proposal import BINS, LevelProfile
from hsbl_jax.collapsed.moves.monitoring import MonitoringPosterior
from hsbl_jax.collapsed.moves.site_proposal import SiteProposal
from hsbl_jax.collapsed.moves.walk import Walks
from hsbl_jax.collapsed.search.baseline_fit import level_factor
from hsbl_jax.collapsed.search.fits import Explanation
from hsbl_jax.collapsed.search.lessons import lesson, visited
from hsbl_jax.collapsed.search.probe import run_together
from hsbl_jax.collapsed.search.profiles import LASTING, Profile, profile_levels, trade_level
from hsbl_jax.core.interface import Draws

KEPT = 10  # explanations to jump to
WIDE = 2  # the best of them, which also get a wide copy
PROFILED, WORTH_A_PROFILE = 5, 3.5  # at most so many, within this log evidence of the best
WIDE_SHARE = 0.1
WIDE_VARIANCE, WIDE_LEVELS = 3.0, 1.4  # factors on the sites' variance and the levels' width
SPARE_NUMBERS = 6  # that a survey must hold beyond the sites of the best explanation
EAGERNESS = 0.6  # on the log odds that a site changed, so that rare changes are not too rare
KEPT_ON = 5.0  # the least log odds that a jump keeps a site of its explanation
LESSONS, LESSON_SHARE = 48, 0.7  # rows that are learned from chains, and their share of the jumps


def _jump_to(found: Explanation, profile: Profile) -> Jumps:
    """One row of the mixture, with the log evidence for its weight."""
    # Damage widens the errors, so the linearisation at a fit underrates the need for its own sites.
    # The explanations that lack them have their own rows.
    own = (found.position.change != 0) & (found.position.kind == SPARSE)
    log_odds = found.at.log_choice - np.log1p(1e-12 - np.exp(found.at.log_choice))
    bonus = np.where(own, np.maximum(KEPT_ON - log_odds, 0), EAGERNESS)
    sites = found.at.proposal._replace(log_odds=found.at.proposal.log_odds + bonus)
    return Jumps._make(
        (found.log_evidence, *found.position[:3], profile.levels, sites, profile.tilt)
    )


def _borrowed(found: Explanation, profiled: list[Explanation], profiles: list[Profile]) -> Profile:
    """The profile of the fit with the nearest levels, moved to these."""
    gaps = [found.position.levels - other.position.levels for other in profiled]
    nearest = int(np.argmin([gap @ gap for gap in gaps]))
    levels, tilt, volume = profiles[nearest]
    return Profile(levels._replace(centre=levels.centre + gaps[nearest]), 0 * tilt, volume)


def _widened(row: Jumps) -> Jumps:
    """An independence chain sticks wherever its proposal is too thin, so some jumps reach far."""
    even = np.logaddexp(row.levels.log_share, -np.log(BINS)) - np.log(2)
    tilt: Any = np.array(row.tilt)
    tilt[0, :, 1] += np.log(WIDE_VARIANCE)
    levels = row.levels._replace(log_share=even, width=WIDE_LEVELS * row.levels.width)
    sites = row.sites._replace(log_odds=row.sites.log_odds + EAGERNESS)
    return row._replace(levels=levels, sites=sites, tilt=tilt)


def _jumps(comparison: Comparison, found: list[Explanation]) -> Jumps:
    traded = run_together(comparison.density, [trade_level(found[0], low) for low in LASTING])
    found = sorted([*found, *filter(None, traded)], key=lambda each: -each.log_evidence)
    # Only a jump changes the kind of event or the anchor, so the best of each has a row.
    firsts = {
        (each.position.anchor, each.position.kind): rank
        for rank, each in reversed(list(enumerate(found)))
    }
    sure = [
        rank for rank in firsts.values() if found[rank].log_evidence > found[0].log_evidence - 6
    ]
    ranks = sorted(range(len(found)), key=lambda rank: (rank not in sure, rank))
    found = [found[rank] for rank in sorted(ranks[:KEPT])]
    profiled = [
        e for e in found[:PROFILED] if e.log_evidence > found[0].log_evidence - WORTH_A_PROFILE
    ]
    profiles = run_together(
        comparison.density, [profile_levels(comparison.levels, e) for e in profiled]
    )
    profiles += [_borrowed(each, profiled, profiles) for each in found[len(profiled) :]]
    rows = list(map(_jump_to, found, profiles))
    # The weights are flattened, because the evidence is only a Laplace approximation.
    behind = np.array([row.log_weight - rows[0].log_weight for row in rows])
    log_weight = np.full(KEPT, -np.inf)
    log_weight[: len(rows)] = np.logaddexp(0.8 * behind, 0.1 * behind - 7)
    log_weight = np.append(log_weight, log_weight[:WIDE] + np.log(WIDE_SHARE))
    rows = (rows * KEPT)[:KEPT]  # a fixed number, so that compiled code is reused
    jumps = jax.tree.map(lambda *arrays: np.stack(arrays), *rows, *map(_widened, rows[:WIDE]))
    return jumps._replace(log_weight=log_weight - logsumexp(log_weight))


def _walks(comparison: Comparison, found: list[Explanation]) -> Walks:
    factors, precisions = [], []
    for kind in range(KINDS):
        best = next((each for each in found if each.position.kind == kind), found[0])
        scale = comparison.events.scale[kind, :, 0]
        precisions.append(best.at.local.precision + np.diag(scale**-2))
        factor = np.diag(np.diagonal(precisions[-1]) ** -0.5)
        factor[np.ix_(best.free, best.free)] = np.linalg.cholesky(best.covariance)
        factors.append(factor)
    levels = found[0].position.levels, level_factor(found[0].at.level_precision)
    return Walks._make((np.stack(factors), precisions[SPARSE], *levels))


def make_posterior(comparison: Comparison, found: list[Explanation]) -> MonitoringPosterior:
    fitted = np.count_nonzero(found[0].position.change)
    determined = comparison.observed.used.sum() >= fitted + SPARE_NUMBERS
    rest = _jumps(comparison, found), _walks(comparison, found), np.array(determined)
    return MonitoringPosterior(comparison.density, *jax.device_put(rest))


def outline(comparison: Comparison) -> MonitoringPosterior:
    """What `make_posterior` will give, with zeros for all that the search has yet to find."""
    rows, sites, levels = KEPT + WIDE, comparison.events.spike.shape[1], len(LEVEL)

    def zeros(*shape: int, dtype: type = float) -> Any:
        return np.zeros(shape, dtype)

    labels, by_site, by_level = zeros(rows, dtype=int), zeros(rows, sites), zeros(rows, levels)
    jumps = Jumps(
        *(zeros(rows), labels, labels, zeros(rows, len(comparison.strangers), dtype=bool)),
        LevelProfile(by_level, by_level, zeros(rows, levels, BINS)),
        SiteProposal(by_site, zeros(rows, sites, sites), by_site, by_site, by_site),
        zeros(rows, levels, BINS, 2, sites),
    )
    walks = Walks(
        zeros(KINDS, sites, sites), zeros(sites, sites), zeros(levels), zeros(levels, levels)
    )
    return MonitoringPosterior(comparison.density, jumps, walks, zeros(dtype=bool))


def improved(
    comparison: Comparison, posterior: MonitoringPosterior, draws: Draws
) -> MonitoringPosterior | None:
    """The same density, with further jumps to where these draws lie."""
    tasks = [lesson(comparison, position) for position in visited(draws, LESSONS)]
    rows = [_jump_to(*each) for each in filter(None, run_together(comparison.density, tasks))]
    if not rows:
        return None
    learned = jax.tree.map(lambda *arrays: np.stack(arrays), *(rows * LESSONS)[:LESSONS])
    both = (
        posterior.jumps._replace(log_weight=posterior.jumps.log_weight + np.log1p(-LESSON_SHARE)),
        learned._replace(log_weight=np.full(LESSONS, np.log(LESSON_SHARE / LESSONS))),
    )
    return replace(posterior, jumps=jax.tree.map(lambda *arrays: np.concatenate(arrays), *both))
