"""Records in arrays, from NumPy and MATLAB files or from a program."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from hsbl_jax import limits
from hsbl_jax.errors import InputError
from hsbl_jax.files.matrices.export import contents, find_name
from hsbl_jax.files.measurements.channels import Contents, Signal, Wanted, counts, other_kind
from hsbl_jax.files.measurements.clock import Clock, choose_clock, is_clock_name, only_rises
from hsbl_jax.files.reading import Log, listing
from hsbl_jax.files.tables.arrays import Variable
from hsbl_jax.files.tables.text import name_key
from hsbl_jax.files.tables.units import Unit, split_unit

_RATE = re.compile(r"fs|sps|odr|(sampl(e|es|ing)|scan|data)(hz|rate|frequency|freq)|rate")
_STEP = re.compile(r"dt|delta[tx]|timestep|(sampl(e|ing)|scan)(interval|period|time)")


def stated_rate(name: str, value: float, unit: Unit | None = None) -> float | None:
    """The rate in Hz that a setting such as fs or "Sample interval (ms)" gives, if it is one."""
    for pattern, kind, power in ((_RATE, "frequency", 1), (_STEP, "time", -1)):
        bare, written = split_unit(name.strip(), kind)
        own = unit or written or Unit(kind)
        named = pattern.fullmatch(re.sub(r"\W", "", name_key(bare)))
        if named and own.kind == kind and 1e-100 < value < 1e100:
            return float(value * own.factor) ** power
    return None


def from_array(array: np.ndarray, source: object, wanted: Sequence[str], log: Log) -> Contents:
    """The channels of an array, whose longer axis is time."""
    array = np.squeeze(array)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{source} has shape {array.shape}. Give a (sample, channel) array.")
    array = np.atleast_2d(array)
    columns = array.T if array.shape[0] > array.shape[1] else array
    return from_unnamed([Signal(values) for values in columns], source, wanted, log)


def from_unnamed(
    columns: list[Signal], source: object, wanted: Sequence[str], log: Log
) -> Contents:
    """Columns with no names. Those that only rise are clocks, and the others take the names."""
    limits.refuse_above(2 * limits.CHANNELS, len(columns), f"columns in {source}", "Keep fewer.")
    rising = [
        index
        for index, (values, unit) in enumerate(columns)
        if (unit and unit.kind == "time") or counts(values) or (not index and only_rises(values))
    ] * (len(columns) > 1)
    clocks = [Clock(f"column {i + 1}", columns[i].values.real, columns[i].unit) for i in rising]
    # A counter that starts over says nothing about the time.
    found = Contents(clock=choose_clock([x for x in clocks if x.unit or _rarely_falls(x.times)]))
    found.aside = {x.name: "a counter or a clock" for x in clocks if x is not found.clock}
    if len(wanted) != len(columns):
        columns = [column for index, column in enumerate(columns) if index not in rising]
    names = list(wanted) or [f"channel {number}" for number in range(1, len(columns) + 1)]
    if len(names) != len(columns):
        raise InputError(
            f"{source} has {len(columns)} channels with no names, but {len(names)} are expected: "
            f"{listing(names)}. List the columns' names, in their order, in channels."
        )
    if wanted:
        log.note(f"The columns of {source} were taken in the order {listing(names)}.")
    found.signals = dict(zip(names, columns, strict=True))
    return found


def _rarely_falls(values: np.ndarray) -> bool:
    return only_rises(values) or bool((values % 1).any() and np.sum(np.diff(values) < 0) < 3)


def from_variables(
    variables: dict[str, Variable], path: Path, wanted: Wanted, name: str | None, log: Log
) -> Contents:
    def load(key: str) -> np.ndarray:
        array = variables[key].load()
        if sp.issparse(array):
            raise InputError(f"{key} in {path} is a sparse matrix. Give a time record.")
        # A logger's counts are often unsigned, and their differences would wrap round.
        return np.squeeze(array).astype(complex if array.dtype.kind == "c" else float)

    sizes = {key: math.prod(variable.shape) for key, variable in variables.items()}
    short = {key: key.rpartition(".")[2] for key in variables}  # without the structs around it
    rates = (stated_rate(short[x], float(load(x).real)) for x in sizes if sizes[x] == 1)
    rate = next(filter(None, rates), None)
    series = {key: variables[key].shape for key, size in sizes.items() if size > 1}
    vectors = [key for key, shape in series.items() if sizes[key] in shape]
    clocks = [
        Clock(repr(key), load(key).real, split_unit(short[key], "time")[1])
        for key in vectors
        if is_clock_name(short[key]) and short[key] not in wanted
    ]
    clocks = [x for x in clocks if x.name != "'T'" or only_rises(x.times)]
    series = {key: x for key, x in series.items() if all(repr(key) != y.name for y in clocks)}
    longest = max(map(max, series.values()), default=0)
    records = [key for key, shape in series.items() if longest in shape]

    named = _by_name(vectors, wanted)
    if not wanted and len(records) > 1 and set(records) <= set(vectors):
        named = {key: key for key in records}
    if named and name is None:
        found, used = Contents(), set(named.values())
        for channel, key in named.items():
            unit = split_unit(short[key])[1]
            if not wanted and (kind := other_kind(short[key], unit)):
                found.aside[key] = kind
            else:
                found.signals[channel] = Signal(load(key), unit)
    else:
        if len(tables := [key for key in records if key not in vectors]) == 1:
            records = tables
        if name is None and len(records) != 1:
            raise InputError(
                f'{path} holds {contents(series)}. Say which is the record: variable = "...".'
            )
        key = records[0] if name is None else find_name(path, name, variables)
        found, used = from_array(load(key), path, list(wanted), log), {key}
    found.aside |= {key: "another variable" for key in series if key not in used}
    lengths = {len(signal.values) for signal in found.signals.values()}
    found.clock = choose_clock([x for x in clocks if len(x.times) in lengths]) or found.clock
    found.sampling_hz = rate
    return found


def _by_name(vectors: list[str], wanted: Wanted) -> dict[str, str]:
    """The variable of each channel that has one: by its full name, or less a struct or a unit."""
    named = {}
    for channel in wanted:
        for form in (str, lambda x: x.rpartition(".")[2], lambda x: split_unit(x)[0]):
            keys = [key for key in vectors if name_key(form(key)) == name_key(channel)]
            if len(keys) == 1:
                named[channel] = keys[0]
                break
    return named
