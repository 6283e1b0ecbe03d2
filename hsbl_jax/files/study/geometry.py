"""The keys of [model] that give it nodes and elements: `imported` and `geometry`."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hsbl_jax.files.geometry.attaching import attach
from hsbl_jax.files.geometry.placing import axis_of, node_place, node_row
from hsbl_jax.files.programs.imported import Imported
from hsbl_jax.files.reading import Log, about
from hsbl_jax.files.study.layout import Layout
from hsbl_jax.files.study.section import Section
from hsbl_jax.structure.geometry import DIRECTIONS, Geometry
from hsbl_jax.structure.model import StructuralModel


class DrawnLayout(Layout):
    """The DOFs of matrices that were given a geometry, on which a sensor may stand anywhere."""

    def __init__(self, layout: Layout, geometry: Geometry):
        vars(self).update(vars(layout))
        self.geometry = geometry


class ImportedLayout(DrawnLayout):
    """A node of an imported model may move with any mixture of its DOFs."""

    def __init__(self, imported: Imported):
        assert imported.model.geometry is not None
        super().__init__(Layout(imported.model.dofs), imported.model.geometry)
        self.warnings = imported.warnings

    @cached_property
    def _strongest(self) -> np.ndarray:
        """For each DOF, the row of the motion that is most nearly that DOF alone; or -1."""
        assert self.geometry.motion is not None
        motion = abs(self.geometry.motion)
        shares = sp.diags_array(1 / np.maximum(motion.sum(1), 1e-300)) @ motion
        return np.where(motion.sum(0) > 0, sp.csc_array(shares).argmax(0), -1)

    def describe(self, row: int) -> str:
        if (found := self._strongest[row]) < 0:
            return f"row {row + 1}, inside an element"
        return f"node {self.geometry.numbers[found // 6]}, direction {DIRECTIONS[found % 6]}"

    def unit_mass(self, where: Section, usual: Iterable[str]) -> sp.csr_array:
        """The mass matrix of a unit mass at each node that a table names."""
        nodes = where.each(where.one_of("node", "nodes"), int)
        directions = where.each("direction", object) + where.each("directions", object) or usual
        with about(where):
            places = [node_place(self.geometry, node) for node in nodes]
            rows = [node_row(self.geometry, x, axis_of(y)) for x in places for y in directions]
        motion = sp.vstack([sp.csr_array((0, self.size)), *rows])
        return sp.csr_array(motion.T @ motion)


def read_imported(section: Section, log: Log) -> tuple[StructuralModel, Layout]:
    path = section.path("imported")
    log.read(path)
    imported = Imported.load(path)
    for sentence in (*imported.warnings, *imported.notes):
        log.note(f"From the import of {path.name}: {sentence}")
    return imported.model, ImportedLayout(imported)


def read_geometry(
    section: Section, model: StructuralModel, layout: Layout, log: Log
) -> tuple[StructuralModel, Layout]:
    entry = section.child("geometry", "file").allow("file", "nodes", "elements", "up")
    tables = entry.one_of("file", "nodes") == "nodes"
    keys = ("nodes", "elements") if tables else ("file",)
    paths = [entry.allow(*keys, "up").path(key) for key in keys]
    model = attach(model, paths, layout.labels, layout.expansion, entry.get("up", str), log)
    assert model.geometry is not None
    return model, DrawnLayout(layout, model.geometry)
