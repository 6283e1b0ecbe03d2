"""A survey's repeated tests, boiled down to one frequency and shape a mode, with their noise."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from hsbl_jax.structure.averaging import mean_shape, outlying_frequencies, outlying_shapes
from hsbl_jax.structure.matching import Shapes, close_modes, counterparts, shared_channels
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.scatter import (
    Noise,
    mode_noise,
    persistence,
    roughness,
    stray_direction,
)

DEFAULT_FREQUENCY_NOISE = 0.005  # of one test, relative
DEFAULT_SHAPE_NOISE = 0.02  # length of the error in one test's unit shape
NAMED_TESTS = 5  # of those that were left out


class Tests(NamedTuple):
    """Arrays of (test, mode, number). A mode's numbers are log ω², and then its shape's entries."""

    residuals: np.ndarray  # from the survey's means; 0 where not seen
    seen: np.ndarray
    scatter: np.ndarray  # what neither the conditions nor a blend of close modes explain


class Survey(NamedTuple):
    """Modes keep the order of the `ModalData`. An entry with a count of 0 was not measured."""

    data: ModalData
    log_eigenvalue: np.ndarray  # (mode,), mean of log ω²
    frequency_count: np.ndarray  # (mode,), in independent tests
    frequency_noise: Noise  # of log ω²
    shapes: np.ndarray  # (mode, channel), unit length or all 0
    shape_count: np.ndarray  # (mode, channel), in independent tests of average quality
    shape_noise: Noise  # of one entry
    shape_strays: np.ndarray  # (mode, direction, channel): further scatter of the mean
    conditions: dict[str, float]  # their means
    followed: tuple[str, ...]  # the conditions that vary enough to show their effect
    tests: Tests
    counterpart: np.ndarray  # (mode,): the same mode in the earlier survey, or −1
    notes: tuple[str, ...]

    @property
    def hz(self) -> np.ndarray:
        return np.exp(self.log_eigenvalue / 2) / (2 * np.pi)

    def on(self, channels: np.ndarray | None = None) -> Shapes:
        """The modes on their own channels, or through a `channel_map` on others."""
        if channels is None:
            return Shapes(self.log_eigenvalue, self.shapes, self.shape_count > 0)
        seen = self.shape_count @ np.abs(channels) > 0
        return Shapes(self.log_eigenvalue, self.shapes @ channels, seen)


def summarise(data: ModalData, earlier: Survey | None = None) -> Survey:
    """Average the tests. Where they are too few to show their noise, `earlier` lends its own."""
    means, residuals, seen, shape_dof, outlying = _average(data)
    followed, detrended, slopes = _detrend(data, residuals, seen)
    scatter, blends = _without_blends(detrended, seen, means)
    tests = Tests(residuals, seen, scatter)
    found, count = seen[..., 0].sum(0), seen[..., 1:].sum(0)
    entries = np.maximum(means.seen.sum(1), 1)

    frequency_prior = Noise(np.full(len(found), (2 * DEFAULT_FREQUENCY_NOISE) ** 2), 0.7, True)
    shape_prior = Noise(DEFAULT_SHAPE_NOISE**2 / entries, 0.7, True)
    counterpart, lent = np.full(len(found), -1), (scatter[:0, :, 1:], seen[:0, :, 1:])
    if earlier is not None:
        channels = shared_channels(earlier.data, data)
        counterpart = counterparts(means, earlier.on(channels))
        frequency_prior = _borrow(frequency_prior, earlier.frequency_noise, means, earlier)
        if earlier.shape_count.any():
            shape_prior = _borrow(shape_prior, earlier.shape_noise, means, earlier)
        lent = _lent_scatter(earlier, channels, counterpart, means)
    hz = np.exp(means.log_eigenvalue / 2) / (2 * np.pi)
    stated_hz, stated_shape = data.frequency_std_hz, data.shape_noise
    frequency_noise = mode_noise(
        (scatter[..., 0] ** 2).sum(0),
        np.maximum(found - 1 - slopes, 0),
        None if stated_hz is None else (2 * stated_hz / hz) ** 2,
        frequency_prior,
    )
    shape_dof = shape_dof - slopes * (entries - 1) - (found - 1) * blends.any(2).sum(1)
    shape_noise = mode_noise(
        (scatter[..., 1:] ** 2).sum((0, 2)),
        np.maximum(shape_dof, 0),
        None if stated_shape is None else stated_shape**2 / entries,
        shape_prior,
    )
    rough, strays = _pattern(tests, lent, means, shape_noise)
    frequency_time, shape_time = (
        persistence(x.reshape(len(x), -1)) for x in (scatter[..., 0], scatter[..., 1:])
    )
    independent = np.maximum(found / shape_time, 1)
    return Survey(
        data,
        means.log_eigenvalue,
        np.maximum(found / frequency_time, 1),
        frequency_noise,
        means.entries,
        count / found[:, None] * independent[:, None] / rough,
        shape_noise,
        np.hstack([strays[:, None], blends]) / np.sqrt(independent)[:, None, None],
        {name: float(values.mean()) for name, values in data.conditions.items()},
        followed,
        tests,
        counterpart,
        _notes(data, outlying, frequency_noise, shape_noise.assumed and bool(count.any())),
    )


def _average(data: ModalData) -> tuple[Shapes, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The means; the residuals, and which were seen; the degrees of freedom of each shape's
    residuals; and the (test, mode) that were left out."""
    log_eigenvalues = 2 * np.log(2 * np.pi * data.frequencies_hz)
    tests, modes = log_eigenvalues.shape
    shapes = np.zeros((tests, modes, 0)) if data.shapes is None else data.shapes
    outlying = outlying_frequencies(log_eigenvalues, data.identified) | outlying_shapes(shapes)
    outlying &= 2 * outlying.sum(0) < data.identified.sum(0)
    kept = data.identified & ~outlying
    mean = np.mean(log_eigenvalues, 0, where=kept)
    fits = [mean_shape(shapes[kept[:, mode], mode], mode) for mode in range(modes)]
    residuals = np.zeros((tests, modes, 1 + shapes.shape[2]))
    residuals[..., 0] = (log_eigenvalues - mean) * kept
    for mode, fit in enumerate(fits):
        residuals[kept[:, mode], mode, 1:] = fit.residuals
    measured = kept[..., None] & ~np.isnan(shapes)
    measured &= measured.sum(2, keepdims=True) > 1
    means = Shapes(mean, np.array([fit.shape for fit in fits]), measured.any(0))
    dof = np.array([fit.dof for fit in fits])
    return means, residuals, np.dstack([kept, measured]), dof, outlying


