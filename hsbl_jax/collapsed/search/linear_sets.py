"""The evidence for sets of changed sites where the likelihood is taken as exactly quadratic."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from hsbl_jax.collapsed.density.sites import Sites, bounded_pull, conditionals
from hsbl_jax.collapsed.moves.site_proposal import Quadratic

BEAM = 24
LARGEST_SET = 16
EXCHANGES = 4  # for each member


class Sets(NamedTuple):
    """Sets of one size. Each member was given its normal posterior, and then integrated out."""

    log_evidence: np.ndarray  # (set,), with the set's prior, against no change at all
    members: np.ndarray  # (set, site)
    sizes: np.ndarray  # (set, site), as each was when it joined
    pull: np.ndarray  # (set, site), on the other sites
    precision: np.ndarray  # (set, site)
    rows: np.ndarray  # (set, member, site): the whole precision is less by rowsᵀ rows


class Gains(NamedTuple):
    """(set, site) arrays for each site that could join."""

    log_odds: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def gains(sites: Sites, sets: Sets) -> Gains:
    pull = bounded_pull(sites, sets.pull, sets.precision)
    slab = conditionals(sites, sites.centre, pull, sets.precision)
    odds = (
        slab.log_slab
        + sites.log_odds(sets.members)
        - np.log(np.where(sites.spike > 0, sites.spike, 1))
    )
    share = slab.mass / (slab.mass.sum(-1, keepdims=True) + 1e-300)
    mean = (share * np.clip(slab.mean, sites.low, sites.high)).sum(-1)
    variance = (share * np.minimum(np.abs(slab.sd), sites.high - sites.low) ** 2).sum(-1)
    return Gains(np.where(sites.possible & ~sets.members, odds, -np.inf), mean, variance)


def joined(local: Quadratic, sets: Sets, gain: Gains, parents: np.ndarray, new: np.ndarray) -> Sets:
    """Each of these parents with that site more."""
    rows, one_hot = sets.rows[parents], np.arange(sets.pull.shape[1]) == new[:, None]
    odds, mean, variance = (x[parents, new][:, None] for x in gain)
    column = np.asarray(local.precision)[new] - np.einsum(
        "smi,sm->si", rows, rows[np.arange(len(new)), :, new]
    )
    row = column * np.sqrt(variance)
    return Sets(
        sets.log_evidence[parents] + odds[:, 0],
        sets.members[parents] | one_hot,
        sets.sizes[parents] + one_hot * mean,
        sets.pull[parents] - column * mean,
        np.maximum(sets.precision[parents] - row**2, 0),
        np.hstack([rows, row[:, None]]),
    )


def weather_alone(sites: Sites, local: Quadratic) -> Sets:
    """The linear term may have a leading axis, for many surveys at once."""
    pull: Any = np.atleast_2d(local.linear)
    nothing = np.zeros(pull.shape)
    precision = nothing + np.diagonal(local.precision)
    empty = Sets(nothing[:, 0], nothing > 0, nothing, pull, precision, nothing[:, None][:, :0])
    every = np.arange(len(pull))
    return joined(local, empty, gains(sites, empty), every, 0 * every)


def beam_search(sites: Sites, local: Quadratic, largest: int = LARGEST_SET) -> list[Sets]:
    """The best sets of each size, from none. It tries every pair where sites are few, because equal
    losses on opposite faces are worse explained by either face alone than by no damage."""
    found = [weather_alone(sites, local)]
    marks = np.random.default_rng(0).integers(2**50, size=len(sites.spike))
    for size in range(1, largest + 1):
        sets = found[-1]
        gain = gains(sites, sets)
        evidence = (sets.log_evidence[:, None] + gain.log_odds).ravel()
        order = np.argsort(-evidence)[: BEAM * (size + 1)]
        parents, new = np.divmod(order[evidence[order] > -np.inf], len(marks))
        distinct = np.unique((sets.members @ marks)[parents] + marks[new], return_index=True)[1]
        kept = np.sort(distinct)[: 2 * BEAM if size == 1 else BEAM]
        if not len(kept):
            break
        found.append(joined(local, sets, gain, parents[kept], new[kept]))
        if size > 2 and evidence.max() < max(s.log_evidence.max() for s in found[:-1]) - 1:
            break
    return found


class Step(NamedTuple):
    change: np.ndarray
    covariance: np.ndarray  # of the free sites, with no regard to their bounds


def newton(sites: Sites, local: Quadratic, change: np.ndarray, free: np.ndarray) -> Step:
    """The best sizes of the free sites within their bounds, each slab taken as a normal."""
    stand_in = sites.slab_stand_in(change)
    rows = stand_in.rows[free][:, free]
    weighted = rows.T * stand_in.precision[free]
    precision = np.asarray(local.precision)[free][:, free] + weighted @ rows
    covariance = np.linalg.inv(precision)
    best = unbounded = covariance @ (
        np.asarray(local.linear)[free] + weighted @ stand_in.centre[free]
    )
    low, high, held = sites.low[free].min(1), sites.high[free].max(1), np.zeros(len(best), bool)
    while (beyond := ~held & ((best < low) | (best > high))).any():
        held |= beyond
        excess = (np.clip(best, low, high) - unbounded)[held]
        best = unbounded + covariance[:, held] @ np.linalg.solve(covariance[held][:, held], excess)
        best[held] = np.where(np.abs(best - low) < np.abs(best - high), low, high)[held]
    following = np.zeros(len(change))
    following[free] = best
    return Step(following, covariance)


def fitted_set(sites: Sites, local: Quadratic, change: np.ndarray) -> Sets:
    """The one set of the sites that are not 0 here, with all its members fitted together."""
    free = change != 0
    change, covariance = newton(sites, local, change, free)
    change = np.where(free & (change == 0), -1e-9, change)
    precision, factor = np.asarray(local.precision), np.linalg.cholesky(covariance)
    # Against the prior of the empty set, less its weather.
    nothing = 1e-9 * np.eye(len(change))[0]
    prior = sites.log_prior(change) - sites.log_prior(nothing) + sites.log_slab(nothing)[0]
    room = np.minimum(
        np.sqrt(2 * np.pi) * np.diagonal(factor), (sites.high.max(1) - sites.low.min(1))[free] / 2
    )
    evidence = change @ (local.linear - precision @ change / 2) + prior + np.log(room).sum()
    rows = factor.T @ precision[free]
    rest = (
        local.linear - precision @ change,
        np.maximum(np.diagonal(precision) - (rows**2).sum(0), 0),
    )
    return Sets(*(np.asarray(x)[None] for x in (evidence, free, change, *rest, rows)))


def neighbours(sites: Sites, local: Quadratic, change: np.ndarray) -> list[Sets]:
    """The set that is not 0 here, and the best with a member less, more or exchanged."""
    found = []
    members = np.flatnonzero(change)[1:]
    for leaving in [None, *members[np.argsort(np.abs(change[members]))][:LARGEST_SET]]:
        sets = fitted_set(sites, local, change * (np.arange(len(change)) != leaving))
        gain = gains(sites, sets)
        best = np.argsort(-gain.log_odds[0])[:EXCHANGES]
        best = best[gain.log_odds[0, best] > -np.inf]
        found += [sets, joined(local, sets, gain, 0 * best, best)]
    return found


def relaxed(sites: Sites, local: Quadratic) -> np.ndarray:
    """Losses by least squares under a reweighted lasso. Adding sites one by one misses those that
    only fit together, such as the braces of one bay, each of which alone would twist it."""
    parts = np.flatnonzero(sites.possible & (sites.carried > 0))
    start = weather_alone(sites, local)
    change = start.sizes[0].copy()
    if not len(parts):
        return change
    precision = (
        np.asarray(local.precision)[np.ix_(parts, parts)]
        - start.rows[0][:, parts].T @ start.rows[0][:, parts]
    )
    ridge = (sites.low[parts].min(1) / 2) ** -2.0 + 1e-9 * np.abs(precision).max()
    factor, sizes = np.linalg.cholesky(precision + np.diag(ridge)), np.ones(len(parts))
    for _ in range(5):
        target = solve_triangular(factor, -start.pull[0, parts] - 3 / (sizes + 0.05), lower=True)
        sizes = nnls(factor.T, target, maxiter=50 * len(parts))[0]
    strength = sizes * np.sqrt(np.diagonal(precision))
    kept = (strength > 1) & (strength >= np.sort(strength)[-LARGEST_SET:][0])
    change[parts] = kept * np.maximum(-sizes, sites.low[parts].min(1))
    return change
