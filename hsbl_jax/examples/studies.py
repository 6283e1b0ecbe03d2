"""The eleven studies in Section 6 of Huang, Beck and Li, as re-simulations.

The losses, sensors, modes and numbers of tests are the paper's. The data are simulated here, also
for the five configurations that the paper measured.
"""

from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from hsbl_jax.errors import InputError, suggest
from hsbl_jax.examples import frame
from hsbl_jax.examples.simulate import loss_array, simulate_survey
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties

_LOSSES = {
    "DP1U": {"floor 1 y": 0.5, "floor 2 y": 0.333},
    "DP2U": {"floor 1 y": 0.333},
    "DP1B": {"storey 1 +y": 0.113, "storey 1 -y": 0.113},
    "DP2B": {"storey 1 +y": 0.057, "storey 1 -y": 0.057},
    "DP3B": {
        "storey 1 +y": 0.113,
        "storey 1 -y": 0.113,
        "storey 3 +y": 0.057,
        "storey 3 -y": 0.057,
    },
    "DP3Bu": {"storey 1 -y": 0.113, "storey 3 -y": 0.057},
    "Config. 2": {frame.face_name(storey, "-y"): 0.451 for storey in frame.STOREYS},
    "Config. 3": {frame.face_name(storey, "-y"): 0.226 for storey in frame.STOREYS},
    "Config. 4": {"storey 1 -y": 0.226, "storey 4 -y": 0.226},
    "Config. 5": {"storey 1 -y": 0.226},
    "Config. 6": {"storey 2 +x": 0.451},
}
STUDIES = tuple(_LOSSES)


class PaperStudy(NamedTuple):
    model: StructuralModel  # the model to fit
    before: ModalData
    after: ModalData
    loss: np.ndarray  # (substructure,), the truth
    tied: Ties | None  # the groups that share one θ in calibration


def paper_study(
    name: str, seed: int = 0, data_from: Literal["frame", "model"] = "frame"
) -> PaperStudy:
    """One of `STUDIES`, with the default noise of `simulate_survey`.

    Args:
        data_from: "frame" simulates the 120-DOF frame, so that the fitted model is in error.
            The two braces of a face, or the six beams of a group, share its loss equally.
            "model" simulates the fitted model itself.
    """
    if name not in _LOSSES:
        raise InputError(f"There is no study {name!r}. The choices are {', '.join(STUDIES)}.")
    if data_from not in ("frame", "model"):
        raise InputError(f"data_from is {data_from!r}. {suggest(data_from, ('frame', 'model'))}")
    braced, laboratory = not name.endswith("U"), name.startswith("Config")
    model = frame.benchmark_model(braced)
    loss = loss_array(model, _LOSSES[name])
    source = frame.benchmark_frame(braced) if data_from == "frame" else model
    source_loss = loss * _stiffness_ratios(model, source) if braced else loss
    sensors = _sensors(laboratory, (3, 4) if braced and not laboratory else frame.STOREYS)
    rng = np.random.default_rng([STUDIES.index(name), seed])

    def survey(lost: np.ndarray) -> ModalData:
        modes = 5 if laboratory else _sway_modes(source, lost)
        tests = 3 if laboratory else 10
        data = simulate_survey(
            source, sensors[:, : source.dofs], modes, loss=lost, tests=tests, seed=rng
        )
        return ModalData(data.frequencies_hz, data.shapes, sensors[:, : model.dofs])

    tied = [[face for face in model.names if face.endswith(axis)] for axis in "xy"]
    return PaperStudy(
        model, survey(0 * loss), survey(source_loss), loss, tied if laboratory else None
    )


def _stiffness_ratios(model: StructuralModel, source: StructuralModel) -> np.ndarray:
    """A face of the model over its braces in the source, which must bear all of its loss."""
    faces, braces = (
        np.array([part.diagonal()[: frame.FLOOR_DOFS].sum() for part in each.parts])
        for each in (model, source)
    )
    return faces / braces


def _sensors(laboratory: bool, floors: tuple[int, ...]) -> np.ndarray:
    faces = ("+y", "-y") if laboratory else tuple(frame.FACES)
    rows = [frame.face_motion(floor, face, frame.DOFS) for floor, face in product(floors, faces)]
    if laboratory:
        rows += [frame.floor_motion(floor, (0, 0), 1, frame.DOFS) for floor in floors]
    return np.array(rows)


def _sway_modes(source: StructuralModel, loss: np.ndarray) -> np.ndarray:
    """The eight modes that twist least."""
    _, shapes = source.modes(frame.FLOOR_DOFS, 1 - loss)
    energy = (shapes**2 * source.mass.diagonal())[:, : frame.FLOOR_DOFS]
    return np.sort(np.argsort(energy[:, 2::3].sum(1) / energy.sum(1))[:8])
