"""The kinds of event, each a prior on the sites. docs/method.md gives the reasons."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.special import gammaln, ndtr, ndtri, softmax

from hsbl_jax.collapsed.density.sites import FIELD, NEVER, Sites


class Widespread(NamedTuple):
    chance: float
    trend: float  # sd of a smooth trend in δ over the structure
    scatter: float  # sd of each part's own δ


SPARSE = 0  # the kind of event in which few parts change, or none
WIDESPREAD = (
    Widespread(0.07, 0.015, 0.015),  # even, as after a fire or corrosion
    Widespread(0.05, 0.10, 0.04),  # graded, as after an earthquake
    Widespread(0.02, 0.10, 0.10),  # patchy
)
KINDS = 1 + len(WIDESPREAD)
EVEN = 0.1, 0.18, 0.03  # mean, sd and least size of the δ that all parts share
FEWEST_UNEVEN = 3  # among so few parts, an uneven event is a sparse one
FAR_WORSE = 0.5  # how many parts a widespread event hits apart from its field, on average
# The chance that none changed, and the odds of k + 1 against k.
OF_PARTS, OF_MASSES, OF_SHIFTS = (0.6, 0.65), (0.45, 0.55), (0.98, 0.35)
FIXED_CHANCE = 0.03, 0.5  # that K₀ is damaged, in a sparse and a widespread event
TOTAL_LOSS = 0.999
FROST = 0.06  # mean and sd of w where water freezes in surfacing, soil or bearings


class Parts(NamedTuple):
    """What the prior needs of each part. K₀ is the last, and padding lies before it."""

    chance: np.ndarray  # of damage. NaN where not stated, and 0 for padding
    likely_loss: np.ndarray
    carried: np.ndarray  # ρ
    trends: np.ndarray  # (part, FIELD − 1), of unit variance together


class _Site(NamedTuple):
    components: Sequence[tuple[float, ...]]  # weight, centre, scale, low, high
    chance: float = 1.0
    counted: tuple[int, int, int] = (0, 0, 0)
    carried: float = 0.0
    loading: np.ndarray = np.zeros(FIELD)


def trends(touching: np.ndarray) -> np.ndarray:
    """The smoothest fields over parts, given which of them share DOFs."""
    steps = shortest_path(touching, directed=False, unweighted=True)
    reach = np.sqrt(3) * steps / max(steps[np.isfinite(steps)].max() / 2, 1)
    likeness = np.where(np.isfinite(reach), 1 + reach, 0) * np.exp(-reach)  # Matérn's, of order 3/2
    likeness += likeness.mean() - likeness.mean(0) - likeness.mean(1, keepdims=True)
    values, vectors = np.linalg.eigh(np.pad(likeness, (0, FIELD)))
    # Counting from the first that is left out treats fields of equal variance alike.
    fields = vectors[:-FIELD, 1 - FIELD :] * np.sqrt(
        np.maximum(values[1 - FIELD :] - values[-FIELD], 0)
    )
    return fields / max(np.sqrt((fields**2).sum(1).mean()), 1e-3)


def make_events(
    parts: Parts, masses: int, compared: np.ndarray, weather: float, left_to_weather: float
) -> Sites:
    """Sites with a leading axis over the kinds. `left_to_weather` is the sd of w once the measured
    conditions are allowed for, and `weather` that without them. `compared` marks the modes that
    both surveys have."""
    real = int(np.count_nonzero(parts.chance[:-1] != 0))
    chances = [
        kind.chance * (max(1 - FEWEST_UNEVEN / max(real, 1), 1e-9) if k else 1)
        for k, kind in enumerate(WIDESPREAD)
    ]
    first = _Site(
        [(0.88, 0, left_to_weather, -1, 1), (0.08, 0, weather, -1, 1), (0.04, FROST, FROST, 0, 1)]
    )
    mass = _Site([(0.3, 0, 1, -9, 0), (0.1, 0, 2.5, 0, 30), (0.6, 0, 1, 0, 9)], counted=(0, 1, 0))
    shift = [(0.75, -0.04, 0.08, -3, 0), (0.15, 0, 0.4, -3, 0), (0.1, 0, 0.05, 0, 1)]
    shifts = [_Site(shift, float(known), (0, 0, int(known))) for known in compared]
    counts = int(np.isnan(parts.chance[:-1]).sum()), masses, int(compared.sum())
    most = len(parts.chance) + masses + len(compared)
    log_set = np.array(
        [
            _log_sets(n, most, *odds)
            for n, odds in zip(counts, (OF_PARTS, OF_MASSES, OF_SHIFTS), strict=True)
        ]
    )
    field = [(1, -EVEN[0], EVEN[1], -3, -EVEN[2])] + [(1, 0, 1, -9, 9)] * (FIELD - 1)
    kinds = []
    for kind, chance in zip((None, *WIDESPREAD), (1 - sum(chances), *chances), strict=True):
        stated = np.append(parts.chance[:-1], parts.chance[-1] * FIXED_CHANCE[kind is not None])
        last = [_Site([component], float(kind is not None)) for component in field]
        if kind is None:
            own = list(map(_sparse_part, stated, parts.likely_loss, parts.carried))
        else:
            own = [_widespread_part(kind, real, *x) for x in zip(stated, parts.trends, strict=True)]
        sets = log_set * np.array([[kind is None], [1], [1]])
        kinds.append(_tabulated([first, *own, *[mass] * masses, *shifts, *last], sets, chance))
    return Sites(*map(np.stack, zip(*kinds, strict=True)))


def _sparse_part(chance: float, likely_loss: float, carried: float) -> _Site:
    """Mostly a moderate loss, sometimes a heavy or a total one, rarely a gain."""
    likely, heavy, total, end = (
        x / (1 - carried * x) for x in (likely_loss, 0.65, 0.95, TOTAL_LOSS)
    )
    losses = [(0.73, -0.6 * likely, 0.8 * likely), (0.16, 0, heavy), (0.08, 0, total)]
    components = [(*loss, -end, 0) for loss in losses] + [(0.03, 0, 0.2, 0, 0.6)]
    if np.isnan(chance):
        return _Site(components, counted=(1, 0, 0), carried=carried)
    return _Site(components, chance, carried=carried)


def _widespread_part(kind: Widespread, parts: int, chance: float, trend: np.ndarray) -> _Site:
    """δ follows the field, and is 0 where that would be a gain."""
    end, apart = np.log1p(-TOTAL_LOSS), min(FAR_WORSE / max(parts, 1), 0.1)
    components = [
        (1 - apart, 0, kind.scatter, end, 0),
        (0.8 * apart, -0.3, 0.3, end, 0),
        (0.2 * apart, 0, 1.5, end, 0),
    ]
    loading = np.append(1, kind.trend * trend) * (chance != 0)
    return _Site(components, 0.99 if np.isnan(chance) else chance, loading=loading)


def _log_sets(count: int, most: int, none: float, one_more: float) -> np.ndarray:
    """The log prior of one set of k out of `count`, for k up to `most`."""
    k = np.minimum(np.arange(most + 2), count)
    some = (1 - none) * (1 - one_more) / (1 - one_more ** max(count, 1))
    of_count = np.where(
        k > 0, np.log(some) + (k - 1) * np.log(one_more), np.log(none) * (count > 0)
    )
    return of_count - gammaln(count + 1) + gammaln(k + 1) + gammaln(count - k + 1)


def _tabulated(sites: list[_Site], log_set: np.ndarray, chance: float) -> Sites:
    table = np.array(
        [[*s.components, *[(0, *s.components[0][1:])] * (4 - len(s.components))] for s in sites]
    )
    weight, centre, scale, low, high = np.moveaxis(table, -1, 0)
    chances, counted, carried, loading = (
        np.array(x, float) for x in list(zip(*sites, strict=True))[1:]
    )
    follows = loading.any(1, keepdims=True) & (np.arange(4) == 0)
    inside = np.where(follows, 1, ndtr((high - centre) / scale) - ndtr((low - centre) / scale))
    height = chances[:, None] * weight / (inside * scale * np.sqrt(2 * np.pi))
    return Sites._make(
        (
            *(centre, scale, low, high),
            np.where(height > 0, np.log(np.maximum(height, 1e-300)), NEVER),
            loading,
            np.where(counted.any(1), 1, 1 - chances),
            chances * weight[:, 0] * follows[:, 0],
            *(counted, log_set, carried, np.log(chance)),
        )
    )


def draw_events(
    events: Sites, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Kinds of event from the prior, and each one's `log_ratio` of the sites."""
    kinds = rng.choice(KINDS, count, p=softmax(events.log_chance))
    values = np.zeros((count, events.spike.shape[1]))
    for kind in np.unique(kinds):
        sites, change = events.kind(kind), values[kinds == kind]
        inside = ndtr((sites.high - sites.centre) / sites.scale) - ndtr(
            (sites.low - sites.centre) / sites.scale
        )
        follows = (sites.censored > 0)[:, None] & (np.arange(4) == 0)
        weight = sites.log_height + np.log(sites.scale * np.where(follows, 1, inside))
        for _ in range(2):  # the field first, and then the parts that follow it
            chosen = (weight + rng.gumbel(size=(len(change), *weight.shape))).argmax(-1)[..., None]
            centre, scale, low, high, free = (
                np.take_along_axis(np.broadcast_to(x, (len(change), *weight.shape)), chosen, -1)[
                    ..., 0
                ]
                for x in (sites.centres(change), sites.scale, sites.low, sites.high, follows)
            )
            ends = (
                np.where(free, 0, ndtr((low - centre) / scale)),
                np.where(free, 1, ndtr((high - centre) / scale)),
            )
            drawn = np.clip(centre + scale * ndtri(rng.uniform(*ends)), low, high)
            change = np.hstack([drawn[:, :-FIELD], (change if change.any() else drawn)[:, -FIELD:]])
        on = rng.random(change.shape) >= sites.spike
        for members, log_set in zip(sites.counted.T > 0, sites.log_set, strict=True):
            k = np.arange(members.sum() + 1)
            ways = gammaln(k[-1] + 1) - gammaln(k + 1) - gammaln(k[::-1] + 1)
            number = rng.choice(k, (len(change), 1), p=softmax(log_set[k] + ways))
            on[:, members] = rng.random((len(change), k[-1])).argsort(1) < number
        values[kinds == kind] = sites.log_ratio(change * on)[0]
    return kinds, values
