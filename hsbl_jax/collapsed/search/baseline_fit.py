"""Gauss-Newton fits of (θ_u, G) to the baseline survey, with error levels by evidence."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsbl_jax.collapsed.density.likelihood import (
    Anchor,
    Problem,
    baseline_model,
    level_step,
    whiten,
)
from hsbl_jax.collapsed.density.priors import AS_BUILT_SD
from hsbl_jax.collapsed.moves.calibration import Normal
from hsbl_jax.collapsed.setup import Layout, Stage, channel_map, make_problem, reduced
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.errors import InputError
from hsbl_jax.structure.memo import remember
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.pairing import ModeFit, frequency_scale
from hsbl_jax.structure.survey import summarise

Tree = TypeVar("Tree")
STARTS = 8
RIVALS = 3
MOST_STEPS = 60
LARGEST_ERROR = 0.5  # norm of Ĝ; K stays positive definite below 1


class BaselineFit(NamedTuple):
    anchor: Anchor
    log_evidence: Array
    z: Normal
    levels: Array
    level_precision: Array


class _Iterate(NamedTuple):
    z: Array
    error: Array
    levels: Array


def _norm(error: Array) -> Array:
    """A close upper bound on the largest eigenvalue, with no eigen-solve."""
    square = error @ error
    return ((square @ square) ** 2).sum() ** (1 / 8)


@quick_jit
def _step(problem: Problem, now: _Iterate, pace: float) -> tuple[_Iterate, Array, BaselineFit]:
    log_stiffness = problem.as_built @ now.z
    linear = baseline_model(problem, log_stiffness, now.error)
    given_z, response = linear.covariance(now.levels), linear.response
    linear = linear._replace(residual=linear.residual + linear.as_built @ now.z)
    white = whiten(linear, given_z + linear.as_built @ linear.as_built.T)
    levels = level_step(problem, linear, white, now.levels)
    # The dual form: z = Jᵀα, and Ĝ = σ² Σ α_r sym(a_r v_rᵀ).
    z = linear.as_built.T @ levels.weights
    weights = levels.weights.reshape(response.misfit.shape)
    error = jnp.einsum("mr,mrn->nm", weights, response.a) @ response.v
    error = jnp.exp(2 * now.levels[0]) * (error + error.T) / 2
    # Where Ĝ would outgrow its bound, σ is held down and the shape errors take up the rest.
    # Scaling Ĝ instead would spoil the fit of the frequencies.
    excess = jnp.maximum(levels.step[0] - 0.5 * jnp.log(LARGEST_ERROR / _norm(error)), 0)
    held = levels.step - excess * levels.inverse_curvature[0] / levels.inverse_curvature[0, 0]
    error *= jnp.minimum(1, 1.3 * LARGEST_ERROR / _norm(error))
    size = jnp.maximum(AS_BUILT_SD * jnp.abs(z - now.z).max(), 2 * _norm(error - now.error))
    share = pace * jnp.minimum(1, 0.25 / size)
    following = _Iterate(
        now.z + share * (z - now.z),
        now.error + share * (error - now.error),
        now.levels + pace * held,
    )
    covariance = (1 + 1e-9) * jnp.eye(len(z)) - white.as_built.T @ white.as_built
    evidence = white.log_likelihood + problem.log_level_prior(now.levels)
    fit = BaselineFit(
        Anchor(log_stiffness, now.error, response),
        evidence - jnp.linalg.slogdet(levels.precision)[1] / 2,
        Normal(now.z, jnp.linalg.cholesky(jnp.linalg.inv(covariance))),
        now.levels + levels.step,
        levels.precision,
    )
    return following, jnp.maximum(size, jnp.abs(held).max() / 30), fit


def _distance(fit: BaselineFit, z: Array) -> float:
    """In standard deviations of the fit."""
    return float(
        np.linalg.norm(np.asarray(fit.z.factor).T @ (np.asarray(z) - np.asarray(fit.z.mean)))
    )


def _descend(
    problem: Problem, now: _Iterate, known: list[BaselineFit]
) -> tuple[float, BaselineFit] | None:
    """The size of the last step and the fit, or None if it fails or runs into a known one."""
    pace, previous = 1.0, np.inf
    for _ in range(MOST_STEPS):
        now, step, fit = _step(problem, now, pace)
        size = float(step)
        if not np.isfinite(size + float(fit.log_evidence)):
            return None
        if size < 0.02 and any(_distance(other, fit.z.mean) < 1 for other in known):
            return None
        if size < 5e-4:
            break
        pace = max(0.7 * pace, 0.1) if size > previous else min(1.1 * pace, 1.0)
        previous = size
    return size, fit


@remember(4)
def fit_baseline(layout: Layout, before: ModalData) -> list[BaselineFit]:
    """The distinct fits that carry weight, best first. A symmetric structure may have several."""
    problem = make_problem(layout, Stage.of(before))
    rng = np.random.default_rng(0)
    centre = 2 * np.log(frequency_scale(layout.model, before)) / AS_BUILT_SD
    offsets = rng.standard_normal((STARTS // 2, layout.ties.shape[1]))
    error = np.zeros(problem.model.fixed.shape)
    # Generous errors at first, so that the pairing can still change.
    levels = np.asarray(problem.level_mean) + np.where(np.asarray(problem.level_sd) > 1.2, 1.0, 0)
    settled: list[BaselineFit] = []
    unsettled: list[tuple[float, BaselineFit]] = []
    for z in [
        centre + 0 * offsets[0],
        0 * offsets[0],
        *(centre + offsets[1:]),
        *(centre - offsets[1:]),
    ]:
        outcome = _descend(problem, _Iterate(*jax.device_put((z, error, levels))), settled)
        if outcome is not None and outcome[0] < 0.02:
            settled.append(outcome[1])
        elif outcome is not None:
            unsettled.append(outcome)
    if not settled and not unsettled:
        raise InputError(
            "The model could not be fitted to the baseline survey from any start. Compare its "
            "modes with the measured ones, and check the sensors' places and the units."
        )
    fits = settled or [min(unsettled, key=lambda outcome: outcome[0])[1]]
    fits.sort(key=lambda fit: -float(fit.log_evidence))
    return [
        fit for fit in fits[:RIVALS] if float(fit.log_evidence) > float(fits[0].log_evidence) - 6
    ]


def fitted_modes(layout: Layout, before: ModalData, anchor: Anchor) -> ModeFit:
    """The anchor's modes, in the order and on the channels of the data."""
    survey, response = summarise(before, None), jax.device_get(anchor.response)
    assert response is not None
    back = np.argsort(np.argsort(survey.log_eigenvalue))
    sensors = channel_map(layout, before) @ np.asarray(reduced(layout).sensors)
    shapes = response.vectors[back] @ sensors.T * (survey.shape_count > 0)
    shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
    mac = np.where(survey.shape_count.any(1), (shapes * survey.shapes).sum(1) ** 2, 1)
    return ModeFit(
        response.paired[back] + 1, survey.hz * np.exp(-response.misfit[back, 0] / 2), mac, shapes
    )


def stack_rivals(items: list[Tree]) -> Tree:
    """Stack to a fixed length, repeating from the start, so that compiled code is reused."""
    padded = [items[index % len(items)] for index in range(RIVALS)]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *padded)


def level_factor(precision: Array | np.ndarray) -> np.ndarray:
    """A square root of the levels' covariance, a little wide, for proposals."""
    return 1.15 * np.linalg.cholesky(np.linalg.inv(precision))
