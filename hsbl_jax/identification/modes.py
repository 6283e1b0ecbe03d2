"""Identified modes with their channels' names, before the sensors are placed on a model."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.structure.modal_data import ModalData

WEAK_REFERENCE = 0.03  # below this share of a setup's motion, a reference cannot scale it
Note = Callable[[str], None]  # takes a sentence about what was assumed or left out


class Estimate(NamedTuple):
    """One mode, as one setup of one test found it."""

    test: str
    mode: str
    setup: str
    frequency_hz: float
    shape: np.ndarray  # (channel,), NaN where not measured


@dataclass(frozen=True)
class Modes:
    """The modes of one survey."""

    frequencies_hz: np.ndarray  # (test, mode), NaN where not identified
    shapes: np.ndarray  # (test, mode, channel), NaN where not measured
    channels: tuple[str, ...]
    frequency_std_hz: np.ndarray | None = None  # (mode,)
    conditions: dict[str, np.ndarray] = field(default_factory=dict)  # each (test,)
    date: datetime | None = None

    def within(self, band_hz: Sequence[float]) -> "Modes":
        """The modes whose mean frequency lies in a band."""
        mean = np.nanmean(self.frequencies_hz, 0)
        keep = (mean >= band_hz[0]) & (mean <= band_hz[1])
        if not keep.any():
            raise InputError(
                f"No mode lies in band_hz: they range from {mean.min():.4g} to "
                f"{mean.max():.4g} Hz. Widen it."
            )
        std = self.frequency_std_hz
        return replace(
            self,
            frequencies_hz=self.frequencies_hz[:, keep],
            shapes=self.shapes[:, keep],
            frequency_std_hz=None if std is None else std[keep],
        )

    def modal_data(self, sensors: Any = None, **given: Any) -> ModalData:
        """The survey, with `sensors` for its channels and any other arguments of `ModalData`."""
        arguments: dict[str, Any] = {"frequency_std_hz": self.frequency_std_hz, "date": self.date}
        arguments |= given | {"conditions": self.conditions | given.get("conditions", {})}
        return ModalData(
            self.frequencies_hz,
            self.shapes if self.channels else None,
            sensors,
            identified=~np.isnan(self.frequencies_hz),
            channels=self.channels,
            **arguments,
        )


def number_tests(estimates: Sequence[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    """Each estimate's test and mode, counted from 0."""
    tests: dict[str, set[str]] = defaultdict(set)
    for estimate in estimates:
        tests[estimate.setup].add(estimate.test)
    everywhere = set.union(*tests.values())
    # Where tests are counted on from setup to setup, the first of each setup go together.
    counted_on = sum(map(len, tests.values())) == len(everywhere)
    ranks = {setup: _ranks(own if counted_on else everywhere) for setup, own in tests.items()}
    modes = _ranks({estimate.mode for estimate in estimates})
    return (
        np.array([ranks[estimate.setup][estimate.test] for estimate in estimates]),
        np.array([modes[estimate.mode] for estimate in estimates]),
    )


def natural_key(name: str) -> list[str | int]:
    """Sorts "test 2" before "test 10"."""
    pieces = re.split(r"([0-9]{1,30})", name)
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _ranks(labels: set[str]) -> dict[str, int]:
    ordered = sorted(sorted(labels), key=natural_key)
    return {label: rank for rank, label in enumerate(ordered)}


def assemble(estimates: Sequence[Estimate], channels: Sequence[str], note: Note) -> Modes:
    """Arrange estimates by test and mode, and join the setups of a roving test."""
    tests, modes = number_tests(estimates)
    groups = defaultdict(list)
    for test, mode, estimate in zip(tests, modes, estimates, strict=True):
        groups[test, mode].append(estimate)
    _require_references(estimates)
    hz = np.full((tests.max() + 1, modes.max() + 1), np.nan)
    kind = np.result_type(float, *{estimate.shape.dtype for estimate in estimates})
    shapes = np.full((*hz.shape, len(channels)), np.nan, kind)
    for place, group in groups.items():
        hz[place] = np.mean([estimate.frequency_hz for estimate in group])
        shapes[place] = _join(group, note)
    measured = np.flatnonzero(~np.isnan(shapes).all((0, 1)))
    return Modes(hz, shapes[..., measured], tuple(channels[index] for index in measured.tolist()))


def _require_references(estimates: Sequence[Estimate]) -> None:
    seen: dict[str, np.ndarray] = {}
    for estimate in estimates:
        seen[estimate.setup] = seen.get(estimate.setup, False) | ~np.isnan(estimate.shape)
    apart = {setup: channels for setup, channels in seen.items() if channels.any()}
    joined = apart.pop(next(iter(apart))) if apart else None
    while apart:
        setup = next(
            (setup for setup, channels in apart.items() if (channels & joined).any()), None
        )
        if setup is None:
            raise InputError(
                f"Setup {next(iter(apart))!r} shares no channel with the first, so their shapes "
                "cannot be put on one scale. Give the reference sensor's value in every setup."
            )
        joined = joined | apart.pop(setup)


def _join(setups: list[Estimate], note: Note) -> np.ndarray:
    """One shape from several setups, each scaled by least squares on the shared channels."""
    if len(setups) == 1:
        return setups[0].shape
    waiting = sorted(setups, key=lambda estimate: natural_key(estimate.setup))
    shape = waiting.pop(0).shape
    count = 1.0 * ~np.isnan(shape)
    while waiting:
        strengths = [_reference_strength(shape, estimate.shape) for estimate in waiting]
        estimate = waiting.pop(int(np.argmax(strengths)))
        if max(strengths) < WEAK_REFERENCE:
            note(
                f"Setup {estimate.setup!r} was left out of the shape of mode {estimate.mode!r}, "
                "because its reference is missing or hardly moves in that mode."
            )
            continue
        new = ~np.isnan(estimate.shape)
        unit = estimate.shape / np.nanmax(abs(estimate.shape))  # so that no square underflows
        own, known = unit[new & (count > 0)], shape[new & (count > 0)]
        scaled = unit * np.vdot(own, known) / np.vdot(own, own)
        total = np.nan_to_num(shape) * count + np.nan_to_num(scaled)
        count = count + new
        shape = np.where(count > 0, total / np.maximum(count, 1), np.nan)
    return shape


def _reference_strength(first: np.ndarray, second: np.ndarray) -> float:
    shared = ~np.isnan(first + second)
    if not (first[shared].any() and second[shared].any()):
        return 0.0
    return float(min(abs(x[shared]).max() / np.nanmax(abs(x)) for x in (first, second)))
