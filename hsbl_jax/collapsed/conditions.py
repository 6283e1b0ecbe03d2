"""The baseline, carried to the conditions of another survey, and how well it is known there.

The numbers of the intact structure are regressed on the measured conditions, over the tests that
are near enough for a straight line. What is left may last for days, and then no number of tests
averages it away.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from hsbl_jax.collapsed.density.levels import LEVEL
from hsbl_jax.collapsed.search.baseline_fit import BaselineFit, Fit
from hsbl_jax.collapsed.setup import Layout, rows_of
from hsbl_jax.structure.scatter import likeness, persistence
from hsbl_jax.structure.survey import standardiser

FEWEST_ROWS = 12  # that a straight line is fitted to, if it is not fitted to all
# A slope's prior, in the log stiffness for one sd of a condition. Its size is learned from these.
SLOPE_SIZES = np.geomspace(3e-4, 0.1, 12)
OF_PARTS, OF_FORM = 0.5, 0.15  # each part's own slope, and that of G, beside the common one
LEFT_TO_WEATHER = 1 / 3  # of its sd, where the conditions were measured and their effect is known
SPELLS, LONGEST_SPELL = 48, 24  # a series is cut into so many spells, of at most so many tests


class Rows(NamedTuple):
    """Tests or whole surveys of the intact structure, in the order of time."""

    values: np.ndarray  # (row, datum), from the baseline's means, on the baseline's axes
    weight: np.ndarray  # (row, datum), in tests
    conditions: np.ndarray  # (row, condition)


class Carried(NamedTuple):
    shift: np.ndarray  # (datum,), from the baseline's means
    doubt: np.ndarray  # (datum, datum), the covariance of its error, with the lasting weather
    weather: float  # the factor on the sd of w


class Climate(NamedTuple):
    """How the baseline's numbers can follow the conditions."""

    names: tuple[str, ...]
    rows: Rows
    variance: np.ndarray  # (datum,), of one test; 1 where not used
    is_frequency: np.ndarray  # (datum,)
    uneven: np.ndarray  # (datum, datum), the covariance of slopes of size 1, less the common one

    @classmethod
    def of(cls, layout: Layout, fitted: BaselineFit) -> "Climate":
        survey, best = fitted.survey, fitted.rivals[0]
        used = np.asarray(fitted.observed.used)
        values, weight = numbers(layout, fitted, survey.tests.residuals, survey.tests.seen * 1.0)
        conditions = [survey.data.conditions[name] for name in survey.followed]
        count = np.ones(len(used))
        count[rows_of(survey)] = survey.frequency_count
        return cls(
            survey.followed,
            Rows(values, weight, np.reshape(conditions, (-1, len(values))).T),
            np.where(used, fitted.observed.variance * count[:, None], 1).ravel(),
            (used & (np.arange(used.shape[1]) == 0)).ravel(),
            unevenness(best),
        )

    def carry(self, conditions: Mapping[str, float], more: Rows | None = None) -> Carried:
        """To these conditions. One that was not measured varies as it did in the baseline."""
        rows = (
            self.rows if more is None else Rows(*map(np.vstack, zip(self.rows, more, strict=True)))
        )
        known = np.array([name in conditions for name in self.names], bool)
        means = self.rows.conditions.mean(0)
        target = np.array(
            [conditions.get(name, mean) for name, mean in zip(self.names, means, strict=True)]
        )
        near = self._near(rows, target) if known.all() else np.arange(len(rows.values))
        line = _Line.through(Rows(*(x[near] for x in rows)), self.variance, self.is_frequency)
        # The baseline's own mean has its noise in the density already.
        elsewhere = not np.array_equal(near, np.arange(len(self.rows.values)))
        shift, doubt = elsewhere * line.mean, np.diag(line.lasting + elsewhere * line.variance)
        if not line.slopes.size:
            return Carried(shift, doubt, 1.0)

        slopes, covariance, size = self._shrunk(line)
        step = (target - line.centre) * known @ line.standardise
        # Beyond the tests, a law may go on or level off. The mean lies between, and so does its sd.
        reach = line.standard @ step / max(step @ step, 1e-300)
        inside, span = min(reach.max(), 1), np.ptp(reach) + 1e-300
        further = span * np.log1p((1 - inside) / span)
        effect, hedged = step @ slopes, 1 - inside - further
        doubt += (inside + further) ** 2 * (step @ step) * covariance
        doubt += hedged**2 * (np.outer(effect, effect) + (step @ step) * size**2 * self.uneven / 4)
        if not known.all():
            doubt += slopes.T @ slopes + len(slopes) * covariance
        return Carried(
            shift + (inside + further) * effect, doubt, LEFT_TO_WEATHER if known.all() else 1.0
        )

    def _near(self, rows: Rows, target: np.ndarray) -> np.ndarray:
        """All rows, or the nearer half for as long as the frequencies bend, as they do in frost."""
        near, columns = np.arange(len(rows.values)), self.is_frequency
        distance = (((rows.conditions - target) / (rows.conditions.std(0) + 1e-300)) ** 2).sum(1)
        while self.names and len(near) >= 2 * FEWEST_ROWS:
            own = Rows(
                rows.values[np.ix_(near, columns)],
                rows.weight[np.ix_(near, columns)],
                rows.conditions[near],
            )
            line = _Line.through(own, self.variance[columns], columns[columns])
            if not line.bends(own):
                break
            near = np.sort(near[np.argsort(distance[near], kind="stable")[: int(0.7 * len(near))]])
        return near

    def _shrunk(self, line: "_Line") -> tuple[np.ndarray, np.ndarray, float]:
        """The posterior mean of the slopes, the covariance of each direction's, and their size."""
        sd = np.sqrt(line.variance + 1e-12)
        prior = self.uneven + np.outer(self.is_frequency, self.is_frequency)
        spectrum, basis = np.linalg.eigh(prior / sd / sd[:, None])
        found = (line.slopes / sd) @ basis
        total = 1 + SLOPE_SIZES[:, None] ** 2 * np.maximum(spectrum, 0)
        evidence = -(len(found) * np.log(total) + (found**2).sum(0) / total).sum(1) / 2
        weight = softmax(evidence)
        kept = weight @ (1 - 1 / total)
        back = basis.T * sd
        return (
            (found * kept) @ back,
            (back.T * kept) @ back,
            float(np.sqrt(weight @ SLOPE_SIZES**2)),
        )