def _detrend(
    data: ModalData, residuals: np.ndarray, seen: np.ndarray
) -> tuple[tuple[str, ...], np.ndarray, int]:
    """The conditions that vary, the residuals that they leave, and how many slopes that took."""
    names = tuple(name for name, values in sorted(data.conditions.items()) if np.ptp(values))
    if not names or len(residuals) < len(names) + 4:
        return (), residuals, 0
    values = np.column_stack([data.conditions[name] for name in names])
    values = values - values.mean(0)
    standard = values @ standardiser(values, np.ones(len(values)))
    gram = np.einsum("tmn,td,te->mnde", seen, standard, standard) + 1e-6 * np.eye(len(standard.T))
    slopes = np.linalg.solve(gram, np.einsum("tmn,td->mnd", residuals, standard)[..., None])
    trend = np.einsum("td,mnd->tmn", standard, slopes[..., 0])
    return names, residuals - seen * trend, standard.shape[1]


def standardiser(centred: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(condition, direction): gives these (row, condition) uncorrelated values of variance 1."""
    covariance = (centred.T * weight) @ centred / weight.sum()
    spread = np.sqrt(np.diagonal(covariance))
    spread = np.where(spread > 1e-9 * np.abs(centred).max(initial=0), spread, np.inf)
    variances, directions = np.linalg.eigh(covariance / spread / spread[:, None])
    distinct = variances > 1e-6
    return directions[:, distinct] / np.sqrt(variances[distinct]) / spread[:, None]


def _without_blends(
    residuals: np.ndarray, seen: np.ndarray, means: Shapes
) -> tuple[np.ndarray, np.ndarray]:
    """Each test blends close modes in its own way, which says nothing about the other noise.
    Gives the residuals outside their plane, and the (mode, direction, channel) scatter in it."""
    scatter, blends = residuals.copy(), np.zeros((len(means.entries), 2, means.entries.shape[1]))
    for mode, close in enumerate(close_modes(means.log_eigenvalue) & means.seen.any(1)):
        if close.sum() < 2 or not close[mode] or means.seen[mode].sum() < close.sum() + 2:
            continue
        plane = np.linalg.svd(means.entries[close] * means.seen[mode], full_matrices=False)[2]
        inside = residuals[:, mode, 1:] @ plane.T @ plane
        scatter[:, mode, 1:] -= inside * seen[:, mode, 1:]
        across = inside - np.outer(inside @ means.entries[mode], means.entries[mode])
        _, strengths, directions = np.linalg.svd(across, full_matrices=False)
        count = min(close.sum() - 1, 2, len(strengths))
        dof = max(seen[:, mode, 0].sum() - 1, 1)
        blends[mode, :count] = (strengths[:, None] * directions)[:count] / np.sqrt(dof)
    return scatter, blends


def _lent_scatter(
    earlier: Survey, channels: np.ndarray, counterpart: np.ndarray, means: Shapes
) -> tuple[np.ndarray, np.ndarray]:
    """The earlier tests' (test, mode, channel) scatter in units of their noise, and what they
    saw, on this survey's modes and channels."""
    scatter = earlier.tests.scatter[..., 1:] / np.sqrt(earlier.shape_noise.variance)[:, None]
    seen = (earlier.tests.seen[:, counterpart, 1:] @ np.abs(channels) > 0) & means.seen
    seen &= (counterpart >= 0)[:, None]
    return scatter[:, counterpart] @ channels * seen, seen


def _pattern(
    tests: Tests, lent: tuple[np.ndarray, np.ndarray], means: Shapes, noise: Noise
) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's variance over its mode's, and each mode's stray direction in one test."""
    sd = np.sqrt(noise.variance)[:, None]
    scatter = np.vstack([tests.scatter[..., 1:] / sd, lent[0]])
    dof = np.maximum([tests.seen[..., 1:].sum(0) - 1, lent[1].sum(0) - 1], 0).sum(0)
    rough = roughness((scatter**2).sum(0), dof * (1 - means.entries**2))
    strays = [
        stray_direction(scatter[:, mode], np.sqrt(rough[mode]), int(dof[mode].max(initial=0)))
        for mode in range(len(rough))
    ]
    return rough, sd * np.array(strays)


def _borrow(default: Noise, known: Noise, means: Shapes, other: Survey) -> Noise:
    """The noise of the modes of `other` that are nearest in frequency."""
    if known.assumed:
        return default
    gap = means.log_eigenvalue[:, None] - other.log_eigenvalue
    variance = np.full(len(gap), known.variance.max())
    mine, theirs = linear_sum_assignment(gap**2)
    variance[mine] = known.variance[theirs]
    return Noise(variance, max(known.doubt, 0.3), False)


def _notes(
    data: ModalData, outlying: np.ndarray, frequency_noise: Noise, shape_assumed: bool
) -> tuple[str, ...]:
    wild = np.flatnonzero(outlying.any(1))
    notes = [*data.notes] + [
        f"Test {test + 1} lies far from the others in mode(s) "
        f"{', '.join(map(str, np.flatnonzero(outlying[test]) + 1))}, and was left out there."
        for test in wild[:NAMED_TESTS]
    ]
    if len(wild) > NAMED_TESTS:
        notes.append(f"{len(wild) - NAMED_TESTS} more test(s) were left out in the same way.")
    if frequency_noise.assumed:
        notes.append(
            "With no repeated test, the noise of a frequency was taken as the default "
            f"{DEFAULT_FREQUENCY_NOISE:.1%}. State it in frequency_std_hz."
        )
        if shape_assumed:
            notes.append(
                "With no repeated test, the noise of a shape was taken as the default "
                f"{DEFAULT_SHAPE_NOISE:.0%}. State it in shape_noise."
            )
    elif data.frequency_std_hz is None and (data.identified & ~outlying).sum(0).max() == 1:
        notes.append(
            "With no repeated test, its noise was taken by default as that of one baseline test. "
            "State it in frequency_std_hz."
        )
    return tuple(notes)
