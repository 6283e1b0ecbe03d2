"""The picture's fields as a file for ParaView."""

from pathlib import Path
from typing import Any

import numpy as np

from hsbl_jax.assessment.result import Assessment
from hsbl_jax.atomic import replacing
from hsbl_jax.errors import InputError
from hsbl_jax.files.reading import require
from hsbl_jax.report.scene import Scene
from hsbl_jax.structure.geometry import NODE_COUNTS
from hsbl_jax.structure.model import StructuralModel

FORMATS = {".vtu": "vtu", ".vtk": "vtk42"}
_WRITTEN_AS = {"beam": "line", "wedge15": "wedge"}  # meshio cannot write the latter


def check_vtk(path: Path, model: StructuralModel) -> Any:
    """Refuse, before the work, what could not be written. Gives meshio."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"--vtk names {path}. End its name in .vtu or .vtk.")
    if model.geometry is None:
        raise InputError(
            "--vtk needs nodes and elements, and the model has none. Import it with `hsbl "
            'import`, or add geometry = "file" to [model].'
        )
    return require("meshio", "meshio", "mesh", "--vtk")


def write_vtk(path: Path, result: Assessment, threshold: float) -> None:
    """Each element has its substructure's figures, and each node the model's paired modes."""
    scene = Scene.of(result)
    meshio, geometry = check_vtk(path, scene.model), scene.geometry
    in_model = np.array([*map(result.names.index, geometry.names), -1])
    blocks, parts = [], []
    for kind, cells in geometry.cells.items():
        kind = _WRITTEN_AS.get(kind, kind)
        blocks.append((kind, cells.nodes[:, : NODE_COUNTS[kind]]))
        parts.append(in_model[cells.parts])
    figures = result.figures(threshold)
    cell_data = {
        key: [np.array([*(x[key] for x in figures), 0.0])[own] for own in parts]
        for key in ("probability", "median_loss", "low", "high")
    }
    cell_data["substructure"] = [own + 1 for own in parts]
    cell_data["element"] = [cells.numbers for cells in geometry.cells.values()]
    point_data = {"node": geometry.numbers}
    for mode in scene.modes():
        point_data[f"mode_{mode.number}"] = mode.motion[:, np.argsort(scene.axes)]
    mesh = meshio.Mesh(geometry.points, blocks, point_data, cell_data)
    with replacing(path) as temporary:
        mesh.write(temporary, FORMATS[path.suffix.lower()])
