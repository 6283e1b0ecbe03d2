"""From a reduced model and a summarised survey to the dimensionless `EigenEquation`, in NumPy."""

from typing import Any, NamedTuple

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.paper.eigen_equation import EigenEquation, Priors, Repeats
from hsbl_jax.structure.reduction import ReducedModel
from hsbl_jax.structure.survey import DEFAULT_FREQUENCY_NOISE, DEFAULT_SHAPE_NOISE, Noise, Survey

# One test alone drives η and ρ to 0, so its stated or assumed noise counts as this many more.
STATED_REPEATS = 10
COPIES = 1.1e-4  # tests that scatter less than this are copies, not repeats
USE_DEFAULT = 'or use method="collapsed".'


class Coordinates(NamedTuple):
    """A model in its own modes at unit strain energy, so that K is I and M is diagonal.

    The K of a free structure is singular, so here it stands for K + `shift` M.
    """

    fixed: np.ndarray  # (dof, dof)
    parts: np.ndarray  # (parameter, dof, dof)
    mass: np.ndarray  # (dof,), in s²
    shift: float
    sensors: list[np.ndarray]  # a (channel, dof) matrix for each set of motions that is wanted

    @classmethod
    def of(cls, reduced: ReducedModel, ties: np.ndarray, channels: list[int]) -> "Coordinates":
        """`channels` counts the reduced model's sensors in each set."""
        parts, outputs = np.asarray(reduced.parts), np.asarray(reduced.sensors)
        unit, static = np.exp(reduced.log_unit), len(reduced.fixed) - len(reduced.flexibility)
        mass = np.pad(reduced.flexibility, (static, 0)) / unit
        # Nothing acts on a coordinate that only pads the model.
        used = np.flatnonzero(parts.any((0, 1)) | outputs.any(0) | (mass > 0))
        return cls(
            np.asarray(reduced.fixed)[used[:, None], used],
            np.tensordot(ties.T, parts[:, used[:, None], used], 1),
            mass[used],
            float(reduced.shift * unit),
            np.split(outputs[:, used], np.cumsum(channels)[:-1]),
        )


class Doubts(NamedTuple):
    """What a survey's own noise leaves out."""

    frequencies: float = 1.0  # a factor on the variance of a mean
    shapes: float = 1.0
    equations: np.ndarray | float = 0.0  # (mode,): an e that is to be expected


AS_PRINTED, NO_DOUBTS = Priors(), Doubts()


def usable(survey: Survey) -> Survey:
    """The survey, with a shape for every mode, and with some noise."""
    channels = survey.shapes.shape[1]
    if not channels:
        raise InputError(
            f"The paper's methods need mode shapes. Give shapes and sensors, {USE_DEFAULT}"
        )
    survey = survey._replace(
        frequency_noise=_unless_copies(survey.frequency_noise, (2 * DEFAULT_FREQUENCY_NOISE) ** 2),
        shape_noise=_unless_copies(survey.shape_noise, DEFAULT_SHAPE_NOISE**2 / channels),
    )
    if channels == 1:  # that is no shape, but it fixes the length of φ, which is all that (3) needs
        counts = survey.frequency_count[:, None].astype(float)
        return survey._replace(shapes=np.ones_like(counts), shape_count=counts)
    for mode in np.flatnonzero(~survey.shape_count.any(1))[:1]:
        raise InputError(
            f"Mode {mode + 1} has no shape in any test, and the paper's methods need one. "
            f"Leave that mode out, {USE_DEFAULT}"
        )
    return survey


def _unless_copies(noise: Noise, default: float) -> Noise:
    copies = noise.variance.max() < COPIES**2
    return noise._replace(variance=np.full_like(noise.variance, default)) if copies else noise


