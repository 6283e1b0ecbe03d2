"""The shape of each kind of element: its interpolation, its nearest point and its faces."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.optimize import LinearConstraint, minimize


class Shape:
    """An isoparametric element on a reference cell inside the unit cube.

    Args:
        corners: The reference coordinates of each corner, as words of digits.
        terms: The monomials that it interpolates with.
        faces: The corners of each face, or of the element itself if it is no solid.
        middles: The corners around each further node.
        simplex: How many of the first coordinates add up to at most 1.
    """

    def __init__(self, corners: str, terms: str, faces: str, middles: str = "", simplex: int = 0):
        points = np.array(_digits(corners), float)
        self.corners, self.dimension = points.shape
        self.faces, self.middles, self.simplex = _digits(faces), _digits(middles), simplex
        self.nodes = np.vstack([points, *(points[around].mean(0) for around in self.middles)])
        axes = "xyz"[: self.dimension]
        self.powers = np.array([[term.count(axis) for axis in axes] for term in terms.split()])

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(np.prod(self.nodes[:, None] ** self.powers, -1))

    def weights(self, at: np.ndarray) -> np.ndarray:
        """(node,): the shape functions."""
        return np.prod(at**self.powers, -1) @ self._inverse

    def slopes(self, at: np.ndarray) -> np.ndarray:
        """(axis, node): their derivatives."""
        lowered = np.maximum(self.powers - np.eye(self.dimension, dtype=int)[:, None], 0)
        return (self.powers.T * np.prod(at**lowered, -1)) @ self._inverse

    def nearest(self, nodes: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The reference coordinates of the element's point that is nearest to this one."""
        arms = (nodes - point) / np.ptp(nodes, axis=0).max()

        def gap(at: np.ndarray) -> tuple[float, np.ndarray]:
            miss = self.weights(at) @ arms
            return miss @ miss, 2 * self.slopes(at) @ arms @ miss

        inside = LinearConstraint([1.0 * (np.arange(self.dimension) < self.simplex)], ub=1)
        return minimize(
            gap,
            self.nodes.mean(0),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * self.dimension,
            constraints=[inside] if self.simplex else [],
            options={"ftol": 1e-24, "maxiter": 200},
        ).x

    def outline(self, face: Sequence[int]) -> list[int]:
        """The nodes along a line or around a face, with those in the middle of its edges."""
        middle = {frozenset(x): self.corners + n for n, x in enumerate(self.middles)}
        edges = list(zip(face, [*face[1:], face[0]], strict=True))
        nodes = [x for a, b in edges for x in (a, middle.get(frozenset((a, b)))) if x is not None]
        return nodes if self.dimension > 1 else list(dict.fromkeys(nodes))


def _digits(words: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in words.split()]


_TRIANGLE, _QUAD = "00 10 01", "00 10 11 01"
_TETRA, _TETRA_FACES = "000 100 010 001", "021 013 123 203"
_WEDGE, _WEDGE_FACES = "000 100 010 001 101 011", "021 345 0143 1254 2035"
_BRICK, _BRICK_FACES = "000 100 110 010 001 101 111 011", "0321 4567 0154 1265 2376 3047"
_QUADRATIC = "1 x y z xx yy zz xy yz xz"
SHAPES = {
    "line": Shape("0 1", "1 x", "01"),
    "beam": Shape("0 1", "1 x", "01"),
    "line3": Shape("0 1", "1 x xx", "01", "01"),
    "triangle": Shape(_TRIANGLE, "1 x y", "012", simplex=2),
    "triangle6": Shape(_TRIANGLE, "1 x y xx xy yy", "012", "01 12 20", 2),
    "quad": Shape(_QUAD, "1 x y xy", "0123"),
    "quad8": Shape(_QUAD, "1 x y xx xy yy xxy xyy", "0123", "01 12 23 30"),
    "quad9": Shape(_QUAD, "1 x y xx xy yy xxy xyy xxyy", "0123", "01 12 23 30 0123"),
    "tetra": Shape(_TETRA, "1 x y z", _TETRA_FACES, simplex=3),
    "tetra10": Shape(_TETRA, _QUADRATIC, _TETRA_FACES, "01 12 20 03 13 23", 3),
    "wedge": Shape(_WEDGE, "1 x y z xz yz", _WEDGE_FACES, simplex=2),
    "wedge15": Shape(
        _WEDGE, f"{_QUADRATIC} xxz xyz yyz xzz yzz", _WEDGE_FACES, "01 12 20 34 45 53 03 14 25", 2
    ),
    "hexahedron": Shape(_BRICK, "1 x y z xy yz xz xyz", _BRICK_FACES),
    "hexahedron20": Shape(
        _BRICK,
        f"{_QUADRATIC} xyz xxy xxz xyy yyz xzz yzz xxyz xyyz xyzz",
        _BRICK_FACES,
        "01 12 23 30 45 56 67 74 04 15 26 37",
    ),
}
_FLAT = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_SOLID = {4: "tetra", 6: "wedge", 8: "hexahedron", 10: "tetra10", 15: "wedge15"}
_SOLID |= {20: "hexahedron20", 27: "hexahedron20"}


def recognise(points: np.ndarray, solid: bool | None = None) -> list[tuple[str, list[int]]]:
    """The kind of an element whose corners come first, and the order of its nodes.

    What is of no known kind becomes lines from its last node to the others.
    """
    count = len(points)
    if count < 3:
        return [("line", [0, 1]) if count == 2 else ("vertex", [0])]
    spread = np.linalg.svd(points - points.mean(0), compute_uv=False)
    if solid is None:
        solid = count > 9 or spread[2] > 0.1 * spread[1]
    kind = (_SOLID if solid else _FLAT).get(count)
    if kind is None or spread[1] <= 1e-9 * spread[0]:
        return [("line", [count - 1, n]) for n in range(count - 1)]
    shape = SHAPES[kind]
    order = list(range(shape.corners))
    if kind == "quad":  # some walls list their corners in a Z
        orders = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])
        diagonals = points[orders[:, 2:]] - points[orders[:, :2]]
        areas = np.linalg.norm(np.cross(diagonals[:, 0], diagonals[:, 1]), axis=1)
        order = orders[areas.argmax()].tolist()
    for around in shape.middles:
        gaps = np.linalg.norm(points[shape.corners :] - points[around].mean(0), axis=1)
        order.append(shape.corners + int(gaps.argmin()))
    return [(kind, order)]
