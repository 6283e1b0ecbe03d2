"""From a model and surveys to the arrays of the default method."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hsbl_jax.collapsed.density import priors
from hsbl_jax.collapsed.density.likelihood import Problem
from hsbl_jax.collapsed.density.response import Observed
from hsbl_jax.structure.memo import remember
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, fingerprint, named_matrices
from hsbl_jax.structure.pairing import frequency_scale
from hsbl_jax.structure.reduction import ReducedModel, reduce_model
from hsbl_jax.structure.spectrum import spectrum_up_to
from hsbl_jax.structure.survey import Survey, summarise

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


class Layout(NamedTuple):
    """All that the reduced model depends on. Surveys with the same sensors share one."""

    model: StructuralModel
    sensors: sp.csr_array  # of all surveys together
    numbers: int  # for each mode
    modes: int  # of the model, up to the highest measured one and a margin
    masses: AddedMasses
    ties: np.ndarray
    extra: np.ndarray | None = None

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        extra = None if self.extra is None else hashlib.sha256(self.extra.tobytes()).digest()
        matrices = fingerprint([self.sensors, *self.masses.matrices])
        return (
            self.model.fingerprint,
            matrices,
            self.numbers,
            self.modes,
            self.ties.tobytes(),
            extra,
        )


class Stage(NamedTuple):
    """A summary, which may pool several surveys, and the data whose channels it has."""

    data: ModalData
    survey: Survey
    unknown: float = 0.0  # the share of the pooled surveys whose conditions were not measured

    @classmethod
    def of(cls, data: ModalData, earlier: ModalData | None = None) -> "Stage":
        return cls(data, summarise(data, earlier))


def _channel_keys(sensors: sp.csr_array) -> tuple[list[tuple[Any, ...]], np.ndarray]:
    """What tells a channel in any survey, and its sign. Two may sit at one place."""
    keys, signs, repeats = [], [], Counter[tuple[bytes, bytes]]()
    for start, end in zip(sensors.indptr[:-1], sensors.indptr[1:], strict=True):
        weights = sensors.data[start:end]
        signs.append(-1.0 if len(weights) and weights[0] < 0 else 1.0)
        place = (
            sensors.indices[start:end].astype(np.int64).tobytes(),
            (signs[-1] * weights).tobytes(),
        )
        keys.append((*place, repeats[place]))
        repeats[place] += 1
    return keys, np.array(signs)


def make_layout(
    model: StructuralModel, surveys: Sequence[ModalData], masses: AddedMasses, ties: np.ndarray
) -> Layout:
    sensors, modes = sp.csr_array((0, model.dofs)), 0
    for data in surveys:
        own = data.sensor_matrix(model.dofs)
        known = set(_channel_keys(sensors)[0])
        new = [row for row, key in enumerate(_channel_keys(own)[0]) if key not in known]
        sensors = sp.csr_array(sp.vstack([sensors, own[new]]))
        top = data.frequencies_hz.max() / frequency_scale(model, data)
        # The first survey's margin also covers the scatter of the later ones.
        top *= 1.15 if modes else 1.3
        spectrum = spectrum_up_to(model, top)
        needed = np.count_nonzero(spectrum.hz == 0) + data.frequencies_hz.shape[1]
        modes = max(modes, int(np.count_nonzero(spectrum.hz < top)), int(needed))
    channels = max(1, *(len(data.channels) for data in surveys))
    measured = max(data.frequencies_hz.shape[1] for data in surveys)
    numbers = min(channels, int(np.clip(SURVEY_NUMBERS // measured, *MODE_NUMBERS)))
    return Layout(model, sensors, numbers, modes, masses, ties)


def channel_map(layout: Layout, data: ModalData) -> np.ndarray:
    """The signed selection (the survey's channel, the layout's channel)."""
    keys, signs = _channel_keys(data.sensor_matrix(layout.model.dofs))
    all_keys, all_signs = _channel_keys(layout.sensors)
    columns = [all_keys.index(key) for key in keys]
    return np.eye(len(all_keys))[columns] * (signs * all_signs[columns])[:, None]


def shared_channels(first: ModalData, second: ModalData) -> tuple[list[int], list[int], np.ndarray]:
    """The channels of two surveys that sit at the same places, and their relative signs."""
    dofs = max(
        (
            int(s.max()) + 1 if s.ndim == 1 else s.shape[1]
            for s in (first.sensors, second.sensors)
            if s is not None
        ),
        default=1,
    )
    (old, old_signs), (new, new_signs) = (
        _channel_keys(data.sensor_matrix(dofs)) for data in (first, second)
    )
    later = [row for row, key in enumerate(new) if key in old]
    earlier = [old.index(new[row]) for row in later]
    return earlier, later, old_signs[earlier] * new_signs[later]


@remember(2)
def reduced(layout: Layout) -> ReducedModel:
    model = reduce_model(
        layout.model, layout.sensors, layout.modes, layout.masses.matrices, layout.extra
    )
    return jax.device_put(model)


def _telling_directions(layout: Layout, plane: np.ndarray, log_eigenvalue: float) -> np.ndarray:
    """The combinations of a plane's (direction, channel) axes that a change of K moves most."""
    model = jax.device_get(reduced(layout))
    low = model.flexibility * np.exp(log_eigenvalue - model.log_unit)
    resonance = np.pad(
        1 / np.hypot(1 - low, 0.2), (len(model.fixed) - len(low), 0), constant_values=1
    )
    return np.linalg.svd(plane @ model.sensors * resonance)[0][:, : layout.numbers - 1]


