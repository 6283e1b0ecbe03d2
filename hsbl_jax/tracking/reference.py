"""The intact structure that surveys are held against, and how it follows the weather."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsbl_jax.collapsed.comparison import events_of
from hsbl_jax.collapsed.conditions import LEFT_TO_WEATHER, Climate, Rows, numbers
from hsbl_jax.collapsed.density.sites import Sites
from hsbl_jax.collapsed.prepare import Calibration
from hsbl_jax.structure.pairing import Paired
from hsbl_jax.structure.survey import Survey
from hsbl_jax.tracking.pool import Pool, align

# A sound survey in new conditions teaches their effect, until so many lie within so many of the
# baseline's standard deviations. Later ones do not, or a slow decay would hide in the reference.
ENOUGH, NEAR = 10, 0.5
MOST_TAUGHT = 400


@dataclass
class Intact:
    before: Paired
    calibration: Calibration

    @property
    def survey(self) -> Survey:
        return self.before.survey

    @cached_property
    def climate(self) -> Climate:
        return Climate.of(*self.calibration[:2])

    @cached_property
    def events(self) -> Sites:
        layout, fitted, _ = self.calibration
        left = LEFT_TO_WEATHER if self.survey.followed else 1.0
        return events_of(layout, fitted.rivals[0], fitted.observed.used[:, 0], left)

    @cached_property
    def pool(self) -> Pool:
        pool = align(self.survey, self.survey, self.survey)[0]
        return pool.carried(np.zeros(()), 0 * self.climate.uneven, 0)

    @property
    def untaught(self) -> Rows:
        return Rows(*(x[:0] for x in self.climate.rows))

    def row_of(self, pool: Pool, survey: Survey) -> Rows:
        """A survey that is not yet carried, beside the baseline's tests."""
        change = (pool.means()[0] - self.pool.means()[0]) * (pool.weights > 0)
        conditions = [[survey.conditions[name] for name in self.climate.names]]
        return Rows(
            *numbers(*self.calibration[:2], change[None], pool.weights[None]), np.array(conditions)
        )

    def is_new(self, survey: Survey, taught: Rows) -> bool:
        """Whether it was made in conditions of which too little is known."""
        names, known = self.climate.names, self.climate.rows.conditions
        if (
            not names
            or not survey.conditions.keys() >= set(names)
            or len(taught.values) >= MOST_TAUGHT
        ):
            return False
        own = np.array([survey.conditions[name] for name in names])
        low, high = np.quantile(known, [0.05, 0.95], axis=0)
        near = (np.abs(taught.conditions - own) < NEAR * known.std(0)).all(1)
        return bool(((own < low) | (own > high)).any() and near.sum() < ENOUGH)

    def carry(self, pool: Pool, conditions: dict[str, float], taught: Rows) -> Pool:
        """To the baseline's conditions. A survey counts for less where that is in doubt."""
        layout, fitted, _ = self.calibration
        climate, carried = self.climate, self.climate.carry(conditions, taught)
        shift = (carried.shift @ layout.projection(self.survey, fitted.observed)).reshape(
            pool.values.shape
        )
        mean, precision = pool.carried(shift, carried.doubt, 0).means()
        seen = precision[:, 0] > 0
        # Only weather raises every frequency, and frost is never even.
        rise = max(float(np.median((mean - self.pool.means()[0])[seen, 0])), 0)
        doubt = carried.doubt + rise**2 * climate.uneven
        block = doubt[np.ix_(climate.is_frequency, climate.is_frequency)]
        noise = np.mean(1 / precision[seen, 0])
        share = noise / (noise + np.diagonal(block).mean() - block.mean())
        return pool.carried(shift, doubt, carried.weather).scaled(share)

    def upgraded(self, old: dict[str, np.ndarray]) -> Pool:
        """A pool of version 1, carried from its mean conditions."""
        known = old["unknown"] < old["weight"] / 2
        means = dict(
            zip(sorted(self.survey.conditions), old["conditions"] / old["weight"], strict=True)
        )
        kept = {name: old.get(name, np.zeros(())) for name in Pool._fields}
        return self.carry(Pool(**kept), means if known else {}, self.untaught)
