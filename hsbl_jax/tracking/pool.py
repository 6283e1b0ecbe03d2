"""Surveys added together on the baseline's modes and channels, in a size that never grows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from hsbl_jax.collapsed.setup import Stage, shared_channels
from hsbl_jax.errors import InputError
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.pairing import pairing_cost
from hsbl_jax.structure.survey import Noise, Survey, summarise


class Pool(NamedTuple):
    """Sums over surveys, each weighted by its number of tests. A mode's numbers are log ω²,
    then its shape. What all frequencies of a survey share is summed apart, so that a mode which
    some surveys missed does not get other weather than the rest."""

    values: np.ndarray  # (mode, number)
    weights: np.ndarray  # (mode, number)
    variances: np.ndarray  # (mode, number), with the weights squared
    common: np.ndarray
    conditions: np.ndarray  # (condition,)
    unknown: np.ndarray  # the weight of the surveys that lacked a condition
    weight: np.ndarray
    weight_squared: np.ndarray

    @property
    def surveys(self) -> float:
        """How many surveys of equal weight these are worth."""
        return float(self.weight**2 / self.weight_squared)

    def stage(self, before: ModalData) -> Stage:
        """The pool as one survey. What it lacks is the baseline's, with no weight."""
        baseline = summarise(before, None)
        seen = self.weights > 0
        seen[:, 1:] &= seen[:, 1:].sum(1, keepdims=True) > 1
        weights = np.where(seen, self.weights, 1)
        mean, precision = (
            seen * self.values / weights,
            seen * weights**2 / np.where(seen, self.variances, 1),
        )
        length = np.linalg.norm(mean[:, 1:], axis=1, keepdims=True)
        unit = np.ones(len(mean))
        survey = Survey(
            log_eigenvalue=np.where(seen[:, 0], mean[:, 0], baseline.log_eigenvalue)
            + self.common / self.weight,
            frequency_count=np.where(seen[:, 0], precision[:, 0], 1),
            frequency_noise=Noise(unit, max(baseline.frequency_noise.doubt, 0.2), False),
            shapes=mean[:, 1:] / np.where(length > 0, length, 1),
            shape_count=precision[:, 1:],
            shape_noise=Noise(unit, max(baseline.shape_noise.doubt, 0.2), False),
            conditions=dict(
                zip(sorted(baseline.conditions), self.conditions / self.weight, strict=True)
            ),
            trend=None,
            notes=(),
        )
        return Stage(before, survey, float(self.unknown / self.weight))


def merge(pools: Sequence[Pool]) -> Pool:
    return Pool(*(np.sum(field, 0) for field in zip(*pools, strict=True)))


def align(
    data: ModalData, before: ModalData, recent: Survey | None = None
) -> tuple[Pool, list[str]]:
    """One survey as a pool, with its modes matched to the `recent` ones, and what was left out."""
    baseline = summarise(before, None)
    survey = baseline if data is before else summarise(data, before)
    recent = recent or baseline
    known = np.where(recent.shape_count.any(1, keepdims=True), recent.shapes, baseline.shapes)
    old, new, signs = shared_channels(before, data)
    shapes, count = np.zeros((2, len(survey.shapes), known.shape[1]))
    shapes[:, old], count[:, old] = survey.shapes[:, new] * signs, survey.shape_count[:, new]
    products = shapes @ known.T
    own, theirs = shapes**2 @ (known != 0).T, (count > 0) @ known.T**2
    comparable = ((count > 0) * 1 @ (known != 0).T > 1) & (own * theirs > 0)
    mac = np.where(comparable, products**2 / np.where(comparable, own * theirs, 1), 1)
    gap = survey.log_eigenvalue[:, None] - recent.log_eigenvalue
    pairs = np.array(linear_sum_assignment(pairing_cost(gap, mac) if comparable.any() else gap**2))
    alike = np.where(comparable, mac > 0.5, np.abs(gap) < 0.5)[*pairs]
    # One stranger is a mode that the baseline lacks. Many are a change, and must be kept.
    mine, slots = pairs[:, alike] if alike.mean() > 0.7 else pairs
    if not len(mine):
        raise InputError("It has no mode of the baseline.")

    scale = np.sign(products) * np.sqrt(theirs / np.where(comparable, own, 1)) * comparable
    common = gap[mine, slots].mean()
    values, variances = np.zeros((2, len(known), 1 + known.shape[1]))
    values[slots, 0] = survey.log_eigenvalue[mine] - common
    values[slots, 1:] = shapes[mine] * scale[mine, slots, None]
    variances[slots, 0] = (survey.frequency_noise.variance / survey.frequency_count)[mine]
    entry = survey.shape_noise.variance[:, None] / np.where(count > 0, count, np.inf)
    variances[slots, 1:] = entry[mine] * scale[mine, slots, None] ** 2
    weight = np.array(survey.frequency_count.mean())
    conditions = [
        survey.conditions.get(name, mean) for name, mean in sorted(baseline.conditions.items())
    ]
    learned = () if baseline.trend is None else baseline.trend.names
    pool = Pool(
        weight * values,
        weight * (variances > 0),
        weight**2 * variances,
        weight * common,
        weight * np.array(conditions),
        weight * any(name not in survey.conditions for name in learned),
        weight,
        weight**2,
    )
    notes = [
        f"Mode {mode + 1} is not in the baseline, and was not used."
        for mode in np.setdiff1d(np.arange(len(shapes)), mine)
    ]
    if len(new) < len(data.channels):
        unused = [name for channel, name in enumerate(data.channels) if channel not in new]
        notes.append(f"The baseline has no channel at {', '.join(unused)}, so it was not used.")
    return pool, notes
