"""Gauss-Newton fits of (θ_u, G) to the baseline survey, with error levels by evidence."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsbl_jax.collapsed.density.levels import LevelPrior
from hsbl_jax.collapsed.density.likelihood import (
    Anchor,
    Problem,
    baseline_model,
    level_step,
    whiten,
)
from hsbl_jax.collapsed.density.modes import cholesky
from hsbl_jax.collapsed.density.response import Observed, Response
from hsbl_jax.collapsed.moves.calibration import Normal
from hsbl_jax.collapsed.setup import (
    AS_BUILT_SD,
    Layout,
    log_spurious,
    make_problem,
    observe,
    rows_of,
    usual_levels,
)
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.errors import InputError
from hsbl_jax.structure.matching import close_modes
from hsbl_jax.structure.pairing import ModeFit, Paired, compare_modes
from hsbl_jax.structure.survey import Survey

Tree = TypeVar("Tree")
STARTS = 8
RIVALS = 3
MOST_STEPS = 60
LARGEST_ERROR = 0.5  # norm of Ĝ; K stays positive definite below 1
SPURIOUS_ODDS = 0.01  # that a listed mode of the baseline is none of the model's
SUSPECT_MAC, SUSPECT_GAP = 0.85, 0.1  # from the nominal model, beyond which that is tried


class Fit(NamedTuple):
    """On the host."""

    anchor: Anchor
    response: Response
    log_evidence: Any
    z: Normal
    levels: Any
    level_precision: Any


class BaselineFit(NamedTuple):
    survey: Survey
    observed: Observed  # without the spurious modes
    problem: Problem
    rivals: list[Fit]  # the distinct fits that carry weight, best first
    spurious: np.ndarray  # (mode,), in the order of the data


class _Iterate(NamedTuple):
    z: Any
    error: Any
    levels: Any


def _norm(error: Array) -> Array:
    """A close upper bound on the largest eigenvalue, with no eigen-solve."""
    square = error @ error
    return ((square @ square) ** 2).sum() ** (1 / 8)


@jax.jit  # so that its shapes and its loop share one trace
def _step(
    problem: Problem, now: _Iterate, offset: Array, pace: Array
) -> tuple[_Iterate, Array, Fit]:
    linear, anchor = baseline_model(problem, problem.as_built @ now.z + offset, now.error)
    response = linear.response
    linear = linear._replace(
        residual=linear.residual + linear.as_built @ now.z, errors=(anchor.errors,)
    )
    white = whiten(linear, linear.covariance(now.levels))
    levels = level_step(problem, linear, white, now.levels)
    # The dual form: z = Jᵀα, and Ĝ = σ² Σ α_r sym(a_r v_rᵀ).
    z = linear.as_built.T @ levels.weights
    weights = levels.weights.reshape(response.misfit.shape)
    error = (weights[..., None] * response.a).sum(1).T @ response.v
    error = jnp.exp(2 * now.levels[0]) * (error + error.T) / 2
    # Where Ĝ would outgrow its bound, σ is held down and the shape errors take up the rest.
    # Scaling Ĝ instead would spoil the fit of the frequencies.
    norm = _norm(error)
    excess = jnp.maximum(levels.step[0] - 0.5 * jnp.log(LARGEST_ERROR / norm), 0)
    held = levels.step - excess * levels.inverse_curvature[0] / levels.inverse_curvature[0, 0]
    error *= jnp.minimum(1, 1.3 * LARGEST_ERROR / norm)
    size = jnp.maximum(AS_BUILT_SD * jnp.abs(z - now.z).max(), 2 * _norm(error - now.error))
    share = pace * jnp.minimum(1, 0.25 / size)
    following = _Iterate(
        now.z + share * (z - now.z),
        now.error + share * (error - now.error),
        now.levels + pace * held,
    )
    covariance = (1 + 1e-9) * jnp.eye(len(z)) - white.as_built.T @ white.as_built
    precision = jax.scipy.linalg.cho_solve((cholesky(covariance), True), jnp.eye(len(z)))
    evidence = white.log_likelihood + problem.levels.log_density(now.levels)
    evidence -= jnp.log(jnp.diagonal(cholesky(levels.precision))).sum()
    normal = Normal(now.z, cholesky(precision))
    fit = Fit(anchor, response, evidence, normal, now.levels + levels.step, levels.precision)
    return following, jnp.maximum(size, jnp.abs(held).max() / 30), fit


@quick_jit
def descend(
    problem: Problem, start: _Iterate, offset: Array, known: Normal, most_steps: Array
) -> tuple[Array, Fit]:
    """The size of the last step, and the fit. It stops early near one of the `known` fits."""

    def advance(carry: tuple) -> tuple:
        steps, now, pace, previous, _ = carry
        now, size, fit = _step(problem, now, offset, pace)
        pace = jnp.where(size > previous, jnp.maximum(0.7 * pace, 0.1), jnp.minimum(1.1 * pace, 1))
        return steps + 1, now, pace, jnp.where(jnp.isfinite(fit.log_evidence), size, jnp.nan), fit

    def unsettled(carry: tuple) -> Array:
        # Judged by the next iterate, a half-finished copy of a known fit would pass as a rival.
        steps, _, _, size, fit = carry
        distance = (jax.vmap(Normal.standardise, (0, None))(known, fit.z.mean) ** 2).sum(1).min()
        return (steps < most_steps) & (size > jnp.where(distance < 1, 0.02, 5e-4))

    shapes = jax.eval_shape(_step, problem, start, offset, jnp.ones(()))[2]
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    first = 0, start, jnp.ones(()), jnp.array(jnp.inf, float), blank
    return jax.lax.while_loop(unsettled, advance, first)[3:]


def _none_known(size: int) -> Normal:
    return Normal(np.full((STARTS, size), 1e3), np.tile(np.eye(size), (STARTS, 1, 1)))  # type: ignore[arg-type]


def about(problem: Problem, log_stiffness: np.ndarray, error: np.ndarray) -> Fit:
    """This problem's survey about a given model, with no fitting."""
    size = problem.as_built.shape[1]
    start = _Iterate(np.zeros(size), error, np.asarray(problem.levels.mean)[:, 0])
    return jax.device_get(descend(problem, start, log_stiffness, _none_known(size), 1)[1])


