"""The evidence that the structure changed between two pools, on the linearised default method."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from hsbl_jax.assessment.resolution import Resolution
from hsbl_jax.collapsed.density.priors import SHARE
from hsbl_jax.collapsed.moves.site_proposal import Quadratic
from hsbl_jax.collapsed.prepare import Comparison
from hsbl_jax.collapsed.search.explanations import linearise
from hsbl_jax.collapsed.search.linear_sets import BEAM, fit_sets, grow


class Step(NamedTuple):
    """The sets of one or two sites that may have changed. A larger change shows in these too."""

    log_bayes_factor: float  # of some change against none
    log_weight: np.ndarray  # (set,)
    members: np.ndarray  # (set, 2); a set of one is filled with the weather
    mean: np.ndarray  # (set, 2)
    sd: np.ndarray  # (set, 2)
    misfit: float  # χ² that the best set leaves
    dof: int
    resolution: Resolution

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Changes (draw, site), given that there was one."""
        sites = self.resolution.sites
        sets = rng.choice(len(self.members), count, p=softmax(self.log_weight))
        members = self.members[sets]
        sizes = self.mean[sets] + self.sd[sets] * rng.standard_normal((8, count, 2))
        # The fits took each slab as two-sided. Picking among several restores its preference.
        positive = sites.positive_share()[members]
        preference = np.log(np.where(sizes > 0, positive, 1 - positive)) + rng.gumbel(
            size=sizes.shape
        )
        change = np.zeros((count, len(sites.scale)))
        np.put_along_axis(
            change, members, np.take_along_axis(sizes, preference.argmax(0)[None], 0)[0], 1
        )
        return change


def weigh_step(comparison: Comparison, scatter: float) -> Step:
    """`scatter` is the factor by which surveys have varied more than their noise accounts for."""
    problem = comparison.problem
    assert problem.after is not None
    sites = jax.device_get(problem.sites)
    count = len(sites.scale)
    at = linearise(problem, comparison.anchors[0], np.zeros(count), comparison.levels[0])
    local = Quadratic(at.local.precision / scatter, at.local.linear / scatter)
    cores = [np.array([(0,)]), np.array(grow([(0,)], count))]
    fits = [fit_sets(sites, local, at.stand_in, family) for family in cores]
    if count > 2:
        leaders = cores[1][np.argsort(-fits[1].log_evidence)[:BEAM]]
        cores.append(np.array(grow([tuple(core) for core in leaders.tolist()], count)))
        fits.append(fit_sets(sites, local, at.stand_in, cores[2]))
    explained = max(
        (fit.mean * local.linear[family]).sum(1).max()
        for fit, family in zip(fits, cores, strict=True)
    )
    log_weight = np.concatenate([fit.log_evidence for fit in fits[1:]])
    unchanged = np.prod(SHARE[1] / (SHARE[1] + sites.group.sum(0)))  # the prior of the empty set

    def last_two(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([array[:, -2:] for array in arrays[1:]])

    return Step(
        float(
            logsumexp(log_weight) - fits[0].log_evidence[0] + np.log(unchanged / (1 - unchanged))
        ),
        log_weight,
        last_two(cores),
        last_two([fit.mean for fit in fits]),
        last_two([fit.sd for fit in fits]),
        float((at.surprise**2).sum() / scatter - explained),
        max(int(np.sum(np.asarray(problem.after.used))) - 3, 1),
        Resolution(sites, np.asarray(local.precision), np.asarray(at.stand_in)),
    )
