"""A geometry for a model that came as matrices."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.geometry.meshes import Mesh, named_sets, read_mesh, read_tables
from hsbl_jax.files.points import direction_name
from hsbl_jax.files.reading import Log, PathLike, about, listing
from hsbl_jax.structure.geometry import DIRECTIONS, Element, Geometry
from hsbl_jax.structure.model import StructuralModel

STRAY_SHARE = 0.1  # of the elements, whose nodes no stiffness joins


def with_geometry(
    model: StructuralModel,
    mesh: PathLike,
    elements: PathLike | None = None,
    *,
    dofs: Sequence[tuple[int, str | int]] | None = None,
    up: str | None = None,
    log: Log | None = None,
) -> StructuralModel:
    """The same model, with nodes and elements for its pictures.

    An element is in the substructure that its table or its set names. Failing that, it is in the
    one whose matrix joins its nodes.

    Args:
        mesh: A universal file, a deck, or any mesh that meshio reads. With `elements`, a table
            with the columns node, x, y and z.
        elements: A table with the columns node1, node2 and so on, and substructure.
        dofs: The node and direction of each DOF, such as (12, "x"). Sensors and modes need it.
        up: The vertical axis, "x", "y" or "z".
    """
    paths = [Path(path) for path in (mesh, elements) if path is not None]
    return attach(model, paths, dofs, sp.eye_array(model.dofs, format="csr"), up, log or Log())


def attach(
    model: StructuralModel,
    paths: Sequence[Path],
    labels: Sequence[tuple[int, str | int]] | None,
    expansion: sp.csr_array,
    up: str | None,
    log: Log,
) -> StructuralModel:
    """`expansion` gives the motion of each labelled row from that of the model's DOFs."""
    path = paths[0]
    read = read_mesh(path, log) if len(paths) == 1 else read_tables(path, paths[1], log)
    by_set = named_sets(read, model.names)
    listed = [
        x._replace(substructure=by_set.get(x.number or 0, x.substructure)) for x in read.elements
    ]
    with about(path):
        motion = None if labels is None else _motion(read, labels, expansion.shape[0]) @ expansion
        Geometry.of(read.nodes, listed).require_fit(model.dofs, model.names)
        if motion is not None:
            listed = _assigned(model, read, listed, motion, log)
        geometry = Geometry.of(read.nodes, listed, motion, up=up)
        if not geometry.names:
            raise InputError(
                "no element could be put in a substructure. Give the elements a column "
                "'substructure', or sets with the substructures' names; or give the node and "
                "direction of each DOF."
            )
    if absent := [name for name in model.names if name not in geometry.names]:
        log.note(f"{path.name} has no elements of {listing(absent)}, so pictures leave them out.")
    return model.described(geometry=geometry)


def _motion(mesh: Mesh, labels: Sequence[tuple[int, str | int]], dofs: int) -> sp.csr_array:
    if len(labels) != dofs:
        raise InputError(f"dofs has {len(labels)} labels. Give one for each of the {dofs} DOFs.")
    place = {node: n for n, node in enumerate(mesh.nodes)}
    pairs = [
        (6 * place[node] + DIRECTIONS.index(direction_name(direction)), dof)
        for dof, (node, direction) in enumerate(labels)
        if node in place and direction_name(direction) in DIRECTIONS
    ]
    if not pairs:
        raise InputError(
            f"it has none of the model's nodes, such as {labels[0][0]}. Number them alike."
        )
    return sp.csr_array((np.ones(len(pairs)), np.transpose(pairs)), (6 * len(place), dofs))


def _assigned(
    model: StructuralModel, mesh: Mesh, elements: list[Element], motion: sp.csr_array, log: Log
) -> list[Element]:
    """Elements that have no name take that of the one matrix which joins all their free nodes."""
    count, place = len(mesh.nodes), {node: n for n, node in enumerate(mesh.nodes)}
    entries = sp.coo_array(motion)
    at_nodes = sp.csr_array((entries.data, (entries.row // 6, entries.col)), (count, model.dofs))
    free = np.diff(at_nodes.indptr) > 0
    members = [(n, place[node]) for n, x in enumerate(elements) for node in set(x.nodes)]
    corners = sp.csr_array((np.ones(len(members)), np.transpose(members)), (len(elements), count))
    corners = sp.csr_array(corners @ sp.diags_array(1.0 * free))
    sizes = corners.sum(1)

    def joins(matrix: sp.csr_array) -> np.ndarray:
        links = 1.0 * (at_nodes @ abs(matrix) @ at_nodes.T > 0)
        return (sizes > 0) & ((corners @ links).multiply(corners).sum(1) == sizes**2)

    stray = ~joins(model.stiffness()) & (sizes > 1)
    if not mesh.numbered:
        if stray.mean() > STRAY_SHARE:
            raise InputError(
                "it has no node numbers, and counted from 1 its nodes are not those of the "
                "matrices. Add point data named 'node', or give the geometry as tables."
            )
        log.note("The mesh has no node numbers, so its nodes were counted from 1.")
    named = {x.substructure for x in elements}
    fits = np.array([joins(x) for x in (*model.parts, model.fixed_stiffness)])
    # At a support one node may be all that is free, and every part that meets there fits.
    # The element is then that of a part which holds the node without a neighbour.
    sliding = motion[(np.arange(6 * count) % 6 < 3)].T @ np.tile(np.eye(3), (count, 1))
    for n in np.flatnonzero((fits.sum(0) > 1) & (sizes == 1)).tolist():
        dofs = at_nodes[corners[[n]].nonzero()[1]].indices
        for part in np.flatnonzero(fits[:, n]).tolist():
            rows = (*model.parts, model.fixed_stiffness)[part][dofs]
            fits[part, n] = abs(rows @ sliding).max() > 1e-4 * abs(rows).max()
    names = [*(None if name in named else name for name in model.names), None]
    return [
        x._replace(substructure=names[own.argmax()]) if not x.substructure and own.sum() == 1 else x
        for x, own in zip(elements, fits.T, strict=True)
    ]
