"""A shear building, which needs no matrices."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hsbl_jax import limits
from hsbl_jax.errors import InputError
from hsbl_jax.structure.geometry import Element, Geometry
from hsbl_jax.structure.matrices import numeric_array
from hsbl_jax.structure.model import StructuralModel


def shear_building(
    masses: ArrayLike, stiffnesses: ArrayLike, names: Sequence[str] | None = None
) -> StructuralModel:
    """Floors on a fixed base, from the lowest up. Each storey is a substructure."""
    floors = np.atleast_1d(numeric_array(masses, "masses"))
    storeys = np.atleast_1d(numeric_array(stiffnesses, "stiffnesses"))
    if names is None:
        names = [f"storey {number}" for number in range(1, len(storeys) + 1)]
    if not floors.shape == storeys.shape == (len(set(names)),) == (len(names),):
        raise InputError(
            f"There are {floors.size} masses, {storeys.size} stiffnesses and {len(set(names))} "
            "different names. Give one of each for every storey."
        )
    limits.refuse_above(limits.SUBSTRUCTURES, len(storeys), "storeys", "Merge neighbouring ones.")
    drifts = np.eye(len(floors)) - np.eye(len(floors), k=-1)
    parts = (k * np.outer(drift, drift) for k, drift in zip(storeys, drifts, strict=True))
    model = StructuralModel(np.diag(floors), dict(zip(names, parts, strict=True)))
    return model.described(geometry=stacked_floors(model.names))


def stacked_floors(storeys: Sequence[str], sliding_base: bool = False) -> Geometry:
    """A sketch, not to scale: floors that sway in x, on four columns a storey."""
    width, levels = max(1.5, len(storeys) / 4), range(len(storeys) + 1)
    plan = width * np.array([[1, 0], [1, 0.7], [0, 0.7], [0, 0]])
    nodes = {4 * z + n: (x, y, z) for z in levels for n, (x, y) in enumerate(plan.tolist(), 1)}
    floors = [Element("quad", range(4 * z + 1, 4 * z + 5)) for z in levels]
    columns = [Element("line", (n, n + 4), storeys[(n - 1) // 4]) for n in list(nodes)[:-4]]
    floor_dofs = sp.eye_array(len(levels), len(storeys) + sliding_base, k=sliding_base - 1)
    in_x = np.tile(np.eye(6, 1), (4, 1))
    return Geometry.of(nodes, columns + floors, sp.kron(floor_dofs, in_x, "coo").tocsr(), up="z")
