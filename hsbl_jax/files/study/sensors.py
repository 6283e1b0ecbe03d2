"""The [sensors] table of a study."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hsbl_jax.files.geometry.placing import axis_of, place
from hsbl_jax.files.points import DIRECTIONS, Point, parse_point, signed_direction
from hsbl_jax.files.reading import Log, about, listing
from hsbl_jax.files.study.geometry import DrawnLayout, ImportedLayout
from hsbl_jax.files.study.layout import Layout
from hsbl_jax.files.study.section import Section
from hsbl_jax.files.tables.text import name_key


class Sensor(NamedTuple):
    weights: sp.csr_array  # (1, dof)
    point: Point | None  # where to find it in a universal file


def read_sensors(section: Section, layout: Layout, log: Log) -> dict[str, Sensor]:
    names: dict[str, str] = {}
    for name in section:
        if names.setdefault(name_key(name), name) != name:
            raise section.error(
                f"{name!r} and {names[name_key(name)]!r} differ only in case or spaces. Rename one."
            )
    return {name: _sensor(name, section, layout, log) for name in section}


def _sensor(name: str, section: Section, layout: Layout, log: Log) -> Sensor:
    entry = section.child(name, "row")
    entry.allow(
        "row", "rows", "floor", "weights", "node", "at", "within", "direction", "sign", "uff"
    )
    sign = entry.get("sign", float, 1.0)
    if abs(sign) != 1:
        raise entry.error(f"sign is {sign:g}. Write 1 or -1.")
    key = entry.one_of("row", "rows", "floor", "node", "at")
    if key == "at" or isinstance(layout, ImportedLayout):
        return _placed(name, entry, sign, layout)
    point, row = None, np.zeros(layout.size)
    if key == "node":
        entry.allow("node", "direction", "sign", "uff")
        point = Point(entry.need("node", int), _direction(entry, sign))
        rows = layout.rows_at(point.node, point.weights, entry)
        row[list(rows.values())] = [point.weights[direction] for direction in rows]
        if absent := [direction for direction in point.weights if direction not in rows]:
            log.note(
                f"Node {point.node} of sensor {name!r} has no direction {listing(absent)}: "
                "it is held, or tied to another node. It was taken as held."
            )
    else:
        if isinstance(entry.values[key], str):
            raise entry.error(
                'give a row without quotes, or a table such as { node = 12, direction = "x" }.'
            )
        numbers = layout.numbered_rows(entry.allow(key, "weights", "sign", "uff"), key)
        weights = entry.each("weights", float) or [1.0]
        if len(weights) != len(numbers):
            raise entry.error(f"there are {len(numbers)} rows. Give as many weights.")
        np.add.at(row, numbers, sign * np.array(weights))
        if layout.labels:
            log.note(f"Sensor {name!r} is at {' and '.join(map(layout.describe, numbers))}.")
    if not (on_model := sp.csr_array(row[None]) @ layout.expansion).count_nonzero():
        raise entry.error("this sensor is on a support, which does not move. Move or remove it.")
    if "uff" in entry or key != "node":
        point = _test_point(name, entry)
    return Sensor(sp.csr_array(on_model), point)


def _placed(name: str, entry: Section, sign: float, layout: Layout) -> Sensor:
    """A sensor that the model's geometry places."""
    if not isinstance(layout, DrawnLayout):
        raise entry.error(
            "a point needs a model with nodes and elements. Import the model with `hsbl import`, "
            'or add geometry = "file" to its matrices in [model].'
        )
    if "node" not in entry and "at" not in entry:
        raise entry.error(
            'an imported model has no rows to count. Write { node = 12, direction = "x" } or '
            '{ at = [1.5, 0, 3], direction = "z" }.'
        )
    entry.allow("node", "at", "within", "direction", "sign", "uff").one_of("direction")
    where = entry.each("at", float) if "at" in entry else entry.need("node", int)
    listed = isinstance(entry.values["direction"], list)
    direction = entry.each("direction", float) if listed else str(entry.values["direction"])
    within = entry.get("within", float)
    with about(entry):
        mark = place(layout.geometry, name, where, sign * axis_of(direction), within)
    if "uff" in entry or "at" in entry:
        return Sensor(mark.row, _test_point(name, entry))
    return Sensor(mark.row, Point(entry.need("node", int), _direction(entry, sign)))


def _test_point(name: str, entry: Section) -> Point | None:
    point = parse_point(entry.get("uff", str, name))
    if point is None and "uff" in entry:
        raise entry.error('uff must be a node and a direction of the test, such as "101+Z".')
    return point


def _direction(entry: Section, sign: float) -> dict[str, float]:
    given = entry.need("direction", object)
    if not isinstance(given, list):
        return {name: sign * weight for name, weight in signed_direction(given).items()}
    vector = np.array(entry.each("direction", float))
    if len(vector) not in (2, 3) or not vector.any():
        raise entry.error(f'direction is {given}. Give "x", "-z" or a vector such as [1, 1, 0].')
    vector *= sign / np.linalg.norm(vector)
    return {name: float(x) for name, x in zip(DIRECTIONS, vector, strict=False) if x}


def sensor_argument(sensors: Mapping[str, Sensor], channels: Sequence[str]) -> object:
    """`ModalData`'s sensors. Indices are used where they suffice: a matrix is kept dense."""
    if not channels:
        return None
    matrix = sp.vstack([sensors[name].weights for name in channels], format="csr")
    plain = matrix.nnz == len(channels) and (matrix.data == 1).all()
    return matrix.indices if plain else matrix
