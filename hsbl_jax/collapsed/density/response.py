"""The modes of one state of the structure, and how each measured number responds to ΔK.

Each number has a pair of vectors (a, v) such that a small ΔK moves it by aᵀ ΔK v.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from hsbl_jax.core.batching import map_factorisations
from hsbl_jax.structure.pairing import pairing_cost
from hsbl_jax.structure.reduction import ReducedModel

CLOSE_MODES = 0.004  # relative gap in ω² below which two modes' mixing stops growing
SHAPE_TOLERANCE = 0.05  # a misfit of shape that the linear theory handles with no blending
TINY = 1e-12


class Observed(NamedTuple):
    """One survey, lowest mode first. A mode's numbers are log ω², then its shape's entries in
    the plane normal to the measured shape, where they are all 0 by construction."""

    log_eigenvalue: Float[Array, " mode"]
    axes: Float[Array, "mode number channel"]  # the measured shape, then that plane's axes
    used: Bool[Array, "mode number"]
    variance: Float[Array, "mode number"]  # from the scatter between tests


class Response(NamedTuple):
    misfit: Float[Array, "mode number"]  # measured minus predicted
    fitted_error: Float[Array, "mode number"]  # the part of the prediction that fitted errors give
    sensitivity: Float[Array, "mode number part"]  # to each log θ, then each added mass
    a: Float[Array, "mode number n"]  # (a, v) for a change of G
    v: Float[Array, "mode n"]
    duals: Float[Array, "mode number n"]  # (a, v) for a change of K itself
    vectors: Float[Array, "mode n"]
    gain: Float[Array, "mode number channel"]  # sensitivity to each sensor's gain
    mixing: Float[Array, "mode number number"]  # covariance from mixing with neighbouring modes
    identity: Float[Array, "mode low"]  # unit vectors that tell the same mode in two surveys
    paired: Int[Array, " mode"]  # counted from 0 among the elastic modes


class Crossing(NamedTuple):
    """What decides how far damage may have mixed two modes that lie close together."""

    lost: Float[Array, "n n"]  # E, the strength that was lost
    known: Float[Array, "mode low"]  # `identity` of the modes that the baseline measured
    doubt: Float[Array, ""]  # about log ω² of a mode that it did not


class Modes(NamedTuple):
    """The low modes, highest first."""

    flexibility: Float[Array, " low"]
    vectors: Float[Array, "low n"]  # unit strain energy
    static: Float[Array, "channel n"]  # the sensors' rows of K⁻¹


def solve_modes(model: ReducedModel, stiffness: Array, added_mass: Array) -> Modes:
    low = len(model.flexibility)
    stiffness = stiffness.at[-low:, -low:].add(model.shift * added_mass)
    factor = jax.lax.linalg.cholesky(stiffness.T, symmetrize_input=False)
    inverse = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    corner = inverse[-low:, -low:]
    mass = corner @ (jnp.diag(model.flexibility) + added_mass) @ corner.T
    flexibility, rotation = jnp.linalg.eigh(mass.T, symmetrize_input=False)
    static = (model.sensors @ inverse.T) @ inverse
    return Modes(jnp.maximum(flexibility, TINY), rotation.T @ inverse[-low:], static)


def respond(
    model: ReducedModel,
    observed: Observed,
    log_stiffness: Float[Array, " substructure"],
    error: Float[Array, "n n"],
    masses: Float[Array, " mass"],
    weather: Float[Array, ""] | float = 0.0,
    crossing: Crossing | None = None,
) -> Response:
    """Solve K = e^w (K₀ + Σ θ_j K_j + T G T), with T = K₀ + Σ √θ_j K_j.

    T lets the model error G weaken with the substructure that it sits in.
    """
    low, root = len(model.flexibility), jnp.exp(log_stiffness / 2)
    plain, strength = model.fixed + jnp.tensordot(jnp.stack([root**2, root]), model.parts, 1)
    weakened = strength @ error
    added = jnp.tensordot(masses, model.added_masses, 1)
    flexibility, vectors, static = solve_modes(model, plain + weakened @ strength, added)

    def eigenvalue_of(flexibility: Array) -> Array:
        return jnp.maximum(1 / flexibility - model.shift, TINY)

    def frequency_misfit(flexibility: Array) -> Array:
        predicted = jnp.log(eigenvalue_of(flexibility)) + model.log_unit + weather
        return observed.log_eigenvalue[:, None] - predicted

    seen = observed.axes @ (model.sensors @ vectors.T)  # (mode, number, low)
    has_shape = observed.used[:, 1:].any(1)
    mac = jnp.where(has_shape[:, None], seen[:, 0] ** 2 / ((seen**2).sum(1) + TINY**2), 1)
    paired = _assign(pairing_cost(frequency_misfit(flexibility), mac))
    paired = jnp.where(has_shape.any(), paired, jnp.sort(paired)[::-1])
    chosen = (paired[:, None] == jnp.arange(low)).astype(float)

    freedom = mix = jnp.zeros_like(chosen)
    if crossing is not None:
        freedom = _mixing_variance(model, crossing, vectors, strength, paired, flexibility)
        freedom *= (1 - chosen) * has_shape[:, None]
        mix = _fit_mixing(seen, chosen, freedom / (1 + freedom))
    variance = freedom / (1 + freedom)  # an angle has a limit
    size = jnp.sqrt(1 + (mix**2).sum(1, keepdims=True))
    blend = (chosen + mix) / size
    shape = (seen * blend[:, None]).sum(-1)
    length = jnp.sqrt((shape**2).sum(1, keepdims=True) + TINY**2)
    sign = jnp.where(shape[:, :1] < 0, -1.0, 1.0)
    shape, v = sign * shape / length, sign * (blend @ vectors)
    own = (blend**2 * flexibility).sum(1, keepdims=True)
    eigenvalue = eigenvalue_of(own)
    rate = 1 + model.shift / eigenvalue  # d log ω² for each −d log μ
    is_frequency = jnp.arange(shape.shape[1]) == 0
    turn = seen - shape[..., None] * (shape[..., None] * seen).sum(1, keepdims=True)
    slope = 2 * rate * blend * (1 - flexibility / own)
    turn = jnp.where(is_frequency[:, None], slope[:, None], turn * (sign / length)[..., None])
    turn *= size[..., None]  # the sensitivity to the angle of mixing
    tangent = jnp.sqrt((mix**2).sum(1, keepdims=True)) + TINY
    angles = mix * jnp.arctan(tangent) / tangent

    # The resolvent: every coordinate responds statically, and the low modes add their resonance.
    gap = 1 - flexibility / own
    resonance = (1 - chosen) * jnp.sign(gap) / jnp.hypot(gap, CLOSE_MODES * (1 - gap))
    resonance /= 1 + freedom  # the linear term means nothing where mixing is free
    moved = -(observed.axes @ static + (seen * (resonance - 1)[:, None]) @ vectors)
    moved -= shape[..., None] * (shape[..., None] * moved).sum(1, keepdims=True)  # unit length
    a = jnp.where(is_frequency[:, None], (v * rate)[:, None], moved / length[..., None])
    a = a * observed.used[..., None]

    # ∂K/∂log θ_j = θ_j K_j + √θ_j (K_j G T + T G K_j) / 2
    loaded = jnp.concatenate([v, v @ weakened]) @ model.parts.reshape(-1, len(error)).T
    forces, error_forces = loaded.reshape(2, len(v), *model.parts.shape[:2])
    a_error, half = a @ weakened, root[:, None] / 2
    sensitivity = a @ (root[:, None] ** 2 * forces + half * error_forces).mT
    sensitivity += a_error @ (half * forces).mT
    inertia = jnp.einsum("jpn,mn->mpj", model.added_masses, -eigenvalue * v[:, -low:])

    shapes = (shape[..., None] * observed.axes).sum(1)
    gain = (observed.axes - shape[..., None] * shapes[:, None]) * shapes[:, None]
    return Response(
        misfit=jnp.where(is_frequency, frequency_misfit(own), -shape) * observed.used,
        fitted_error=(a_error * (v @ strength)[:, None]).sum(-1) + (turn * angles[:, None]).sum(-1),
        sensitivity=jnp.concatenate([sensitivity, a[..., -low:] @ inertia], -1),
        a=a @ strength,
        v=v @ strength,
        duals=a,
        vectors=v,
        gain=jnp.where(is_frequency[:, None], 0, gain),
        mixing=(turn * variance[:, None]) @ turn.mT,
        identity=_identity(model, v),
        paired=low - 1 - paired - (eigenvalue_of(flexibility) < model.shift / 100).sum(),
    )


def _identity(model: ReducedModel, vectors: Array) -> Array:
    """Mass-normalised, so that different modes are orthogonal."""
    weighted = vectors[:, -len(model.flexibility) :] * jnp.sqrt(model.flexibility)
    return weighted / jnp.sqrt((weighted**2).sum(1, keepdims=True) + TINY**2)


def _mixing_variance(
    model: ReducedModel,
    crossing: Crossing,
    vectors: Array,
    strength: Array,
    paired: Array,
    flexibility: Array,
) -> Float[Array, "mode low"]:
    """The variance of the angle between two modes that the linear theory misses.

    Damage turns a mode towards a neighbour by coupling / gap. Where the gap is known only to
    within its own size, as for a mode that nobody measured, the turn could be anything.
    """
    weakened = vectors @ strength
    touched = jnp.abs(2 * ((weakened @ crossing.lost) * weakened).sum(1))
    unknown = jnp.maximum(1 - ((_identity(model, vectors) @ crossing.known.T) ** 2).sum(1), 0)
    # Four standard deviations: a crossing that is not allowed for is taken for damage.
    doubt = crossing.doubt**2 * (4**2 * unknown + touched**2) + CLOSE_MODES**2
    coupling = touched[paired, None] * touched + (CLOSE_MODES / 2) ** 2
    own = flexibility[paired, None]
    distance = (own - flexibility) ** 2 / (own * flexibility) + TINY  # the relative gap, squared
    reach = (doubt[paired, None] + doubt) / distance
    return coupling / distance * reach**3 / (1 + reach)


def _fit_mixing(seen: Array, chosen: Array, variance: Array) -> Float[Array, "mode low"]:
    """How much of each neighbour the measured shape asks for: the point to linearise about."""
    own, across = (seen * chosen[:, None]).sum(-1), seen[:, 1:]
    tolerance = SHAPE_TOLERANCE**2 * (own**2).sum(1)[:, None, None] + TINY**2
    gram = (across * variance[:, None]) @ across.mT + tolerance * jnp.eye(across.shape[1])
    weights = map_factorisations(
        lambda system: cho_solve((jnp.linalg.cholesky(system[0]), True), system[1]),
        (gram, own[:, 1:, None]),
        gram.shape[-1] ** 3 // 3,
    )
    return -variance * (across * weights).sum(1)


def _assign(cost: Float[Array, "mode low"]) -> Int[Array, " mode"]:
    """Pair greedily, the clearest match first."""
    modes, candidates = cost.shape

    def pair_one(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cost, paired = carry
        best = jnp.argmin(cost)
        mode, candidate = jax.lax.div(best, candidates), jax.lax.rem(best, candidates)
        row, column = jnp.arange(modes) == mode, jnp.arange(candidates) == candidate
        return jnp.where(row[:, None] | column, jnp.inf, cost), jnp.where(row, candidate, paired)

    return jax.lax.fori_loop(0, modes, pair_one, (cost, jnp.zeros(modes, int)))[1]
