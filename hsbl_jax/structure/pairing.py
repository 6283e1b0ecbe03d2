"""Which model mode each measured one is, and whether the model is near the data at all."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from hsbl_jax import limits
from hsbl_jax.errors import InputError
from hsbl_jax.structure.matching import pairing_cost
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.spectrum import spectrum_up_to
from hsbl_jax.structure.survey import Survey, summarise

FAR = 2.0  # a factor on the frequencies that no error of modelling explains
SLIPS = {
    2 * np.pi: "frequencies in rad/s where Hz were meant",
    1000**0.5: "a factor of 1000 in mass or stiffness: kg and tonnes, N and kN, or m and mm",
    9.81**0.5: "weights given as masses (g = 9.81 m/s²)",
    9810**0.5: "weights given as masses (g = 9810 mm/s²), or kg and kN of weight",
    386.1**0.5: "weights given as masses (g = 386 in/s²)",
    12**0.5: "feet and inches",
    1000.0: "a factor of a million in mass or stiffness, such as Pa and MPa",
}


class ModeFit(NamedTuple):
    """Model modes beside the measured ones, in the order of the data."""

    number: np.ndarray  # (mode,), counted from 1 among the model's elastic modes
    hz: np.ndarray  # (mode,)
    mac: np.ndarray  # (mode,), 1 where no shape was measured
    shapes: np.ndarray  # (mode, channel), signed like the measured ones; 0 where not measured


class Paired(NamedTuple):
    """A survey that is near enough to a model to be fitted. Every method starts from these."""

    survey: Survey
    scale: float  # from the model's frequencies to the measured ones


def pair(model: StructuralModel, data: ModalData, earlier: Paired | None = None) -> Paired:
    survey = summarise(data, earlier and earlier.survey)
    return Paired(survey, frequency_scale(model, survey))


def pair_baseline(model: StructuralModel, data: ModalData) -> Paired:
    """A baseline serves many calls, so the model keeps it."""
    return model.kept.get("baseline", data.fingerprint, lambda: pair(model, data))


def _unit_shapes(survey: Survey, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Model shapes (mode, model mode, channel) on each mode's own channels, and their MAC."""
    shapes = (survey.shape_count > 0)[:, None] * seen
    shapes /= np.maximum(np.linalg.norm(shapes, axis=-1, keepdims=True), 1e-300)
    cosine = np.einsum("mkc,mc->mk", shapes, survey.shapes)
    mac = np.where(survey.shape_count.any(1, keepdims=True), cosine**2, 1)
    return shapes * np.where(cosine < 0, -1, 1)[..., None], mac


def compare_modes(
    model: StructuralModel, survey: Survey, theta: ArrayLike | None = None
) -> ModeFit:
    """Pair the measured modes with those of the full model, nominal or at these factors."""
    hz, vectors = _candidates(model, survey)
    if theta is not None:
        hz, vectors = model.modes(len(hz), theta)
    shapes, mac = _unit_shapes(survey, vectors @ survey.data.sensor_matrix(model.dofs).T)
    gap = 2 * np.log(survey.hz[:, None] / hz)
    cost = pairing_cost(gap, mac) if survey.data.channels else gap**2
    modes, paired = linear_sum_assignment(cost)
    return ModeFit(paired + 1, hz[paired], mac[modes, paired], shapes[modes, paired])


def _candidates(model: StructuralModel, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    spectrum = spectrum_up_to(model, 1.5 * survey.hz.max(), at_least=len(survey.hz))
    elastic = spectrum.hz > 0
    # A later survey may list a few that the baseline lacks, and that are no modes at all.
    strangers = np.count_nonzero(survey.counterpart < 0)
    excused = strangers if strangers <= min(2, len(survey.hz) - 1) else 0
    if elastic.sum() < len(survey.hz) - excused:
        raise InputError(
            f"{len(survey.hz)} modes were measured, but the model has only {elastic.sum()}. Leave "
            "out those that it cannot have; frequencies_hz has a column for each mode."
        )
    return spectrum.hz[elastic], spectrum.vectors[:, elastic].T


def frequency_scale(model: StructuralModel, survey: Survey) -> float:
    """The factor from the model's frequencies to the measured ones. Refuses a slip of units."""
    hz, vectors = _candidates(model, survey)
    _, mac = _unit_shapes(survey, vectors @ survey.data.sensor_matrix(model.dofs).T)
    gap = np.log(survey.hz[:, None] / hz)
    # High model modes lie so densely that they match anything, and surveys favour the low ones.
    skipped = np.maximum(np.arange(len(hz)) - np.argsort(np.argsort(survey.hz))[:, None], 0)

    def fit(log_scale: float) -> tuple[float, float]:
        cost = pairing_cost(2 * (gap - log_scale), mac) + np.log1p(skipped)
        pairs = linear_sum_assignment(cost)
        return float(cost[pairs].sum()), log_scale

    near = min(map(fit, np.linspace(-1, 1, 57) * np.log(FAR)), key=lambda x: x[0] + 2 * abs(x[1]))
    # Any pair of modes suggests a factor. One try for each percent is enough.
    suggested = gap[:, : 2 * len(gap)].ravel()
    best = min(map(fit, suggested[np.unique(suggested.round(2), return_index=True)[1]]))
    beyond = survey.hz.max() < hz[0] / FAR or survey.hz.min() > hz[-1] * FAR
    if abs(best[1]) > np.log(FAR) and (beyond or near[0] - best[0] > 2 + 0.5 * len(gap)):
        factor = float(np.exp(best[1]))
        slip = min(SLIPS, key=lambda slip: abs(abs(best[1]) - np.log(slip)))
        likely = abs(abs(best[1]) - np.log(slip)) < 0.3
        cause = f"near {slip:.3g}, which suggests {SLIPS[slip]}" if likely else "too much"
        if likely and slip == 2 * np.pi:
            cause = f"near 2π, which suggests {SLIPS[slip]}"
        raise InputError(
            f"The model is far from the data: the measured frequencies are "
            f"{max(factor, 1 / factor):.3g} times {'higher' if factor > 1 else 'lower'} than its "
            f"own. That is {cause}. Check that mass and stiffness are in consistent units, with "
            "time in seconds, and that the frequencies are in Hz."
        )
    if survey.hz.max() > hz[-1] and len(hz) > limits.MODEL_MODES - 7:
        raise InputError(
            f"The mode at {survey.hz.max():.4g} Hz lies above the model's lowest "
            f"{limits.MODEL_MODES}, which is the limit. Leave it out, and check the units."
        )
    return float(np.exp(near[1]))
