"""Each node's own axes: datasets 15 and 2411 name its system, and 18 and 2420 define them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.measurements.uff.datasets import datasets, numbers
from hsbl_jax.files.points import DIRECTIONS, Label, Point
from hsbl_jax.files.reading import Log, listing, parsing

CARTESIAN, CYLINDRICAL, SPHERICAL = 0, 1, 2
SLANT = 0.02  # a direction that was not measured may have this share in a sensor's


class System(NamedTuple):
    kind: int
    axes: np.ndarray  # a row for each, in global coordinates
    origin: np.ndarray

    def locate(self, place: np.ndarray) -> np.ndarray:
        """The global position of a point that is given in this system, with angles in degrees."""
        radius, (first, second) = place[0], np.radians(place[1:])
        if self.kind == CYLINDRICAL:
            place = np.array([radius * np.cos(first), radius * np.sin(first), place[2]])
        elif self.kind == SPHERICAL:
            place = radius * _sphere_axes(first, second)[0]
        return self.origin + place @ self.axes

    def axes_at(self, position: np.ndarray) -> np.ndarray:
        """The directions of x, y and z; of r, θ and z; or of r, θ and φ."""
        if self.kind == CARTESIAN:
            return self.axes
        x, y, z = self.axes @ (position - self.origin)
        if self.kind == SPHERICAL:
            return _sphere_axes(np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)) @ self.axes
        outward, _, around = _sphere_axes(np.pi / 2, np.arctan2(y, x))
        return np.array([outward, around, [0, 0, 1]]) @ self.axes


GLOBAL = System(CARTESIAN, np.eye(3), np.zeros(3))


def _sphere_axes(polar: float, azimuth: float) -> np.ndarray:
    level, up = np.array([np.cos(azimuth), np.sin(azimuth), 0]), np.array([0, 0, 1])
    outward = np.sin(polar) * level + np.cos(polar) * up
    around = np.cross(up, level)
    return np.array([outward, np.cross(around, outward), around])


class Axes(NamedTuple):
    """The axes of those nodes that are turned, a row for each direction."""

    turned: dict[int, np.ndarray]

    def local(self, point: Point, measured: Mapping[Label, object]) -> Point:
        """A point whose direction is global, in the axes of its node."""
        if point.node not in self.turned or not point.weights.keys() <= set(DIRECTIONS):
            return point
        along = np.reshape([point.weights.get(name, 0) for name in DIRECTIONS], (2, 3))
        weights = zip(DIRECTIONS, (along @ self.turned[point.node].T).ravel(), strict=True)
        return Point(
            point.node,
            {name: x for name, x in weights if abs(x) > SLANT or (point.node, name) in measured},
        )

    def note(self, nodes: Iterable[int], path: Path, log: Log) -> None:
        if turned := [node for node in dict.fromkeys(nodes) if node in self.turned]:
            log.note(
                f"In {path.name}, node {listing(turned)} has its own coordinate axes, which were "
                "turned to the global ones. A sensor that needs a direction that was not measured "
                "there has no motion."
            )


def read_axes(text: str, path: Path, log: Log) -> Axes:
    systems: dict[int, System] = {}
    nodes: dict[int, tuple[int, int, np.ndarray]] = {}  # its two systems, and its place
    with parsing(path, "a universal file"), np.errstate(all="raise", under="ignore"):
        for number, given in datasets(text):
            lines = (given or [""])[:-1]
            if number == 2420:
                systems |= _by_matrices(lines[2:])
            elif number == 18:
                _add_by_points(lines, systems)
            elif number in (15, 2411):
                for node, defined, moves, _, *place in numbers(lines).reshape(-1, 7):
                    own = int(defined) * (number == 15), int(moves), np.array(place)
                    if nodes.setdefault(int(node), own)[1] != own[1]:
                        raise InputError(
                            f"{path} lists node {node:.0f} twice, with different coordinate "
                            "systems. Give each point its own number."
                        )
        turned = {}
        for node, (defined, moves, place) in nodes.items():
            if moves in systems:
                axes = systems[moves].axes_at(systems.get(defined, GLOBAL).locate(place))
                if abs(axes - GLOBAL.axes).max() > 1e-6:
                    turned[node] = axes
    # Many programs give every node system 0 or 1, and define none.
    if unknown := sorted({moves for _, moves, _ in nodes.values()} - {0, 1, *systems}):
        log.note(
            f"{path.name} does not define its coordinate systems {listing(unknown)}, so their axes "
            "were taken as global."
        )
    return Axes(turned)


def _by_matrices(lines: list[str]) -> dict[int, System]:
    systems = {}
    for start in range(0, len(lines) - 1, 6):
        label, kind = map(int, lines[start].split()[:2])
        rows = numbers(lines[start + 2 : start + 6]).reshape(4, 3)
        systems[label] = _checked(System(kind, rows[:3], rows[3]), label)
    return systems


def _add_by_points(lines: list[str], systems: dict[int, System]) -> None:
    """Each is given by its origin, a point on +x and one in the +xz plane, in another system."""
    blocks = {int(lines[i].split()[0]): lines[i : i + 4] for i in range(0, len(lines) - 1, 4)}

    def add(label: int) -> None:
        block = blocks.pop(label)
        _, kind, reference = map(int, block[0].split()[:3])
        if reference in blocks:
            add(reference)
        points = numbers(block[2:]).reshape(3, 3)
        origin, on_x, in_xz = map(systems.get(reference, GLOBAL).locate, points)
        x, y = on_x - origin, np.cross(in_xz - origin, on_x - origin)
        axes = np.array([axis / np.linalg.norm(axis) for axis in (x, y, np.cross(x, y))])
        systems[label] = _checked(System(kind, axes, origin), label)

    while blocks:
        add(next(iter(blocks)))


def _checked(system: System, label: int) -> System:
    square = np.allclose(system.axes @ system.axes.T, np.eye(3), atol=1e-2)
    if not square or system.kind not in (CARTESIAN, CYLINDRICAL, SPHERICAL):
        raise ValueError(f"coordinate system {label} has an unknown type, or skew axes")
    return system
