"""Time records, in datasets 58 and 58b."""

from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.measurements.channels import Contents, Signal, Wanted, other_kind
from hsbl_jax.files.measurements.clock import SECONDS, Clock, sampling_rate
from hsbl_jax.files.measurements.uff.axes import Axes, read_axes
from hsbl_jax.files.measurements.uff.datasets import (
    datasets,
    describe,
    is_binary,
    numbers,
    text_of,
)
from hsbl_jax.files.points import DIRECTIONS, Label, Point
from hsbl_jax.files.reading import Log, listing, parsing, require
from hsbl_jax.files.tables.text import name_key
from hsbl_jax.files.tables.units import MOTIONS, Unit, parse_unit, split_unit

TIME_RESPONSE, TIME = 1, 17
_QUANTITIES = {2: "stress", 3: "strain", 5: "temperature", 6: "heat flux", 8: "displacement"}
_QUANTITIES |= {9: "force", 11: "velocity", 12: "acceleration", 13: "force", 15: "pressure"}
_QUANTITIES |= {16: "mass", 17: "time", 18: "frequency", 19: "rpm", 20: "order", 21: "sound"}


class Function(NamedTuple):
    title: str
    label: Label | None
    sign: float
    signal: Signal
    sampling_hz: float
    start: float  # in seconds

    @property
    def name(self) -> str:
        return _point_name(self.label) if self.label else self.title


def _point_name(label: Label) -> str:
    return f"{label[0]}+{label[1].upper()}"


def read_functions(data: bytes, path: Path, wanted: Wanted, log: Log) -> Contents:
    text = text_of(data, path)
    functions = _time_records(data, text, path, log)
    kinds = [other_kind(x.title, x.signal.unit) for x in functions]
    motions = [x for x, kind in zip(functions, kinds, strict=True) if not kind]
    if not motions:  # then the user must know what they are
        motions, kinds = functions, [None] * len(functions)
    by_point, twice = _by_point(motions)
    titles = Counter(name_key(x.title) for x in functions)
    by_title = {name_key(x.title): x for x in functions if titles[name_key(x.title)] == 1}
    axes = read_axes(text, path, log)

    sums: dict[str, list[tuple[float, Function]]] = {}  # each channel, from its records
    for name, point in (wanted or _all_points(by_point, axes)).items():
        local = point and axes.local(point, by_point)
        if local and local.weights and all((local.node, x) in by_point for x in local.weights):
            parts = [(weight, by_point[local.node, x]) for x, weight in local.weights.items()]
            sums[name] = [(weight * part.sign, part) for weight, part in parts]
        elif name_key(name) in by_title:
            sums[name] = [(1, by_title[name_key(name)])]
        elif local and (
            clash := [x for x in twice if x[0] == local.node and x[1] in local.weights]
        ):
            raise _listed_twice(path, _point_name(clash[0]))
    axes.note((x.node for x in (wanted or _all_points(by_point, axes)).values() if x), path, log)
    used = {id(part) for parts in sums.values() for _, part in parts}
    if not wanted:
        for function in (x for x in motions if id(x) not in used):
            if function.label in by_point and function is by_point[function.label]:
                sums[f"{function.name} local"] = [(function.sign, function)]
            elif function.label not in by_point:
                if name_key(function.title) not in by_title:
                    raise _listed_twice(path, function.name)
                sums[function.title] = [(1, function)]
    if not sums:
        raise InputError(
            f"{path} has none of the sensors; its channels are {listing(x.name for x in motions)}. "
            'Use these names, or say where each sensor is, as in roof = { row = 2, uff = "101+X" }.'
        )
    return _contents(sums, functions, kinds, path)


def _listed_twice(path: Path, name: str) -> InputError:
    return InputError(
        f"{path} has two records of {name!r}. Give each channel its own node and direction, or "
        "its own title, and put repeated records in separate files."
    )


def _by_point(motions: list[Function]) -> tuple[dict[Label, Function], set[Label]]:
    """The one record of each point, and the points that have several of one kind."""

    def kind(function: Function) -> str:
        return function.signal.unit.kind if function.signal.unit else ""

    votes = Counter(map(kind, motions))
    rivals: dict[Label, list[Function]] = {}
    for function in sorted(motions, key=lambda x: (-votes[kind(x)], kind(x))):
        if function.label:
            own = rivals.setdefault(function.label, [])
            own += [function] * (not own or kind(own[0]) == kind(function))
    twice = {label for label, own in rivals.items() if own[1:]}
    ordered = (x.label for x in motions if x.label and x.label not in twice)
    return {label: rivals[label][0] for label in ordered}, twice


def _all_points(by_point: dict[Label, Function], axes: Axes) -> dict[str, Point | None]:
    """The global directions that the records can give."""
    labels = [label for label in by_point if label[0] not in axes.turned]
    nodes = dict.fromkeys(node for node, _ in by_point if node in axes.turned)
    labels += [(node, direction) for node in nodes for direction in DIRECTIONS]
    points = {_point_name(label): Point(label[0], {label[1]: 1.0}) for label in labels}
    return {
        name: point
        for name, point in points.items()
        if all((point.node, x) in by_point for x in axes.local(point, by_point).weights)
    }


