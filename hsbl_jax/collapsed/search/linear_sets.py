"""The evidence for sets of changed sites where the likelihood is taken as exactly quadratic."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr

from hsbl_jax.collapsed.density.priors import SHARE, Sites
from hsbl_jax.collapsed.moves.site_proposal import Quadratic
from hsbl_jax.structure.reduction import Numbers

BEAM = 24
LARGEST_SET = 24
NEEDED = 1.5  # standard deviations from 0, below which a site adds nothing to an explanation
Core = tuple[int, ...]  # always begins with 0, the weather


class SetFits(NamedTuple):
    """A leading axis of the likelihood's linear term is kept, for many surveys at once."""

    log_evidence: np.ndarray  # (..., set), with the set's prior
    mean: np.ndarray  # (..., set, member)
    sd: np.ndarray  # (set, member)


class RankedSet(NamedTuple):
    log_evidence: float
    core: Core
    change: np.ndarray


def fit_sets(sites: Sites, local: Quadratic, stand_in: Numbers, cores: np.ndarray) -> SetFits:
    """Fit the (set, member) indices, each slab taken as a normal that favours one side."""
    prior, linear = np.asarray(stand_in)[cores], np.asarray(local.linear)[..., cores]
    precision = np.asarray(local.precision)[cores[:, :, None], cores[:, None]]
    precision = precision + prior[:, None] * np.eye(cores.shape[1])
    covariance = np.linalg.inv(precision)
    mean = np.einsum("sij,...sj->...si", covariance, linear)
    sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    positive = sites.positive_share()[cores]
    sided = np.log(2 * (1 - positive + (2 * positive - 1) * ndtr(mean / sd)))
    count = sites.group[cores].sum(1)
    which = gammaln(SHARE[0] + count) + gammaln(SHARE[1] + sites.group.sum(0) - count)
    each = (mean * linear + np.log(prior)) / 2 + sided
    return SetFits(each.sum(-1) + which.sum(1) - np.linalg.slogdet(precision)[1] / 2, mean, sd)


def grow(beam: list[Core], sites: int) -> list[Core]:
    """Every set with one site more."""
    return sorted(
        {tuple(sorted((*core, j))) for core in beam for j in range(sites) if j not in core}
    )


def rank_sets(sites: Sites, local: Quadratic, stand_in: Numbers) -> list[RankedSet]:
    """A beam search, best first. It tries every pair where sites are few, because equal losses
    on opposite faces are worse explained by either face alone than by no damage."""
    count = len(stand_in)
    ranked: list[RankedSet] = []
    beam: list[Core] = [(0,)]
    best = -np.inf
    for size in range(1, min(count, LARGEST_SET + 1)):
        cores = grow(beam, count)
        evidence, means, sd = fit_sets(sites, local, stand_in, np.array(cores))
        order = np.argsort(-evidence)
        beam = [cores[row] for row in order[: 4 * BEAM if size == 1 else BEAM]]
        needed = (np.abs(means) > NEEDED * sd)[order, 1:].all(1)
        ranked += [
            RankedSet(evidence[row], cores[row], np.bincount(cores[row], means[row], count))
            for row in order[needed][:BEAM]
        ]
        if size > 2 and evidence.max() < best - 1:
            break
        best = max(best, evidence.max())
    return sorted(ranked, key=lambda entry: -entry.log_evidence)
