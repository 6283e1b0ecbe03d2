"""The DOFs of a study's model: which rows and labels they had in the files, and which are held."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.matrices.any_format import padded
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
        self.held = np.zeros(size, bool)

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
        """A matrix on all the rows of the model."""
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

    def free(self, matrix: sp.csr_array) -> sp.csr_array:
        """An aligned matrix without the rows and columns of the supports."""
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
                f"the matrices have no node {node}; an export leaves out a node that is held. "
                f"Check its number: the nearest are {listing(sorted(nearest))}."
            )
        return self.nodes[node]

    def rows_at(self, node: int, directions: Iterable[str], where: Section) -> dict[str, int]:
        """The rows of those directions that the node has. It must have one of them."""
        present, wanted = self.directions_at(node, where), list(directions)
        rows = {name: present[name] for name in wanted if name in present}
        if not rows:
            raise where.error(
                f"node {node} has no direction {listing(wanted)}. Choose from {listing(present)}."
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
        """The rows that a table names with PLACE_KEYS. `usual` is its default directions."""
        key = where.one_of("node", "nodes", "row", "rows", "floor", "floors")
        given = where.each("direction", object) + where.each("directions", object)
        directions = [direction_name(name) for name in given]
        if not key.startswith("node"):
            if directions:
                raise where.error(f"a {key} is one DOF, so it takes no direction. Remove it.")
            return self.numbered_rows(where, key)
        nodes = where.each(key, int)
        known = {name for node in nodes for name in self.directions_at(node, where)}
        for name in directions:
            if name not in known:
                raise where.error(
                    f"there is no direction {name!r}. Choose from {listing(sorted(known))}."
                )
        wanted = directions or usual or known
        return [row for node in nodes for row in self.rows_at(node, wanted, where).values()]
