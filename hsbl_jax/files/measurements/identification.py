"""The door from files of accelerations to their modes."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.measurements.channels import make_record
from hsbl_jax.files.measurements.record_arrays import from_array
from hsbl_jax.files.measurements.records import read_record
from hsbl_jax.files.points import parse_point
from hsbl_jax.files.reading import Log, about, listing, needing
from hsbl_jax.identification.ambient import Band, Identification, identify
from hsbl_jax.identification.spectrum import Record
from hsbl_jax.structure.matrices import numeric_array


def identify_modes(
    records: Any,
    sampling_hz: float | None = None,
    *,
    channels: Sequence[str] | None = None,
    segments: int | None = None,
    band_hz: Sequence[float] | None = None,
    max_order: int | None = None,
    variable: str | None = None,
) -> Identification:
    """Cut records into segments, identify each, and keep the modes that half of them share.

    `identify_modes(...).modes.modal_data(sensors)` is the survey to assess.

    Args:
        records: A file or a (sample, channel) array, or a list of them. Records of different
            channels are the setups of a roving test.
        sampling_hz: The sampling rate, unless the files give it.
        channels: The channels to use; or, for columns with no names, their names in order.
        segments: How many to cut from each record. By default about ten in all, or fewer if
            they would be short.
        band_hz: The lowest and highest frequency of interest. By default, the spectrum's peaks.
        max_order: The highest model order: several times the number of modes.
        variable: Which variable or sheet of a file holds the record.
    """
    log, read = Log(), []
    wanted = {name: parse_point(name) for name in channels or ()}
    several = isinstance(records, list | tuple) and all(
        isinstance(x, str | os.PathLike) or np.ndim(x) == 2 for x in records
    )
    for number, item in enumerate(records if several else [records], 1):
        if isinstance(item, str | os.PathLike):
            read.append(read_record(Path(item), log, wanted, sampling_hz, variable))
        else:
            source = f"record {number}"
            found = from_array(numeric_array(item, source), source, list(wanted), log)
            read.append(make_record(source, found, log, sampling_hz, bool(wanted)))
    if not read:
        raise InputError("records is empty. Give a file, or a (sample, channel) array.")
    seen = {name for record in read for name in (*record.channels, *record.aside)}
    if absent := [name for name in wanted if name not in seen]:
        raise InputError(f"{read[0].source} has no channel {listing(absent)}. Check the names.")
    return identify_records(read, log, segments, checked_band(band_hz), max_order)


def checked_band(band_hz: Sequence[float] | None) -> Band | None:
    if band_hz is None:
        return None
    band = numeric_array(band_hz, "band_hz").real
    if band.shape != (2,) or not 0 <= band[0] < band[1]:
        raise InputError(f"band_hz is {band_hz}. Give a low and a high frequency, such as [1, 40].")
    return float(band[0]), float(band[1])


def identify_records(
    records: Sequence[Record],
    log: Log,
    segments: int | None,
    band: Band | None,
    max_order: int | None,
) -> Identification:
    with needing("pyoma-2", "identify", "Finding modes in records"), about(records[0].source):
        found = identify(records, log.note, segments, band, max_order)
    descriptions = tuple(record.description for record in records)
    return replace(found, inputs=log.inputs, notes=log.notes, descriptions=descriptions)