def _contents(
    sums: dict[str, list[tuple[float, Function]]],
    functions: list[Function],
    kinds: list[str | None],
    path: Path,
) -> Contents:
    used = {id(part): part for parts in sums.values() for _, part in parts}
    first = next(iter(used.values()))
    for other in used.values():
        alike = np.isclose(other.sampling_hz, first.sampling_hz, rtol=2e-5, atol=0)
        alike &= abs(other.start - first.start) < 1 / first.sampling_hz
        if not alike or len(other.signal.values) != len(first.signal.values):
            raise InputError(
                f"{path}: {first.name!r} and {other.name!r} differ in length, rate or start. "
                "Export them alike, or name only those to use in channels."
            )
    found = Contents(sampling_hz=first.sampling_hz)
    for name, parts in sums.items():
        unit = parts[0][1].signal.unit
        values = [
            weight
            * x.signal.values
            * (x.signal.unit.factor / unit.factor if unit and x.signal.unit else 1)
            for weight, x in parts
        ]
        found.signals[name] = Signal(np.sum(values, axis=0), unit)
    for function, kind in zip(functions, kinds, strict=True):
        if id(function) not in used:
            title = function.title if function.title not in ("NONE", "") else function.name
            found.aside[f"{title}, again" if title in sums else title] = kind or "not asked for"
    return found


def _time_records(data: bytes, text: str, path: Path, log: Log) -> list[Function]:
    pyuff = require("pyuff", "pyuff", "uff", f"Reading the time records in {path}")
    with TemporaryDirectory() as folder, parsing(path, "a universal file"):
        copy = Path(folder, "records.uff")  # pyuff opens files by name, and knows only UTF-8
        copy.write_bytes(data if is_binary(data) else text.encode())
        file = pyuff.UFF(str(copy))
        renamed = hasattr(file, "read_datasets")  # in the releases for newer Pythons only
        kinds = file.get_dataset_types() if renamed else file.get_set_types()
        places = np.flatnonzero(np.asarray(kinds) == 58)
        if len(places) < sum(number == 58 for number, _ in datasets(text)):
            raise ValueError("a dataset 58 is not closed")
        # Dataset 164 has the lengths in a metre, for records that name no unit.
        lengths = [numbers(x[1:2])[0] for number, x in datasets(text) if number == 164 and x]
        read = map(file.read_datasets if renamed else file.read_sets, places.tolist())
        functions = [
            _function(x, 1 / float(lengths[0]) if lengths else None, path)
            for x in read
            if x["func_type"] == TIME_RESPONSE
            or (not x["func_type"] and x["abscissa_spec_data_type"] == TIME)
        ]
    if not functions:
        raise InputError(
            f"{path} holds {describe(data)}, but no time records. Export accelerations against "
            "time as dataset 58; or, if these are modes, name the file under modes."
        )
    if others := len(places) - len(functions):
        log.note(f"{others} functions in {path.name} are not against time, and were not used.")
    return functions


def _function(found: dict[str, Any], metres: float | None, path: Path) -> Function:
    values = found["data"][: found["num_pts"]]
    if not len(values) or len(values) < found["num_pts"]:
        raise ValueError(f"a record has {len(values)} of its {found['num_pts']} points")
    time = _unit(found, "abscissa")
    time = time if time and time.kind == "time" else SECONDS
    if found["abscissa_spacing"]:
        rate = 1 / (float(found["abscissa_inc"]) * time.factor)
    else:
        clock = Clock(f"the times of {found['id1']!r}", found["x"][: len(values)], time)
        rate, _ = sampling_rate(str(path), clock if len(values) > 1 else None, None, None)
    unit, quantity = _unit(found, "ordinate"), _QUANTITIES.get(found["ordinate_spec_data_type"])
    if quantity in MOTIONS and not unit:
        unit = Unit(quantity, metres, name="the file's units") if metres else Unit(quantity)
    elif quantity and quantity not in MOTIONS and not (unit and unit.kind in MOTIONS):
        unit = Unit(quantity, name=unit.name if unit else "")
    node, code = found["rsp_node"], found["rsp_dir"]
    label = (node, DIRECTIONS[abs(code) - 1]) if node and 0 < abs(code) <= 6 else None
    start = float(found["x"][0]) * time.factor
    return Function(
        found["id1"], label, -1.0 if code < 0 else 1.0, Signal(values, unit), rate, start
    )


def _unit(found: dict[str, Any], axis: str) -> Unit | None:
    """From an axis's own field, or else from its label, as in "acc (g)"."""
    written = found.get(f"{axis}_axis_units_lab") or ""
    return parse_unit(written) or split_unit(found.get(f"{axis}_axis_lab") or "")[1]