def _fits(problem: Problem, starts: list[np.ndarray]) -> list[Fit]:
    """The distinct fits from these starts, best first."""
    error, (parts, size) = np.zeros(problem.model.fixed.shape), problem.as_built.shape
    mean, sd = (np.asarray(x)[:, 0] for x in problem.levels[:2])
    levels = mean + (sd > 1.3)  # generous lasting errors at first, so that the pairing can change
    known: Any = _none_known(size)
    settled: list[Fit] = []
    unsettled: list[tuple[float, Fit]] = []
    for z in starts:
        last, fit = descend(problem, _Iterate(z, error, levels), np.zeros(parts), known, MOST_STEPS)
        gap = np.einsum("kji,kj->ki", known.factor, np.asarray(fit.z.mean) - known.mean)
        if float(last) < 0.02 and (gap**2).sum(1).min() > 1:
            settled.append(jax.device_get(fit))
            known.mean[len(settled) - 1], known.factor[len(settled) - 1] = settled[-1].z
        elif float(last) >= 0.02:
            unsettled.append((float(last), fit))
    fits = settled or [jax.device_get(fit) for _, fit in sorted(unsettled, key=lambda x: x[0])[:1]]
    return sorted(fits, key=lambda fit: -fit.log_evidence)


def _suspects(layout: Layout, before: Paired) -> list[int]:
    """The few modes that the nominal model has least of, if it has little of any."""
    survey, nominal = before.survey, compare_modes(layout.setting.model, before.survey)
    gap = np.abs(np.log(nominal.hz * before.scale / survey.hz))
    alone = close_modes(survey.log_eigenvalue).sum(1) == 1
    poor = np.maximum(
        (1 - nominal.mac) / (1 - SUSPECT_MAC) * np.where(alone, 1, 0.3), gap / SUSPECT_GAP
    )
    return [int(mode) for mode in np.argsort(-poor)[: min(3, len(poor) // 2)] if poor[mode] > 1]


def fit_baseline(layout: Layout, before: Paired) -> BaselineFit:
    setting = layout.setting
    key = (
        layout.key,
        before.survey.data.fingerprint,
        setting.ties.tobytes(),
        setting.priors.model_error,
    )
    return setting.model.kept.get("baseline fit", key, lambda: _fit_baseline(layout, before))


def _fit_baseline(layout: Layout, before: Paired) -> BaselineFit:
    survey, size = before.survey, len(layout.divisible) - 1
    whole, rows = observe(layout, survey), rows_of(survey)
    levels = LevelPrior.of(usual_levels(layout.setting.priors, [survey]), between_surveys=False)
    free = np.arange(size) < layout.setting.ties.shape[1]
    centre = 2 * np.log(before.scale) / AS_BUILT_SD * free
    offsets = np.random.default_rng(0).standard_normal((STARTS // 2 - 1, size)) * free
    starts = [centre, 0 * centre, *(centre + offsets), *(centre - offsets)]
    log_odds = log_spurious(whole, survey) + np.log(SPURIOUS_ODDS)

    def attempt(spurious: np.ndarray, starts: list[np.ndarray]) -> tuple[float, BaselineFit]:
        aside = np.isin(np.arange(len(log_odds)), rows[spurious])
        problem = make_problem(layout, whole.without(aside), levels)
        fits = _fits(problem, starts)
        best = fits[0].log_evidence if fits else -np.inf
        rivals = [fit for fit in fits[:RIVALS] if fit.log_evidence > best - 6]
        return best + log_odds @ aside, BaselineFit(
            survey, whole.without(aside), problem, rivals, spurious
        )

    evidence, fitted = attempt(np.zeros(len(rows), bool), starts)
    for mode in _suspects(layout, before):
        spurious = fitted.spurious | (np.arange(len(rows)) == mode)
        if attempt(spurious, starts[:1])[0] > evidence:
            evidence, fitted = attempt(spurious, starts)
    if not fitted.rivals:
        raise InputError(
            "The model could not be fitted to the baseline survey from any start. Compare its "
            "modes with the measured ones, and check the sensors' places and the units."
        )
    return fitted


def fitted_modes(layout: Layout, fitted: BaselineFit) -> ModeFit:
    """The best fit's modes, in the order and on the channels of the data. A spurious mode keeps
    the nominal model's nearest."""
    survey, response, rows = fitted.survey, fitted.rivals[0].response, rows_of(fitted.survey)
    sensors = layout.channels(survey) @ np.asarray(layout.padded.sensors)
    shapes = response.vectors[rows] @ sensors.T * (survey.shape_count > 0)
    shapes /= np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
    mac = np.where(survey.shape_count.any(1), (shapes * survey.shapes).sum(1) ** 2, 1)
    hz = survey.hz * np.exp(-response.misfit[rows, 0] / 2)
    fit = ModeFit(response.paired[rows] + 1, hz, mac, shapes)
    if fitted.spurious.any():
        for own, nominal in zip(fit, compare_modes(layout.setting.model, survey), strict=True):
            own[fitted.spurious] = nominal[fitted.spurious]
    return fit


def stack_rivals(items: list[Tree]) -> Tree:
    """Stack to a fixed length, repeating from the start, so that compiled code is reused."""
    padded = [items[index % len(items)] for index in range(RIVALS)]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *padded)


def level_factor(precision: Array | np.ndarray) -> np.ndarray:
    """A square root of the levels' covariance, a little wide, for proposals."""
    return 1.15 * np.linalg.cholesky(np.linalg.inv(precision))
