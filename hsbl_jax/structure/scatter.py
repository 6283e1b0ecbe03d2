"""How a survey's tests scatter: by mode, by entry, in what directions, and for how long."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln

from hsbl_jax.structure.averaging import LEAST_NOISE

SHARED_DOF = 4  # what the other modes' scatter is worth to one mode's, in tests
CHANNEL_DOF = 20  # what "all channels are alike" is worth to one channel's scatter
ENTRY_DOFS = np.array([2.0, 4.0, 8.0, 20.0, 1e4])  # the same for entries: the data choose
CLEARLY = 4.0  # the log evidence that it takes to believe in unequal entries
FEWEST_IN_SERIES = 16  # tests, to tell whether one resembles the next


class Noise(NamedTuple):
    """The scatter of one test."""

    variance: np.ndarray  # (mode,)
    doubt: float  # standard deviation of the logarithm of the level that the modes share
    assumed: bool  # nothing measured or stated lies behind it


def mode_noise(
    squares: np.ndarray, dof: np.ndarray, stated: np.ndarray | None, prior: Noise
) -> Noise:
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


def roughness(squares: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Each (mode, channel) entry's variance over that of its mode, from its sum of squares in
    those units. A channel may be rough in every mode, or an entry in one."""
    if not dof.any() or not squares.any():
        return np.ones(squares.shape)
    squares = squares * dof.sum() / squares.sum()
    channel = (CHANNEL_DOF + squares.sum(0)) / (CHANNEL_DOF + dof.sum(0))
    squares = np.maximum(squares / channel, 1e-6 * dof)
    # The entries' variances are inverse-gamma about a centre of each mode's own.
    prior, centre = ENTRY_DOFS[:, None, None], np.ones((len(ENTRY_DOFS), len(dof), 1))
    for _ in range(12):
        weight = (prior + dof) / (prior * centre + squares)
        total = (weight * squares).sum(2, keepdims=True) + 1
        centre *= total / (dof.sum(1, keepdims=True) + 1)
    spread = prior * centre
    evidence = gammaln((prior + dof) / 2) - gammaln(prior / 2)
    evidence = evidence + (prior * np.log(spread) - (prior + dof) * np.log(spread + squares)) / 2
    best = int(np.argmax(evidence.sum((1, 2)) + CLEARLY * (ENTRY_DOFS[-1] == ENTRY_DOFS)))
    if ENTRY_DOFS[best] == ENTRY_DOFS[-1]:
        return channel * np.ones(squares.shape)
    entry = (spread[best] + squares) / np.maximum(ENTRY_DOFS[best] + dof - 2, 1)
    return channel * np.where(dof > 0, entry, 1)


def stray_direction(residuals: np.ndarray, sd: np.ndarray, dof: int) -> np.ndarray:
    """The direction in which (test, channel) residuals scatter more than entries of this sd
    would by chance, scaled to that excess. Zero if there is none."""
    if dof < 1:
        return np.zeros(len(sd))
    _, strengths, directions = np.linalg.svd(residuals / sd, full_matrices=False)
    by_chance = (np.sqrt(dof) + np.sqrt(np.count_nonzero(residuals.any(0)))) ** 2
    return np.sqrt(max(strengths[0] ** 2 - by_chance, 0) / dof) * directions[0] * sd


def likeness(residuals: np.ndarray, lag: int) -> tuple[np.ndarray, float]:
    """Each column's correlation between rows that lie this far apart, and how far the mean of
    these stands above 0, in standard errors."""
    squares = (residuals**2).sum(0)
    correlation = (residuals[lag:] * residuals[:-lag]).sum(0) / np.maximum(squares, 1e-300)
    varying = max(int(np.count_nonzero(squares)), 1)
    return correlation, float(correlation.sum() * np.sqrt(len(residuals) / varying))


def persistence(residuals: np.ndarray) -> float:
    """How many successive tests it takes to equal one independent test, from (test, number)
    residuals. Tests of one day share their weather."""
    time, columns = 1.0, residuals[:, residuals.any(0)]
    if len(columns) < FEWEST_IN_SERIES or not columns.size:
        return time
    for lag in range(1, min(len(columns) // 4, 200)):
        correlation, score = likeness(columns, lag)
        if score < (3 if lag == 1 else 1):
            break
        time += 2 * float(correlation.mean())
    return time
