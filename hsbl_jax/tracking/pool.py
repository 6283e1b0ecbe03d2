"""Surveys added together on the baseline's modes and channels, in a size that never grows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.structure.matching import Shapes, assignment, counterparts, shared_channels
from hsbl_jax.structure.scatter import Noise
from hsbl_jax.structure.survey import Survey

ONE_PEAK = 0.025  # a gap in log ω² within which two modes have axes of no meaning


class Pool(NamedTuple):
    """Weighted sums over surveys, each carried to the baseline's conditions. A mode's numbers are
    log ω², then its shape. What all frequencies of a survey share is summed apart, so that a mode
    which some surveys missed does not get other weather than the rest."""

    values: np.ndarray  # (mode, number)
    weights: np.ndarray  # (mode, number)
    variances: np.ndarray  # (mode, number), with the weights squared
    common: np.ndarray
    doubt: np.ndarray  # as in `Carried`. It may be the same error in all, so it never averages away
    weather: np.ndarray  # likewise
    weight: np.ndarray
    weight_squared: np.ndarray

    @property
    def surveys(self) -> float:
        """How many surveys of equal weight these are worth."""
        return float(self.weight**2 / self.weight_squared)

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each (mode, number), and its precision, which is 0 where it was not seen."""
        seen = self.weights > 0
        seen[:, 1:] &= seen[:, 1:].sum(1, keepdims=True) > 1
        weights = np.where(seen, self.weights, 1)
        mean = seen * self.values / weights
        mean[:, 0] += self.common / self.weight
        mean[:, 1:] /= np.maximum(np.linalg.norm(mean[:, 1:], axis=1, keepdims=True), 1e-300)
        return mean, seen * weights**2 / np.where(seen, self.variances, 1)

    def survey(self, baseline: Survey) -> Survey:
        """The pool as one survey. A mode that it lacks is the baseline's, with no weight."""
        (mean, precision), unit = self.means(), np.ones(len(self.values))
        seen = precision[:, 0] > 0
        return baseline._replace(
            log_eigenvalue=mean[:, 0] + ~seen * baseline.log_eigenvalue,
            frequency_count=np.where(seen, precision[:, 0], 1),
            frequency_noise=Noise(unit, max(baseline.frequency_noise.doubt, 0.2), False),
            shapes=mean[:, 1:],
            shape_count=precision[:, 1:],
            shape_noise=Noise(unit, max(baseline.shape_noise.doubt, 0.2), False),
            shape_strays=0 * baseline.shape_strays,
            counterpart=np.arange(len(unit)),
            notes=(),
        )

    def carried(self, shift: np.ndarray, doubt: np.ndarray, weather: float) -> "Pool":
        """Less this (mode, number) effect of the conditions."""
        return self._replace(
            values=self.values - self.weights * shift,
            doubt=self.weight * doubt,
            weather=self.weight * weather,
        )

    def scaled(self, factor: float) -> "Pool":
        """With this factor on its weight."""
        squared = self.variances * factor**2, self.weight_squared * factor**2
        return Pool(*(factor * x for x in self))._replace(
            variances=squared[0], weight_squared=squared[1]
        )


def merge(pools: Sequence[Pool]) -> Pool:
    return Pool(*(np.sum(field, 0) for field in zip(*pools, strict=True)))


def align(survey: Survey, baseline: Survey, recent: Survey) -> tuple[Pool, np.ndarray]:
    """One survey as a pool that is not yet carried, and the `recent` mode that each of its own
    was taken for, or −1."""
    known = np.where(recent.shape_count.any(1, keepdims=True), recent.shapes, baseline.shapes)
    channels = shared_channels(survey.data, baseline.data)
    new, old = survey.on(channels), Shapes(recent.log_eigenvalue, known, known != 0)
    slot = counterparts(new, old)
    # One stranger is a mode that the baseline lacks. Many are a change, and must be kept.
    if np.count_nonzero(slot >= 0) < 0.7 * min(len(slot), len(known)):
        slot = assignment(new, old)
    if not len(mine := np.flatnonzero(slot >= 0)):
        raise InputError("It has no mode of the baseline.")

    entry = survey.shape_noise.variance[:, None] / np.where(
        survey.shape_count > 0, survey.shape_count, np.inf
    )
    values, variances = np.zeros((2, len(known), 1 + known.shape[1]))
    common = (survey.log_eigenvalue[mine] - recent.log_eigenvalue[slot[mine]]).mean()
    values[slot[mine], 0] = survey.log_eigenvalue[mine] - common
    variances[slot[mine], 0] = (survey.frequency_noise.variance / survey.frequency_count)[mine]
    for mode in mine:
        shared = new.seen[mode] & old.seen[slot[mode]]
        if shared.sum() < 2:
            continue
        # The scale, and of modes within one peak the blend, that is nearest to the known shape.
        peak = mine[np.abs(new.log_eigenvalue[mine] - new.log_eigenvalue[mode]) < ONE_PEAK]
        peak = peak[new.seen[peak][:, shared].all(1)]
        target, basis = known[slot[mode], shared], new.entries[peak][:, shared]
        blend = np.linalg.lstsq(basis.T, target, rcond=0.1)[0]
        if not (length := np.linalg.norm(blend @ basis)):
            continue
        blend *= np.linalg.norm(target) / length
        strays = survey.shape_strays[peak, : 1 if len(peak) > 1 else None]
        values[slot[mode], 1:] = blend @ new.entries[peak] * new.seen[mode]
        noise = blend**2 @ (entry[peak] + (strays**2).sum(1))
        variances[slot[mode], 1:] = noise @ np.abs(channels) * new.seen[mode]
    weight, nothing = np.array(survey.tests.seen[..., 0].sum(0).mean()), np.zeros(())
    sums = weight * values, weight * (variances > 0), weight**2 * variances, weight * common
    return Pool(*sums, nothing, nothing, weight, weight**2), slot