def unevenness(fit: Fit) -> np.ndarray:
    """The covariance of what differs from part to part in a change of the weather of size 1."""
    parts = fit.response.sensitivity.reshape(fit.response.misfit.size, -1)
    return (
        OF_PARTS**2 * parts @ parts.T + OF_FORM**2 * fit.anchor.errors.components[LEVEL.model_error]
    )


class _Line(NamedTuple):
    centre: np.ndarray  # (condition,)
    standardise: np.ndarray  # (condition, direction)
    standard: np.ndarray  # (row, direction)
    mean: np.ndarray  # (datum,)
    slopes: np.ndarray  # (direction, datum)
    residuals: np.ndarray  # (row, datum)
    variance: np.ndarray  # (datum,), of the mean and of each slope
    lasting: np.ndarray  # (datum,), the variance that one spell of tests shares with the next

    @classmethod
    def through(cls, rows: Rows, one_test: np.ndarray, is_frequency: np.ndarray) -> "_Line":
        weight = rows.weight.max(1)
        centre = weight @ rows.conditions / weight.sum()
        standardise = standardiser(rows.conditions - centre, weight)
        standard = (rows.conditions - centre) @ standardise
        design = np.column_stack([np.ones(len(weight)), standard])
        gram = np.einsum(
            "rn,ri,rj->nij", rows.weight, design, design, optimize=True
        ) + 1e-9 * np.eye(len(design.T))
        fitted = np.linalg.solve(gram, ((rows.weight * rows.values).T @ design)[..., None])[
            ..., 0
        ].T
        residuals = (rows.values - design @ fitted) * (rows.weight > 0)
        dof = np.maximum((rows.weight > 0).sum(0) - len(fitted), 0)
        variance = (10 * one_test + (rows.weight * residuals**2).sum(0)) / (10 + dof)
        variance /= np.maximum(rows.weight.sum(0), 1e-3)
        lasting = np.zeros(len(variance))
        for columns in (is_frequency, ~is_frequency):
            variance[columns] *= persistence(residuals[:, columns] * np.sqrt(weight)[:, None])
            lasting[columns] = _lasting(residuals[:, columns], weight)
        return cls(
            centre,
            standardise,
            standard,
            fitted[0],
            fitted[1:],
            residuals,
            variance * (rows.weight.any(0)),
            lasting,
        )

    def bends(self, rows: Rows) -> bool:
        """Whether the squares of the conditions explain more of the residuals than chance does."""
        weight = rows.weight.max(1) / rows.weight.max(1).sum()
        design = np.column_stack([np.ones(len(weight)), self.standard])
        squares = self.standard**2 - design @ ((design.T * weight) @ self.standard**2)
        score = ((squares @ standardiser(squares, weight)).T * weight @ self.residuals) ** 2
        return bool(
            score.size and (score / (self.variance + 1e-300)).sum() > chdtri(score.size, 0.01)
        )


def _lasting(residuals: np.ndarray, weight: np.ndarray) -> np.ndarray:
    spell = np.clip(weight.sum() / SPELLS, 1, LONGEST_SPELL)
    starts = np.unique((np.cumsum(weight) - weight) // spell, return_index=True)[1]
    if len(starts) < FEWEST_ROWS or not residuals.any():
        return np.zeros(residuals.shape[1])
    tests = np.maximum(np.add.reduceat(weight, starts), 1e-300)[:, None]
    means = np.add.reduceat(residuals * weight[:, None], starts) / tests
    correlation, score = likeness(means, 1)
    shared = np.maximum(correlation, correlation[means.any(0)].mean())
    return (score > 3) * shared * (means**2).mean(0)


def numbers(
    layout: Layout, fitted: BaselineFit, values: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From (row, mode, log ω² and each channel) of the baseline's data to (row, datum)."""
    projection = layout.projection(fitted.survey, fitted.observed).T
    return values.reshape(len(values), -1) @ projection, weight.reshape(
        len(values), -1
    ) @ projection**2
