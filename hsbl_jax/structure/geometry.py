"""Where a model's nodes and elements are, and how they follow its DOFs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hsbl_jax.errors import InputError, suggest
from hsbl_jax.structure.matrices import numeric_array

DIRECTIONS = ("x", "y", "z", "rx", "ry", "rz")
# The names and the order of nodes are meshio's. A beam is a line that bends with its end rotations.
NODE_COUNTS = {
    **{"vertex": 1, "line": 2, "beam": 2, "line3": 3},
    **{"triangle": 3, "triangle6": 6, "quad": 4, "quad8": 8, "quad9": 9},
    **{"tetra": 4, "tetra10": 10, "wedge": 6, "wedge15": 15},
    **{"hexahedron": 8, "hexahedron20": 20},
}


class Element(NamedTuple):
    kind: str  # one of NODE_COUNTS
    nodes: Sequence[int]
    substructure: str | None = None
    number: int | None = None  # by default its place in the list, from 1
    reach: float = 0.0  # how far its material extends from its axis or mid-surface; 0 if unknown


class Cells(NamedTuple):
    """The elements of one kind."""

    nodes: np.ndarray  # (element, node), places in `Geometry.points`
    parts: np.ndarray  # (element,), places in `Geometry.names`; -1 for none
    numbers: np.ndarray
    reach: np.ndarray


class Mark(NamedTuple):
    """A sensor, as a picture shows it."""

    name: str
    point: np.ndarray
    axis: np.ndarray  # (6,), of unit length: what it measures of DIRECTIONS
    row: sp.csr_array  # (1, dof)


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """Nodes and elements, for pictures and for placing sensors. It changes no posterior."""

    numbers: np.ndarray  # (node,)
    points: np.ndarray  # (node, 3)
    cells: dict[str, Cells]
    names: tuple[str, ...]  # the substructures that have elements
    motion: sp.csr_array | None = None  # (6 node, dof): each node's DIRECTIONS, from the DOFs
    known: np.ndarray | None = None  # (node, 6): where a row of zeros means held, and not unknown
    up: str = "z"
    # A survey keeps only its sensors' rows, and on a rigid floor many places have the same row.
    marks: list[Mark] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        nodes: Mapping[int, ArrayLike],
        elements: Iterable[Element],
        motion: sp.csr_array | None = None,
        known: np.ndarray | None = None,
        up: str | None = None,
    ) -> "Geometry":
        """From each node's one to three coordinates. `motion` and `known` follow their order."""
        points = _points(nodes)
        place = {number: index for index, number in enumerate(nodes)}
        names: dict[str, int] = {}
        rows: dict[str, list[tuple[list[int], int, int, float]]] = {}
        for count, (kind, corners, name, number, reach) in enumerate(elements, 1):
            number = count if number is None else number
            if kind not in NODE_COUNTS:
                raise InputError(f"Element {number} is a {kind!r}. {suggest(kind, NODE_COUNTS)}")
            if len(corners) != NODE_COUNTS[kind]:
                raise InputError(
                    f"Element {number} has {len(corners)} nodes. Give a {kind} {NODE_COUNTS[kind]}."
                )
            for node in (node for node in corners if node not in place):
                raise InputError(f"Element {number} has node {node}, which is not listed. Add it.")
            part = -1 if name is None else names.setdefault(name, len(names))
            rows.setdefault(kind, []).append(([place[x] for x in corners], part, number, reach))
        if not rows:
            raise InputError("The geometry has no elements. List them with their nodes.")
        cells = {kind: Cells(*map(np.array, zip(*x, strict=True))) for kind, x in rows.items()}
        if motion is not None and known is None:
            known = np.tile(np.arange(6) < 3, (len(points), 1)) | _moving(motion)
        if up is None:
            up = _guess_up(points, motion, known)
        elif up not in DIRECTIONS[:3]:
            raise InputError(f'up is {up!r}. Give "x", "y" or "z".')
        return cls(np.array(list(nodes)), points, cells, tuple(names), motion, known, up)

    @cached_property
    def places(self) -> dict[int, int]:
        """Each node's place in `points`, by its number."""
        return {number: place for place, number in enumerate(self.numbers.tolist())}

    @cached_property
    def size(self) -> float:
        """The longest side of the box around the elements."""
        used = np.concatenate([cells.nodes.ravel() for cells in self.cells.values()])
        return float(np.ptp(self.points[used], axis=0).max()) or 1.0

    def translations(self, shape: np.ndarray) -> np.ndarray:
        """(node, 3) for a (dof,) shape."""
        assert self.motion is not None
        return (self.motion @ shape).reshape(-1, 6)[:, :3]

    def require_fit(self, dofs: int, names: Sequence[str]) -> None:
        for name in (name for name in self.names if name not in names):
            raise InputError(
                f"The geometry has elements in {name!r}, which is no substructure. "
                f"{suggest(name, names)}"
            )
        if self.motion is not None and self.motion.shape != (6 * len(self.points), dofs):
            raise InputError(
                f"The geometry's motion is {self.motion.shape}. Give it 6 rows for each of the "
                f"{len(self.points)} nodes, and a column for each of the model's {dofs} DOFs."
            )

    def __repr__(self) -> str:
        count = sum(len(cells.numbers) for cells in self.cells.values())
        return f"Geometry({len(self.points)} nodes, {count} elements)"


def held_nodes(motion: sp.csr_array, known: np.ndarray) -> np.ndarray:
    """(node, 3): the supports. A direction in which no node moves lies outside a plane model."""
    moving = _moving(motion)[:, :3]
    return known[:, :3] & ~moving & moving.any(0)


def _moving(motion: sp.csr_array) -> np.ndarray:
    return np.diff(motion.indptr).reshape(-1, 6) > 0


def _points(nodes: Mapping[int, ArrayLike]) -> np.ndarray:
    points = np.zeros((len(nodes), 3))
    for point, (number, given) in zip(points, nodes.items(), strict=True):
        values = given if isinstance(given, list | tuple) else numeric_array(given, "A node")
        if np.ndim(values) != 1 or not 1 <= len(values) <= 3:
            raise InputError(f"Node {number} is at {given!r}. Give one to three coordinates.")
        point[: len(values)] = values
    for place in np.flatnonzero(~np.isfinite(points).all(1))[:1]:
        raise InputError(f"Node {list(nodes)[place]} is at {points[place]}. Give finite numbers.")
    return points


def _guess_up(points: np.ndarray, motion: sp.csr_array | None, known: np.ndarray | None) -> str:
    """z, unless the model is plane or stands on its lowest y alone."""
    if not len(points) or motion is None or known is None:
        return "z" if np.ptp(points[:, 2]) else "y"
    if not np.ptp(points[:, 2]) and not _moving(motion)[:, 2].any():
        return "y"
    feet = points[held_nodes(motion, known).all(1)]
    low = (feet == points.min(0)).all(0) & (np.ptp(points, axis=0) > 0)
    return "y" if len(feet) and low[1] and not low[2] and np.ptp(feet[:, 2]) else "z"
