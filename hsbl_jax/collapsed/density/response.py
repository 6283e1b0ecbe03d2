"""What one state predicts of a survey, and how each measured number responds to ΔK.

Each number has a pair of vectors (a, v) such that a small ΔK moves it by aᵀ ΔK v.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hsbl_jax.collapsed.density import blending
from hsbl_jax.collapsed.density.blending import Crossing, Table
from hsbl_jax.collapsed.density.modes import (
    TINY,
    Modes,
    State,
    eigenvalue_of,
    identity_of,
    solve_modes,
)
from hsbl_jax.core.arrays import AnyArray
from hsbl_jax.structure.reduction import ReducedModel

DAMPING = 0.004  # relative gap in ω² below which the resonance of two modes stops growing


class Observed(NamedTuple):
    """One survey, lowest mode first. A mode's numbers are log ω², then its shape's entries in
    the plane normal to the measured shape, where they are all 0 by construction."""

    log_eigenvalue: Float[AnyArray, " mode"]
    axes: Float[AnyArray, "mode number channel"]  # the measured shape, then that plane's axes
    used: Bool[AnyArray, "mode number"]
    variance: Float[AnyArray, "mode number"]  # from the scatter between tests

    def without(self, modes: Bool[AnyArray, " mode"]) -> "Observed":
        return self._replace(used=self.used & ~modes[:, None])


class Factors(NamedTuple):
    """K_j = Σ rowsᵀ rows over the blocks that it owns. A single member needs very few rows."""

    rows: Float[Array, "block row n"]
    owner: Float[Array, "block part"]  # one-hot


class Response(NamedTuple):
    """Numbers that are not used are 0 throughout."""

    misfit: Float[AnyArray, "mode number"]  # measured minus predicted
    fitted_error: Float[AnyArray, "mode number"]  # what fitted errors add to the prediction
    sensitivity: Float[AnyArray, "mode number part"]  # to each log θ
    inertia: Float[AnyArray, "mode number mass"]  # to each added mass
    a: Float[AnyArray, "mode number n"]  # (a, v) for a change of G
    v: Float[AnyArray, "mode n"]
    duals: Float[AnyArray, "mode number n"]  # (a, v) for a change of K itself
    vectors: Float[AnyArray, "mode n"]
    gain: Float[AnyArray, "mode number channel"]  # sensitivity to each sensor's gain
    blending: Float[AnyArray, "mode number number"]  # covariance from blending with close modes
    identity: Table
    paired: Int[AnyArray, " mode"]  # counted from 0 among the elastic modes


class Blend(NamedTuple):
    """The model's version of each measured mode."""

    chosen: Table  # one-hot
    freedom: Table  # the variance of the angle to each other mode, before its limit
    mix: Table  # the tangents of those angles
    weights: Table  # of unit length, signed like the measured shape
    flexibility: Float[Array, "mode 1"]
    shape: Float[Array, "mode number"]  # on the measured axes, of unit length
    length: Float[Array, "mode 1"]  # before that scaling


def respond(
    model: ReducedModel,
    factors: Factors,
    observed: Observed,
    state: State,
    shifts: Float[Array, "mode 1"] | float = 0.0,
    crossing: Crossing | None = None,
) -> Response:
    """`shifts` are added to each predicted log ω²."""
    modes = solve_modes(model, state)
    seen = (observed.axes * observed.used[..., None]) @ (model.sensors @ modes.vectors.T)

    def frequency_misfit(flexibility: Array) -> Array:
        predicted = jnp.log(eigenvalue_of(model, flexibility)) + model.log_unit + shifts
        return observed.log_eigenvalue[:, None] - predicted

    chosen = blending.pair(seen, frequency_misfit(modes.flexibility), observed.used)
    blend = _blend(model, observed, state, modes, seen, chosen, crossing)
    is_frequency = jnp.arange(seen.shape[1]) == 0
    eigenvalue = eigenvalue_of(model, blend.flexibility)
    rate = 1 + model.shift / eigenvalue  # d log ω² for each −d log μ

    v = blend.weights @ modes.vectors
    a = jnp.where(
        is_frequency[:, None], (v * rate)[:, None], _resolvent(observed, modes, seen, blend)
    )
    a *= observed.used[..., None]
    a_error, v_strength = a @ state.weakened, v @ state.strength
    sensitivity = _part_sensitivity(factors, state, a, a_error, v)
    low = len(model.flexibility)
    inertia = jnp.einsum("jpn,mn->mpj", model.added_masses, -eigenvalue * v[:, -low:])
    turned, covariance = _blending_error(modes, seen, blend, rate)
    rigid = (eigenvalue_of(model, modes.flexibility) < model.shift / 100).sum()
    misfit = jnp.where(is_frequency, frequency_misfit(blend.flexibility), -blend.shape)
    return Response(
        misfit=misfit * observed.used,
        fitted_error=(a_error * v_strength[:, None]).sum(-1) + turned,
        sensitivity=sensitivity,
        inertia=a[..., -low:] @ inertia,
        a=a @ state.strength,
        v=v_strength,
        duals=a,
        vectors=v,
        gain=_gain_sensitivity(observed, blend),
        blending=covariance,
        identity=identity_of(model, v),
        paired=low - 1 - chosen.argmax(1) - rigid,
    )


