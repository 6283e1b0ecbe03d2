"""A survey's repeated tests, boiled down to one frequency and shape a mode, with their noise."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtri

from hsbl_jax.structure.averaging import (
    LEAST_NOISE,
    mean_shape,
    outlying_frequencies,
    outlying_shapes,
)
from hsbl_jax.structure.memo import remember
from hsbl_jax.structure.modal_data import ModalData

DEFAULT_FREQUENCY_NOISE = 0.005  # of one test, relative
DEFAULT_SHAPE_NOISE = 0.02  # length of the error in one test's unit shape
SHARED_DOF = 4  # what the other modes' scatter is worth to one mode's, in tests
CHANNEL_DOF = 20  # what "all channels are alike" is worth to one channel's scatter


class Noise(NamedTuple):
    """The scatter of one test."""

    variance: np.ndarray  # (mode,)
    doubt: float  # standard deviation of the logarithm of the level that the modes share
    assumed: bool  # nothing measured or stated lies behind it


class Trend(NamedTuple):
    """How the modes followed the conditions from test to test. A slope is as noisy as a mean."""

    names: tuple[str, ...]
    standardise: np.ndarray  # (condition, direction): gives uncorrelated values of variance 1
    frequency: np.ndarray  # (direction, mode)
    shape: np.ndarray  # (direction, mode, channel)


class Survey(NamedTuple):
    """Modes keep the order of the `ModalData`. An entry with a count of 0 was not measured."""

    log_eigenvalue: np.ndarray  # (mode,), mean of log ω²
    frequency_count: np.ndarray  # (mode,)
    frequency_noise: Noise  # of log ω²
    shapes: np.ndarray  # (mode, channel), unit length or all 0
    shape_count: np.ndarray  # (mode, channel), in tests of average quality
    shape_noise: Noise  # of one entry
    conditions: dict[str, float]  # their means
    trend: Trend | None
    notes: tuple[str, ...]

    @property
    def hz(self) -> np.ndarray:
        return np.exp(self.log_eigenvalue / 2) / (2 * np.pi)


@remember(8)
def summarise(data: ModalData, earlier: ModalData | None = None) -> Survey:
    """Average the tests. With no repeats and no stated noise, borrow that of `earlier`."""
    log_eigenvalues = 2 * np.log(2 * np.pi * data.frequencies_hz)
    tests, modes = log_eigenvalues.shape
    shapes = np.zeros((tests, modes, 0)) if data.shapes is None else data.shapes
    outlying = outlying_frequencies(log_eigenvalues, data.identified) | outlying_shapes(shapes)
    outlying &= 2 * outlying.sum(0) < data.identified.sum(0)
    kept = data.identified & ~outlying
    mean = np.mean(log_eigenvalues, 0, where=kept)
    hz = np.exp(mean / 2) / (2 * np.pi)
    fits = [mean_shape(shapes[kept[:, mode], mode], mode) for mode in range(modes)]
    unit = np.array([fit.shape for fit in fits])
    count = np.array([fit.tests for fit in fits])
    residuals = np.zeros((tests, modes, 1 + unit.shape[1]))
    residuals[..., 0] = (log_eigenvalues - mean) * kept
    for mode, fit in enumerate(fits):
        residuals[kept[:, mode], mode, 1:] = fit.residuals
    trend, residuals = _detrend(
        data, residuals, np.dstack([kept, kept[..., None] & ~np.isnan(shapes)])
    )
    slopes = 0 if trend is None else len(trend.frequency)
    squares = (residuals[..., 1:] ** 2).sum(0)
    shape_dof = np.array([fit.dof for fit in fits]) - slopes * np.maximum((count > 0).sum(1) - 1, 0)
    entries = np.maximum((count > 0).sum(1), 1)

    frequency_prior = Noise(np.full(modes, (2 * DEFAULT_FREQUENCY_NOISE) ** 2), 0.7, True)
    shape_prior = Noise(DEFAULT_SHAPE_NOISE**2 / entries, 0.7, True)
    if earlier is not None:
        other = summarise(earlier, None)
        frequency_prior = _borrow(frequency_prior, other.frequency_noise, mean, other)
        if other.shape_count.any():
            shape_prior = _borrow(shape_prior, other.shape_noise, mean, other)
    stated_hz, stated_shape = data.frequency_std_hz, data.shape_noise
    frequency_noise = _noise(
        (residuals[..., 0] ** 2).sum(0),
        np.maximum(kept.sum(0) - 1 - slopes, 0),
        None if stated_hz is None else (2 * stated_hz / hz) ** 2,
        frequency_prior,
    )
    shape_noise = _noise(
        squares.sum(1),
        np.maximum(shape_dof, 0),
        None if stated_shape is None else stated_shape**2 / entries,
        shape_prior,
    )
    # A channel that scatters more than the others, in all modes, counts for less.
    expected = np.maximum(count - 1, 0) * (1 - unit**2)
    found = squares / shape_noise.variance[:, None]
    found *= expected.sum() / max(found.sum(), 1e-300)
    roughness = (CHANNEL_DOF + found.sum(0)) / (CHANNEL_DOF + expected.sum(0))

    notes = [
        f"Test {test + 1} lies far from the others in mode(s) "
        f"{', '.join(map(str, np.flatnonzero(outlying[test]) + 1))}, and was left out there."
        for test in np.flatnonzero(outlying.any(1))
    ]
    if frequency_noise.assumed:
        notes.append(
            "With no repeated test, the noise of a frequency was taken as the default "
            f"{DEFAULT_FREQUENCY_NOISE:.1%}. State it in frequency_std_hz."
        )
    if shape_noise.assumed and count.any() and frequency_noise.assumed:
        notes.append(
            "With no repeated test, the noise of a shape was taken as the default "
            f"{DEFAULT_SHAPE_NOISE:.0%}. State it in shape_noise."
        )
    if stated_hz is None and kept.sum(0).max() == 1 and not frequency_noise.assumed:
        notes.append(
            "With no repeated test, its noise was taken by default as that of one baseline test. "
            "State it in frequency_std_hz."
        )
    conditions = {name: float(values.mean()) for name, values in data.conditions.items()}
    averages = mean, kept.sum(0), frequency_noise, unit, count / roughness, shape_noise
    return Survey(*averages, conditions, trend, tuple(notes))


def _detrend(
    data: ModalData, residuals: np.ndarray, seen: np.ndarray
) -> tuple[Trend | None, np.ndarray]:
    """Take out of (test, mode, number) what the conditions explain, so that it is not noise."""
    names = tuple(name for name, values in sorted(data.conditions.items()) if np.ptp(values))
    if not names or len(residuals) < len(names) + 4:
        return None, residuals
    values = np.column_stack([data.conditions[name] for name in names])
    spread = values.std(0)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(values.T)))
    distinct = variances > 1e-6
    standardise = directions[:, distinct] / np.sqrt(variances[distinct]) / spread[:, None]
    standard = (values - values.mean(0)) @ standardise
    gram = np.einsum("tmn,td,te->mnde", seen, standard, standard) + 1e-6 * np.eye(distinct.sum())
    slopes = np.linalg.solve(gram, np.einsum("tmn,td->mnd", residuals, standard)[..., None])
    slopes = np.moveaxis(slopes[..., 0], -1, 0)
    trend = Trend(names, standardise, slopes[..., 0], slopes[..., 1:])
    return trend, residuals - seen * np.tensordot(standard, slopes, 1)


def _borrow(default: Noise, known: Noise, log_eigenvalue: np.ndarray, other: Survey) -> Noise:
    """The noise of the modes of `other` that are nearest in frequency."""
    if known.assumed:
        return default
    variance = np.full(len(log_eigenvalue), known.variance.max())
    mine, theirs = linear_sum_assignment((log_eigenvalue[:, None] - other.log_eigenvalue) ** 2)
    variance[mine] = known.variance[theirs]
    return Noise(variance, max(known.doubt, 0.3), False)


def _noise(squares: np.ndarray, dof: np.ndarray, stated: np.ndarray | None, prior: Noise) -> Noise:
    """Each mode's own scatter, drawn towards what was stated, or else towards the other modes'."""
    repeated = dof > 0
    if stated is not None:
        shared, doubt = stated, 0.2
    elif repeated.any():
        own = np.maximum(squares[repeated] / chdtri(dof[repeated], 0.5), LEAST_NOISE**2)
        trust = dof.sum() / (dof.sum() + 1)
        shared = np.median(own) ** trust * prior.variance ** (1 - trust)
        doubt = float(np.hypot(0.1, 1 / np.sqrt(2 * dof.sum())))
    else:
        return prior
    # The mean of the inverse-gamma posterior, which allows for the doubt about each variance.
    variance = (SHARED_DOF * shared + squares) / np.where(
        repeated, SHARED_DOF + dof - 2, SHARED_DOF
    )
    return Noise(np.maximum(variance, LEAST_NOISE**2), doubt, False)
