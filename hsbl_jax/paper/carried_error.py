"""The baseline's equation error, carried into monitoring. It is our addition to the paper.

A fault of the model is much the same in both surveys. So K₀ and M take the least change that makes
the baseline's modes exact at θ_u, and the later e of (2) is only what is new. Nothing else in the
hierarchy changes, and no mode has to be paired with an earlier one.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hsbl_jax.paper.fit import expand_shapes
from hsbl_jax.paper.setup import Coordinates, Doubts, eigen_equation
from hsbl_jax.structure.survey import Survey

LARGEST_ERROR = 0.1  # a shape that needs an e beyond this is followed less closely
DISTINCT = 0.25  # the share of a mode's kinetic energy that must lie outside the lower ones
# β's prior is exponential, so the data can take e to about a third of its floor.
MARGIN = 3.0


class Carried(NamedTuple):
    model: Coordinates  # corrected
    doubts: Doubts  # about the later survey
    warnings: tuple[str, ...]


class Expanded(NamedTuple):
    """A survey's modes at all the DOFs of a model, by (14a)."""

    phi: np.ndarray  # (mode, dof), of unit length
    errors: np.ndarray  # (mode,): ‖e_i‖, of (2)


def carry_error(model: Coordinates, theta: np.ndarray, before: Survey, after: Survey) -> Carried:
    """`theta` is θ_u. The model's sensors are those of `after`, then those of `before`."""
    old = _expand(model, theta, before, model.sensors[1])
    kept = _distinct(model.mass, old.phi, np.argsort(before.log_eigenvalue))
    model, span = _corrected(model, theta, old.phi[kept].T, np.exp(before.log_eigenvalue[kept]))

    # The correction is right only for the baseline's own modes. The rest of the fault shows as far
    # as a later mode lies outside them, or the structure has changed.
    new = _expand(model, theta, after, model.sensors[0])
    outside = np.linalg.norm(new.phi - new.phi @ span @ span.T, axis=1)
    fault = np.sqrt((old.errors**2).sum() / np.count_nonzero(before.shape_count))
    # The baseline's noise is now part of the model, so the later means are that much less sure.
    frequencies, shapes = 1 + _variances_of_means(before) / _variances_of_means(after)
    doubts = Doubts(frequencies, shapes, MARGIN * fault * np.hypot(outside, new.errors))
    warnings = tuple(
        f"At these sensors mode {mode + 1} of the baseline, at {before.hz[mode]:.4g} Hz, looks "
        "like a lower one, so its misfit may be taken for damage. Leave it out, or add sensors."
        for mode in np.setdiff1d(np.arange(len(old.phi)), kept)
    )
    return Carried(model, doubts, warnings)


def _expand(model: Coordinates, theta: np.ndarray, survey: Survey, sensors: np.ndarray) -> Expanded:
    problem: Any = eigen_equation(model, survey, sensors)[0]
    omega2 = np.ones(len(survey.hz))
    eta = survey.shape_noise.variance.mean()
    phi = expand_shapes(problem, omega2, theta, eta / LARGEST_ERROR**2)[0]
    phi /= np.linalg.norm(phi, axis=1, keepdims=True)
    return Expanded(phi, np.linalg.norm(problem.errors(phi, omega2, theta), axis=1))


def _distinct(mass: np.ndarray, phi: np.ndarray, order: np.ndarray) -> list[int]:
    """Modes are orthogonal in M. To make two near copies so would wreck the model."""
    motions, kept = (phi * np.sqrt(mass)).T, list[int]()
    for mode in order:
        own = motions[:, mode]
        rest = own - motions[:, kept] @ np.linalg.lstsq(motions[:, kept], own)[0]
        if rest @ rest > DISTINCT * own @ own:
            kept.append(mode)
    return kept


def _corrected(
    model: Coordinates, theta: np.ndarray, phi: np.ndarray, omega2: np.ndarray
) -> tuple[Coordinates, np.ndarray]:
    """The model that has the (dof, mode) `phi` as modes, and their span in its coordinates.

    M and K stay as they were for every motion that is orthogonal in M to these modes.
    """
    stiffness, mass = model.fixed + np.tensordot(theta, model.parts, 1), np.diag(model.mass)
    phi = phi / np.sqrt(model.mass @ phi**2)
    dual = np.linalg.solve(phi.T @ mass @ phi, phi.T @ mass)
    rest = np.eye(len(mass)) - phi @ dual
    mass = rest.T @ mass @ rest + dual.T @ dual
    stiffness = rest.T @ stiffness @ rest + dual.T * (omega2 + model.shift) @ dual
    flexibility, modes = scipy.linalg.eigh(mass, stiffness)
    parts = modes.T @ model.parts @ modes
    corrected = model._replace(
        fixed=np.eye(len(modes)) - np.tensordot(theta, parts, 1),
        parts=parts,
        mass=np.maximum(flexibility, 0),
        sensors=[rows @ modes for rows in model.sensors],
    )
    return corrected, np.linalg.qr(modes.T @ stiffness @ phi)[0]


def _variances_of_means(survey: Survey) -> np.ndarray:
    """Of a typical frequency, and of a typical entry of a shape."""
    mode, channel = np.nonzero(survey.shape_count)
    frequencies = survey.frequency_noise.variance / survey.frequency_count
    shapes = survey.shape_noise.variance[mode] / survey.shape_count[mode, channel]
    return np.array([frequencies.mean(), shapes.mean()])
