"""A shear building, which needs no matrices."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hsbl_jax import limits
from hsbl_jax.errors import InputError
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
    return StructuralModel(np.diag(floors), dict(zip(names, parts, strict=True)))
