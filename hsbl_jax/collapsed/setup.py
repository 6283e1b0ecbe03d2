"""From a model and surveys to the arrays of the default method.

Every size is padded to one of a few, so that nearby problems share their compiled code.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hsbl_jax.collapsed.density.levels import USUAL, LevelPrior, Levels
from hsbl_jax.collapsed.density.likelihood import Problem
from hsbl_jax.collapsed.density.response import Factors, Observed
from hsbl_jax.collapsed.priors import Priors
from hsbl_jax.structure.matching import channel_map
from hsbl_jax.structure.model import StructuralModel, fingerprint, named_matrices
from hsbl_jax.structure.pairing import Paired
from hsbl_jax.structure.reduction import ReducedModel, reduce_model
from hsbl_jax.structure.spectrum import spectrum_up_to
from hsbl_jax.structure.survey import Survey

AS_BUILT_SD = 0.25  # of log θ_u
LARGE_PART = 0.06  # a share of the modes' energy, below which a part feels less of G′
# A sweep costs the cube of the numbers that it uses. Of a very large survey it keeps, for each
# mode, the combinations of channels that say most.
SURVEY_NUMBERS = 200
MODE_NUMBERS = (6, 64)  # fewest and most


class AddedMasses(NamedTuple):
    names: tuple[str, ...] = ()
    matrices: tuple[sp.csr_array, ...] = ()

    @classmethod
    def checked(cls, masses: Mapping[str, Any] | None, dofs: int) -> "AddedMasses":
        if masses is None or (isinstance(masses, Mapping) and not masses):
            return cls()
        return cls(*named_matrices(masses, "added_masses", dofs))


class Setting(NamedTuple):
    """What a user gives besides the surveys."""

    model: StructuralModel
    ties: np.ndarray
    masses: AddedMasses = AddedMasses()
    priors: Priors = Priors()


class Layout(NamedTuple):
    """A setting reduced for some surveys' sensors and modes."""

    setting: Setting
    sensors: sp.csr_array  # of all surveys together
    numbers: int  # for each mode
    reduced: ReducedModel
    padded: ReducedModel  # on the device. K₀ is its last part
    factors: Factors
    divisible: np.ndarray  # (part,)
    slightness: np.ndarray
    key: tuple[Any, ...]  # equal for equal layouts of one model

    def channels(self, survey: Survey) -> np.ndarray:
        """The signed selection (the survey's channel, the padded model's channel)."""
        selection = channel_map(survey.data.sensor_matrix(self.sensors.shape[1]), self.sensors)
        return _padded(selection, len(selection), len(self.padded.sensors))

    def projection(self, survey: Survey, observed: Observed) -> np.ndarray:
        """To each datum of `observed`, from the survey's (mode × number), where a mode's numbers
        are log ω² and then each channel. The rows of `observed` are in the survey's order."""
        rows, used = rows_of(survey), np.asarray(observed.used)
        matrix = np.zeros((*used.shape, len(rows), 1 + survey.shapes.shape[1]))
        modes = np.arange(len(rows))
        matrix[rows, 1:, modes, 1:] = np.asarray(observed.axes)[rows, 1:] @ self.channels(survey).T
        matrix[rows, 0, modes, 0] = 1
        return (matrix * used[..., None, None]).reshape(used.size, -1)


