"""ArviZ's R-hat, effective sample size and Monte Carlo error, for many columns at once.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and the tests hold them to
ArviZ's own. Importing ArviZ would take longer than a whole assessment.
Every argument is (chain, draw, column). A result is NaN where ArviZ's is.
"""

import numpy as np
import scipy.fft
from scipy.special import ndtri


def r_hat(values: np.ndarray) -> np.ndarray:
    """The worse rank-normalised R-hat: of the draws, or of their distance from the median."""
    halves = _halves(values)
    folded = np.abs(halves - np.median(halves, (1, 2), keepdims=True))
    return np.fmax(_r_hat(_normal_scores(halves)), _r_hat(_normal_scores(folded)))


def effective_draws(values: np.ndarray) -> np.ndarray:
    return _effective(_normal_scores(_halves(values)))


def error_of_mean(values: np.ndarray) -> np.ndarray:
    return values.std((0, 1), ddof=1) / np.sqrt(_effective(_halves(values)))


def _halves(values: np.ndarray) -> np.ndarray:
    """(column, half chain, draw)"""
    half = values.shape[1] // 2
    return np.ascontiguousarray(np.vstack([values[:, :half], values[:, -half:]]).transpose(2, 0, 1))


def _normal_scores(halves: np.ndarray) -> np.ndarray:
    """Of the ranks, where ties share their mean rank."""
    flat = halves.reshape(len(halves), -1)
    count, order = flat.shape[1], np.argsort(flat, 1)
    ordered, index = np.take_along_axis(flat, order, 1), np.arange(flat.shape[1])
    steps = np.diff(ordered, axis=1) != 0
    first = np.maximum.accumulate(np.pad(steps, ((0, 0), (1, 0))) * index, 1)
    from_end = np.maximum.accumulate(np.pad(steps[:, ::-1], ((0, 0), (1, 0))) * index, 1)[:, ::-1]
    table = ndtri((np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + count - 1 - from_end], 1)
    return scores.reshape(halves.shape)


def _r_hat(halves: np.ndarray) -> np.ndarray:
    draws, within = halves.shape[2], halves.var(2, ddof=1).mean(1)
    with np.errstate(all="ignore"):
        return np.sqrt(halves.mean(2).var(1, ddof=1) / within + (draws - 1) / draws)


def _effective(halves: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence."""
    columns, chains, draws = halves.shape
    means, size = halves.mean(2, keepdims=True), scipy.fft.next_fast_len(2 * draws, True)
    power = (np.abs(scipy.fft.rfft(halves - means, size)) ** 2).mean(1)
    covariance = scipy.fft.irfft(power, size)[:, :draws] / draws
    within = covariance[:, :1] * draws / (draws - 1)
    total = covariance[:, :1] + means.var(1, ddof=1)
    correlation = 1 - (within - covariance) / np.where(total > 0, total, 1)
    correlation[:, 0] = 1
    last = max((draws - 3) // 2, 0)
    pairs = correlation[:, : 2 * last + 2].reshape(columns, -1, 2).sum(2)
    end = np.where((pairs <= 0).any(1), (pairs <= 0).argmax(1), last)
    counted = np.minimum.accumulate(pairs, 1) * (np.arange(last + 1) < end[:, None])
    every = np.arange(columns)
    odd_one = correlation[every, 2 * end]
    time = -1 + 2 * counted.sum(1) + odd_one * ((odd_one > 0) | (pairs[every, end] >= 0))
    effective = chains * draws / np.maximum(time, 1 / np.log10(chains * draws))
    return np.where(total[:, 0] > 0, effective, chains * draws)
