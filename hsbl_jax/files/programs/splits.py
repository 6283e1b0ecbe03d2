"""Substructures: checking those that are listed, and finding others from the geometry."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.cluster.hierarchy import DisjointSet

from hsbl_jax import limits
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.geometry.shapes import SHAPES
from hsbl_jax.files.reading import listing
from hsbl_jax.structure.geometry import Geometry, held_nodes
from hsbl_jax.structure.model import StructuralModel

SPLITS = ("storey", "span", "length", "material", "section", "member")
USUAL_PIECES = 8
LEVEL = 0.004  # heights within this share of the whole are one level
LANDING = 0.15  # a level with less than this share of the largest floor's elements is no floor
ONE_PIER = 0.04  # supports within this share of the length are one line of supports
STRAIGHT = np.cos(np.radians(10))
Sets = dict[str, list[int]]
Labels = Mapping[str, Mapping[int, str]]  # each element's "material" and "section"


def checked_sets(sets: Mapping[str, Iterable[int]], elements: Collection[int]) -> Sets:
    owner: dict[int, str] = {}
    checked = {name: list(dict.fromkeys(members)) for name, members in sets.items()}
    for name, members in checked.items():
        if not members:
            raise InputError(
                f"The substructure {name!r} has no elements. Fill it, or leave it out."
            )
        for element in members:
            if element not in elements:
                raise InputError(
                    f"The substructure {name!r} has element {element}, which is not in the model. "
                    f"Its elements run from {min(elements)} to {max(elements)}."
                )
            if owner.setdefault(element, name) != name:
                raise InputError(
                    f"Element {element} is in both {owner[element]!r} and {name!r}. Put it in one "
                    "substructure only; `groups` can name sets of substructures."
                )
    return checked


class Split(NamedTuple):
    by: tuple[str, ...]
    pieces: int | None

    @classmethod
    def of(cls, by: str | Sequence[str] | None, pieces: int | None, listed: object) -> "Split":
        words = [by] if isinstance(by, str) else list(by or ())
        words = [str(word).lower().replace("story", "storey") for word in words]
        for word in (word for word in words if word not in SPLITS):
            raise InputError(f"There is no split by {word!r}. {suggest(word, SPLITS)}")
        if not words and listed is None:
            raise InputError(
                "Say which parts may lose stiffness: list the substructures, or choose a split "
                f"by {', '.join(SPLITS[:-1])} or {SPLITS[-1]}."
            )
        if pieces is not None and not {"span", "length"} & set(words):
            raise InputError("pieces belongs to a split by span or length. Add one, or remove it.")
        if pieces is not None and not (isinstance(pieces, Integral) and 1 <= pieces <= 10**4):
            raise InputError(f"pieces is {pieces!r}. Give a whole number, such as {USUAL_PIECES}.")
        return cls(tuple(dict.fromkeys(words)), pieces)

    @property
    def needs_labels(self) -> bool:
        return bool({"material", "section", "member"} & set(self.by))

    def apply(
        self,
        geometry: Geometry,
        sets: Sets,
        stiff: Iterable[int],
        labels: Labels,
        weighty: np.ndarray,
    ) -> tuple[Sets, dict[str, list[str]]]:
        """The substructures, and as groups the sets that the last split divided.

        `stiff` are the elements that have stiffness, and `weighty` the nodes with a point mass.
        """
        if not self.by:
            return sets, {}
        mesh, stiff = _Mesh(geometry, weighty), set(stiff)
        sets = {name: [x for x in sets[name] if x in stiff] for name in sets} or {"": sorted(stiff)}
        by = self.by
        if by == ("member",) and "" in sets:
            by = ("storey" if len(mesh.floors()) > 1 and mesh.standing else "length", "member")
        for word in by:
            divided: Sets = {}
            groups: dict[str, list[str]] = {}
            places = {} if word == "member" else self._places(word, mesh, labels)
            for parent, members in sets.items():
                own = mesh.members(members, labels["section"]) if word == "member" else places
                for element in sorted(members, key=own.__getitem__):
                    name = own[element][1]
                    name = f"{parent}, {name}" if parent and word != "member" else name
                    if name not in divided:
                        groups.setdefault(parent, []).append(name)
                    divided.setdefault(name, []).append(element)
            sets = divided
        remedy = "Choose a coarser split, or list the parts to divide."
        limits.refuse_above(limits.SUBSTRUCTURES, len(sets), "substructures", remedy)
        return sets, {name: members for name, members in groups.items() if name}

    def model(
        self,
        mass: sp.csr_array,
        parts: Mapping[str, sp.csr_array],
        fixed: sp.csr_array,
        geometry: Geometry,
        sets: Sets,
        found_groups: Mapping[str, list[str]],
        groups: Mapping[str, Iterable[str]] | None,
    ) -> tuple[StructuralModel, list[str]]:
        """The model of these parts, and a note on those that had to go."""
        idle = [name for name, part in parts.items() if not part.count_nonzero()]
        why = "the elements have no stiffness, or supports and rigid constraints take all of it"
        if idle and (not self.by or len(idle) == len(parts)):
            raise InputError(f"No mode can show a loss in {listing(idle)}: {why}. Leave that out.")
        parts = {name: part for name, part in parts.items() if name not in idle}
        kept = {name: [x for x in members if x in parts] for name, members in found_groups.items()}
        owner = {element: n for n, name in enumerate(parts) for element in sets[name]}
        cells = {
            kind: x._replace(parts=np.array([owner.get(tag, -1) for tag in x.numbers.tolist()]))
            for kind, x in geometry.cells.items()
        }
        model = StructuralModel(
            mass,
            parts,
            fixed,
            groups={name: x for name, x in kept.items() if x},
            geometry=replace(geometry, cells=cells, names=tuple(parts)),
        )
        notes = [f"{listing(idle)} did not become substructures: {why}."] * bool(idle)
        return model.described(groups=groups), notes

    def _places(self, word: str, mesh: "_Mesh", labels: Labels) -> dict[int, tuple[int, str]]:
        """Each element's piece: its rank and its name."""
        if word in ("material", "section"):
            ranks = {name: n for n, name in enumerate(dict.fromkeys(labels[word].values()))}
            return {element: (ranks[name], name) for element, name in labels[word].items()}
        if word == "storey":
            axis, cuts = mesh.up, mesh.floors()[:-1] + LEVEL * mesh.extent[mesh.up]
            if not len(mesh.floors()):
                raise InputError(
                    f"No floors were found along {mesh.geometry.up}. Name the vertical axis with "
                    "`up`, or split by length."
                )
            names = [f"storey {n + 1}" for n in range(len(cuts) + 1)]
        else:
            count = self.pieces or (1 if word == "span" else USUAL_PIECES)
            axis, ends = mesh.spans() if word == "span" else mesh.length()
            cuts = np.linspace(ends[:-1], ends[1:], count + 1)[1:].T.ravel()[:-1]
            cuts = cuts + 1e-9 * mesh.extent[axis]  # round-off must not divide a row of elements
            names = [
                " ".join([f"span {span}"] * (word == "span") + [f"piece {piece + 1}"] * (count > 1))
                or "whole"
                for span in range(1, len(ends))
                for piece in range(count)
            ]
        found = np.searchsorted(cuts, [x[:, axis].mean() for x in mesh.corners.values()]).tolist()
        return {element: (n, names[n]) for element, n in zip(mesh.corners, found, strict=True)}


