"""Nodes and elements from tables, universal files, decks, and whatever meshio reads."""

import io
import re
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.geometry.shapes import SHAPES, recognise
from hsbl_jax.files.measurements.uff import is_universal
from hsbl_jax.files.programs.deck import Deck, number, read_cards
from hsbl_jax.files.reading import Log, listing, parsing, require
from hsbl_jax.files.tables.table import Table, read_table
from hsbl_jax.files.tables.text import decode, name_key
from hsbl_jax.structure.geometry import NODE_COUNTS, Element

# Where the corners are among the nodes of a parabolic element of dataset 2412, by its descriptor.
_CORNERS: dict[int, tuple[int, ...]] = {
    **dict.fromkeys((24, 32), (0, 2)),
    **dict.fromkeys(range(42, 93, 10), (0, 2, 4)),
    **dict.fromkeys(range(45, 96, 10), (0, 2, 4, 6)),
    113: (0, 2, 4, 9, 11, 13),
    116: (0, 2, 4, 6, 12, 14, 16, 18),
    118: (0, 2, 4, 9),
}
_WITH_ORIENTATION = (11, 21, 22, 23, 24, 31, 32)  # rods, beams and pipes have one more record
_AN_ELEMENT = 8  # the type of a group's entity


class Mesh(NamedTuple):
    nodes: dict[int, Any]
    elements: list[Element]
    sets: dict[str, list[int]]  # elements' numbers
    numbered: bool = True  # False if the file's own node numbers are lost


def read_mesh(path: Path, log: Log) -> Mesh:
    data = log.read(path)
    if is_universal(data):
        with parsing(path, "a universal file"):
            return _universal(decode(data, path, log), path)
    if path.suffix.lower() == ".inp":  # meshio would drop the node numbers
        deck = Deck(read_cards(path, log))
        return Mesh(deck.nodes, deck.drawn(), deck.sets)
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx"):
        raise InputError(f"{path} is a table. Name two: one of nodes, and one of elements.")
    return _from_meshio(path, log)


def headed_table(path: Path, log: Log) -> Table:
    table = read_table(log.read(path), path, log).under(0, log)
    table.check_widths()
    return table


def whole_numbers(table: Table, column: int, needed: bool = True) -> list[int | None]:
    values = table.numbers(column)
    for n in np.flatnonzero((values % 1 != 0) & (needed | ~np.isnan(values)))[:1]:
        raise table.error(table.rows[n], f"{table.header[column]} must be a whole number.")
    return [None if np.isnan(x) else int(x) for x in values]


def read_tables(nodes_path: Path, elements_path: Path, log: Log) -> Mesh:
    table = headed_table(nodes_path, log)
    axes = [table.required_column("x"), table.column("y"), table.column("z")]
    zeros = np.zeros(len(table.rows))
    points = np.column_stack([zeros if x is None else table.numbers(x) for x in axes])
    nodes: dict[int, Any] = {}
    numbers = whole_numbers(table, table.required_column("node"))
    for row, node, point in zip(table.rows, numbers, points, strict=True):
        if node is None or node in nodes or np.isnan(point).any():
            raise table.error(row, "give each node once, with all its coordinates.")
        nodes[node] = point
    table = headed_table(elements_path, log)
    columns = [n for n, x in enumerate(table.header) if re.fullmatch(r"n(ode)?\W*_?\d+", x.lower())]
    if not columns:
        raise InputError(f"{elements_path} has no columns node1, node2 and so on. Name them so.")
    corners = zip(*(whole_numbers(table, column, needed=False) for column in columns), strict=True)
    named, elements = table.column("substructure"), []
    for row, listed in zip(table.rows, corners, strict=True):
        own = [node for node in listed if node is not None]
        if not own or any(node not in nodes for node in own):
            raise table.error(row, f"give nodes that {nodes_path.name} lists.")
        name = None if named is None else row.cell(named) or None
        elements += _element(nodes, own, row.line, None, name)
    return Mesh(nodes, elements, {})


def _element(
    nodes: dict[int, Any], own: list[int], tag: int, solid: bool | None, name: str | None = None
) -> list[Element]:
    shapes = recognise(np.array([nodes[node] for node in own]), solid)
    return [Element(kind, [own[n] for n in order], name, tag) for kind, order in shapes]


