"""The stable poles of one segment, by pyOMA2's covariance-driven subspace identification."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from types import ModuleType
from typing import NamedTuple

import numpy as np

from hsbl_jax.identification.matching import Run, Tolerance, distance, group_modes, pooled

REFERENCES = 8  # principal components that stand for all the channels' past
DAMPING = (1e-4, 0.15)  # less is a machine or the mains, and more is noise
COLLINEAR = 0.6  # the least MPC of a real mode
STABLE = 0.4  # the share of model orders in which a mode must appear
BETWEEN_ORDERS = Tolerance(frequency=0.01, mac=0.95)
SPLIT = Tolerance(frequency=0.03, mac=0.9)


class Segment(NamedTuple):
    modes: Run
    damping: np.ndarray  # (mode,)


@contextmanager
def quiet_pyoma() -> Iterator[ModuleType]:
    """pyOMA2's functions, without the progress bars and log settings that come with them."""
    own, plotting = logging.getLogger("pyoma2"), logging.getLogger("matplotlib")
    level = plotting.level
    from pyoma2.functions import ssi  # an optional dependency

    plotting.setLevel(level)
    level = own.level
    own.setLevel(logging.ERROR)
    try:
        with redirect_stderr(io.StringIO()), np.errstate(all="ignore"):
            yield ssi
    finally:
        own.setLevel(level)


def identify_segment(
    ssi: ModuleType, values: np.ndarray, sampling_hz: float, block_rows: int, max_order: int
) -> Segment:
    """The modes of a (channel, sample) array that recur as the model order rises."""
    scale = values.std(1)
    scale[scale == 0] = 1
    values = values / scale[:, None]
    components = np.linalg.eigh(values @ values.T)[1][:, -REFERENCES:]
    max_order = min(max_order, (block_rows - 1) * components.shape[1]) // 2 * 2
    hankel, _ = ssi.build_hank(values, components.T @ values, block_rows, "cov")
    observability, states, outputs, *_ = ssi.SSI_fast(hankel, block_rows, max_order, step=2)
    hz, damping, shapes, *_ = ssi.SSI_poles(
        observability, states, outputs, max_order, 1 / sampling_hz, step=2, xi_max=DAMPING[1]
    )
    # Each is (pole, order). The lowest orders are too low to hold every mode.
    first = hz.shape[1] // 4
    hz, damping, shapes = hz.T[first:], damping.T[first:], shapes.swapaxes(0, 1)[first:]
    collinearity = abs((shapes**2).sum(-1)) ** 2 / (abs(shapes) ** 2).sum(-1) ** 2
    physical = (damping > DAMPING[0]) & (collinearity > COLLINEAR) & (hz < 0.49 * sampling_hz)
    runs = [Run(f[keep], x[keep]) for f, x, keep in zip(hz, shapes, physical, strict=True)]
    pool, _ = pooled(runs)
    groups = group_modes(runs, BETWEEN_ORDERS, least=max(2, round(STABLE * len(runs))))
    groups = without_splits(pool, groups)
    found = Run(
        np.array([np.median(pool.frequencies_hz[group]) for group in groups]),
        pool.shapes[[group[0] for group in groups]] * scale,
    )
    return Segment(found, np.array([np.median(damping[physical][group]) for group in groups]))


def without_splits(pool: Run, groups: list[np.ndarray]) -> list[np.ndarray]:
    """A high order splits a mode in two. Of groups that are alike, the largest is kept."""
    centres = [group[0] for group in groups]
    modes = Run(pool.frequencies_hz[centres], pool.shapes[centres])
    alike = np.tril(np.isfinite(distance(modes, modes, SPLIT)), -1)
    return [group for group, twins in zip(groups, alike, strict=True) if not twins.any()]
