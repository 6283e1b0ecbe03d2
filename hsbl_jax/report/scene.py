"""What the still picture and the 3D view both draw: surfaces, members, sensors and modes."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps

from hsbl_jax.assessment.result import Assessment
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.files.geometry.placing import find_marks
from hsbl_jax.files.geometry.shapes import SHAPES
from hsbl_jax.structure.geometry import Geometry, Mark
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.pairing import compare_modes
from hsbl_jax.structure.spectrum import spectrum_up_to
from hsbl_jax.structure.survey import Survey

# ColorBrewer's yellow to red darkens steadily, so it reads without colour vision, and in grey.
RAMP = colormaps["YlOrRd"].resampled(256)(np.linspace(0.14, 1, 12))
STRONG = 0.25  # a part above this share of the scale is drawn solid, and the rest let it show
MOST_LABELS, MOST_MODES = 6, 12
SWAY = 0.08  # the largest motion of a mode, as a share of the structure's size
DOUBLE = 0.005  # modes this close in frequency have no axes of their own


class Field(NamedTuple):
    label: str
    values: np.ndarray  # (substructure,)
    top: float  # of the scale


class Mode(NamedTuple):
    number: int  # in the survey, from 1
    title: str
    motion: np.ndarray  # (node, 3), of the model
    measured: np.ndarray  # (sensor,), along each sensor's axis; NaN where not measured
    modelled: np.ndarray  # (sensor,)


class Scene:
    """Coordinates are turned so that the last is up. A part is its place in the model, or -1."""

    def __init__(self, model: StructuralModel | None, survey: Survey | None):
        if model is None or model.geometry is None:
            raise InputError(
                "The model has no geometry to draw. Import it with from_opensees or "
                "from_calculix, or give it one with hsbl_jax.files.with_geometry."
            )
        self.model, self.geometry, self.survey = model, model.geometry, survey
        data = survey and survey.data
        self.axes = np.roll(np.arange(3), 2 - "xyz".index(self.geometry.up))
        self.points = self.geometry.points[:, self.axes]
        self.faces, self.members, self.dots = _pieces(self.geometry, model.names)
        drawn = {part for _, part in (*self.faces, *self.members, *self.dots)}
        self.undrawn = [name for part, name in enumerate(model.names) if part not in drawn]
        marks: Sequence[Mark | None] = self.geometry.marks
        if data is not None and data.channels:
            marks = find_marks(self.geometry, data.sensor_matrix(model.dofs), data.channels)
        self.channels = [channel for channel, mark in enumerate(marks) if mark]
        self.sensor_names = [mark.name for mark in marks if mark]
        self.sensor_points = np.reshape([x.point[self.axes] for x in marks if x], (-1, 3))
        self.sensor_axes = np.reshape([x.axis[self.axes] for x in marks if x], (-1, 3))

    @classmethod
    def of(cls, result: Assessment) -> "Scene":
        """With the baseline's sensors and modes, or with no baseline the later survey's."""
        return cls(result.model, result.baseline_fit[0] if result.baseline_fit else result.survey)

    @property
    def eye(self) -> np.ndarray:
        """Towards the viewer: across the longer side, and square on to a plane structure."""
        across = np.ptp(self.points, axis=0) > 1e-6 * self.geometry.size
        if across[2] and not across[:2].any():
            across[0 if self.geometry.up == "z" else 1] = True
        if across[2] and not across[:2].all():
            return np.array([0.0, -1, 0] if across[0] else [1.0, 0, 0])
        wide = np.ptp(self.points[:, 0]) >= np.ptp(self.points[:, 1])
        eye = np.array([-0.5, -0.8, 0.42] if wide else [0.8, -0.5, 0.42])
        return eye / np.linalg.norm(eye)

    def modes(self) -> list[Mode]:
        """The survey's lowest modes, each with the mode of the nominal model that it pairs with."""
        model, survey = self.model, self.survey
        if survey is None or self.geometry.motion is None:
            return []
        data, fit = survey.data, compare_modes(model, survey)
        spectrum = spectrum_up_to(model, 1.5 * survey.hz.max(), int(fit.number.max()))
        hz, vectors = spectrum.hz[spectrum.hz > 0], spectrum.vectors[:, spectrum.hz > 0]
        seen, modes = data.sensor_matrix(model.dofs) @ vectors, []
        for mode in np.argsort(survey.hz)[:MOST_MODES].tolist():
            paired, given = fit.number[mode] - 1, survey.shape_count[mode] > 0
            title = f"Mode {mode + 1}: {survey.hz[mode]:.4g} Hz, model {hz[paired]:.4g} Hz"
            mix, measured = np.eye(len(hz))[paired], np.full(len(given), np.nan)
            if given.any() and seen[given, paired].any():
                shape, twins = survey.shapes[mode, given], abs(hz / hz[paired] - 1) < DOUBLE
                twins = twins if given.sum() > twins.sum() else mix > 0
                mix[twins] = np.linalg.lstsq(seen[np.ix_(given, twins)], shape, 1e-3)[0]
                length = np.linalg.norm(seen[given] @ mix)
                measured[given] = shape * length
                title += f", MAC {length**2 / (shape @ shape):.3f}"
            motion = self.geometry.translations(vectors @ mix)[:, self.axes]
            scale = SWAY * self.geometry.size / (np.linalg.norm(motion, axis=1).max() or np.inf)
            at_sensors = (scale * x[self.channels] for x in (measured, seen @ mix) if len(given))
            blank = np.full(len(self.channels), np.nan)
            modes.append(
                Mode(mode + 1, title, scale * motion, *(list(at_sensors) or [blank, blank]))
            )
        return modes

    def sensors_in(self, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """Where a mode takes each sensor, (sensor, 3): as modelled, and as measured."""
        nearest = [np.linalg.norm(self.points - x, axis=1).argmin() for x in self.sensor_points]
        carried, axes = mode.motion[nearest], self.sensor_axes
        # What a sensor does not measure is taken from the model.
        aside = self.sensor_points + carried - (carried * axes).sum(1, keepdims=True) * axes
        blank = np.where(axes.any(1) & np.isfinite(mode.measured), 0, np.nan)[:, None]
        modelled, measured = (aside + x[:, None] * axes for x in (mode.modelled, mode.measured))
        return modelled + blank, measured + blank


def field(result: Assessment, colour: str, threshold: float) -> Field:
    if colour == "probability":
        label = f"Probability of a loss above {100 * threshold:g}%"
        return Field(label, result.damage_probability(threshold), 1.0)
    if colour != "loss":
        raise InputError(f"colour is {colour!r}. {suggest(colour, ('probability', 'loss'))}")
    median = np.maximum(np.median(result.loss, (0, 1)), 0)
    return Field("Median loss of stiffness", median, max(np.ceil(10 * median.max()) / 10, 0.2))


Piece = tuple[list[int], int]  # nodes, and a part


def _pieces(
    geometry: Geometry, names: Sequence[str]
) -> tuple[list[Piece], list[Piece], list[Piece]]:
    """Polygons, straight members, and elements with no length. Of solids, each part's skin."""
    faces: list[Piece] = []
    members: list[Piece] = []
    dots: list[Piece] = []
    sides: list[Piece] = []
    in_model = np.array([*map(list(names).index, geometry.names), -1])
    for kind, cells in geometry.cells.items():
        parts = in_model[cells.parts]
        short = np.ptp(geometry.points[cells.nodes], axis=1).max(1) < 2e-3 * geometry.size
        shape = SHAPES.get(kind)
        if shape is None or shape.dimension == 1:
            marked = short & (parts >= 0)
            dots += zip(cells.nodes[marked, :1].tolist(), parts[marked].tolist(), strict=True)
        for face in shape.faces if shape else ():
            assert shape
            nodes = cells.nodes[:, shape.outline(face)]
            if shape.dimension > 1:
                pieces = zip(nodes.tolist(), parts.tolist(), strict=True)
                (faces if shape.dimension == 2 else sides).extend(pieces)
                continue
            for start in range(nodes.shape[1] - 1):
                members += zip(nodes[:, start : start + 2].tolist(), parts.tolist(), strict=True)
    shared = Counter((frozenset(nodes), part) for nodes, part in sides)
    faces += [(nodes, part) for nodes, part in sides if shared[frozenset(nodes), part] == 1]
    # A dot is for a part that would not show otherwise, and not for each bit of a fine mesh.
    bars = Counter[int]()
    for ends, part in members:
        bars[part] += int(np.ptp(geometry.points[ends], axis=0).any())
    return faces, members, [x for x in dots if bars[x[1]] < 10]
