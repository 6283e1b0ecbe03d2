"""The search for the sets of sites that best explain the change between two surveys."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from hsbl_jax.collapsed.density.likelihood import (
    Anchor,
    Problem,
    level_step,
    monitoring_model,
    whiten,
)
from hsbl_jax.collapsed.density.priors import Levels
from hsbl_jax.collapsed.moves.site_proposal import Quadratic, quadratic
from hsbl_jax.collapsed.search.linear_sets import NEEDED, Core, rank_sets
from hsbl_jax.core.compiling import quick_jit

ROUNDS = 8
FITS_A_ROUND = 8
NEGLIGIBLE = 7.0  # log evidence below the best
# In prior standard deviations. The errors of one survey would swallow any change if let grow.
USUAL_EXCESS = Levels(np.inf, 0.5, np.inf, 0.7, np.inf, 1.0, 1.0, 2.0)


class Linearisation(NamedTuple):
    log_density: Array
    log_likelihood: Array
    local: Quadratic
    stand_in: Array  # precision of the normal that stands in for each slab
    level_step: Array
    level_precision: Array
    surprise: Array  # (mode, number): the later survey's whitened misfit, given the baseline


class Explanation(NamedTuple):
    log_evidence: float
    anchor: int
    core: Core
    change: np.ndarray
    levels: np.ndarray
    at: Linearisation
    needed: bool  # every site of the core stands out from 0


@quick_jit
def _linearise(problem: Problem, anchor: Anchor, change: Array, levels: Array) -> Linearisation:
    linear = monitoring_model(problem, anchor, change)
    white = whiten(linear, linear.covariance(levels))
    step = level_step(problem, linear, white, levels)
    return Linearisation(
        white.log_likelihood + problem.sites.log_prior(change) + problem.log_level_prior(levels),
        white.log_likelihood,
        quadratic(white.design, white.residual, change),
        problem.sites.precision(change),
        step.step,
        step.precision,
        white.residual[-linear.response.misfit.size :].reshape(linear.response.misfit.shape),
    )


def linearise(
    problem: Problem, anchor: Anchor, change: np.ndarray, levels: np.ndarray
) -> Linearisation:
    return jax.tree.map(np.asarray, _linearise(problem, anchor, change, levels))


def usual_levels(problem: Problem, levels: np.ndarray) -> np.ndarray:
    """These levels, but with no more error in one survey than is expected of a sound one."""
    mean, sd = np.asarray(problem.level_mean), np.asarray(problem.level_sd)
    return np.minimum(levels, mean + np.array(USUAL_EXCESS) * sd)


def core_covariance(at: Linearisation, sites: list[int]) -> np.ndarray:
    return np.linalg.inv(at.local.precision[np.ix_(sites, sites)] + np.diag(at.stand_in[sites]))


class _Search:
    """Alternates between ranking sets on a linearisation and fitting the best of them."""

    def __init__(self, problem: Problem, anchor: Anchor, index: int, levels: np.ndarray):
        self.problem, self.anchor, self.index, self.levels = problem, anchor, index, levels
        self.sites = jax.device_get(problem.sites)
        self.size = len(self.sites.scale)
        self.found: dict[Core, Explanation] = {}
        self.visited: set[Core] = set()

    def linearise(self, change: np.ndarray, levels: np.ndarray) -> Linearisation:
        return linearise(self.problem, self.anchor, change, levels)

    def run(self, hints: list[np.ndarray]) -> list[Explanation]:
        self.fit((0,), np.zeros(self.size))
        for change in hints:
            self.fit((0, *np.flatnonzero(change[1:]) + 1), change)
        self.expand()
        self.try_heavy_losses()
        self.expand()
        polished = (self.polish(found) for found in self.ranked()[:2] if len(found.core) > 1)
        return [*self.found.values(), *filter(None, polished)]

    def ranked(self) -> list[Explanation]:
        return sorted(self.found.values(), key=lambda found: -found.log_evidence)

    def expand(self) -> None:
        for _ in range(ROUNDS):
            if not (ranked := self.ranked()):
                return
            leaders = [e for e in ranked if e.needed or e is ranked[0]][:3]
            leaders = [e for e in leaders if e.log_evidence > ranked[0].log_evidence - NEGLIGIBLE]
            base = next((e for e in leaders if e.core not in self.visited), None)
            if base is None:
                return
            self.visited.add(base.core)
            at = self.linearise(base.change, usual_levels(self.problem, base.levels))
            sets = rank_sets(self.sites, at.local, at.stand_in)
            close = sets[:3] + [
                s for s in sets[3:] if s.log_evidence > sets[0].log_evidence - 1.5 * NEGLIGIBLE
            ]
            for _, core, change in [s for s in close if s.core not in self.found][:FITS_A_ROUND]:
                self.fit(core, base.change + np.clip(change - base.change, -0.7, 0.7), base.levels)

    def polish(self, found: Explanation) -> Explanation | None:
        """A higher point nearby, if there is one. Gauss-Newton is blind to the change of the
        covariance with the sizes, which matters where two modes cross."""
        sites, local = list(found.core), found.at.local
        covariance = core_covariance(found.at, sites)
        change, height = found.change, float(found.at.log_density)
        for column in (covariance / np.sqrt(np.diagonal(covariance))).T[1:]:
            step = 1.3 * np.bincount(sites, column, self.size)
            for trial in (change + step, change - step):
                if (value := float(self.linearise(trial, found.levels).log_density)) > height:
                    change, height = trial, value
                    break
        gain = height - float(found.at.log_density)
        moved = local._replace(linear=local.linear + local.precision @ (change - found.change))
        at, evidence = found.at._replace(local=moved), found.log_evidence + gain
        return found._replace(log_evidence=evidence, change=change, at=at) if gain > 0 else None

    def try_heavy_losses(self) -> None:
        """A heavy loss reorders the modes, so no linearisation of the intact state points to it."""
        if not self.found:
            return
        best = self.ranked()[0]
        if (best.levels <= usual_levels(self.problem, best.levels) + 0.5).all():
            return
        loose = np.maximum(
            self.levels, np.where(np.array(Levels._fields) == "survey_error", -3, -99)
        )
        trials = []
        for site in np.flatnonzero(self.sites.group[:, 0]).tolist():
            for size in (-1.0, -2.5):
                change = np.where(np.arange(self.size) == site, size, 0.0)
                trials.append((-float(self.linearise(change, loose).log_density), site, size))
        for _, site, size in sorted(trials)[:5]:
            self.fit((0, site), np.where(np.arange(self.size) == site, size, 0.0), loose)

    def fit(self, core: Core, start: np.ndarray, levels: np.ndarray | None = None) -> None:
        """Gauss-Newton on the core's sizes, and Newton on the levels."""
        core = tuple(map(int, core))
        sites = list(core)
        change = np.zeros(self.size)
        change[sites] = np.where(start[sites] == 0, -1e-9, start[sites])
        levels = self.levels if levels is None else levels
        best = max((found.log_evidence for found in self.found.values()), default=-np.inf)
        for steps in range(25):
            at = self.linearise(change, levels)
            if not np.isfinite(at.log_density + at.level_step.sum()):
                return
            covariance = core_covariance(at, sites)
            step = covariance @ at.local.linear[sites] - change[sites]
            sd = np.sqrt(np.diagonal(covariance))
            gain = (
                step @ np.linalg.solve(covariance, step)
                + at.level_step @ at.level_precision @ at.level_step
            )
            volume = (
                np.linalg.slogdet(2 * np.pi * covariance)[1]
                - np.linalg.slogdet(at.level_precision)[1]
            )
            evidence = float(at.log_density + volume / 2)
            if core not in self.found or evidence > self.found[core].log_evidence:
                needed = bool((np.abs(change[sites]) > NEEDED * sd)[1:].all())
                self.found[core] = Explanation(
                    evidence, self.index, core, change.copy(), levels, at, needed
                )
            if gain < 0.1 or (steps >= 3 and evidence + 4 * gain < best - 2 * NEGLIGIBLE):
                return
            pace = 1.0 if steps < 8 else 0.5
            change[sites] += pace * step * min(1, 0.7 / np.abs(step).max(initial=1e-9))
            levels = levels + pace * at.level_step


def search(
    problem: Problem, anchors: list[Anchor], levels: list[np.ndarray], hints: list[np.ndarray]
) -> list[Explanation]:
    """Explanations under every anchor, best first. `hints` are changes worth trying."""
    found: list[Explanation] = []
    for index, anchor in enumerate(anchors):
        found += _Search(problem, anchor, index, levels[index]).run(hints)
        found.sort(key=lambda explanation: -explanation.log_evidence)
        hints = [explanation.change for explanation in found if explanation.needed][:3]
    return [e for e in found if e.needed or e is found[0]]
