"""The Gaussian density of the surveys, with the model error and the sensors' errors integrated out.

The errors enter linearly about a fitted model, the anchor, so all algebra is the size of the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from hsbl_jax.collapsed.density import errors
from hsbl_jax.collapsed.density.blending import Crossing
from hsbl_jax.collapsed.density.errors import Block, Exposure, sum_over
from hsbl_jax.collapsed.density.levels import LEVEL, USUAL, LevelPrior, Levels
from hsbl_jax.collapsed.density.modes import Matrix, State, assemble, cholesky
from hsbl_jax.collapsed.density.response import Factors, Observed, Response, respond
from hsbl_jax.core.arrays import AnyArray
from hsbl_jax.structure.reduction import ReducedModel

FEW_ENTRIES = 100_000  # in all the parts, which are then quicker summed whole
Square = Float[Array, "datum datum"]


class Problem(NamedTuple):
    """One survey to explain: the baseline in calibration, and else the later one."""

    model: ReducedModel
    factors: Factors
    survey: Observed
    as_built: Float[Array, "part parameter"]  # log θ_u is this times a standard normal
    divisible: Float[Array, " part"]  # 1 for a part that can fail in more ways than one
    slightness: Float[Array, " part"]  # scales G′ to the forces that a slight member carries
    levels: LevelPrior

    @property
    def model_error(self) -> Float[Array, ""]:
        """What the baseline showed of it, and at least the usual `damage_error`."""
        return jnp.exp(self.levels.mean[LEVEL.damage_error, 0])


class Errors(NamedTuple):
    """One block of the covariance: fixed + Σ level² component. A component may be None."""

    fixed: Block
    components: tuple[Block | None, ...]

    def at(self, variances: Float[Array, " level"]) -> Block:
        parts = enumerate(self.components)
        return self.fixed + sum(variances[k] * part for k, part in parts if part is not None)


class LinearModel(NamedTuple):
    """residual = design (x' − x) + as_built z + errors, with z standard normal."""

    residual: Float[Array, " datum"]
    design: Float[Array, "later site"]  # the rows of the last survey; the others are 0
    as_built: Float[Array, "datum parameter"]
    errors: tuple[Errors, ...]  # of one survey; or of the earlier, across, and of the later
    response: Response  # of the last survey

    def covariance(self, levels: Float[Array, " level"]) -> Square:
        """Only its upper triangle is filled."""
        blocks = [block.at(jnp.exp(2 * levels)) for block in self.errors]
        if len(blocks) == 1:
            return blocks[0]
        # Summed inside the concatenation, the blocks would not be vectorised.
        earlier, across, later = jax.lax.optimization_barrier(blocks)
        return jnp.block([[earlier, across], [jnp.zeros(across.shape[::-1]), later]])


class Anchor(NamedTuple):
    """A fit of (θ_u, G), and the baseline survey about that fit."""

    log_stiffness: Float[AnyArray, " part"]
    error: Float[AnyArray, "n n"]  # Ĝ
    sums: Float[AnyArray, "2 n n"]  # of the parts, weighted by θ_u and by √θ_u
    exposure: Exposure
    residual: Float[AnyArray, " earlier"]  # from θ_u = 1 and G = 0
    as_built: Float[AnyArray, "earlier parameter"]
    errors: Errors
    used: Int[AnyArray, ""]  # how many numbers


class Change(NamedTuple):
    """What differs in the later survey."""

    weather: Float[AnyArray, ""]
    damage: Float[AnyArray, " part"]  # δ = log(θ_d/θ_u)
    masses: Float[AnyArray, " mass"]
    shifts: Float[AnyArray, " mode"]  # of log ω², by a change outside every part
    spurious: Bool[AnyArray, " mode"]  # measured modes that are none of the model's


class Whitened(NamedTuple):
    log_likelihood: Float[Array, ""]
    factor: Square
    residual: Float[Array, " datum"]
    design: Float[Array, "later site"]
    as_built: Float[Array, "datum parameter"]


def whiten(linear: LinearModel, covariance: Square) -> Whitened:
    factor, later = cholesky(covariance), len(linear.design)
    columns = jnp.column_stack([linear.residual, linear.as_built])
    solved = solve_triangular(factor, columns, lower=True)
    design = solve_triangular(factor[-later:, -later:], linear.design, lower=True)
    value = -(solved[:, 0] ** 2).sum() / 2 - jnp.log(jnp.diagonal(factor)).sum()
    # A failed factorisation gives NaN. Such a state is impossible, and is never accepted.
    value = jnp.where(jnp.isfinite(solved.sum() + design.sum() + value), value, -jnp.inf)
    return Whitened(value, factor, solved[:, 0], design, solved[:, 1:])


def _within(observed: Observed, exposure: Exposure) -> tuple[Block, ...]:
    """The components of one survey with itself, in the order of `Levels`."""
    stiffness = errors.stiffness_error(exposure, exposure)
    gain = errors.gain_error(exposure, exposure)
    shape = errors.shape_error(exposure, exposure)
    return stiffness, stiffness, gain, gain, shape, *errors.scatter(observed)


def baseline_model(
    problem: Problem, log_stiffness: Float[Array, " part"], error: Matrix
) -> tuple[LinearModel, Anchor]:
    """The baseline survey at this θ_u, with G integrated out about `error`. The anchor has θ_u
    integrated out too."""
    model, survey, root = problem.model, problem.survey, jnp.exp(log_stiffness / 2)
    sums = jnp.tensordot(jnp.stack([root**2, root]), model.parts, 1)
    state = assemble(model, root, sums, error, jnp.zeros(len(model.added_masses)))
    response = respond(model, problem.factors, survey, state)
    exposure = Exposure.of(survey, response)
    residual = (response.misfit + response.fitted_error).ravel()
    design = response.sensitivity.reshape(len(residual), -1)
    as_built = design @ problem.as_built
    own = Errors(errors.blending_error(survey, response), _within(survey, exposure))
    marginal = own._replace(fixed=own.fixed + as_built @ as_built.T)
    from_nominal = residual + design @ log_stiffness
    return (
        LinearModel(residual, design[:, :0], as_built, (own,), response),
        Anchor(
            log_stiffness,
            error,
            sums,
            exposure,
            from_nominal,
            as_built,
            marginal,
            survey.used.sum(),
        ),
    )


def monitoring_model(
    problem: Problem, anchor: Anchor, change: Change, uneven: Bool[Array, ""] | None = None
) -> LinearModel:
    """Both surveys given this change, with θ_u integrated out too, as Eq. (35) asks.

    A part may be damaged unevenly where `uneven` is True. With None there is a gradient.
    """
    survey = problem.survey.without(change.spurious)
    state, lost, misplaced = _damaged(problem, anchor, change, smooth=uneven is None)
    doubt = jnp.hypot(problem.model_error, USUAL.model_error[0])
    crossing = Crossing(lost, anchor.exposure.identity, doubt)
    shifts = change.weather + change.shifts[:, None]
    response = respond(problem.model, problem.factors, survey, state, shifts, crossing)
    exposure, size = Exposure.of(survey, response), response.misfit.size
    sensitivity = response.sensitivity.reshape(size, -1)
    as_built = sensitivity @ problem.as_built

    within, partial = _within(survey, exposure), None
    if uneven is not None:
        # Of what is left, none can be uneven with no loss, and little after a nearly total one.
        left = jnp.exp(change.damage)
        share = uneven * problem.divisible * state.root**2 * jnp.abs(left * (1 - left))
        partial = errors.partial_damage(response, problem.model.parts, share)
    drift = errors.shape_drift(within[LEVEL.survey_error], survey)
    later = Levels._make((*within, errors.damage_error(response, misplaced), partial, drift))
    lasting = Levels(*[None] * len(later))._replace(
        model_error=errors.stiffness_error(anchor.exposure, exposure),
        gain_error=errors.gain_error(anchor.exposure, exposure),
        shape_error=errors.shape_error(anchor.exposure, exposure),
    )
    of_shifts = jnp.kron(jnp.diag(survey.used[:, 0]), jnp.eye(survey.used.shape[1], 1))
    design = of_shifts.sum(1), sensitivity, response.inertia.reshape(size, -1), of_shifts
    residual = (response.misfit + response.fitted_error).ravel()
    return LinearModel(
        residual=jnp.append(anchor.residual, residual + sensitivity @ anchor.log_stiffness),
        design=jnp.column_stack(design),
        as_built=jnp.vstack([anchor.as_built, as_built]),
        errors=(
            anchor.errors,
            Errors(anchor.as_built @ as_built.T, lasting),
            Errors(errors.blending_error(survey, response) + as_built @ as_built.T, later),
        ),
        response=response,
    )


def _damaged(
    problem: Problem, anchor: Anchor, change: Change, smooth: bool
) -> tuple[State, Matrix, Matrix]:
    """The later state; the strength that it lost, E; and E as G′ feels it."""
    as_built, parts = jnp.exp(anchor.log_stiffness), problem.model.parts
    half = jnp.expm1(change.damage / 2)
    of_sums = as_built * jnp.expm1(change.damage), jnp.sqrt(as_built) * half
    weights = jnp.stack([*of_sums, -as_built * half, -as_built * half * problem.slightness])
    if smooth or parts.size < FEW_ENTRIES:
        sums = jnp.tensordot(weights, parts, 1)
    else:
        blank = jnp.zeros((len(weights), *parts.shape[1:]))
        sums = sum_over(half != 0, lambda j: weights[:, j, None, None] * parts[j], blank)
    root = jnp.sqrt(as_built) * (1 + half)
    state = assemble(problem.model, root, anchor.sums + sums[:2], anchor.error, change.masses)
    return state, sums[2], sums[3]


class LevelStep(NamedTuple):
    step: Float[Array, " level"]
    precision: Float[Array, "level level"]
    weights: Float[Array, " datum"]  # C⁻¹ r
    inverse_curvature: Float[Array, "level level"]  # that gave the step


def level_step(problem: Problem, linear: LinearModel, white: Whitened, levels: Array) -> LevelStep:
    """A Newton step on the log levels, with the average information as the curvature."""
    root = solve_triangular(white.factor, jnp.eye(len(white.factor)), lower=True)
    inverse, weights = root.T @ root, root.T @ white.residual
    variances = jnp.exp(2 * levels)
    pulls, traces = jnp.zeros((len(weights), len(levels))), jnp.zeros(len(levels))
    first = slice(len(linear.errors[0].fixed))
    second = slice(first.stop, None)
    places = (first, first), (first, second), (second, second)
    for (rows, columns), block in zip(places, linear.errors, strict=False):
        which = np.flatnonzero([part is not None for part in block.components])
        parts = jnp.stack([part for part in block.components if part is not None])
        own = parts.reshape(len(which), -1) @ inverse[rows, columns].ravel()
        to_levels = np.eye(len(levels))[which] * variances
        pulls = pulls.at[rows].add((parts @ weights[columns]).T @ to_levels)
        traces += own @ to_levels * (1 + (rows != columns))
        if rows != columns:
            pulls = pulls.at[columns].add((weights[rows] @ parts).T @ to_levels)
    slope, prior_precision = problem.levels.normal_near(levels)
    gradient = weights @ pulls - traces + slope
    precision = 2 * pulls.T @ inverse @ pulls + jnp.diag(prior_precision)
    # Far from the optimum the information says little; this keeps the step near 1.
    factor = jnp.linalg.cholesky(precision + jnp.diag(jnp.abs(gradient)))
    damped = jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(levels)))
    return LevelStep(damped @ gradient, precision, weights, damped)
