"""Which of the model's modes each measured one is: one of them, or a blend of close ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hsbl_jax.collapsed.density.modes import TINY, Modes, identity_of
from hsbl_jax.structure.matching import pairing_cost
from hsbl_jax.structure.reduction import ReducedModel

# Two modes within the half-power band of 0.5% damping are one peak, and come out in any blend.
ONE_PEAK = 0.02  # relative gap in ω²
SHAPE_TOLERANCE = 0.05  # a misfit of shape that the linear theory handles with no blending
Table = Float[Array, "mode low"]


class Crossing(NamedTuple):
    """What decides how far damage may have mixed two modes that lie close together."""

    lost: Float[Array, "n n"]  # E, the strength that was lost
    known: Table  # `identity_of` the modes that the baseline measured
    doubt: Float[Array, ""]  # about log ω² of a mode that it did not


def assign(cost: Table, used: Bool[Array, " mode"], in_order: Bool[Array, ""]) -> Table:
    """One-hot rows. The clearest matches go first, and a mode that is not used gets none."""
    modes, low = cost.shape
    cost = jnp.where(used[:, None], jnp.nan_to_num(cost, nan=1e9), jnp.inf)
    cost += 1e-9 * (jnp.arange(modes)[:, None] + jnp.arange(low) / low)  # no ties

    def pair_mutual_best(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cost, chosen = carry
        best = (cost == cost.min(0)) & (cost == cost.min(1, keepdims=True)) & (cost < jnp.inf)
        return jnp.where(best.any(0) | best.any(1, keepdims=True), jnp.inf, cost), chosen + best

    start = jax.lax.stop_gradient(cost), jnp.zeros(cost.shape)
    chosen = jax.lax.while_loop(lambda carry: carry[0].min() < jnp.inf, pair_mutual_best, start)[1]
    # With no shapes, the measured modes are taken to lie in the order of the model's.
    taken = chosen.sum(0)
    same_rank = (jnp.tri(modes) * used).sum(1)[:, None] == (jnp.tri(low).T * taken).sum(1)
    return jnp.where(in_order, same_rank * taken * used[:, None], chosen)


def pair(
    seen: Float[Array, "mode number low"], gap: Table, used: Bool[Array, "mode number"]
) -> Table:
    """By frequency and MAC. `seen` holds the model's shapes on each measured mode's axes."""
    has_shape = used[:, 1:].any(1)
    mac = jnp.where(has_shape[:, None], seen[:, 0] ** 2 / ((seen**2).sum(1) + TINY**2), 1)
    return assign(pairing_cost(gap, mac), used[:, 0], ~has_shape.any())


def squared_gap(modes: Modes, chosen: Table) -> Table:
    """From each chosen mode to every other, relative."""
    own = (chosen * modes.flexibility).sum(1, keepdims=True) + TINY
    return (own - modes.flexibility) ** 2 / (own * modes.flexibility) + TINY


def leakage(log_eigenvalue: Float[Array, " mode"], chosen: Table, distance: Table) -> Table:
    """The variance of the angle by which an identification blends two modes. Outside one peak it
    falls steeply. Their gap is the measured one where both were measured."""
    measured = (log_eigenvalue[:, None] - log_eigenvalue) ** 2 + TINY
    of_data = (ONE_PEAK**2 / measured) ** 3 @ chosen
    # Where the model has no gap, it has no axes either.
    width = jnp.where(chosen.any(0), ONE_PEAK / 4, ONE_PEAK)
    return of_data + (width**2 / distance) ** 3


def crossing_freedom(
    model: ReducedModel,
    crossing: Crossing,
    modes: Modes,
    strength: Array,
    chosen: Table,
    distance: Table,
) -> Table:
    """The variance of the angle between two modes that the linear theory misses.

    Damage turns a mode towards a neighbour by coupling / gap. Where the gap is known only to
    within its own size, as for a mode that nobody measured, the turn could be anything.
    """
    weakened = modes.vectors @ strength
    touched = jnp.abs(2 * ((weakened @ crossing.lost) * weakened).sum(1))
    measured = ((identity_of(model, modes.vectors) @ crossing.known.T) ** 2).sum(1)
    # Four standard deviations: a crossing that is not allowed for is taken for damage.
    doubt = crossing.doubt**2 * (4**2 * jnp.maximum(1 - measured, 0) + touched**2)
    coupling = (chosen * touched).sum(1, keepdims=True) * touched + (ONE_PEAK / 10) ** 2
    reach = ((chosen * doubt).sum(1, keepdims=True) + doubt) / distance
    return coupling / distance * reach**3 / (1 + reach)


def fit_blend(seen: Float[Array, "mode number low"], chosen: Table, variance: Table) -> Table:
    """How much of its two freest neighbours each measured shape asks for, by ridge regression.
    That is the point to linearise about."""
    variance_ = jax.lax.stop_gradient(variance) + 1e-200 * jnp.arange(variance.shape[1])
    first = variance_ == variance_.max(1, keepdims=True)
    second = variance_ == jnp.where(first, -1, variance_).max(1, keepdims=True)
    own = (seen * chosen[:, None]).sum(-1)
    tolerance = SHAPE_TOLERANCE**2 * (own**2).sum(1) + TINY
    x, y = ((seen[:, 1:] * which[:, None]).sum(-1) for which in (first, second))
    x_prior, y_prior = ((variance * which).sum(1) / tolerance for which in (first, second))
    xx, yy = 1 + x_prior * (x * x).sum(1), 1 + y_prior * (y * y).sum(1)
    xy, x_pull, y_pull = (x * y).sum(1), -(x * own[:, 1:]).sum(1), -(y * own[:, 1:]).sum(1)
    determinant = xx * yy - x_prior * y_prior * xy**2
    of_x = x_prior * (yy * x_pull - y_prior * xy * y_pull) / determinant
    of_y = y_prior * (xx * y_pull - x_prior * xy * x_pull) / determinant
    return first * of_x[:, None] + second * of_y[:, None]