class _Mesh:
    def __init__(self, geometry: Geometry, weighty: np.ndarray):
        assert geometry.motion is not None
        assert geometry.known is not None
        self.geometry, self.weighty, self.up = geometry, weighty, "xyz".index(geometry.up)
        self.held = held_nodes(geometry.motion, geometry.known)
        self.nodes: dict[int, np.ndarray] = {}
        self.dimension: dict[int, int] = {}
        for kind, cells in geometry.cells.items():
            corners, dimension = (1, 0)
            if kind in SHAPES:
                corners, dimension = SHAPES[kind].corners, SHAPES[kind].dimension
            self.nodes |= dict(zip(cells.numbers.tolist(), cells.nodes[:, :corners], strict=True))
            self.dimension |= dict.fromkeys(cells.numbers.tolist(), dimension)
        self.corners = {number: geometry.points[nodes] for number, nodes in self.nodes.items()}
        self.used = np.zeros(len(geometry.points), bool)
        self.used[np.concatenate(list(self.nodes.values()))] = True
        self.low = geometry.points[self.used].min(0)
        self.extent = np.ptp(geometry.points[self.used], axis=0)

    @property
    def standing(self) -> bool:
        """Whether it is more like a building or a tower than a bridge."""
        return bool(self.extent[self.up] > 0.2 * self.extent.max())

    def floors(self) -> np.ndarray:
        """The heights of level beams and slabs, or else of the masses or the nodes of a stick."""
        near, heights = LEVEL * self.extent[self.up], self.geometry.points[:, self.up]
        level = [
            x[0, self.up]
            for x in self.corners.values()
            if np.ptp(x[:, self.up]) <= near < np.ptp(x, axis=0).max()
        ]
        stick = heights[self.used & (max(self.dimension.values()) == 1)]
        for candidates in (level, heights[self.weighty], stick):
            above = [height for height in candidates if height > self.low[self.up] + near]
            if clusters := _clusters(above, near):
                least = LANDING * max(map(len, clusters))
                return np.array([x.max() for x in clusters if len(x) >= least])
        return np.zeros(0)

    def length(self) -> tuple[int, np.ndarray]:
        axis = int(self.extent.argmax())
        return axis, self.low[axis] + np.array([0, self.extent[axis]])

    def spans(self) -> tuple[int, np.ndarray]:
        """The axis, and the ends of the spans: the lines of vertical supports between its ends."""
        axis = int(np.where(np.arange(3) == self.up, -1, self.extent).argmax())
        start, length = self.low[axis], self.extent[axis]
        supports = self.geometry.points[self.held[:, self.up] & self.used, axis]
        if not len(supports):
            raise InputError(
                f"No support holds the model in {self.geometry.up}, so it has no spans. Name the "
                "vertical axis with `up`, or split by length."
            )
        piers = np.array([x.mean() for x in _clusters(supports, ONE_PIER * length)])
        inner = piers[abs(piers - start - length / 2) < (0.5 - ONE_PIER) * length]
        return axis, np.array([start, *inner, start + length])

    def members(self, chosen: list[int], sections: Mapping[int, str]) -> dict[int, tuple[int, str]]:
        """A member runs straight from joint to joint. A plate or a block has one section."""
        lines = [x for x, dimension in self.dimension.items() if dimension == 1]
        meeting = Counter(node for x in lines for node in self.nodes[x].tolist())
        around = defaultdict(list)
        for element in chosen:
            for node in self.nodes[element].tolist():
                around[node, self.dimension[element]].append(element)
        joined, axes = DisjointSet(chosen), {element: self._axis(element) for element in chosen}
        for (node, dimension), elements in around.items():
            if dimension == 1 and (meeting[node] > 2 or self.held[node, self.up]):
                continue
            for n, a in enumerate(elements):
                for b in elements[:n]:
                    alike = dimension == 1 or sections.get(a) == sections.get(b)
                    if alike and abs(axes[a] @ axes[b]) > STRAIGHT:
                        joined.merge(a, b)
        firsts = [(min(run), run) for run in joined.subsets()]
        return {x: (first, f"member {first}") for first, run in firsts for x in run}

    def _axis(self, element: int) -> np.ndarray:
        """Along a line, across a plate, and the same for all solids."""
        arms, dimension = self.corners[element] - self.corners[element][0], self.dimension[element]
        axis = np.cross(arms[1], arms[-1]) if dimension == 2 else arms[-1]
        return np.eye(3)[0] if dimension == 3 else axis / (np.linalg.norm(axis) or 1)


def _clusters(values: Iterable[float], gap: float) -> list[np.ndarray]:
    ordered = np.sort(list(values))
    return np.split(ordered, np.flatnonzero(np.diff(ordered) > gap) + 1) if len(ordered) else []
