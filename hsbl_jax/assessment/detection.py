"""`detectability`: what the sensors could find, before anything is damaged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hsbl_jax.assessment import text
from hsbl_jax.assessment.assess import as_baseline
from hsbl_jax.assessment.baseline import Baseline
from hsbl_jax.assessment.resolution import ALIKE, RATE, Resolution
from hsbl_jax.assessment.result import THRESHOLD, check_threshold
from hsbl_jax.collapsed.comparison import Reference, compare
from hsbl_jax.collapsed.setup import Layout, Stage, channel_map, make_layout
from hsbl_jax.kernels.collapsed import CollapsedGibbs
from hsbl_jax.kernels.sampling import numerics
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.spectrum import spectrum_up_to
from hsbl_jax.structure.survey import Survey

CANDIDATES = 32


@dataclass(frozen=True, eq=False)
class Detectability:
    """What a later survey like the baseline could show.

    Attributes:
        smallest_loss: (substructure,). A loss of this size, alone, is flagged in a share `rate`
            of surveys. 1 where no loss is.
        look_alikes: Pairs of substructures whose losses change the modes almost alike.
        candidates: The DOFs that were tried for one more sensor, best first.
        with_sensor: (candidate, substructure), the smallest losses with that sensor added.
    """

    names: tuple[str, ...]
    smallest_loss: np.ndarray
    look_alikes: list[tuple[str, str]]
    candidates: tuple[int, ...]
    with_sensor: np.ndarray
    rate: float = RATE

    @property
    def best_sensor(self) -> int | None:
        """The DOF, from 0, where one more sensor most lowers the worst of the smallest losses."""
        return self.candidates[0] if self.candidates else None

    def summary(self, dof_names: Sequence[str] | None = None) -> str:
        columns, header = [self.smallest_loss], ["substructure", "smallest detectable loss"]
        sentences = [
            f"A loss of the size shown is flagged in {self.rate:.0%} of surveys like the baseline."
        ]
        sentences += [f"The sensors can hardly tell {a} from {b}." for a, b in self.look_alikes]
        if self.best_sensor is not None:
            place = (
                dof_names[self.best_sensor]
                if dof_names
                else f"DOF {self.best_sensor}, counted from 0"
            )
            sentences.append(f"The best place for one more sensor is {place}.")
            columns.append(self.with_sensor[0])
            header.append("with that sensor")
        rows = [
            [name, *map(text.smallest, sizes)]
            for name, *sizes in zip(self.names, *columns, strict=True)
        ]
        return f"{text.table(header, rows)}\n\n{text.paragraphs(sentences)}"


def detectability(
    model: StructuralModel,
    before: ModalData | Baseline,
    *,
    candidates: ArrayLike | None = None,
    added_masses: Mapping[str, Any] | None = None,
    tied: Ties | None = None,
    threshold: float = THRESHOLD,
) -> Detectability:
    """The smallest losses that the default method would flag, and where a sensor would help.

    Args:
        before: A survey of the intact structure, measured or simulated, or its `Baseline`.
        candidates: The DOFs, from 0, where a sensor could go. By default up to 32 of those with
            mass, chosen to move differently. With frequencies alone, none are tried.
        threshold: A substructure is flagged where a loss above this has a probability over 0.9.
    """
    threshold = abs(check_threshold(threshold)) or 1e-4
    kernel = CollapsedGibbs(model, baseline=as_baseline(before, tied), added_masses=added_masses)
    assert kernel.baseline is not None
    data = kernel.baseline.data
    with numerics():
        layout = make_layout(model, [data], kernel.masses, kernel.ties)
        resolution = Resolution.of(compare(layout, data, Stage.of(data)))
        places = _places(model, data) if candidates is None else np.atleast_1d(candidates)
        places = places if Stage.of(data).survey.shape_count.any() else places[:0]
        improved = np.reshape(_with_each(layout, data, places, threshold), (-1, len(model.names)))
    sites = resolution.substructures
    alike = np.argwhere(np.triu(resolution.likeness()[np.ix_(sites, sites)] > ALIKE, 1))
    order = np.lexsort([np.log(improved).sum(1), improved.max(1)])
    return Detectability(
        model.names,
        resolution.smallest_loss(threshold),
        [(model.names[a], model.names[b]) for a, b in alike],
        tuple(map(int, places[order])),
        improved[order],
    )


def _places(model: StructuralModel, data: ModalData) -> np.ndarray:
    """Free DOFs with mass. Of many, those whose motions in the low modes lie farthest apart."""
    sensors = data.sensor_matrix(model.dofs)
    taken = sensors.indices[sensors.indptr[:-1][np.diff(sensors.indptr) == 1]]
    free = np.setdiff1d(np.flatnonzero(model.mass.diagonal() > 0), taken)
    if len(free) <= CANDIDATES:
        return free
    spectrum = spectrum_up_to(model, data.frequencies_hz.max())
    modes = spectrum.vectors[:, (spectrum.hz > 0) & (spectrum.hz < 1.3 * data.frequencies_hz.max())]
    modes = modes / np.abs(modes[free]).max(0)
    distance, chosen = np.linalg.norm(modes[free], axis=1), []
    for step in range(len(taken) + CANDIDATES):
        dof = taken[step] if step < len(taken) else free[distance.argmax()]
        chosen.append(dof)
        distance = np.minimum(distance, np.linalg.norm(modes[free] - modes[dof], axis=1))
    return np.unique(chosen[len(taken) :])


def _with_each(
    layout: Layout, data: ModalData, places: np.ndarray, threshold: float
) -> list[np.ndarray]:
    """The smallest losses if both surveys had one more channel, which reads as the model does."""
    if not len(places):
        return []
    model, survey = layout.model, Stage.of(data).survey

    def reading(sensors: Any) -> ModalData:
        return ModalData(survey.hz, np.ones((len(survey.hz), np.shape(sensors)[0])), sensors)

    own = data.sensor_matrix(model.dofs)
    # A new sensor is as sensitive as the present ones, whatever their units.
    rows = reading(places).sensor_matrix(model.dofs) * np.median(abs(own).max(1).toarray())
    layout = layout._replace(
        sensors=sp.csr_array(sp.vstack([own, rows])), numbers=layout.numbers + 1
    )
    comparison = compare(layout, data, Stage.of(data))
    response, small = jax.device_get((comparison.anchors[0].response, comparison.problem.model))
    assert response is not None
    back = np.argsort(np.argsort(survey.log_eigenvalue))
    motion = (response.vectors @ small.sensors.T)[back]
    measured = (motion @ channel_map(layout, data).T) * (survey.shape_count > 0)
    added = motion[:, own.shape[0] :] / np.maximum(
        np.linalg.norm(measured, axis=1, keepdims=True), 1e-300
    )
    results = []
    for index in range(len(places)):
        stage = Stage(reading(sp.vstack([own, rows[[index]]])), _one_more(survey, added[:, index]))
        comparison = compare(layout, data, stage, Reference(stage))
        results.append(Resolution.of(comparison).smallest_loss(threshold))
    return results


def _one_more(survey: Survey, entries: np.ndarray) -> Survey:
    counted = survey.shape_count.sum(1) / np.maximum((survey.shape_count > 0).sum(1), 1)
    shapes = np.column_stack([survey.shapes, entries * (counted > 0)])
    squared = np.maximum((shapes**2).sum(1), 1)
    return survey._replace(
        shapes=shapes / np.sqrt(squared[:, None]),
        shape_count=np.column_stack([survey.shape_count, counted]),
        shape_noise=survey.shape_noise._replace(variance=survey.shape_noise.variance / squared),
    )
