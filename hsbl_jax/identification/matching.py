"""Recognising the same mode in several runs that each found their own list."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hsbl_jax.identification.modes import Estimate


class Run(NamedTuple):
    """The modes of one test, one segment of a record, or one model order."""

    frequencies_hz: np.ndarray  # (mode,)
    shapes: np.ndarray  # (mode, channel), NaN where not measured


class Tolerance(NamedTuple):
    frequency: float  # relative
    mac: float  # the least that is accepted


BETWEEN_TESTS = Tolerance(frequency=0.06, mac=0.7)


def mac(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The MAC of two lists of shapes on their shared channels, and 1 where that shows nothing."""
    a, b = np.nan_to_num(first), np.nan_to_num(second)
    norms = (abs(a) ** 2 @ ~np.isnan(second).T) * (~np.isnan(first) @ abs(b).T ** 2)
    return np.divide(abs(a.conj() @ b.T) ** 2, norms, out=np.ones(norms.shape), where=norms > 0)


def distance(first: Run, second: Run, tolerance: Tolerance) -> np.ndarray:
    """(mode, mode), and infinite beyond the tolerance."""
    gap = abs(np.log(first.frequencies_hz[:, None] / second.frequencies_hz)) / tolerance.frequency
    unlike = (1 - mac(first.shapes, second.shapes)) / (1 - tolerance.mac)
    return np.where((gap <= 1) & (unlike <= 1), gap + unlike, np.inf)


def pooled(runs: Sequence[Run]) -> tuple[Run, np.ndarray]:
    """All the runs' modes in one list, and the run that each came from."""
    owners = np.repeat(np.arange(len(runs)), [len(run.frequencies_hz) for run in runs])
    return Run(*map(np.concatenate, zip(*runs, strict=True))), owners


def group_modes(runs: Sequence[Run], tolerance: Tolerance, least: int = 1) -> list[np.ndarray]:
    """Groups of `least` or more indices into `pooled(runs)`, with at most one from each run.

    The largest group comes first, and each starts with its most central member.
    """
    pool, owners = pooled(runs)
    count = len(owners)
    everyone = np.arange(count)
    nearest, cost = np.zeros((count, len(runs)), int), np.full((count, len(runs)), np.inf)
    for number, run in enumerate(runs):
        if len(members := everyone[owners == number]):
            distances = distance(pool, run, tolerance)
            nearest[:, number], cost[:, number] = members[distances.argmin(1)], distances.min(1)
    nearest[everyone, owners], cost[everyone, owners] = everyone, 0
    # Only a mutual choice links two modes, so a run that missed one does not lend its neighbour.
    linked = np.isfinite(cost) & (nearest[nearest, owners[:, None]] == everyone[:, None])
    groups, free = [], np.ones(count, bool)
    while free.any():
        links = linked & free[nearest] & free[:, None]
        centre = np.lexsort((np.where(links, cost, 0).sum(1), -links.sum(1)))[0]
        members = nearest[centre, links[centre]]
        if len(members) < least:
            break
        groups.append(np.r_[centre, members[members != centre]])
        free[members] = False
    return groups


def label_modes(runs: Sequence[Run], groups: Sequence[np.ndarray] | None = None) -> list[Estimate]:
    """Number the modes of several tests alike. Tests of different channels are roving setups."""
    pool, owners = pooled(runs)
    groups = group_modes(runs, BETWEEN_TESTS) if groups is None else groups
    groups = sorted(groups, key=lambda group: float(np.mean(pool.frequencies_hz[group])))
    measured = np.array([~np.isnan(run.shapes).all(0) for run in runs])
    widest = np.argsort(-measured.sum(1), kind="stable")
    # A test with a dead channel still belongs to the setup that has all of its channels.
    setups = [widest[(measured[widest] >= own).all(1).argmax()] for own in measured]
    return [
        Estimate(
            str(owners[index] + 1),
            str(mode),
            str(setups[owners[index]] + 1),
            pool.frequencies_hz[index],
            pool.shapes[index],
        )
        for mode, group in enumerate(groups, 1)
        for index in np.sort(group)
    ]
