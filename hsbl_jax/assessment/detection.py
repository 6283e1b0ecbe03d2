"""`detectability`: what the sensors could find, before anything is damaged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from hsbl_jax.assessment.assess import as_baseline
from hsbl_jax.assessment.baseline import Baseline
from hsbl_jax.assessment.result import THRESHOLD, check_threshold
from hsbl_jax.collapsed.answers.resolution import ALIKE, RATE, Resolution
from hsbl_jax.collapsed.comparison import Reference, compare
from hsbl_jax.collapsed.priors import Priors
from hsbl_jax.collapsed.search.baseline_fit import fit_baseline
from hsbl_jax.collapsed.setup import Setting, make_layout, modes_needed, rows_of
from hsbl_jax.core import text
from hsbl_jax.core.compiling import numerics
from hsbl_jax.kernels.collapsed import CollapsedGibbs
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.pairing import Paired, pair_baseline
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
    priors: Priors | None = None,
) -> Detectability:
    """The smallest losses that the default method would flag, and where a sensor would help.

    Args:
        before: A survey of the intact structure, measured or simulated, or its `Baseline`.
        candidates: The DOFs, from 0, where a sensor could go. By default up to 32 of those with
            mass, chosen to move differently. With frequencies alone, none are tried.
        threshold: A substructure is flagged where a loss above this has a probability over 0.9.
    """
    threshold = abs(check_threshold(threshold)) or 1e-4
    baseline = as_baseline(before, tied)
    setting = CollapsedGibbs(
        model, baseline=baseline, added_masses=added_masses, priors=priors
    ).setting
    with numerics():
        paired = pair_baseline(model, baseline.data)
        again = paired.survey._replace(counterpart=np.arange(len(paired.survey.hz)))
        layout = make_layout(setting, [again], modes_needed(model, [paired]))
        resolution = Resolution.of(compare(layout, fit_baseline(layout, paired), again))
        places = _places(model, baseline.data) if candidates is None else np.atleast_1d(candidates)
        places = places if again.shape_count.any() else places[:0]
        improved = _with_each(setting, paired._replace(survey=again), places, threshold)
    sites = slice(1, 1 + len(model.names))
    alike = np.argwhere(np.triu(resolution.likeness()[sites, sites] > ALIKE, 1))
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
    setting: Setting, paired: Paired, places: np.ndarray, threshold: float
) -> np.ndarray:
    """The smallest losses if both surveys had one more channel, which reads as the model does."""
    model, survey = setting.model, paired.survey
    if not len(places):
        return np.zeros((0, len(model.names)))

    def reading(sensors: Any) -> ModalData:
        return ModalData(survey.hz, np.ones((len(survey.hz), np.shape(sensors)[0])), sensors)

    own = survey.data.sensor_matrix(model.dofs)
    # A new sensor is as sensitive as the present ones, whatever their units.
    rows = reading(places).sensor_matrix(model.dofs) * np.median(abs(own).max(1).toarray())
    each = [reading(sp.vstack([own, rows[[index]]])) for index in range(len(places))]
    blank = [_one_more(survey, data, np.zeros(len(survey.hz))) for data in each]
    layout = make_layout(setting, [survey, *blank], modes_needed(model, [paired]))
    fitted = fit_baseline(layout, paired)
    motion = (
        fitted.rivals[0].response.vectors[rows_of(survey)] @ np.asarray(layout.padded.sensors).T
    )
    measured = motion @ layout.channels(survey).T * (survey.shape_count > 0)
    length = np.maximum(np.linalg.norm(measured, axis=1), 1e-300)
    results = []
    for data, without in zip(each, blank, strict=True):
        wider = _one_more(survey, data, motion @ layout.channels(without)[-1] / length)
        reference = Reference(wider, np.zeros((fitted.observed.used.size,) * 2))
        results.append(
            Resolution.of(compare(layout, fitted, wider, reference)).smallest_loss(threshold)
        )
    return np.array(results)


def _one_more(survey: Survey, data: ModalData, entries: np.ndarray) -> Survey:
    counted = survey.shape_count.sum(1) / np.maximum((survey.shape_count > 0).sum(1), 1)
    shapes = np.column_stack([survey.shapes, entries * (counted > 0)])
    squared = np.maximum((shapes**2).sum(1), 1)
    return survey._replace(
        data=data,
        shapes=shapes / np.sqrt(squared[:, None]),
        shape_count=np.column_stack([survey.shape_count, counted]),
        shape_noise=survey.shape_noise._replace(variance=survey.shape_noise.variance / squared),
        shape_strays=np.pad(survey.shape_strays, ((0, 0), (0, 0), (0, 1))),
    )
