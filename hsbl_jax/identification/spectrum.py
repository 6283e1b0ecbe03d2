"""The spectrum of some records, and the filtering that their identification needs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.signal on first use, so a study of modes does not wait for it

from hsbl_jax.errors import InputError

AVERAGES = 30
PROMINENCE_DB = 5


class Record(NamedTuple):
    source: str  # for messages
    channels: dict[str, np.ndarray]  # each (sample,)
    sampling_hz: float
    aside: tuple[str, ...] = ()  # the channels of its source that it leaves out
    description: str = ""  # what was understood of its source


class Spectrum(NamedTuple):
    frequencies_hz: np.ndarray  # (line,)
    power: np.ndarray  # (line,): the mean density of the channels, each at unit variance


def _detrended(record: Record) -> np.ndarray:
    return scipy.signal.detrend(np.array(list(record.channels.values())))


def mean_spectrum(records: Sequence[Record], band: tuple[float, float] | None) -> Spectrum:
    spectra = []
    for record in records:
        values = _detrended(record)
        samples = values.shape[1]
        if samples < 256:
            raise InputError(f"{samples} samples are too few to find modes. Use a longer record.")
        # Finer lines than a few thousand in the band would only show noise.
        lines = 4096 * max(1, record.sampling_hz / (2 * band[1])) if band else 8192
        length = int(np.clip(2 * samples // AVERAGES, 64, max(lines, 64)))
        hz, power = scipy.signal.welch(values, record.sampling_hz, nperseg=length)
        spectra.append(Spectrum(hz, (power / values.var(1, keepdims=True).clip(1e-300)).mean(0)))
    hz = min((x.frequencies_hz for x in spectra), key=lambda lines: lines[-1])[1:-1]
    return Spectrum(hz, np.mean([np.interp(hz, *spectrum) for spectrum in spectra], axis=0))


def peaks_hz(spectrum: Spectrum, band: tuple[float, float] | None) -> np.ndarray:
    """The clear peaks within the band, which set the scales of time for the identification."""
    decibels = 10 * np.log10(spectrum.power.clip(1e-12 * spectrum.power.max() + 1e-300))
    peaks = spectrum.frequencies_hz[scipy.signal.find_peaks(decibels, prominence=PROMINENCE_DB)[0]]
    low, high = band or (0, np.inf)
    peaks = peaks[(peaks >= low) & (peaks <= high)]
    if len(peaks):
        return peaks
    if band and low < spectrum.frequencies_hz[-1]:
        return np.array([max(low, min(high, spectrum.frequencies_hz[-1]) / 10)])
    raise InputError(
        f"the spectrum, which ends at {spectrum.frequencies_hz[-1]:.4g} Hz, has no clear peak to "
        "identify. Check the sampling rate, and set band_hz around the modes."
    )


def stands_out(spectrum: Spectrum, hz: float) -> bool:
    """Whether the spectrum at a frequency is twice what it is on either side."""
    line = int(abs(spectrum.frequencies_hz - hz).argmin())
    reach = max(round(0.12 * line), 6)
    below, above = spectrum.power[max(line - reach, 0) : line + 1], spectrum.power[line:][:reach]
    return bool(spectrum.power[line] > 2 * np.sqrt(np.median(below) * np.median(above)))


def decimate(record: Record, top_hz: float) -> tuple[np.ndarray, float]:
    """(channel, sample) values at about the least rate that keeps `top_hz`, and that rate."""
    values = _detrended(record)
    factor = int(np.clip(record.sampling_hz / (2.5 * top_hz), 1, values.shape[1]))
    return scipy.signal.resample_poly(values, 1, factor, axis=1), record.sampling_hz / factor
