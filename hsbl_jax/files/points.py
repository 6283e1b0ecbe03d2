"""Nodes and directions, under the names that different programs give them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

DIRECTIONS = ("x", "y", "z", "rx", "ry", "rz")
_SPELLINGS = (
    "1 2 3 4 5 6",
    "ux uy uz rotx roty rotz",
    "u1 u2 u3 ur1 ur2 ur3",
    "t1 t2 t3 r1 r2 r3",
)
_ALIASES = {a: b for names in _SPELLINGS for a, b in zip(names.split(), DIRECTIONS, strict=True)}

Label = tuple[int, str]  # node, direction


def direction_name(word: object) -> str:
    """One of DIRECTIONS, or the word itself for another kind of DOF, such as warping."""
    name = str(word).strip().lower()
    return _ALIASES.get(name, name)


def signed_direction(word: object) -> dict[str, float]:
    text = str(word).strip().replace("−", "-")
    return {direction_name(text.strip("+-")): -1.0 if "-" in text else 1.0}


class Point(NamedTuple):
    """What a sensor measures: a weighted sum of one node's motions."""

    node: int
    weights: dict[str, float]

    def measure(self, motions: Mapping[Label, np.ndarray]) -> np.ndarray | None:
        """The sensor's reading, or None if a motion that it needs is absent."""
        if any((self.node, direction) not in motions for direction in self.weights):
            return None
        return np.sum([w * motions[self.node, name] for name, w in self.weights.items()], axis=0)


def parse_point(text: str) -> Point | None:
    """The point of a name such as "12+X", "12 -z" or "12:RY-"."""
    match = re.fullmatch(r"(\d{1,18})[ :]*([+-]?(?:u|r|rot)?[xyz][+-]?)", text.strip().lower())
    return Point(int(match[1]), signed_direction(match[2])) if match else None