def observe(layout: Layout, stage: Stage) -> Observed:
    survey, channels, numbers = stage.survey, channel_map(layout, stage.data), layout.numbers
    modes = len(survey.log_eigenvalue)
    axes = np.zeros((modes, numbers, channels.shape[1]))
    variance = np.zeros((modes, numbers))
    variance[:, 0] = survey.frequency_noise.variance / survey.frequency_count
    for mode in np.flatnonzero(survey.shape_count.any(1)):
        seen = survey.shape_count[mode] > 0
        shape, count = survey.shapes[mode, seen], min(seen.sum(), numbers)
        plane = scipy.linalg.null_space(shape[None])
        if count < len(shape):
            plane = plane @ _telling_directions(
                layout, plane.T @ channels[seen], survey.log_eigenvalue[mode]
            )
        # Along these axes the noise is independent, although channels differ in theirs.
        spread, turn = np.linalg.eigh(plane.T @ (plane / survey.shape_count[mode, seen, None]))
        axes[mode, :count] = np.vstack([shape, (plane @ turn).T]) @ channels[seen]
        variance[mode, 1:count] = survey.shape_noise.variance[mode] * spread
    order = np.argsort(survey.log_eigenvalue)
    arrays = survey.log_eigenvalue, axes, variance > 0, variance
    return Observed(*jax.device_put([array[order] for array in arrays]))


def make_problem(
    layout: Layout, before: Stage | None, after: Stage | None = None, model_error: float = 0.0
) -> Problem:
    """`model_error` is the level that the baseline's fit found."""
    surveys = [stage.survey for stage in (before, after) if stage is not None]
    first, second = (None if stage is None else observe(layout, stage) for stage in (before, after))
    level_sd = priors.LEVEL_LOG_SD._replace(
        frequency_noise=max(survey.frequency_noise.doubt for survey in surveys),
        shape_noise=max((s.shape_noise.doubt for s in surveys if s.shape_count.any()), default=0.1),
    )
    medians = priors.LEVEL_MEDIANS
    medians = medians._replace(damage_error=float(np.hypot(medians.damage_error, model_error)))
    levels = slice(-1 if after is None else None)
    count = len(layout.ties)
    # With no baseline, the nominal model is taken as right but for one factor on all of it.
    ties = np.ones((count, 1)) if before is None else layout.ties
    fields = dict(
        model=reduced(layout),
        before=first,
        after=second,
        as_built=priors.AS_BUILT_SD * ties,
        level_mean=np.log(medians)[levels],
        level_sd=np.array(level_sd)[levels],
        sites=priors.make_sites(count, len(layout.masses.names)),
        condition_shift=np.zeros(count),
        condition_spread=np.zeros((count, 0)),
    )
    return Problem(**jax.device_put(fields))
