"""A small study to start from."""

from pathlib import Path

import numpy as np

from hsbl_jax.atomic import replacing
from hsbl_jax.errors import InputError
from hsbl_jax.files.measurements.modes_table import write_modes_table
from hsbl_jax.files.reading import PathLike
from hsbl_jax.identification.modes import Modes
from hsbl_jax.structure.shear import shear_building

_MASSES = [120e3, 110e3, 110e3, 90e3]
_STIFFNESSES = [180e6, 160e6, 140e6, 110e6]
_CHANNELS = ("floor1", "floor2", "floor3", "roof")
_STUDY = f"""\
# Run it with: hsbl assess study.toml --report report.html
# The modes in before.csv and after.csv are simulated: storey 2 lost 20% of its stiffness.
# Put your own model and modes in their place. Paths start from this file's folder.
title = "Four-storey building (simulated data)"

[model]
# A shear building, from the lowest storey up, in consistent units: here kg and N/m.
storey_masses = [{", ".join(f"{mass / 1e3:g}e3" for mass in _MASSES)}]
storey_stiffnesses = [{", ".join(f"{stiffness / 1e6:g}e6" for stiffness in _STIFFNESSES)}]

# For a finite-element model, replace those two lines with its matrices:
# mass = "mass.mtx"
# stiffness = "stiffness.mtx"
#
# [model.substructures]    # each is the whole stiffness again, with one part's modulus doubled
# deck = {{ file = "deck-doubled.mtx", factor = 2 }}
# pier = {{ file = "pier-doubled.mtx", factor = 2 }}

[sensors]
# A column of the modes tables = its floor or matrix row, counted from 1.
# Where the matrices have labels: roof = {{ node = 12, direction = "x" }}
floor1 = 1
floor2 = 2
floor3 = 3
roof = 4

[before]
# A row for each test and mode. For accelerations, write records = "before.csv" instead.
modes = "before.csv"

[after]
modes = "after.csv"

[options]
threshold = 0.02    # a loss above this fraction counts as damage
seed = 0
"""


def write_starter(folder: PathLike) -> Path:
    """Write a study with simulated modes, and return its path. No file is overwritten."""
    study, *tables = (Path(folder, name) for name in ("study.toml", "before.csv", "after.csv"))
    try:
        for path in (study, *tables):
            if path.exists() or path.is_symlink():
                raise InputError(f"{path} exists already. Name another folder, or move that file.")
        study.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} could not be made: {error.strerror}. Name another.") from error
    model, rng = shear_building(_MASSES, _STIFFNESSES), np.random.default_rng(0)
    as_built = np.array([0.96, 1.03, 0.98, 1.05])
    for path, loss in zip(tables, (0, 0.2), strict=True):
        hz, shapes = model.modes(3, as_built * [1, 1 - loss, 1, 1])
        hz = hz * (1 + 0.003 * rng.standard_normal((6, *hz.shape)))
        shapes = shapes / shapes[:, -1:] + 0.01 * rng.standard_normal((6, *shapes.shape))
        write_modes_table(path, Modes(hz.round(4), shapes.round(4), _CHANNELS))
    with replacing(study) as temporary:
        temporary.write_text(_STUDY, encoding="utf-8")
    return study
