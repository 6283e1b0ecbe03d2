"""The [model] and [added_masses] tables of a study."""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hsbl_jax import limits
from hsbl_jax.files.matrices.any_format import labelled, read_square
from hsbl_jax.files.matrices.difference import Part, remainder, scaled_part
from hsbl_jax.files.matrices.export import Export
from hsbl_jax.files.reading import Log, about
from hsbl_jax.files.study.geometry import ImportedLayout, read_geometry, read_imported
from hsbl_jax.files.study.layout import PLACE_KEYS, Layout
from hsbl_jax.files.study.section import Section
from hsbl_jax.structure.matrices import symmetric_matrix
from hsbl_jax.structure.model import StructuralModel, named_matrices
from hsbl_jax.structure.shear import shear_building

PENALTY = 1e30  # Abaqus marks a support with 1e36 on the diagonal
_SHEAR_KEYS = ("storey_masses", "storey_stiffnesses", "storey_names")
_MATRIX_KEYS = ("mass", "stiffness", "fixed_stiffness", "substructures", "dofs", "supports")


class _Source(NamedTuple):
    path: Path
    export: Export


def read_model(section: Section, log: Log) -> tuple[StructuralModel, Layout]:
    section.allow(*_MATRIX_KEYS, *_SHEAR_KEYS, "imported", "geometry", "groups")
    kind = section.one_of("mass", "storey_masses", "imported")
    if kind == "imported":
        model, layout = read_imported(section.allow("imported", "groups"), log)
    elif kind == "storey_masses":
        model, layout = _from_storeys(section.allow(*_SHEAR_KEYS, "groups"))
    else:
        model, layout = _from_matrices(section.allow(*_MATRIX_KEYS, "geometry", "groups"), log)
    if "geometry" in section:
        model, layout = read_geometry(section, model, layout, log)
    listed = section.child("groups")
    groups = {name: _matching(listed.each(name, str), model.names) for name in listed}
    with about(section):
        return model.described(groups={**model.groups, **groups}), layout


def _matching(members: list[str], names: tuple[str, ...]) -> list[str]:
    """A member may be a pattern. One that fits nothing stays, for the model to refuse."""
    fits = ([x] if x in names else [y for y in names if fnmatchcase(y, x)] or [x] for x in members)
    return [name for found in fits for name in found]


def _from_storeys(section: Section) -> tuple[StructuralModel, Layout]:
    section.one_of("storey_stiffnesses")
    masses, stiffnesses = (section.each(key, float) for key in _SHEAR_KEYS[:2])
    names = section.each("storey_names", str) or None
    with about(section):
        return shear_building(masses, stiffnesses, names), Layout(len(masses))


def _source(entry: Section, model: Section, log: Log, role: str, *more: str) -> _Source:
    path = entry.allow("file", "name", "sheet", "dofs", *more).path("file")
    export = read_square(path, log, entry.get("name", str) or entry.get("sheet", str), role)
    if "dofs" in entry or ("dofs" in model and export.labels is None):
        export = labelled(export, path, (entry if "dofs" in entry else model).path("dofs"), log)
    return _Source(path, export)


def _aligned(source: _Source, layout: Layout) -> sp.csr_array:
    matrix = layout.free(layout.align(source.export, source.path))
    return symmetric_matrix(matrix, str(source.path))