def _blend(
    model: ReducedModel,
    observed: Observed,
    state: State,
    modes: Modes,
    seen: Float[Array, "mode number low"],
    chosen: Table,
    crossing: Crossing | None,
) -> Blend:
    distance = blending.squared_gap(modes, chosen)
    freedom = blending.leakage(observed.log_eigenvalue, chosen, distance)
    if crossing is not None:
        freedom += blending.crossing_freedom(
            model, crossing, modes, state.strength, chosen, distance
        )
    freedom *= (1 - chosen) * observed.used[:, 1:].any(1, keepdims=True)
    mix = blending.fit_blend(seen, chosen, freedom / (1 + freedom))
    weights = (chosen + mix) * jax.lax.rsqrt(1 + (mix**2).sum(1, keepdims=True))
    shape = (seen * weights[:, None]).sum(-1)
    length = jnp.sqrt((shape**2).sum(1, keepdims=True) + TINY**2)
    sign = jnp.where(shape[:, :1] < 0, -1.0, 1.0)
    own = (weights**2 * modes.flexibility).sum(1, keepdims=True)  # Rayleigh's quotient
    own = jnp.where(observed.used[:, :1], own, 1)
    return Blend(chosen, freedom, mix, sign * weights, own, sign * shape / length, length)


def _across(blend: Blend, motion: Float[Array, "mode number k"]) -> Float[Array, "mode number k"]:
    """What a motion of the sensors does to a shape that keeps unit length."""
    along = (blend.shape[..., None] * motion).sum(1, keepdims=True)
    return (motion - blend.shape[..., None] * along) / blend.length[..., None]


def _resolvent(
    observed: Observed, modes: Modes, seen: Array, blend: Blend
) -> Float[Array, "mode number n"]:
    """The `a` of each entry. Every coordinate responds statically, and the low modes resonate."""
    gap = 1 - modes.flexibility / blend.flexibility
    resonance = (1 - blend.chosen) * jnp.sign(gap)
    resonance *= jax.lax.rsqrt(gap**2 + (DAMPING * (1 - gap)) ** 2)
    resonance /= 1 + blend.freedom  # the linear term means nothing where blending is free
    dynamic = (seen * (resonance - 1)[:, None]) @ modes.vectors
    return _across(blend, -(observed.axes @ modes.static + dynamic))


def _part_sensitivity(
    factors: Factors, state: State, a: Array, a_error: Array, v: Array
) -> Float[Array, "mode number part"]:
    """∂K/∂log θ_j = θ_j K_j + √θ_j (K_j G T + T G K_j) / 2"""
    motions, rows = jnp.concatenate([v, v @ state.weakened]), factors.rows
    strains = (rows.reshape(-1, v.shape[1]) @ motions.T).reshape(*rows.shape[:2], -1)
    own, of_error = jnp.split(strains.mT, 2, axis=1)
    root = (factors.owner @ state.root)[:, None, None]
    weighted = jnp.hstack([root**2 * own + root / 2 * of_error, root / 2 * own])
    # A product with a transposed operand takes twice as long, so each is laid out first.
    laid_out = jax.lax.optimization_barrier
    forces = laid_out((weighted @ rows).swapaxes(0, 1))
    work = forces @ laid_out(jnp.concatenate([a, a_error]).mT)
    return jnp.add(*jnp.split(work, 2)).mT @ factors.owner


def _gain_sensitivity(observed: Observed, blend: Blend) -> Float[Array, "mode number channel"]:
    shapes = (blend.shape[..., None] * observed.axes).sum(1, keepdims=True)
    gain = (observed.axes - blend.shape[..., None] * shapes) * shapes
    return gain * (observed.used & (jnp.arange(gain.shape[1]) > 0))[..., None]


def _blending_error(
    modes: Modes, seen: Array, blend: Blend, rate: Array
) -> tuple[Float[Array, "mode number"], Float[Array, "mode number number"]]:
    """What the fitted angles add to the prediction, and the covariance that free angles give."""
    is_frequency = jnp.arange(seen.shape[1]) == 0
    gap = rate * (1 - modes.flexibility / blend.flexibility)
    squared = (blend.mix**2).sum(1, keepdims=True)
    sign = jnp.sign((blend.weights * blend.chosen).sum(1, keepdims=True))
    slope = 2 * sign * blend.weights * gap
    turn = jnp.where(is_frequency[:, None], slope[:, None], _across(blend, seen) * sign[..., None])
    turn *= jnp.sqrt(1 + squared)[..., None]  # the sensitivity to each angle
    tangent = jnp.sqrt(squared + TINY**2)
    angles = blend.mix * jnp.arctan(tangent) / tangent
    variance = blend.freedom / (1 + blend.freedom)  # an angle has a limit
    # A blend that the identification made keeps the frequency of the mode itself.
    kept = (blend.chosen * gap).sum(1)[:, None, None] * (is_frequency[:, None] & is_frequency)
    return (turn * angles[:, None]).sum(-1), (turn * variance[:, None]) @ turn.mT + kept**2
