"""The DOFs of a study's model: which rows and labels they had in the files, and which are held."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.matrices.any_format import padded
from hsbl_jax.files.matrices.constraints import Combination, expansion, solve_constraints
from hsbl_jax.files.matrices.export import Export
from hsbl_jax.files.points import Label, direction_name
from hsbl_jax.files.reading import listing
from hsbl_jax.files.study.section import Section

PLACE_KEYS = ("node", "nodes", "direction", "directions", "row", "rows", "floor", "floors")


class Layout:
    """Rows are counted from 0 here, as exported: before the supports are taken out."""

    def __init__(self, size: int, labels: list[Label] | None = None):
        self.size = size
        self.labels = labels
        self.index = {label: row for row, label in enumerate(labels or ())}
        self.held = np.zeros(size, bool)  # also those that a constraint takes out
        self._headed: tuple[Path, tuple[str, ...]] | None = None
        self._constraints: dict[int, sp.csr_array] = {}  # by the row of each one's multiplier
        self._stiff = np.zeros(size, bool)

    @cached_property
    def nodes(self) -> dict[int, dict[str, int]]:
        """The row of each direction of each node."""
        nodes: dict[int, dict[str, int]] = {}
        for (node, direction), row in self.index.items():
            nodes.setdefault(node, {})[direction] = row
        return nodes

    def describe(self, row: int) -> str:
        return (
            "node {}, direction {}".format(*self.labels[row]) if self.labels else f"row {row + 1}"
        )

    def align(self, export: Export, path: Path) -> sp.csr_array:
        """A matrix on all the rows of the model. Its constraints become the model's."""
        self._require_one_order(export, path)
        matrix = self._placed(export, path)
        self._stiff |= matrix.diagonal() != 0
        for own in export.multipliers:
            row = self.index[export.labels[own]] if export.labels else own
            self._constraints.setdefault(row, matrix[[row]])
        for row in (row for row in self._constraints if self._stiff[row]):
            raise InputError(
                f"{path}: {self.describe(row)} acts on others with no stiffness of its own, as "
                "the multiplier of a constraint does, yet it has a mass or a stiffness in another "
                "place. Check its diagonal entry in each matrix."
            )
        return matrix

    def _require_one_order(self, export: Export, path: Path) -> None:
        if not export.headings or export.labels:
            return
        other, headings = self._headed = self._headed or (path, export.headings)
        if headings != export.headings and sorted(headings) == sorted(export.headings):
            raise InputError(
                f"{path} heads its rows {listing(export.headings, 4)}, but {other.name} heads them "
                f"{listing(headings, 4)}. Save every matrix in one order."
            )

    def _placed(self, export: Export, path: Path) -> sp.csr_array:
        if (export.labels is None) != (self.labels is None):
            has = "has no" if export.labels is None else "has"
            raise InputError(
                f"{path} {has} nodes and directions, unlike the model's other matrices, so their "
                'rows cannot be matched. List those of the plain matrices in dofs = "file".'
            )
        if export.labels is None:
            matrix = padded(export, self.size).matrix
            if matrix.shape[0] != self.size:
                raise InputError(
                    f"{path} has {matrix.shape[0]} rows, but the model has {self.size}. Export "
                    "every matrix on all the DOFs, with the same supports."
                )
            return matrix
        for node, direction in (label for label in export.labels if label not in self.index):
            raise InputError(
                f"{path} has node {node}, direction {direction}, which the model lacks. "
                "Export every matrix from the same mesh, with the same supports."
            )
        rows = np.array([self.index[label] for label in export.labels])
        entries = sp.coo_array(export.matrix)
        places = (rows[entries.row], rows[entries.col])
        return sp.csr_array((entries.data, places), shape=(self.size, self.size))

    @cached_property
    def _tied(self) -> dict[int, Combination]:
        """The rows that follow from others. It is asked for once all the supports are known."""
        if not self._constraints:
            return {}
        self.held[list(self._constraints)] = True
        tied = solve_constraints(sp.vstack(list(self._constraints.values()), "csr"), self.held)
        self.held[list(tied)] = True
        return tied

    @cached_property
    def expansion(self) -> sp.csr_array:
        """(row, DOF): the motion of every row, from that of the model's DOFs."""
        return expansion(self._tied, ~self.held)

    def free(self, matrix: sp.csr_array) -> sp.csr_array:
        """An aligned matrix without the rows and columns of the supports and the constraints."""
        if self._constraints:
            spread = self.expansion
            return sp.csr_array(spread.T @ matrix @ spread)
        keep = np.flatnonzero(~self.held)
        return matrix[keep][:, keep] if self.held.any() else matrix

    def directions_at(self, node: int, where: Section) -> dict[str, int]:
        if self.labels is None:
            raise where.error(
                "the matrices have no node numbers. Give the matrix row, counted from 1, or list "
                'the nodes and directions of the rows in a file: [model] dofs = "file".'
            )
        if node not in self.nodes:
            nearest = sorted(self.nodes, key=lambda other: abs(other - node))[:4]
            raise where.error(
                f"the matrices have no node {node}; an export leaves out a node that is held, or "
                f"tied to another. Check its number: the nearest are {listing(sorted(nearest))}."
            )
        return self.nodes[node]

    def rows_at(self, node: int, directions: Iterable[str], where: Section) -> dict[str, int]:
        present, wanted = self.directions_at(node, where), list(directions)
        rows = {name: present[name] for name in wanted if name in present}
        if not rows:
            raise where.error(
                f"node {node} has no direction {listing(wanted)}; an export leaves out one that "
                f"is held, or tied to another node. Choose from {listing(present)}."
            )
        return rows

    def numbered_rows(self, where: Section, key: str) -> list[int]:
        numbers = where.each(key, int)
        for number in (number for number in numbers if not 1 <= number <= self.size):
            raise where.error(
                f"{key} {number} is outside the model. Count them from 1 to {self.size}."
            )
        return [number - 1 for number in numbers]

    def select(self, where: Section, usual: Iterable[str] | None = None) -> list[int]:
        """The rows that a table names with PLACE_KEYS. `usual` is a mass's default directions."""
        key = where.one_of("node", "nodes", "row", "rows", "floor", "floors")
        given = where.each("direction", object) + where.each("directions", object)
        directions = [direction_name(name) for name in given]
        numbers = where.each(key, int)
        if twice := [number for number, count in Counter(numbers).items() if count > 1]:
            where.note(f"{key} lists {listing(twice)} more than once, which counts as once.")
        if not key.startswith("node"):
            if directions:
                raise where.error(f"a {key} is one DOF, so it takes no direction. Remove it.")
            return self.numbered_rows(where, key)
        known = {name for node in numbers for name in self.directions_at(node, where)}
        for name in directions:
            if name not in known:
                raise where.error(
                    f"there is no direction {name!r}. Choose from {listing(sorted(known))}."
                )
        wanted = list(directions or usual or known)
        if usual:
            self._note_absent(numbers, wanted, where)
        return [row for node in numbers for row in self.rows_at(node, wanted, where).values()]

    def _note_absent(self, nodes: list[int], directions: list[str], where: Section) -> None:
        """A plane model lacks a direction everywhere. A node that lacks one alone may be tied."""
        used = {direction for _, direction in self.index}
        lacking = {x: [d for d in directions if d in used - self.nodes[x].keys()] for x in nodes}
        if lacking := {node: absent for node, absent in lacking.items() if absent}:
            absent = sorted({name for names in lacking.values() for name in names})
            where.note(
                f"the matrices have no direction {listing(absent)} at node {listing(lacking)}, so "
                "the mass does not act that way. This is right at a support. If the node is tied "
                "to another, as on a rigid floor, put the mass on that one too."
            )
