"""The covariance that each kind of error gives the measured numbers, at a level of 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hsbl_jax.collapsed.density.modes import TINY, Matrix
from hsbl_jax.collapsed.density.response import Observed, Response

Block = Float[Array, "datum other"]


class Exposure(NamedTuple):
    """How one survey's numbers feel the errors that last from survey to survey."""

    a: Float[Array, "mode number n"]
    v: Float[Array, "mode n"]
    gain: Float[Array, "datum channel"]
    plane: Float[Array, "mode number channel"]
    identity: Float[Array, "mode low"]

    @classmethod
    def of(cls, observed: Observed, response: Response) -> "Exposure":
        entries = observed.used & (jnp.arange(observed.used.shape[1]) > 0)
        plane = entries / jnp.sqrt(entries.sum(1, keepdims=True) + 1.0)
        gain = response.gain.reshape(entries.size, -1)
        return cls(
            response.a, response.v, gain, observed.axes * plane[..., None], response.identity
        )


def sum_over(which: Bool[Array, " part"], term: Callable[[Array], Array], zero: Array) -> Array:
    """Its cost is that of the few parts that are marked."""
    rank = (jnp.tri(len(which)) * which).sum(1)
    return jax.lax.fori_loop(0, which.sum(), lambda k, total: total + term((rank <= k).sum()), zero)


def _flat(block: Float[Array, "mode number other_mode other_number"]) -> Block:
    return block.reshape(block.shape[0] * block.shape[1], -1)


def _products(a: Array, v: Array, b: Array, u: Array) -> tuple[Array, ...]:
    """a·b, v·u, a·u and v·b, each shaped to (mode, number, other mode, other number)."""
    left, right = (jnp.hstack([x, y[:, None]]) for x, y in ((a, v), (b, u)))
    gram = jnp.einsum("irn,jsn->irjs", left, right)
    return gram[:, :-1, :, :-1], gram[:, -1:, :, -1:], gram[:, :-1, :, -1:], gram[:, -1:, :, :-1]


def pair_covariance(a: Array, v: Array, b: Array, u: Array) -> Block:
    """Cov(aᵀG v, bᵀG u) = [(a·b)(v·u) + (a·u)(v·b)] / 2, for a symmetric Gaussian G."""
    ab, vu, au, vb = _products(a, v, b, u)
    return _flat(ab * vu + au * vb) / 2


def stiffness_error(first: Exposure, second: Exposure) -> Block:
    """Of G, and of G_s within one survey."""
    return pair_covariance(first.a, first.v, second.a, second.v)


def gain_error(first: Exposure, second: Exposure) -> Block:
    return first.gain @ second.gain.T


def shape_error(first: Exposure, second: Exposure) -> Block:
    """An error that each mode's measured shape has in every survey."""
    same_mode = (first.identity @ second.identity.T)[:, None, :, None]
    return _flat(jnp.einsum("irc,jsc->irjs", first.plane, second.plane) * same_mode)


def scatter(observed: Observed) -> tuple[Block, Block]:
    """Of the frequencies, and of the shapes."""
    variance = observed.variance * observed.used
    is_frequency = jnp.arange(variance.shape[1]) == 0
    return jnp.diag((variance * is_frequency).ravel()), jnp.diag((variance * ~is_frequency).ravel())


def blending_error(observed: Observed, response: Response) -> Block:
    """It has no level. A number that is not used gets a variance of 1, and so drops out."""
    own = response.blending + jnp.eye(observed.used.shape[1]) * ~observed.used[..., None]
    return _flat(own[:, :, None] * jnp.eye(len(own))[:, None, :, None])


def damage_error(response: Response, lost: Matrix) -> Block:
    """Damage does not act exactly as K_j says. A second error G′ enters as E G′ T + T G′ E, and
    E is the strength that was lost, so it is nothing while the structure is intact."""
    whole, part = (response.a, response.v), (response.duals @ lost, response.vectors @ lost)
    aa, vv, av, va = _products(*whole, *whole)
    lost_aa, lost_vv, lost_av, lost_va = _products(*part, *part)
    mixed = _products(*part, *whole)
    back = [x.transpose(2, 3, 0, 1) for x in mixed]
    direct = lost_aa * vv + aa * lost_vv + mixed[0] * back[1] + back[0] * mixed[1]
    crossed = lost_av * va + av * lost_va + mixed[2] * back[2] + back[3] * mixed[3]
    return _flat(direct + crossed) / 2


def shape_drift(stiffness: Block, observed: Observed) -> Block:
    """From the `stiffness_error` of this survey."""
    of_shapes = jnp.arange(observed.used.size) % observed.used.shape[1] > 0
    return stiffness * (of_shapes[:, None] & of_shapes)


def partial_damage(response: Response, parts: Float[Array, "part n n"], share: Array) -> Block:
    """A damaged part may have lost more in one place than in another: ΔK = share K_j^½ H K_j^½,
    with a symmetric Gaussian H of its own.

    H leaves the part's energy in the measured modes alone, since that is what its loss means.
    """
    a, v = response.duals, response.vectors

    def of_part(part: Array) -> Block:
        forces = v @ parts[part]
        energy = forces @ v.T
        pull = (a * (energy @ forces)[:, None]).sum(-1).ravel()
        own = pair_covariance(a @ parts[part], forces, a, v)
        return share[part] ** 2 * (own - jnp.outer(pull, pull) / ((energy**2).sum() + TINY**2))

    return sum_over(share > 0, of_part, jnp.zeros((response.misfit.size,) * 2))
