"""The search for the events that best explain the change between two surveys."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hsbl_jax.collapsed.comparison import Comparison
from hsbl_jax.collapsed.density.events import KINDS, SPARSE
from hsbl_jax.collapsed.density.joint import Position
from hsbl_jax.collapsed.density.levels import DRIFTS, LEVEL, Levels
from hsbl_jax.collapsed.moves.site_proposal import Quadratic
from hsbl_jax.collapsed.search.fits import Explanation, fit, free_sites, is_needed, towards
from hsbl_jax.collapsed.search.linear_sets import (
    LARGEST_SET,
    beam_search,
    neighbours,
    newton,
    relaxed,
)
from hsbl_jax.collapsed.search.polish import polish
from hsbl_jax.collapsed.search.probe import Ask, Task, run_together, take

ROUNDS = 6
FITS_A_ROUND = 8
NEGLIGIBLE = 7.0  # log evidence below the best
POLISHED, WORTH_POLISH = 5, 5.0  # at most so many fits, within this log evidence of the best
# In prior standard deviations. The errors of one survey would swallow any change if let grow.
USUAL_EXCESS = Levels(np.inf, 0.5, np.inf, 0.7, np.inf, 1.0, 1.0, 2.0, np.inf, 0.7)
UNEVEN = np.log(0.4)  # where a fit's partial_damage starts, between its two cases
DRIFTED = np.log(0.005)  # between the two cases of a drift


def _drifts(position: Position) -> bytes:
    return (position.levels[DRIFTS] > DRIFTED).tobytes()


def _key(position: Position, free: np.ndarray) -> tuple[Any, ...]:
    return int(position.anchor), int(position.kind), position.spurious.tobytes(), free.tobytes()


def _behind(found: Explanation) -> float:
    return -found.log_evidence


def usual_levels(comparison: Comparison, levels: np.ndarray) -> np.ndarray:
    """These levels, but with no more error in one survey than is usual."""
    prior = comparison.levels
    return np.minimum(levels, prior.mean[:, 0] + np.array(USUAL_EXCESS) * prior.sd[:, 0])


class _Search:
    """Alternates between ranking sets on a linearisation and fitting the best of them."""

    def __init__(self, comparison: Comparison):
        self.comparison, self.kinds = comparison, [comparison.events.kind(k) for k in range(KINDS)]
        self.found: dict[tuple[Any, ...], Explanation] = {}
        self.twins: dict[tuple[Any, ...], Explanation] = {}
        self.visited: set[tuple[Any, ...]] = set()
        self.best = -np.inf

    def run(self, hints: Sequence[Position]) -> list[Explanation]:
        self.fit_all([*self.intact(), *hints])
        self.expand()
        if self.found and self.is_strained(self.ranked()[0]):
            self.try_harder()
            self.expand()
        self.cross()
        ranked = self.ranked()
        ranked = [each for each in ranked if each.needed or each is ranked[0]]
        close = [
            e for e in ranked[:POLISHED] if e.log_evidence > ranked[0].log_evidence - WORTH_POLISH
        ]
        ranked[: len(close)] = self.together(
            [polish(self.kinds[e.position.kind], e) for e in close]
        )
        return sorted(ranked, key=_behind)

    def together(self, tasks: Sequence[Task]) -> list[Any]:
        return run_together(self.comparison.density, tasks)

    def ranked(self) -> list[Explanation]:
        return sorted([*self.found.values(), *self.twins.values()], key=_behind)

    def intact(self) -> list[Position]:
        """No damage under each anchor: with every mode, and without those new to this survey."""
        strangers = self.comparison.strangers
        masks = [strangers & False, strangers][: 1 + strangers.any()]
        if 1 < strangers.sum() <= 4:
            masks += list(np.diag(strangers)[strangers])
        anchors = range(len(self.comparison.rivals))
        return [self.comparison.intact(anchor, mask) for anchor in anchors for mask in masks]

    def is_strained(self, found: Explanation) -> bool:
        levels = found.position.levels
        return bool(
            (levels > usual_levels(self.comparison, levels) + 0.5).any()
            or found.position.spurious.any()
        )

    def expand(self) -> None:
        for _ in range(ROUNDS):
            ranked = self.ranked()
            ranked = [each for each in ranked if each.needed or each is ranked[0]]
            # The best few lead, and so does the best under each anchor and each set of modes.
            firsts = {(e.position.anchor, e.position.spurious.tobytes()): e for e in ranked[::-1]}
            reach = 2 * NEGLIGIBLE if self.visited else np.inf
            leaders = [e for e in ranked[:2] if e.log_evidence > self.best - NEGLIGIBLE / 2]
            leaders += [e for e in firsts.values() if e.log_evidence > self.best - reach]
            fresh = {
                key: e for e in leaders if (key := _key(e.position, e.free)) not in self.visited
            }
            if not fresh:
                return
            self.visited |= set(fresh)
            starts = self.together([self.candidates(base) for base in fresh.values()])
            self.fit_all(
                list({key: start for some in starts for key, start in some.items()}.values())
            )

    def candidates(self, base: Explanation) -> Task[dict[Any, Position]]:
        """The sets and the widespread events that the linearisation at this base favours."""
        position = self.recast(base.position, SPARSE)
        usual = usual_levels(self.comparison, position.levels)
        if not position.change[1:].any() or base.position.kind != SPARSE:
            usual[LEVEL.partial_damage] = UNEVEN
        settings = [usual]
        # A real drift of the gains or the shapes would hide every set from the usual levels.
        for level in (LEVEL.gain_drift, LEVEL.shape_drift)[: 2 * self.is_strained(base)]:
            drift = max(position.levels[level], self.comparison.levels.mean[level, 1])
            settings.append(np.where(np.arange(len(usual)) == level, drift, usual))
        answers = yield Ask.at(position, levels=np.array(settings))
        starts: dict[Any, Position] = {}
        rows = [
            row for row in np.argsort(answers.log_density) if np.isfinite(answers.log_density[row])
        ]
        for row in rows:
            here, local = position._replace(levels=settings[row]), take(answers.local, row)
            starts |= self.sparse(here, local, -(-FITS_A_ROUND // len(rows)))
            if row == rows[-1] and base.position.kind == SPARSE:
                starts |= self.widespread(here, local)
        return starts

    def sparse(self, here: Position, local: Quadratic, most: int) -> dict[Any, Position]:
        """Starts for the best sets that have no fit yet."""
        sites = self.kinds[SPARSE]
        starts: dict[Any, Position] = {}
        families = [beam_search(sites, local)]
        if 2 < np.count_nonzero(here.change) <= 1 + LARGEST_SET:
            families[0] += neighbours(sites, local, here.change)
        if np.count_nonzero(together := relaxed(sites, local)) > 2:
            families.append(neighbours(sites, local, together))
        for family, wanted in zip(families, (most, most + 2), strict=False):
            evidence, sizes = (np.concatenate([sets[field] for sets in family]) for field in (0, 2))
            for rank, row in enumerate(np.argsort(-evidence)[: 3 * most]):
                if len(starts) >= wanted or evidence[row] < evidence.max() - NEGLIGIBLE * (
                    1 if rank > 2 else 4
                ):
                    break
                free = sizes[row] != 0
                key = _key(here, free)
                if key in starts or (key in self.found and (rank or key in self.visited)):
                    continue
                step = newton(sites, local, sizes[row], free)
                if not rank or is_needed(sites, step, free):
                    start = here._replace(change=here.change * free)
                    starts[key] = towards(sites, start, step.change, free, longest=4.0)
        return starts

    def widespread(self, here: Position, local: Quadratic) -> dict[Any, Position]:
        """A start for each kind, from a linearisation in the sites of a sparse event."""
        values, slopes = self.kinds[SPARSE].log_ratio(here.change)
        precision = local.precision / slopes / slopes[:, None]
        pull = (local.linear - local.precision @ here.change) / slopes
        local, starts = Quadratic._make((precision, pull + precision @ values)), {}
        for kind, sites in list(enumerate(self.kinds))[1:]:
            start = self.recast(here, kind)
            change, free = start.change, free_sites(sites, start)
            for _ in range(3):
                step = newton(sites, local, change, free)
                change = step.change
            key = _key(start, free)
            promise = change @ (local.linear - precision @ change / 2) - values @ (
                local.linear - precision @ values / 2
            )
            if key not in self.found or (
                promise > -3
                and self.found[key].log_evidence < self.best - 2 * NEGLIGIBLE
                and key not in self.visited
            ):
                self.visited |= {key} & set(self.found)
                starts[key] = towards(sites, start, change, free, longest=1.5)
        return starts

    def recast(self, position: Position, kind: int) -> Position:
        """The same structure as the other kind of event."""
        sites = self.kinds[kind]
        change = sites.change_of(self.kinds[position.kind].log_ratio(position.change)[0])
        change = np.clip(change, sites.low.min(1), sites.high.max(1)) * sites.possible
        return position._replace(kind=kind, change=change)

    def try_harder(self) -> None:
        """No linearisation of the intact state points to a heavy loss, which reorders the modes,
        nor to an uneven one, which shows in the covariance. Or else one mode spoils the fit."""
        best, sites, comparison = self.ranked()[0], self.kinds[SPARSE], self.comparison
        position = best.position
        levels = np.array(comparison.first_levels[position.anchor])
        levels[[LEVEL.survey_error, LEVEL.shape_drift, LEVEL.partial_damage]] = -4.5, -4, 0.3
        start = comparison.intact(
            position.anchor, position.spurious & comparison.strangers
        )._replace(levels=levels)
        parts = np.flatnonzero(sites.possible & (sites.carried > 0))
        divisible = parts[comparison.layout.divisible[parts - 1] > 0]
        one_part = np.eye(len(sites.spike))
        trials = sites.change_of(
            np.vstack([-0.3 * one_part[divisible], -one_part[parts], -2.5 * one_part[parts]])
        )

        def heavy() -> Task[list[Position]]:
            answers = yield Ask.at(start, change=trials + start.change)
            order = np.argsort(-answers.log_density)
            firsts = np.unique(trials[order].argmin(1), return_index=True)[1]
            return [
                start._replace(change=trials[row] + start.change)
                for row in order[np.sort(firsts)[:4]]
            ]

        def without_worst() -> Task[list[Position]]:
            usual = position._replace(levels=usual_levels(self.comparison, position.levels))
            worst = ((yield Ask.at(usual)).surprise[0] ** 2).sum(1).argmax()
            masks = position.spurious | (np.arange(len(position.spurious)) == worst)
            return [usual._replace(spurious=masks), comparison.intact(position.anchor, masks)]

        starts = self.together([heavy(), without_worst()][not len(parts) :])
        self.fit_all([start, *(each for some in starts for each in some)])

    def cross(self) -> None:
        """Where the best explanations differ in their drifts, try each with the others'."""
        best = [
            e.position for e in self.ranked()[:POLISHED] if e.log_evidence > self.best - NEGLIGIBLE
        ]
        cases = {_drifts(position): position.levels for position in best[::-1]}
        of_survey = np.isin(LEVEL, [LEVEL.survey_error, *DRIFTS])
        self.fit_all(
            [
                position._replace(levels=np.where(of_survey, levels, position.levels))
                for position in best
                for case, levels in cases.items()
                if case != _drifts(position)
            ]
        )

    def bar(self, log_evidence: float) -> float:
        """The evidence that a fit must hope for to be worth going on with, given one more."""
        self.best = max(self.best, log_evidence)
        return self.best - 2 * NEGLIGIBLE

    def fit_all(self, starts: Sequence[Position]) -> None:
        for found in filter(
            None, self.together([fit(self.kinds[s.kind], s, self.bar) for s in starts])
        ):
            key = _key(found.position, found.free)
            best, *other = sorted(filter(None, (self.found.get(key), found)), key=_behind)
            self.found[key] = best
            # The same sites under another drift are another peak, which no walk reaches.
            self.twins |= {
                (key, _drifts(each.position)): each
                for each in other
                if _drifts(each.position) != _drifts(best.position)
            }


def search(comparison: Comparison, hints: Sequence[Position] = ()) -> list[Explanation]:
    """Best first. `hints` are positions worth starting from."""
    return _Search(comparison).run(hints)