def _from_matrices(section: Section, log: Log) -> tuple[StructuralModel, Layout]:
    listed = section.child("substructures")
    if not listed.values:
        raise listed.error('there is no substructure. Give a line for each: "storey 1" = "k1.mtx".')
    limits.refuse_above(
        limits.SUBSTRUCTURES, len(listed.values), f"substructures in {section.study}", "Merge some."
    )
    if "stiffness" in section and "fixed_stiffness" in section:
        section.one_of("stiffness", "fixed_stiffness")
    entries = {name: listed.child(name, "file") for name in listed}
    mass = _source(section.child("mass", "file"), section, log, "mass")
    base = {
        key: _source(section.child(key, "file"), section, log, "stiffness")
        for key in ("stiffness", "fixed_stiffness")
        if key in section
    }
    sources = {name: _source(x, section, log, "stiffness", "factor") for name, x in entries.items()}
    stiff = [*base.values(), *(() if "stiffness" in base else sources.values())]
    layout = _layout(section, stiff, mass, log)

    given = {key: _aligned(source, layout) for key, source in base.items()}
    whole, fixed = given.get("stiffness"), given.get("fixed_stiffness")
    parts = {name: _part(entries[name], _aligned(x, layout), whole) for name, x in sources.items()}
    mass_matrix = _aligned(mass, layout)
    with about(section):
        if whole is not None:
            fixed = remainder(whole, list(parts.values()))
        matrices = {name: part.matrix for name, part in parts.items()}
        return StructuralModel(mass_matrix, matrices, fixed), layout


def _layout(section: Section, stiff: list[_Source], mass: _Source, log: Log) -> Layout:
    exports = [source.export for source in (*stiff, mass)]
    labels = list(dict.fromkeys(label for export in exports for label in export.labels or ()))
    sizes = [export.matrix.shape[0] for export in exports]
    stated = [size for size, export in zip(sizes, exports, strict=True) if export.sized]
    layout = Layout(len(labels) or (stated[-1] if stated else max(sizes)), labels or None)
    for support in section.children("supports"):
        layout.held[layout.select(support.allow(*PLACE_KEYS))] = True
    diagonal = sum(abs(layout.align(x.export, x.path).diagonal()) for x in stiff)
    if marked := np.count_nonzero(diagonal >= PENALTY):
        log.note(f"{marked} DOFs with a stiffness above {PENALTY:g} were taken as supports.")
        layout.held |= diagonal >= PENALTY
    if layout.held.all():
        raise section.error("the supports hold every DOF. Leave some free.")
    if labels:
        stiffened = {label for source in stiff for label in source.export.labels or ()}
        for row in np.flatnonzero(~layout.held[len(stiffened) :])[:1] + len(stiffened):
            raise section.error(
                f"{mass.path.name} has {layout.describe(row)}, which no stiffness matrix has. "
                "Export them with the same supports, or add it to supports."
            )
    return layout


def _part(entry: Section, matrix: sp.csr_array, whole: sp.csr_array | None) -> Part:
    factor = entry.get("factor", float)
    if factor is None:
        return Part(matrix, np.zeros(matrix.shape[0]))
    if whole is None:
        raise entry.error(
            'a factor needs the unchanged export too. Add stiffness = "file" to [model].'
        )
    if factor < 0 or factor == 1:
        raise entry.error(
            f"factor is {factor:g}. Give the number by which the part's modulus was multiplied, "
            "such as 2."
        )
    with about(entry):
        return scaled_part(whole, matrix, factor)


def read_added_masses(
    section: Section, model: Section, layout: Layout, log: Log
) -> dict[str, sp.csr_array]:
    masses = {}
    for name in section:
        entry = section.child(name, "file").allow(
            "file", "name", "sheet", "dofs", "mass", *PLACE_KEYS
        )
        if entry.one_of("file", "mass") == "file":
            masses[name] = _aligned(_source(entry, model, log, "mass"), layout)
            continue
        mass = entry.allow("mass", *PLACE_KEYS).need("mass", float)
        if mass <= 0:
            raise entry.error(f"mass is {mass:g}. Give its typical size, as a positive number.")
        if isinstance(layout, ImportedLayout):
            masses[name] = mass * layout.unit_mass(entry, usual="xyz")
            continue
        diagonal = np.zeros(layout.size)
        diagonal[layout.select(entry, usual="xyz")] = mass
        masses[name] = layout.free(sp.csr_array(sp.diags_array(diagonal)))
    if masses:
        with about(section.study):
            named_matrices(masses, "added_masses", int(np.sum(~layout.held)))
    return masses