def bucket(size: int, least: int = 6) -> int:
    """The next of 6, 8, 10, 12, 16, 20, 24, 28, 32, 40, 48, ..., from `least`. The steps stop
    growing at 16, where a sweep on the padding would cost more than compiling does."""
    step = 2 if size <= 12 else min(2 ** (int(size - 1).bit_length() - 3 + (size <= 16)), 16)
    return max(least, -(-size // step) * step)


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    padded = np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def modes_needed(model: StructuralModel, surveys: Sequence[Paired], margin: float = 0.3) -> int:
    """Those of the model up to the highest measured frequency, and this share beyond it."""
    modes = 0
    for survey, scale in surveys:
        # The first survey's margin also covers the scatter of the later ones.
        top = survey.hz.max() / scale * (1 + margin / (2 if modes else 1))
        spectrum = spectrum_up_to(model, top)
        needed = np.count_nonzero(spectrum.hz == 0) + len(survey.hz)
        modes = max(modes, int(np.count_nonzero(spectrum.hz < top)), int(needed))
    return modes


def make_layout(
    setting: Setting,
    surveys: Sequence[Survey],
    modes: int,
    extra: np.ndarray | None = None,
) -> Layout:
    model = setting.model
    sensors = surveys[0].data.sensor_matrix(model.dofs)
    for survey in surveys[1:]:
        own = survey.data.sensor_matrix(model.dofs)
        if (new := np.flatnonzero(~channel_map(own, sensors).any(1))).size:
            sensors = sp.csr_array(sp.vstack([sensors, own[new]]))
    channels = max(1, *(survey.shapes.shape[1] for survey in surveys))
    measured = max(len(survey.hz) for survey in surveys)
    numbers = min(channels, int(np.clip(SURVEY_NUMBERS // measured, *MODE_NUMBERS)))
    enrichment = None if extra is None else hashlib.sha256(extra.tobytes()).digest()
    key = fingerprint([sensors, *setting.masses.matrices]), modes, enrichment

    def reduce() -> tuple[ReducedModel, ReducedModel, Factors, np.ndarray, np.ndarray]:
        reduced = reduce_model(model, sensors, modes, setting.masses.matrices, extra)
        padded = _padded_model(reduced)
        # A part that the low modes all strain in one way, such as a brace, can only fail whole.
        energy = padded.parts[:, -max(modes, 12) :, -max(modes, 12) :]
        divisible = (energy**2).sum((1, 2)) < 0.95 * np.trace(energy, axis1=1, axis2=2) ** 2
        share = np.diagonal(padded.parts, axis1=1, axis2=2)[:, -modes:].mean(1)
        slightness = np.sqrt(np.clip(share / LARGE_PART, 1e-3, 1))
        padded, factors = jax.device_put((padded, _factors(np.asarray(padded.parts))))
        return reduced, padded, factors, divisible.astype(float), slightness

    reduction = model.kept.get("reduction", key, reduce)
    return Layout(setting, sensors, numbers, *reduction, (*key, numbers))


def _padded_model(model: ReducedModel) -> ReducedModel:
    """Idle coordinates go before the static ones and before the low modes."""
    size, low, count = len(model.fixed), len(model.flexibility), len(model.parts)
    idle_low = bucket(low, 8) - low
    idle = idle_low + (bucket(size + idle_low, 8) - size - idle_low) % 16
    places = np.arange(size) + np.where(np.arange(size) < size - low, idle - idle_low, idle)
    inertia = model.shift * np.pad(model.flexibility, (size - low, 0))
    # K₀ may be a rounded difference, or hold a geometric stiffness. Only the rest can be lost.
    values, vectors = np.linalg.eigh(model.fixed - np.diag(inertia))
    outside = (vectors * np.where(values > 1e-3, values, 0)) @ vectors.T
    parts = np.zeros((bucket(count, 8) + 1, size + idle, size + idle))
    parts[np.ix_(np.r_[:count, -1], places, places)] = [*model.parts, outside]
    sensors = np.zeros((bucket(len(model.sensors), 8), size + idle))
    sensors[: len(model.sensors), places] = model.sensors
    return model._replace(
        parts=parts,
        fixed=np.eye(size + idle) - parts.sum(0),
        flexibility=np.pad(model.flexibility, (idle_low, 0)),
        added_masses=np.pad(model.added_masses, ((0, 0), (idle_low, 0), (idle_low, 0))),
        sensors=sensors,
    )


def _factors(parts: np.ndarray) -> Factors:
    size, pieces = parts.shape[1], []
    for part in parts:
        triangle, order, rank, _ = scipy.linalg.lapack.dpstrf(part, tol=1e-11 * np.abs(part).max())
        pieces.append(np.triu(triangle)[:rank, np.argsort(order)])
    ranks = np.array([len(piece) for piece in pieces])
    # A small model has a block for each part, whatever their ranks, and so shares its code more.
    depth = size if size <= 16 else bucket(int(np.quantile(ranks[ranks > 0], 0.7)), 8)
    counts = np.maximum(-(-ranks // depth), size <= 16)
    rows = np.vstack(
        [_padded(piece, count * depth, size) for piece, count in zip(pieces, counts, strict=True)]
    )
    blocks = len(parts) if size <= 16 else bucket(int(counts.sum()))
    owner = _padded(np.eye(len(parts)).repeat(counts, 0), blocks, len(parts))
    return Factors._make((_padded(rows, blocks * depth, size).reshape(blocks, depth, size), owner))


def _telling_directions(layout: Layout, plane: np.ndarray, log_eigenvalue: float) -> np.ndarray:
    """The combinations of a plane's (direction, channel) axes that a change of K moves most."""
    model = layout.reduced
    low = model.flexibility * np.exp(log_eigenvalue - model.log_unit)
    resonance = np.pad(
        1 / np.hypot(1 - low, 0.2), (len(model.fixed) - len(low), 0), constant_values=1
    )
    moved = plane[:, : len(model.sensors)] @ model.sensors * resonance
    return np.linalg.svd(moved, full_matrices=len(moved) > len(moved.T))[0][:, : layout.numbers - 1]


def rows_of(survey: Survey) -> np.ndarray:
    """The row of each mode of the data in its `Observed`."""
    return np.argsort(np.argsort(survey.log_eigenvalue))


def observe(layout: Layout, survey: Survey) -> Observed:
    """On the host."""
    channels, rows = layout.channels(survey), rows_of(survey)
    size = bucket(len(rows)), 1 if layout.numbers == 1 else max(layout.numbers, bucket(1))
    axes, variance = np.zeros((*size, channels.shape[1])), np.zeros(size)
    variance[rows, 0] = survey.frequency_noise.variance / survey.frequency_count
    for mode in np.flatnonzero(survey.shape_count.any(1)):
        seen = survey.shape_count[mode] > 0
        shape, count = survey.shapes[mode, seen], min(seen.sum(), layout.numbers)
        plane = scipy.linalg.qr(shape[:, None], check_finite=False)[0][:, 1:]
        if count < len(shape):
            plane = plane @ _telling_directions(
                layout, plane.T @ channels[seen], survey.log_eigenvalue[mode]
            )
        entries = survey.shape_noise.variance[mode] / survey.shape_count[mode, seen]
        strays = survey.shape_strays[mode][:, seen] @ plane
        # Along these axes the noise is independent, although entries differ in theirs.
        spread, turn = np.linalg.eigh((plane.T * entries) @ plane + strays.T @ strays)
        axes[rows[mode], :count] = np.vstack([shape, (plane @ turn).T]) @ channels[seen]
        variance[rows[mode], 1:count] = spread
    log_eigenvalue = _padded(np.sort(survey.log_eigenvalue), size[0])
    return Observed._make((log_eigenvalue, axes, variance > 0, variance))


def observe_like(layout: Layout, survey: Survey, baseline: Survey, like: Observed) -> Observed:
    """A survey of the baseline's modes, on the baseline's rows and without those it set aside."""
    rows = np.arange(len(like.used))
    rows[rows_of(baseline)] = rows_of(survey)
    return Observed(*(x[rows] for x in observe(layout, survey))).without(~like.used[:, 0])


def usual_levels(priors: Priors, surveys: Sequence[Survey]) -> Levels:
    shape_doubts = [s.shape_noise.doubt for s in surveys if s.shape_count.any()]
    return USUAL._replace(
        model_error=(priors.model_error, USUAL.model_error[1]),
        frequency_noise=(1, max(survey.frequency_noise.doubt for survey in surveys)),
        shape_noise=(1, max(shape_doubts, default=0.1)),
    )


def make_problem(
    layout: Layout, survey: Observed, levels: LevelPrior, ties: np.ndarray | None = None
) -> Problem:
    """On the device. `ties` replace those of the setting."""
    count = len(layout.divisible)
    ties = _padded(layout.setting.ties if ties is None else ties, count, count - 1)
    fields = survey, AS_BUILT_SD * ties, layout.divisible, layout.slightness, levels
    return Problem(layout.padded, layout.factors, *jax.device_put(fields))


def log_spurious(observed: Observed, survey: Survey) -> np.ndarray:
    """The density of each row's numbers if it is no mode of the structure: any frequency near the
    survey's band, and any shape. It is in the units of `whiten`, which leaves out the 2π."""
    channels = max(survey.shapes.shape[1], 1)
    of_frequency = np.log(np.sqrt(2 * np.pi) / (np.ptp(survey.log_eigenvalue) + 2))
    of_shape = (np.log(channels) - 1) / 2 * np.asarray(observed.used)[:, 1:].sum(1)
    return np.where(observed.used[:, 0], of_frequency + of_shape, 0)
