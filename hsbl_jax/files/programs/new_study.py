"""The study file that goes with an imported model, and the table of sensors that may fill it."""

import json
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.geometry.meshes import headed_table, whole_numbers
from hsbl_jax.files.reading import Log
from hsbl_jax.files.tables.table import Table
from hsbl_jax.structure.geometry import Geometry

MODEL_FILE, STUDY_FILE = "model.npz", "study.toml"


def read_sensor_table(path: Path, log: Log) -> dict[str, tuple[Any, Any]]:
    """Columns: name; node, or x, y and z; direction, or dx, dy and dz."""
    table = headed_table(path, log)
    named = next((x for x in map(table.column, ("name", "sensor", "channel")) if x is not None), 0)
    node, direction = table.column("node"), table.column("direction")
    nodes = [None] * len(table.rows) if node is None else whole_numbers(table, node, needed=False)
    points, vectors = _vectors(table, ""), _vectors(table, "d")
    sensors = {}
    for row, number, point, vector in zip(table.rows, nodes, points, vectors, strict=True):
        name, word = row.cell(named), "" if direction is None else row.cell(direction)
        if not name or name in sensors:
            raise table.error(row, "give each sensor a name of its own.")
        if number is None and point is None:
            raise table.error(row, "give a node, or all the coordinates in columns x, y and z.")
        if bool(word) == (vector is not None):
            raise table.error(row, "give either a direction, or a vector in columns dx, dy and dz.")
        sensors[name] = (point if number is None else number, word or vector)
    return sensors


def _vectors(table: Table, prefix: str) -> list[list[float] | None]:
    columns = [table.column(prefix + axis) for axis in "xyz"]
    if columns == [None] * 3:
        return [None] * len(table.rows)
    values = [np.zeros(len(table.rows)) if x is None else table.numbers(x) for x in columns]
    return [None if np.isnan(x).any() else x.tolist() for x in np.column_stack(values)]


def study_text(
    title: str, geometry: Geometry, sensors: Mapping[str, Any], surveys: Mapping[str, str | None]
) -> str:
    """`surveys` has the file of "before" and of "after". What is not known is left as a remark."""
    lines = [
        "# Run it with: hsbl assess study.toml --report",
        "# Paths start from this file's folder.",
        f"title = {_toml(title)}",
        "",
        "[model]",
        f"imported = {_toml(MODEL_FILE)}",
        "",
        "# Each sensor is a column of the modes tables, at a node or at a point.",
    ]
    if sensors:
        lines += ["[sensors]", *(_sensor(name, *where) for name, where in sensors.items())]
    else:
        assert geometry.motion is not None
        moving = np.flatnonzero(np.diff(geometry.motion.indptr))
        node, axis = divmod(int(min(moving[len(moving) // 2 :], key=lambda x: x % 6 > 2)), 6)
        point, along = geometry.points[node].round(6), np.eye(3, dtype=int)[axis % 3]
        examples = [
            _sensor("S1", geometry.numbers[node], "xyz"[axis % 3]),
            _sensor("S2", point, along),
        ]
        lines += [f"# {line}" for line in ("[sensors]", *examples)]
    for key, file in surveys.items():
        table = [f"[{key}]", f"modes = {_toml(file or f'{key}.csv')}"]
        lines += ["", *(line if file else f"# {line}" for line in table)]
    return "\n".join([*lines, ""])


def _sensor(name: str, place: Any, direction: Any) -> str:
    key = name if str(name).isascii() and str(name).isidentifier() else _toml(str(name))
    where = "node" if isinstance(place, Integral) else "at"
    return f"{key} = {{ {where} = {_toml(place)}, direction = {_toml(direction)} }}"


def _toml(value: Any) -> str:
    """JSON's strings, numbers and lists are TOML's too, but for one control character."""
    try:
        plain = value if isinstance(value, str) else np.asarray(value).tolist()
        return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")
    except TypeError as error:
        raise InputError(f"{value!r} cannot go into a study file. Give plain numbers.") from error
