"""The nominal model's modes, computed once for the checks, the pairing and the reduction."""

from typing import NamedTuple

import numpy as np

from hsbl_jax import limits
from hsbl_jax.errors import InputError
from hsbl_jax.structure.eigen import Pencil, lowest_modes, make_pencil
from hsbl_jax.structure.model import StructuralModel

FEWEST_MODES = 32


class Spectrum(NamedTuple):
    """The lowest modes, rigid-body ones first."""

    hz: np.ndarray  # (mode,), 0 for a rigid-body mode
    vectors: np.ndarray  # (dof, mode), with unit strain energy
    complete: bool  # the model has no other modes


def nominal_pencil(model: StructuralModel) -> Pencil:
    return model.kept.get("pencil", None, lambda: _pencil(model))


def _pencil(model: StructuralModel) -> Pencil:
    stiffness = model.stiffness()
    pencil = make_pencil(stiffness, model.mass)
    if not pencil.shift:
        return pencil
    # A shift below the first elastic mode keeps "relative to K" meaningful for every mode.
    lowest, _ = lowest_modes(stiffness, model.mass, 1)
    if not len(lowest):
        raise InputError("The model has rigid-body modes only. Put mass on its elastic DOFs.")
    return make_pencil(stiffness, model.mass, shift=lowest[0] / 4)


def nominal_spectrum(model: StructuralModel, count: int) -> Spectrum:
    return model.kept.get(f"lowest {count} modes", None, lambda: _spectrum(model, count))


def _spectrum(model: StructuralModel, count: int) -> Spectrum:
    pencil = nominal_pencil(model)
    flexibility, vectors = pencil.lowest(count)
    eigenvalues = 1 / flexibility - pencil.shift
    # The shift is a quarter of the first elastic eigenvalue, so whatever lies below it is rigid.
    hz = np.sqrt(np.where(eigenvalues > pencil.shift, eigenvalues, 0)) / (2 * np.pi)
    return Spectrum(hz, vectors, len(hz) < count or count >= model.dofs)


def spectrum_up_to(model: StructuralModel, hz: float, at_least: int = 0) -> Spectrum:
    """Modes that reach this frequency, unless the model or the limit ends first."""
    count = FEWEST_MODES
    while True:
        spectrum = nominal_spectrum(model, count)
        enough = spectrum.hz[-1] >= hz and np.count_nonzero(spectrum.hz) >= at_least
        if enough or spectrum.complete or count >= limits.MODEL_MODES:
            return spectrum
        count *= 2
