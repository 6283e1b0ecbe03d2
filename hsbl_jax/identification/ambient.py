"""Modes from ambient accelerations, with none picked by hand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsbl_jax import limits
from hsbl_jax.errors import InputError
from hsbl_jax.identification.matching import Run, Tolerance, group_modes, label_modes, pooled
from hsbl_jax.identification.modes import Modes, Note, assemble
from hsbl_jax.identification.spectrum import (
    Record,
    Spectrum,
    decimate,
    mean_spectrum,
    peaks_hz,
    stands_out,
)
from hsbl_jax.identification.subspace import Segment, identify_segment, quiet_pyoma, without_splits

SEGMENTS = 10
CYCLES = 100  # of the lowest mode: fewer in a segment give poor estimates
LEAST_DAMPING = 0.001
BETWEEN_SEGMENTS = Tolerance(frequency=0.03, mac=0.85)
Band = tuple[float, float]


class Poles(NamedTuple):
    """Every segment's stable poles, each array (pole,)."""

    frequencies_hz: np.ndarray
    damping: np.ndarray
    segment: np.ndarray  # from 0
    mode: np.ndarray  # from 0, and -1 for a pole that is in no mode


@dataclass(frozen=True)
class Identification:
    """The modes of some records, in which each segment is a test, and how they were found."""

    modes: Modes
    poles: Poles
    spectrum: Spectrum
    band_hz: Band
    segments: int
    inputs: dict[Path, str] = field(default_factory=dict)  # the SHA-256 of each file
    notes: list[str] = field(default_factory=list)
    descriptions: tuple[str, ...] = ()  # those notes that say how each record was understood

    @property
    def finding(self) -> str:
        hz = ", ".join(f"{x:.4g}" for x in np.nanmean(self.modes.frequencies_hz, 0))
        return f"{self.segments} segments gave modes at {hz} Hz."

    def summary(self) -> str:
        lines = ["mode  frequency (Hz)  scatter  damping  segments"]
        for mode in range(self.modes.frequencies_hz.shape[1]):
            own = self.poles.mode == mode
            hz, damping = self.poles.frequencies_hz[own], np.median(self.poles.damping[own])
            lines.append(
                f"{mode + 1:4}  {hz.mean():14.4f}  {hz.std() / hz.mean():7.2%}  {damping:7.2%}  "
                f"{f'{own.sum()} of {self.segments}':>8}"
            )
        return "\n".join(lines)


def identify(
    records: Sequence[Record],
    note: Note,
    segments: int | None,
    band: Band | None,
    max_order: int | None,
) -> Identification:
    """Cut records into segments, identify each, and keep the modes that half of them share."""
    names = list(dict.fromkeys(name for record in records for name in record.channels))
    limits.refuse_above(limits.CHANNELS, len(names), "channels", "Keep fewer.")
    for name, value, low, high in (
        ("segments", segments, 1, 200),
        ("max_order", max_order, 8, 300),
    ):
        if value is not None and value not in range(low, high + 1):
            raise InputError(f"{name} is {value}. Give a whole number from {low} to {high}.")
    spectrum = mean_spectrum(records, band)
    peaks = peaks_hz(spectrum, band)
    top = min(band[1] if band else 1.3 * peaks[-1], spectrum.frequencies_hz[-1])
    band = (band[0] if band else 0.0, float(top))
    order = max_order or int(np.clip(6 * len(peaks), 40, 120))
    setups = len({frozenset(record.channels) for record in records})
    share = math.ceil(SEGMENTS * setups / len(records))
    found = []
    for record in records:
        count = _segment_count(record, segments, share, peaks[0], note)
        found += _segment_modes(record, names, count, peaks[0], band, order)
    runs, damping = [x.modes for x in found], np.concatenate([x.damping for x in found])
    pool, owners = pooled(runs)
    least = max(math.ceil(len(runs) / 2), min(2, len(runs)))
    groups = without_splits(pool, group_modes(runs, BETWEEN_SEGMENTS, least))
    groups = [
        x for x in groups if _is_mode(pool.frequencies_hz[x], damping[x], len(runs), spectrum, note)
    ]
    if not groups:
        raise InputError(
            f"no mode was found in {least} of the {len(runs)} segments. Use a longer record "
            "or fewer segments, or set band_hz around the modes."
        )
    groups.sort(key=lambda group: float(np.mean(pool.frequencies_hz[group])))
    modes = assemble(label_modes(runs, groups), names, note)
    mode = np.full(len(owners), -1)
    for number, group in enumerate(groups):
        mode[group] = number
    poles = Poles(pool.frequencies_hz, damping, owners, mode)
    return Identification(modes, poles, spectrum, band, len(runs))


def _is_mode(
    hz: np.ndarray, damping: np.ndarray, segments: int, spectrum: Spectrum, note: Note
) -> bool:
    """Whether poles that recur are more than a machine, or noise that met by chance."""
    if np.median(damping) < LEAST_DAMPING:
        note(f"The peak at {hz.mean():.4g} Hz has no damping, and was taken for a machine.")
        return False
    return len(hz) >= max(4, 0.8 * segments) or stands_out(spectrum, hz.mean())


def _segment_count(
    record: Record, asked: int | None, share: int, lowest_hz: float, note: Note
) -> int:
    cycles = lowest_hz * len(next(iter(record.channels.values()))) / record.sampling_hz
    count = asked or min(share, max(3, int(cycles / CYCLES)))
    if cycles / count < CYCLES:
        note(
            f"A segment of {record.source} has only {cycles / count:.0f} cycles of the peak at "
            f"{lowest_hz:.3g} Hz. A record with {CYCLES} in each would give better modes."
        )
    return count


def _segment_modes(
    record: Record, names: list[str], count: int, lowest_hz: float, band: Band, order: int
) -> list[Segment]:
    """Each segment's modes within the band, on all the channels in `names`, and their damping."""
    values, rate = decimate(record, band[1])
    # The lags span two periods of the lowest mode, and leave room for the highest order.
    rows = int(np.clip(max(2 * rate / lowest_hz, 1.5 * order / len(values)), 16, 120))
    rows = min(rows, max(16, 1600 // len(values)))
    if values.shape[1] // count < 8 * rows:
        raise InputError(
            f"{values.shape[1] / rate:.4g} s is too short for {count} segments of at least "
            f"{8 * rows / rate:.4g} s. Use a longer record or fewer segments."
        )
    places = [names.index(name) for name in record.channels]
    found = []
    with quiet_pyoma() as ssi:
        for piece in np.array_split(values, count, axis=1):
            try:
                modes, damping = identify_segment(ssi, piece, rate, rows, order)
            except ValueError:  # a singular system: the logger was silent in this segment
                modes, damping = Run(np.empty(0), np.empty((0, len(places)))), np.empty(0)
            keep = (modes.frequencies_hz >= band[0]) & (modes.frequencies_hz <= band[1])
            shapes = np.full((keep.sum(), len(names)), np.nan, complex)
            shapes[:, places] = modes.shapes[keep]
            shapes /= np.nanmax(abs(shapes), axis=1, keepdims=True)
            found.append(Segment(Run(modes.frequencies_hz[keep], shapes), damping[keep]))
    return found
