"""The Gaussian density of the surveys, with the model error and the sensors' errors integrated out.

The errors enter linearly about a fitted model, the anchor, so all algebra is the size of the data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from hsbl_jax.collapsed.density import priors
from hsbl_jax.collapsed.density.response import Crossing, Observed, Response, respond
from hsbl_jax.structure.reduction import ReducedModel

Square = Float[Array, "datum datum"]


class Problem(NamedTuple):
    """`before` is None against the nominal model, and `after` is None in calibration."""

    model: ReducedModel
    before: Observed | None
    after: Observed | None
    as_built: Float[Array, "substructure parameter"]  # log θ_u is this times a standard normal
    level_mean: Float[Array, " level"]  # of the logarithms
    level_sd: Float[Array, " level"]
    sites: priors.Sites
    # What the measured conditions do to each log θ in the later survey: a mean, and a factor
    # of its covariance.
    condition_shift: Float[Array, " substructure"]
    condition_spread: Float[Array, "substructure direction"]

    def log_level_prior(self, levels: Float[Array, " level"]) -> Float[Array, ""]:
        return -(((levels - self.level_mean) / self.level_sd) ** 2).sum() / 2


class Anchor(NamedTuple):
    """A fit of (θ_u, G) to the baseline survey."""

    log_stiffness: Float[Array, " substructure"]
    error: Float[Array, "n n"]  # Ĝ
    response: Response | None  # of the baseline survey


class LinearModel(NamedTuple):
    """residual = design (x' − x) + as_built z + errors, with z standard normal.

    The errors have the covariance fixed + Σ level² component.
    """

    residual: Float[Array, " datum"]
    design: Float[Array, "datum site"]
    as_built: Float[Array, "datum parameter"]
    fixed: Square
    components: tuple[Square, ...]
    response: Response  # of the last survey

    def covariance(self, levels: Float[Array, " level"]) -> Square:
        variances = jnp.exp(2 * levels)
        return self.fixed + sum(variances[k] * part for k, part in enumerate(self.components))


class Whitened(NamedTuple):
    log_likelihood: Float[Array, ""]
    factor: Square
    residual: Float[Array, " datum"]
    design: Float[Array, "datum site"]
    as_built: Float[Array, "datum parameter"]


def whiten(linear: LinearModel, covariance: Square) -> Whitened:
    # LAPACK reads by columns, so the transpose of a symmetric matrix saves it a copy.
    factor = jax.lax.linalg.cholesky(covariance.T, symmetrize_input=False)
    columns = jnp.column_stack([linear.residual, linear.design, linear.as_built])
    solved = solve_triangular(factor, columns, lower=True)
    residual, design, as_built = jnp.split(solved, [1, 1 + linear.design.shape[1]], axis=1)
    value = -(residual**2).sum() / 2 - jnp.log(jnp.diagonal(factor)).sum()
    # A failed factorisation gives NaN. Such a state is impossible, and is never accepted.
    value = jnp.where(jnp.isfinite(solved.sum() + value), value, -jnp.inf)
    return Whitened(value, factor, residual[:, 0], design, as_built)


def pair_covariance(a: Array, v: Array, b: Array, u: Array) -> Square:
    """Cov(aᵀG v, bᵀG u) = [(a·b)(v·u) + (a·u)(v·b)] / 2, for a symmetric Gaussian G with σ = 1."""
    direct = jnp.einsum("irn,jsn->irjs", a, b) * (v @ u.T)[:, None, :, None]
    crossed = (a @ u.T)[..., None] * jnp.einsum("in,jsn->ijs", v, b)[:, None]
    return ((direct + crossed) / 2).reshape(a.shape[0] * a.shape[1], -1)


def _components(surveys: Sequence[Observed], both: Response) -> tuple[Square, tuple[Square, ...]]:
    """The covariance that each level multiplies, in the order of `priors.Levels`."""
    data = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *surveys)
    modes, numbers = data.used.shape
    size = modes * numbers
    stage = jnp.arange(size) < surveys[0].used.size
    same_survey = stage[:, None] == stage
    is_frequency = jnp.arange(numbers) == 0

    error = pair_covariance(both.a, both.v, both.a, both.v)
    gain = both.gain.reshape(size, -1)
    gains = gain @ gain.T
    entries = jnp.maximum(data.used.sum(1), 1)[:, None, None]
    plane = jnp.where(is_frequency[:, None], 0, data.axes) / jnp.sqrt(entries)
    same_mode = (both.identity @ both.identity.T)[:, None, :, None]
    shape_error = (jnp.einsum("irc,jsc->irjs", plane, plane) * same_mode).reshape(size, size)
    return jnp.diag((~data.used).ravel().astype(float)), (
        error,
        error * same_survey,
        gains,
        gains * same_survey,
        shape_error,
        jnp.diag((data.variance * is_frequency).ravel()),
        jnp.diag((data.variance * ~is_frequency).ravel()),
    )


def baseline_model(problem: Problem, log_stiffness: Array, error: Array) -> LinearModel:
    """The baseline survey at this θ_u, with G integrated out about `error`."""
    assert problem.before is not None
    no_masses = jnp.zeros(len(problem.model.added_masses))
    response = respond(problem.model, problem.before, log_stiffness, error, no_masses)
    residual = (response.misfit + response.fitted_error).ravel()
    design = response.sensitivity[..., : len(log_stiffness)].reshape(len(residual), -1)
    fixed, components = _components([problem.before], response)
    return LinearModel(residual, design, design @ problem.as_built, fixed, components, response)


def monitoring_model(
    problem: Problem, anchor: Anchor, change: Float[Array, " site"]
) -> LinearModel:
    """Both surveys given this change, with θ_u integrated out too, as Eq. (35) asks."""
    model, after, count = problem.model, problem.after, len(anchor.log_stiffness)
    assert after is not None
    weather, damage, masses = change[0], change[1 : 1 + count], change[1 + count :]
    log_stiffness = anchor.log_stiffness + problem.condition_shift + damage
    lost = jnp.tensordot(jnp.exp(anchor.log_stiffness) * -jnp.expm1(damage / 2), model.parts, 1)
    known = (
        jnp.zeros((0, len(model.flexibility)))
        if anchor.response is None
        else anchor.response.identity
    )
    model_error = jnp.exp(problem.level_mean[-1])
    crossing = Crossing(lost, known, jnp.hypot(model_error, priors.LEVEL_MEDIANS.model_error))
    later = respond(model, after, log_stiffness, anchor.error, masses, weather, crossing)
    surveys = [survey for survey in (problem.before, after) if survey is not None]
    responses = [response for response in (anchor.response, later) if response is not None]
    both = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *responses)
    fixed, components = _components(surveys, both)
    size, later_size = both.misfit.size, later.misfit.size

    # Damage does not act exactly as K_j says. A second error G′ enters as E G′ T + T G′ E, and E
    # is the strength that was lost, so it is nothing while the structure is intact.
    a, v, lost_a, lost_v = later.a, later.v, later.duals @ lost, later.vectors @ lost
    cross = pair_covariance(lost_a, v, a, lost_v)
    coupling = pair_covariance(lost_a, v, lost_a, v) + pair_covariance(a, lost_v, a, lost_v)
    earlier = (size - later_size, 0)
    coupling = jnp.pad(coupling + cross + cross.T, earlier)

    sensitivity = both.sensitivity[..., :count].reshape(size, count)
    of_weather = jnp.zeros_like(later.misfit).at[:, 0].set(1.0).ravel()
    design = jnp.column_stack([of_weather, later.sensitivity.reshape(later_size, -1)])
    design = jnp.pad(design, (earlier, (0, 0)))
    as_built = sensitivity @ problem.as_built
    conditions = design[:, 1 : 1 + count] @ problem.condition_spread
    # What the model lacks, in series with a member or beside it, weighs more the weaker that
    # member gets. No misfit can show this error of size, so its level is not learned.
    sizes = design[:, 1 : 1 + count] * (model_error * damage**2)
    nuisance = jnp.hstack([as_built, conditions, sizes])
    mixing = (later.mixing[:, :, None] * jnp.eye(len(v))[:, None, :, None]).reshape(later_size, -1)
    return LinearModel(
        residual=(both.misfit + both.fitted_error).ravel() + sensitivity @ anchor.log_stiffness,
        design=design,
        as_built=as_built,
        fixed=fixed + nuisance @ nuisance.T + jnp.pad(mixing, earlier),
        components=(*components, coupling),
        response=later,
    )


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
    pulls = variances * jnp.column_stack([part @ weights for part in linear.components])
    traces = variances * jnp.stack([(inverse * part).sum() for part in linear.components])
    surplus = weights @ pulls - traces
    gradient = surplus - (levels - problem.level_mean) / problem.level_sd**2
    precision = 2 * pulls.T @ inverse @ pulls + jnp.diag(problem.level_sd**-2)
    # Far from the optimum the information says little; this keeps the step near 1.
    damped = jnp.linalg.inv(precision + jnp.diag(jnp.abs(gradient)))
    return LevelStep(damped @ gradient, precision, weights, damped)
