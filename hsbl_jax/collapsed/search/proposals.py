"""From the fitted explanations to the proposals of the monitoring chain."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp, softmax

from hsbl_jax.collapsed.density.likelihood import Anchor, Problem
from hsbl_jax.collapsed.density.priors import Sites
from hsbl_jax.collapsed.moves.jump import Jumps, Position
from hsbl_jax.collapsed.moves.level_proposal import BINS
from hsbl_jax.collapsed.moves.metropolis import Randomness, draw_randomness
from hsbl_jax.collapsed.moves.monitoring import MonitoringPosterior, Walks
from hsbl_jax.collapsed.moves.site_proposal import make_proposal
from hsbl_jax.collapsed.search.baseline_fit import level_factor, stack_rivals
from hsbl_jax.collapsed.search.explanations import Explanation, core_covariance, linearise
from hsbl_jax.collapsed.search.level_profiles import profile_levels, trade_levels
from hsbl_jax.collapsed.search.secants import refine
from hsbl_jax.core.compiling import quick_jit

KEPT = 12  # explanations to jump to
REFINED = 4  # the best of them, which also get a wide copy
WIDE_SHARE = 0.1
WIDE_VARIANCE, WIDE_LEVELS = 3.0, 1.4  # factors on the sites' variance and the levels' width
PILOT = 64  # jumps that are tried before sampling
GOOD_ACCEPTANCE = 0.55
SPARE_NUMBERS = 6  # that a survey must hold beyond the sites of the best explanation
PERIODS = (1, 6, 12)  # of the moves, where jumps are that good
EAGERNESS = 0.6  # on the log odds that a site changed, so that rare changes are not too rare

_make_proposal = quick_jit(make_proposal)


def _jump_to(problem: Problem, anchor: Anchor, found: Explanation, refined: bool) -> Jumps:
    """One row of the mixture, with the log evidence for its weight."""
    local = refine(problem, anchor, found) if refined else found.at.local
    sites = jax.device_get(_make_proposal(problem.sites, local, found.change, found.change != 0))
    sites = sites._replace(log_spike=sites.log_spike - EAGERNESS)
    levels, tilt = profile_levels(problem, anchor, found)
    return Jumps._make((found.log_evidence, found.anchor, levels, sites, tilt))


def _widened(row: Jumps) -> Jumps:
    """An independence chain sticks wherever its proposal is too thin, so some jumps reach far."""
    even = np.logaddexp(row.levels.log_share, -np.log(BINS)) - np.log(2)
    tilt: Any = np.array(row.tilt)
    tilt[0, :, 1] += np.log(WIDE_VARIANCE)
    levels = row.levels._replace(log_share=even, width=WIDE_LEVELS * row.levels.width)
    return row._replace(levels=levels, tilt=tilt)


def _jumps(problem: Problem, anchors: list[Anchor], found: list[Explanation]) -> Jumps:
    traded = trade_levels(problem, anchors[found[0].anchor], found[0])
    found = sorted([*found, *traded], key=lambda each: -each.log_evidence)
    rows = [
        _jump_to(problem, anchors[each.anchor], each, rank < REFINED)
        for rank, each in enumerate(found[:KEPT])
    ]
    # The weights are flattened, because the evidence is only a Laplace approximation.
    behind = np.array([row.log_weight - rows[0].log_weight for row in rows])
    log_weight = np.full(KEPT, -np.inf)
    log_weight[: len(rows)] = np.logaddexp(0.7 * behind, 0.05 * behind - 7)
    log_weight = np.append(log_weight, log_weight[:REFINED] + np.log(WIDE_SHARE))
    rows = (rows * KEPT)[:KEPT]  # a fixed number, so that compiled code is reused
    jumps = jax.tree.map(lambda *arrays: np.stack(arrays), *rows, *map(_widened, rows[:REFINED]))
    return jumps._replace(log_weight=log_weight - logsumexp(log_weight))


@quick_jit
def _trial_jumps(sites: Sites, jumps: Jumps) -> tuple[Position, Array]:
    def one(random: Randomness) -> tuple[Position, Array]:
        position = jumps.draw(sites, random, jnp.array(False))
        return position, jumps.log_density(sites, position)

    sizes = jumps.levels.centre.shape[1], len(sites.scale)
    return jax.lax.map(one, draw_randomness(jax.random.key(0), PILOT, *sizes))


def _acceptance(problem: Problem, anchors: list[Anchor], jumps: Jumps) -> float:
    """The share of jumps that a chain would accept, estimated by importance sampling."""
    positions, log_proposal = jax.device_get(_trial_jumps(problem.sites, jumps))
    log_density = [
        linearise(problem, anchors[anchor], change, levels).log_density
        for anchor, change, levels in zip(*positions, strict=True)
    ]
    log_weight = np.array(log_density) - log_proposal
    if not np.isfinite(log_weight.max()):
        return 0.0
    weight = softmax(log_weight)
    return float((np.minimum.outer(weight, weight).sum() - 1) / (PILOT - 1))


def _affinity(best: Explanation) -> np.ndarray:
    """Chances of a site's partner in a swap: high where the two change the modes alike."""
    precision = np.asarray(best.at.local.precision)
    size = np.sqrt(np.diagonal(precision)) + 1e-9
    weight = (precision / size / size[:, None]) ** 4 + 0.05 / len(size)
    weight[:, 0] = 0
    np.fill_diagonal(weight, 0)
    np.fill_diagonal(weight, weight.sum(1) / 3 + 1e-9)
    return weight / weight.sum(1, keepdims=True)


def _walks(best: Explanation) -> Walks:
    at, core = best.at, list(best.core)
    size_factor = np.diag((np.diagonal(at.local.precision) + at.stand_in) ** -0.5)
    size_factor[np.ix_(core, core)] = np.linalg.cholesky(core_covariance(at, core))
    levels = best.levels, level_factor(at.level_precision)
    return Walks._make((size_factor, *levels, _affinity(best)))


def make_posterior(
    problem: Problem, anchors: list[Anchor], found: list[Explanation]
) -> MonitoringPosterior:
    """Where the fits describe the posterior well, jumps do most of the work."""
    jumps = jax.device_put(_jumps(problem, anchors, found))
    # With few numbers, further sites open a curved ridge of equal fits. Jumps do not follow it, so
    # trial jumps cannot show it either.
    assert problem.after is not None
    determined = np.asarray(problem.after.used).sum() >= len(found[0].core) + SPARE_NUMBERS
    good = determined and _acceptance(problem, anchors, jumps) > GOOD_ACCEPTANCE
    rest = stack_rivals(anchors), jumps, _walks(found[0]), np.where(good, PERIODS, 1)
    return MonitoringPosterior(problem, *jax.device_put(rest))