def eigen_equation(
    model: Coordinates,
    survey: Survey,
    sensors: np.ndarray,
    priors: Priors = AS_PRINTED,
    doubts: Doubts = NO_DOUBTS,
) -> tuple[EigenEquation, np.ndarray]:
    """The problem, and the (mode,) factors that take each φ to the scale of its unit shape."""
    mass, support = np.outer(np.exp(survey.log_eigenvalue), model.mass), model.shift * model.mass
    tests, frequency_repeats = _repeats(
        survey.frequency_count[:, None], survey.frequency_noise, doubts.frequencies
    )
    counts, shape_repeats = _repeats(survey.shape_count, survey.shape_noise, doubts.shapes)
    gamma, shapes = np.sqrt(counts)[..., None] * sensors, np.sqrt(counts) * survey.shapes
    # (3) has one β, but the same e means more to a shorter φ. So each mode can have its own floor.
    floors = np.sqrt(priors.least_rate + np.square(doubts.equations))
    shares = (floors + 1e-12) / np.mean(floors + 1e-12)
    scales = shares * _energy_scales(1 - support - mass, gamma, shapes)
    gamma *= scales[:, None, None]
    gamma, shapes, unseen = _independent(gamma, shapes)
    shape_repeats = shape_repeats._replace(scatter=shape_repeats.scatter + unseen)
    bordered = np.dstack([gamma, shapes])
    gram = bordered.mT @ bordered
    gram[:, -1, -1] += shape_repeats.scatter / len(gram)
    fields: dict[str, Any] = dict(
        fixed=model.fixed - np.diag(support),
        parts=model.parts,
        mass=mass,
        support=support,
        sensors=gamma,
        shapes=shapes,
        bordered_gram=gram,
        tests=tests[:, 0],
        shape_repeats=shape_repeats,
        frequency_repeats=frequency_repeats,
        priors=priors._replace(least_rate=np.mean(floors) ** 2),
    )
    return EigenEquation(**fields), scales


def _repeats(counts: np.ndarray, noise: Noise, inflation: float) -> tuple[np.ndarray, Repeats]:
    """What each (mode, number) mean weighs, and the scatter of the tests about the means.

    (9) and (10) give all modes one variance, so a noisier mode counts as fewer tests.
    """
    means = np.count_nonzero(counts)
    repeats = round(counts.sum()) - means
    if repeats < means / 2:
        repeats = STATED_REPEATS * means
    variance = noise.variance.mean()
    weights = counts * variance / (inflation * noise.variance[:, None])
    return weights, Repeats._make(np.array([means + repeats, repeats * variance]))


def _independent(gamma: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Γ and ψ̂ in as few rows as tell φ anything, and the sum of squares that no φ can explain."""
    left, strengths, _ = np.linalg.svd(gamma, full_matrices=False)
    rows = left[..., : (strengths > 1e-12 * strengths[:, :1]).sum(1).max()].mT
    kept = np.einsum("mkc,mc->mk", rows, shapes)
    return rows @ gamma, kept, ((shapes - np.einsum("mkc,mk->mc", rows, kept)) ** 2).sum()


def _energy_scales(f: np.ndarray, sensors: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """For each mode, the factor on Γ that gives φ about unit length, and so e no units.

    `f` holds the diagonals of the nominal F. The measured shape is expanded to all the DOFs as
    in (14a), which needs no pairing with a mode of the model.
    """
    # A nominal frequency is taken to be good to about 5%, so no one mode can claim the shape.
    slack = 1 / np.sqrt(f**2 + 0.1**2)
    left, strengths, right = np.linalg.svd(sensors * slack[:, None, :], full_matrices=False)
    if not strengths[:, 0].all():
        raise InputError("sensors is zero for every measured channel. Say where each one sits.")
    gains = strengths / (strengths**2 + (DEFAULT_SHAPE_NOISE * strengths[:, :1]) ** 2)
    phi = slack * np.einsum("mc,mck,mk,mkd->md", shapes, left, gains, right)
    for mode in np.flatnonzero(~phi.any(1))[:1]:
        raise InputError(f"No motion of the model gives shape {mode + 1}. Check sensors.")
    return np.linalg.norm(phi, axis=1)
