"""Modes, in datasets 55 and 2414. pyuff is not used: it cannot read complex ones with rotations."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsbl_jax import limits
from hsbl_jax.errors import InputError
from hsbl_jax.files.measurements.uff.axes import Axes, read_axes
from hsbl_jax.files.measurements.uff.datasets import (
    datasets,
    describe,
    is_mode,
    numbers,
    text_of,
)
from hsbl_jax.files.points import DIRECTIONS, Label, Point
from hsbl_jax.files.reading import Log, listing, parsing
from hsbl_jax.identification.matching import Run


class UffMode(NamedTuple):
    number: int
    frequency_hz: float
    motions: dict[Label, np.ndarray]  # in each node's own axes
    form: tuple[int, int]  # the dataset, and its kind of motion
    conjugate: bool  # the second of a pair, or given as if it were


def read_modes(data: bytes, path: Path, log: Log) -> list[UffMode]:
    modes, others = [], 0
    with parsing(path, "a universal file"):
        for number, lines in datasets(text_of(data, path)):
            if lines is None:
                raise ValueError(f"it ends inside a dataset {number}")
            if number in (55, 2414):
                at_nodes = number == 55 or int(lines[2]) == 1
                mode = (
                    _mode(number, lines[5 if number == 55 else 8 :], path, log)
                    if at_nodes
                    else None
                )
                modes += [mode] if mode else []
                others += mode is None
    if not modes:
        raise InputError(
            f"{path} holds {describe(data)}, but no modes as vectors at nodes. Export mode shapes "
            "as dataset 55 or 2414; or, if these are time records, name the file under records."
        )
    # The same modes may be there twice, such as in displacements and in accelerations.
    usual = Counter(mode.form for mode in modes).most_common(1)[0][0]
    firsts = {x.frequency_hz for x in modes if x.form == usual and not x.conjugate}
    kept = [
        mode
        for mode in modes
        if mode.frequency_hz not in firsts or (mode.form == usual and not mode.conjugate)
    ]
    if others := others + len(modes) - len(kept):
        log.note(f"{others} results in {path.name} are no mode shapes, or repeat one: not used.")
    if rigid := sum(not 0 < mode.frequency_hz < np.inf for mode in kept):
        log.note(f"{rigid} modes in {path.name} have no positive frequency and were not used.")
    return [mode for mode in kept if 0 < mode.frequency_hz < np.inf]


def _mode(dataset: int, lines: list[str], path: Path, log: Log) -> UffMode | None:
    codes = [int(code) for code in lines[0].split()]
    # Its layout is unknown (0), or a vector of three (2) or of six (3).
    if not is_mode(codes) or codes[2] not in (0, 2, 3) or codes[5] not in (3, 6):
        return None
    _, analysis, _, motion, kind, width = codes
    if dataset == 55:
        number, reals, body = int(lines[1].split()[3]), numbers(lines[2:3]), lines[3:]
        hz, pole = reals[0], reals[:2]
    else:
        number, reals, body = int(lines[1].split()[5]), numbers(lines[3:5]), lines[5:]
        hz, pole = reals[1] or np.sqrt(max(reals[2], 0)) / (2 * np.pi), reals[6:8]
    is_complex, conjugate = kind in (5, 6), False
    if analysis != 2 and pole.any():  # one that does not oscillate has no frequency
        hz, conjugate = np.hypot(*pole) / (2 * np.pi) * bool(pole[1]), bool(pole[1] < 0)
    rows = numbers(body).reshape(-1, 1 + width * (1 + is_complex))
    if not (abs(rows[:, 0]) < 1e15).all() or (rows[:, 0] % 1).any() or np.isinf(rows).any():
        raise ValueError("a node has too few or too many values")
    values = rows[:, 1::2] + 1j * rows[:, 2::2] if is_complex else rows[:, 1:]
    nodes: dict[int, np.ndarray] = {}
    for node, row in zip(map(int, rows[:, 0]), values.conj() if conjugate else values, strict=True):
        if nodes.setdefault(node, row) is not row:
            if not np.array_equal(nodes[node], row):
                raise InputError(
                    f"{path} lists node {node} twice in mode {number}, with different motions. "
                    "Give each point its own number."
                )
            log.note(f"{path.name} lists node {node} twice, with the same motion.")
    motions = {
        (node, direction): value
        for node, row in nodes.items()
        for direction, value in zip(DIRECTIONS, row, strict=False)
    }
    return UffMode(number, float(hz), motions, (dataset, motion), conjugate)


def read_runs(data: bytes, path: Path, log: Log, points: Mapping[str, Point | None]) -> list[Run]:
    """The modes at the sensors. A new test starts where the modes start over."""
    tests: list[list[UffMode]] = [[]]
    for mode in read_modes(data, path, log):
        repeated = mode.number and any(mode.number == other.number for other in tests[-1])
        if repeated and mode.frequency_hz < 1.05 * tests[-1][-1].frequency_hz:
            tests.append([])
        tests[-1].append(mode)
        limits.refuse_above(10 * limits.MODES, len(tests[-1]), f"modes in {path}", "Export fewer.")
    if not tests[0]:
        raise InputError(f"{path} has no mode with a positive frequency. Export the elastic modes.")
    axes = read_axes(text_of(data, path), path, log)
    axes.note((point.node for point in points.values() if point), path, log)
    return [_at_sensors(test, list(points.values()), axes, path) for test in tests]


def _at_sensors(test: list[UffMode], points: list[Point | None], axes: Axes, path: Path) -> Run:
    # These files have no way to mark a direction that was not measured, but write zero.
    moving = {label: True for mode in test for label, value in mode.motions.items() if value}
    points = [point and axes.local(point, moving) for point in points]
    readings = [[x and x.measure(mode.motions) for x in points] for mode in test]
    shapes = np.array([[np.nan if x is None else x for x in row] for row in readings])
    if points and np.isnan(shapes).all():
        nodes = listing(dict.fromkeys(node for node, _ in test[0].motions))
        raise InputError(
            f"{path} has none of the sensors; its nodes are {nodes}. Say where each sensor "
            'is in this file, as in roof = { row = 2, uff = "101+X" }.'
        )
    if np.nan_to_num(shapes).any():
        shapes[:, (shapes == 0).all(0)] = np.nan
    for channel, point in enumerate(points):
        turned = point and point.node in axes.turned
        if point and turned and any((point.node, name) not in moving for name in point.weights):
            shapes[:, channel] = np.nan
    return Run(np.array([mode.frequency_hz for mode in test]), shapes)
