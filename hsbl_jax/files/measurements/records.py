"""Acceleration records, from tables, arrays and universal files."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.matrices.export import contents, find_name
from hsbl_jax.files.measurements import uff
from hsbl_jax.files.points import Point
from hsbl_jax.files.reading import Log, listing
from hsbl_jax.files.tables.arrays import Variable, read_variables
from hsbl_jax.files.tables.cells import MISSING, day_comes_first, is_number, parse_date
from hsbl_jax.files.tables.table import Row, Table, read_table, without_unit
from hsbl_jax.files.tables.text import name_key
from hsbl_jax.identification.spectrum import Record

_TIME = re.compile(r"(t|time|timestamp|datetime|date|seconds)\W*(s|secs?|seconds|ms|[uμ]s)?\W*")
_TIME_UNITS = {"ms": 1e-3, "us": 1e-6, "μs": 1e-6}
_RATE = re.compile(r"(.*\.)?(fs|sampl(e|ing)(hz|rate|frequency|freq))")
_STEP = re.compile(r"(.*\.)?dt")

Wanted = Mapping[str, Point | None]  # the channels to keep; all of them if it is empty
Columns = dict[str, np.ndarray]


def read_record(
    path: Path, log: Log, wanted: Wanted, sampling_hz: float | None = None, name: str | None = None
) -> Record:
    """A file's record. `name` is a variable or a sheet."""
    data = log.read(path)
    stated: float | None
    if uff.is_universal(data):
        columns, stated = _from_universal(uff.read_records(data, path), path, wanted)
    elif (variables := read_variables(data, path)) is not None:
        columns, stated = _from_variables(variables, path, wanted, name, log)
    else:
        columns, stated = _from_table(
            read_table(data, path, log, name, expected=wanted), wanted, log
        )
    if stated and sampling_hz and abs(stated / sampling_hz - 1) > 0.01:
        raise InputError(
            f"{path} is sampled at {stated:.6g} Hz, but the rate is given as {sampling_hz:g} Hz. "
            "Leave it out, or correct the file's times."
        )
    return make_record(str(path), columns, stated if sampling_hz is None else sampling_hz)


def make_record(source: str, columns: Columns, sampling_hz: float | None) -> Record:
    if sampling_hz is None or not 0 < sampling_hz < np.inf:
        raise InputError(
            f"{source} has no positive sampling rate. Give sampling_hz, or add a column 'time' "
            "in seconds."
        )
    if len({len(values) for values in columns.values()}) != 1:
        raise InputError(f"{source} needs channels of one length. Cut them to the same period.")
    for name, values in columns.items():
        if np.iscomplexobj(values):
            raise InputError(f"{source} is complex, as a spectrum is. Give a time record.")
        for sample in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(
                f"{source}: channel {name!r} has no value at sample {sample + 1:,}. Fill the gap, "
                "cut the record there, or leave out the channel."
            )
    return Record(source, {name: x.astype(float) for name, x in columns.items()}, sampling_hz)


def array_columns(
    array: np.ndarray, source: object, wanted: Sequence[str], log: Log
) -> tuple[Columns, float | None]:
    """The channels of an array with no names, whose longer axis is time, and any sampling rate."""
    array = np.squeeze(array)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{source} has shape {array.shape}. Give a (sample, channel) array.")
    array = np.atleast_2d(array)
    columns = list(array.T if array.shape[0] > array.shape[1] else array)
    rate = None
    steps = np.diff(columns[0].real)
    if len(columns) > 1 and (steps >= 0).all() and steps.any():
        rate = _rate(columns.pop(0).real, source)
        counter = (steps == 1).all()
        rate = None if counter else rate
        log.note(
            f"The first column of {source} only rises, so it was taken as "
            f"{'a count of samples' if counter else 'the time in seconds'}."
        )
    names = list(wanted) or [f"channel {number}" for number in range(1, len(columns) + 1)]
    if len(names) != len(columns):
        raise InputError(
            f"{source} has {len(columns)} channels with no names, but {len(names)} are expected: "
            f"{listing(names)}. List the columns' names, in their order, in channels."
        )
    if wanted:
        log.note(f"The columns of {source} were taken in the order {listing(names)}.")
    return dict(zip(names, columns, strict=True)), rate