def _universal(text: str, path: Path) -> Mesh:
    """pyuff is not used here, because it misreads elements with more than eight nodes."""
    found: dict[int, list[list[str]]] = {}
    for block in re.split(r"(?m)^ *-1 *$", text):
        kind, *lines = block.strip("\n").split("\n")
        if kind.strip().isdecimal():
            found.setdefault(int(kind), []).append(lines)
    nodes: dict[int, Any] = {}
    for lines in (*found.get(15, ()), *found.get(2411, ())):
        fields = re.findall(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[ED][+-]?\d+)?", " ".join(lines).upper())
        rows = np.reshape([*map(number, fields)], (-1, 7))
        nodes |= {int(row[0]): row[4:] for row in rows}
    elements: list[Element] = []
    for lines in found.get(2412, ()):
        values = map(int, " ".join(lines).split())
        for tag in values:
            descriptor, *_, count = _take(values, 5)
            _take(values, 3 * (descriptor in _WITH_ORIENTATION))
            own, first = _take(values, count), _CORNERS.get(descriptor, ())
            own = [own[n] for n in first] + [x for n, x in enumerate(own) if n not in first]
            if descriptor in (24, 32):
                elements.append(Element("line3", own, number=tag))
            else:
                elements += _element(nodes, own, tag, 100 < descriptor < 120)
    for lines in found.get(82, ()):  # trace lines, in which 0 lifts the pen
        trace = [*map(int, " ".join(lines[2:]).split())]
        elements += [Element("line", pair, number=0) for pair in pairwise(trace) if all(pair)]
    sets: dict[str, list[int]] = {}
    for lines in (x for kind in (2435, 2452, 2467, 2477) for x in found.get(kind, ())):
        while lines:
            end = 2 + (int(lines[0].split()[-1]) + 1) // 2
            entities = np.array(" ".join(lines[2:end]).split(), int).reshape(-1, 4)
            sets[lines[1].strip()] = entities[entities[:, 0] == _AN_ELEMENT, 1].tolist()
            lines = lines[end:]
    if not nodes or not elements:
        raise InputError(
            f"{path} holds no geometry. Export nodes as dataset 15 or 2411, with elements as "
            "2412 or trace lines as 82."
        )
    return Mesh(nodes, elements, sets)


def _take(values: Iterator[int], count: int) -> list[int]:
    return [next(values) for _ in range(count)]


def _from_meshio(path: Path, log: Log) -> Mesh:
    meshio = require("meshio", "meshio", "mesh", f"Reading {path}")
    said = io.StringIO()
    with parsing(path, "a mesh"), redirect_stdout(said), redirect_stderr(said):
        try:
            mesh = meshio.read(path)
        except SystemExit:  # its way to refuse a file
            raise ValueError(" ".join(said.getvalue().split())) from None
    given = getattr(mesh, "points_id", mesh.point_data.get("node"))
    numbers = np.arange(1, len(mesh.points) + 1) if given is None else np.ravel(given).astype(int)
    starts = np.cumsum([1, *map(len, mesh.cells)])
    elements, skipped = [], set()
    for start, block in zip(starts.tolist(), mesh.cells, strict=False):
        kind = block.type if block.type in NODE_COUNTS else block.type.rstrip("0123456789")
        if kind == "pyramid":
            kind, order = "hexahedron", [0, 1, 2, 3, 4, 4, 4, 4]
        elif kind in SHAPES or kind == "vertex":
            order = list(range(NODE_COUNTS[kind]))
        else:
            skipped.add(block.type)
            continue
        corners = numbers[block.data[:, order]].tolist()
        elements += [Element(kind, x, number=tag) for tag, x in enumerate(corners, start)]
    if skipped:
        log.note(f"The cells of type {listing(sorted(skipped))} in {path.name} are not drawn.")
    sets = {
        name: [int(a + n) for a, x in zip(starts, blocks, strict=False) if x is not None for n in x]
        for name, blocks in mesh.cell_sets.items()
        if not name.startswith("gmsh:")
    }
    if "gmsh:physical" in mesh.cell_data and not sets:
        tags = np.concatenate(mesh.cell_data["gmsh:physical"])
        sizes = np.repeat([block.dim for block in mesh.cells], np.diff(starts))
        for name, (tag, dimension) in mesh.field_data.items():
            sets[name] = (1 + np.flatnonzero((tags == tag) & (sizes == dimension))).tolist()
    nodes = dict(zip(numbers.tolist(), mesh.points, strict=True))
    return Mesh(nodes, elements, sets, given is not None)


def named_sets(mesh: Mesh, names: tuple[str, ...]) -> dict[int, str]:
    """The substructure of each element that is in a set of the same name."""
    keys = {name_key(name): name for name in names}
    sets = {keys[name_key(x)]: members for x, members in mesh.sets.items() if name_key(x) in keys}
    return {element: name for name, members in sets.items() for element in members}
