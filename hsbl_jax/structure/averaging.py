"""The mean of repeated mode shapes, and the tests that lie too far from the rest to count."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from hsbl_jax.errors import InputError

LEAST_NOISE = 1e-4  # identical repeats do not prove a perfect measurement
RUN = 9  # tests


class MeanShape(NamedTuple):
    shape: np.ndarray  # (channel,)
    tests: np.ndarray  # (channel,)
    residuals: np.ndarray  # (test, channel), 0 where not measured
    dof: int


def mean_shape(tests: np.ndarray, mode: int, robust: bool = False) -> MeanShape:
    """The unit shape that, with a scale for each test, best fits (test, channel) with gaps."""
    seen = ~np.isnan(tests)
    seen &= seen.sum(1, keepdims=True) > 1  # one channel of unknown scale says nothing
    values, used = np.where(seen, tests, 0), seen.any(1)
    if not used.any():
        return MeanShape(np.zeros(seen.shape[1]), np.zeros(seen.shape[1]), values, 0)
    channels = seen.any(0)
    if connected_components((seen.T @ seen)[np.ix_(channels, channels)])[0] > 1:
        raise InputError(
            f"The tests of mode {mode + 1} fall into groups that share no channel, so their "
            "shapes cannot be joined. Keep a reference sensor in every setup."
        )
    shape, weight = values[seen.sum(1).argmax()], np.ones(len(values))
    for _ in range(200):
        # Scaling the tests to the shape, not the reverse, spreads a reference along the setups.
        overlap = np.sum((values * (shape != 0)) ** 2, 1)
        partial = np.sqrt(seen @ shape**2 / np.maximum(overlap, 1e-300))
        scale = np.where(values @ shape < 0, -1, 1) * np.where(overlap > 0, partial, 0)
        share = (weight * (scale != 0))[:, None] * seen
        update = (share * scale[:, None] * values).sum(0) / np.maximum(share.sum(0), 1e-300)
        length = np.linalg.norm(update)
        change, shape = np.abs(update / length - shape).max(), update / length
        residuals = seen * (scale[:, None] * values / length - shape)
        if robust:  # these weights lead to the geometric median
            distance = np.linalg.norm(residuals, axis=1)
            weight = 1 / np.maximum(distance, max(np.median(distance[used]), LEAST_NOISE))
        if change < (LEAST_NOISE / 10 if robust else 1e-9):  # a median only picks out wild tests
            break
    dof = seen.sum() - used.sum() - (channels.sum() - 1)
    return MeanShape(shape, seen.sum(0).astype(float), residuals, int(dof))


def outlying_frequencies(log_eigenvalues: np.ndarray, identified: np.ndarray) -> np.ndarray:
    judged = identified & (identified.sum(0) >= 4)
    if not judged.any():
        return judged
    values = np.ma.masked_array(log_eigenvalues, ~judged)
    distance = abs(values - np.ma.median(values, 0))
    spread = 1.48 * np.maximum(np.ma.median(distance, 0).filled(0), np.ma.median(distance))
    # Few tests give a rough spread, so the bar is higher.
    bar = (5 + 10 / identified.sum(0)) * np.maximum(spread, 10 * LEAST_NOISE)
    if len(values) > 2 * RUN:  # a run of tests that agree is weather, such as a frost
        local = median_filter(log_eigenvalues, (RUN, 1), mode="mirror")
        distance = np.ma.minimum(distance, abs(values - local))
    return distance.filled(0) > bar


def outlying_shapes(shapes: np.ndarray) -> np.ndarray:
    outlying = np.zeros(shapes.shape[:2], bool)
    for mode in range(shapes.shape[1]):
        dof = (~np.isnan(shapes[:, mode])).sum(1) - 1
        used = dof > 0
        if used.sum() >= 4:
            residuals = mean_shape(shapes[used, mode], mode, robust=True).residuals
            squares = (residuals**2).sum(1)
            typical = np.median(squares / chdtri(dof[used], 0.5))
            bar = (2 + 8 / used.sum()) * typical * chdtri(dof[used], 1e-6)
            outlying[used, mode] = squares > np.maximum(bar, 0.01**2)
    return outlying