def _rate(times: np.ndarray, source: object) -> float:
    step = (times[-1] - times[0]) / max(len(times) - 1, 1)
    steps = np.diff(times)
    ticks = np.flatnonzero(steps > 0) + 1
    # Times are often rounded, so only a step of about two shows a lost sample.
    usual = max(step, steps[ticks - 1].min()) if len(ticks) else step
    uneven = np.flatnonzero(~((steps >= 0) & (steps < 1.9 * usual)))
    if len(uneven) or not step > 0:
        sample = uneven[0] + 2 if len(uneven) else 1
        raise InputError(
            f"{source}: the time does not advance evenly at sample {sample:,}. Split the record "
            "there; or, if the times are only rounded, remove them and give sampling_hz."
        )
    if 1 < len(ticks) < len(steps):  # a coarse clock is right only where it ticks
        step = np.ptp(times[ticks]) / np.ptp(ticks)
    return float(1 / step)


def _find_start(rows: list[Row], wanted: Wanted) -> tuple[int | None, int]:
    """The index of the header, if there is one, and that of the first sample."""
    typical = max((row.cells for row in rows[len(rows) // 2 :][:20]), key=len)
    numeric = [index for index, cell in enumerate(typical) if is_number(cell)]
    keys = {name_key(name) for name in wanted}

    def names_found(index: int) -> int:
        cells = [name_key(cell) for cell in rows[index].cells if not is_number(cell)]
        return sum(bool(without_unit(x) in keys or _TIME.fullmatch(x)) for x in cells)

    def is_sample(index: int) -> bool:
        cells = [x for x in map(rows[index].cell, numeric) if x.lower() not in MISSING]
        counts = index == 0 and cells == list(map(str, range(len(typical))))  # from pandas
        return bool(cells) and all(map(is_number, cells)) and not (counts or names_found(index))

    # A logger's preamble may have rows that look like samples, so a known header comes first.
    known = max(range(min(len(rows) // 2, 200) or 1), key=names_found)
    first = known if names_found(known) > 1 else 0
    start = next((index for index in range(first, len(rows)) if is_sample(index)), len(rows))
    if names_found(known) > 1:
        return known, start
    above = [index for index in range(start) if len(rows[index].cells) == len(typical)]
    # Of a row of names and a row of units, the names differ more.
    return max(above, key=lambda i: (len(set(rows[i].cells)), names_found(i)), default=None), start


def _from_table(table: Table, wanted: Wanted, log: Log) -> tuple[Columns, float | None]:
    rows = table.rows
    header, start = _find_start(rows, wanted) if rows else (None, 0)
    if start == len(rows):
        raise InputError(f"{table.path} has no rows of numbers. Give a column for each channel.")
    if header is not None and rows[header].cells[:2] == ["0", "1"] and "0" not in wanted:
        header = None  # pandas numbers the columns that have no names
    if header is None:
        width = max(len(row.cells) for row in rows[start:][:20])
        table = replace(table, rows=rows[start:], header=[str(i + 1) for i in range(width)])
        table.check_widths()
        array = np.array([table.numbers(column) for column in range(width)])
        return array_columns(array, table.path, list(wanted), log)
    for row in rows[header + 1 : start]:
        log.note(f"{table.path.name}, line {row.line}, is no sample and was passed over.")
    table = replace(table, rows=[rows[header], *rows[start:]]).under(0, log)
    table.check_widths()
    clocks = [i for i, name in enumerate(table.header) if _TIME.fullmatch(name_key(name))]
    clocks.sort(key=lambda i: name_key(table.header[i])[:4] == "time")  # T may be a temperature
    if wanted:
        places = {name: table.column(name) for name in wanted}
    else:
        names = [x for i, x in enumerate(table.header) if x and i not in clocks]
        places = {without_unit(name).strip() or name: table.column(name) for name in names}
    columns = {name: table.numbers(i) for name, i in places.items() if i is not None}
    if not columns:
        first = next(iter(wanted), "channel")
        raise InputError(f"{table.path} has no column {first!r}. {suggest(first, table.header)}")
    used = {*places.values(), *clocks}
    if spare := [name for i, name in enumerate(table.header) if name and i not in used]:
        log.note(f"The columns {listing(spare)} of {table.path.name} were not used.")
    return columns, _rate(_seconds(table, clocks[-1]), table.path) if clocks else None


def _seconds(table: Table, column: int) -> np.ndarray:
    cells = table.texts(column)
    if is_number(cells[len(cells) // 2]):
        match = _TIME.fullmatch(name_key(table.header[column]))
        return table.numbers(column) * _TIME_UNITS.get(match[2] if match else "s", 1)
    # Only the steps matter, so either order of day and month will do where none shows.
    day_first, seconds = day_comes_first(cells) is not False, []
    for row, cell in zip(table.rows, cells, strict=True):
        try:
            dated = f"2000-01-01 {cell}" if re.match(r"\d\d?:", cell) else cell
            seconds.append(parse_date(dated, day_first).timestamp())
        except ValueError as error:
            raise table.error(row, f"{cell!r} {error}.") from None
    return np.array(seconds)


def _from_variables(
    variables: dict[str, Variable], path: Path, wanted: Wanted, name: str | None, log: Log
) -> tuple[Columns, float | None]:
    def load(key: str) -> np.ndarray:
        array = variables[key].load()
        if sp.issparse(array):
            raise InputError(f"{key} in {path} is a sparse matrix. Give a time record.")
        return np.squeeze(array)

    rate, series = None, {}
    for key, variable in variables.items():
        size, plain = math.prod(variable.shape), name_key(key)
        if size == 1 and _RATE.fullmatch(plain):
            rate = float(load(key).real)
        elif size == 1 and _STEP.fullmatch(plain) and load(key).real > 0:
            rate = 1 / float(load(key).real)
        elif size > 1 and size in variable.shape and _TIME.fullmatch(plain.rpartition(".")[2]):
            rate = _rate(load(key).real, path)
        elif size > 1:
            series[key] = variable.shape
    vectors = {name_key(key): key for key, shape in series.items() if math.prod(shape) in shape}
    named = {x: vectors[name_key(x)] for x in wanted if name_key(x) in vectors}
    if not wanted and len(vectors) == len(series) > 1:
        named = {key: key for key in series}
    if named and name is None:
        return {channel: load(key) for channel, key in named.items()}, rate
    if name is None and len(series) != 1:
        raise InputError(
            f'{path} holds {contents(series)}. Say which is the record: variable = "...".'
        )
    key = next(iter(series)) if name is None else find_name(path, name, variables)
    columns, timed = array_columns(load(key), path, list(wanted), log)
    return columns, rate or timed


def _from_universal(
    records: list[uff.UffRecord], path: Path, wanted: Wanted
) -> tuple[Columns, float]:
    if len({(len(x.values), f"{x.sampling_hz:.5g}") for x in records}) > 1:
        raise InputError(f"{path} has records of different lengths or rates. Export them alike.")
    motions = {x.label: x.sign * x.values for x in records if x.label}
    titled = {name_key(x.name): x.values for x in records}
    if len(motions) == len(records):
        everything = {f"{node}+{direction.upper()}": x for (node, direction), x in motions.items()}
    elif len(titled) == len(records):
        everything, motions = {x.name: x.values for x in records}, {}
    else:
        raise InputError(
            f"{path} has two records with the same node, direction and name. Give each channel "
            "its own, and put repeated records in separate files."
        )
    columns = {}
    for name, point in wanted.items():
        values = point.measure(motions) if point else None
        if values is None and len(titled) == len(records):
            values = titled.get(name_key(name))
        if values is not None:
            columns[name] = values
    if wanted and not columns:
        raise InputError(
            f"{path} has none of the sensors; its channels are {listing(everything)}. Use these "
            'names, or say where each sensor is, as in roof = { row = 2, uff = "101+X" }.'
        )
    return columns or everything, records[0].sampling_hz
