"""A proposal from the linearisation at the chain's own position, with one site swapped.

One site leaves the core, and another is chosen by how well it would take its place. That finds the
few real rivals among dozens of look-alikes. Site 0, the weather, stands for "none".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hsbl_jax.collapsed.density.sites import FIELD, Sites, Vector
from hsbl_jax.collapsed.moves.metropolis import choose
from hsbl_jax.collapsed.moves.site_proposal import (
    Quadratic,
    SiteProposal,
    given_earlier,
    make_proposal,
)

BLIND_SHARE = 0.1  # of the choices, which ignore the linearisation


class Swap(NamedTuple):
    """Its reverse swaps the same two sites the other way."""

    leaving: Int[Array, ""]
    entering: Int[Array, ""]
    log_chance: Float[Array, ""]
    proposal: SiteProposal


def _movable(sites: Sites) -> Vector:
    index = jnp.arange(len(sites.spike))
    return (index == 0) | sites.switchable


def log_leaving(sites: Sites, change: Vector) -> Vector:
    """Changed sites lead. Any other may be named too, or some moves would have no reverse."""
    weight = _movable(sites) * jnp.where(change != 0, 1, 0.1 / len(change))
    return jnp.log(weight / weight.sum())


def swap(
    sites: Sites, local: Quadratic, change: Vector, leaving: Array, entering: Array, uniform: Array
) -> Swap:
    """Where `entering` is negative, it is drawn."""
    index, movable = jnp.arange(len(change)), _movable(sites)
    rest = (change != 0) & ((index != leaving) | (index == 0))

    def one_pass(number: Array, last: Swap) -> Swap:
        """The first weighs the candidates without the leaving site. The second has the winner."""
        proposal = make_proposal(sites, local, change, rest | (index == last.entering))
        odds = given_earlier(sites, proposal, change * (index >= len(change) - FIELD)).log_odds
        free = (movable & ~rest) | (index == 0)
        informed = jax.nn.softmax(jnp.where(index == 0, 0, odds), where=free)
        log_chance = jnp.log((1 - BLIND_SHARE) * informed + BLIND_SHARE * movable / movable.sum())
        winner = jnp.where(entering < 0, choose(uniform, log_chance), entering)
        chosen = winner, log_leaving(sites, change)[leaving] + log_chance[winner]
        first = (jnp.where(number == 0, *x) for x in zip(chosen, last[1:3], strict=True))
        return Swap._make((leaving, *first, proposal))

    blank = SiteProposal(change, local.precision, change, change, change)
    return jax.lax.fori_loop(
        0, 2, one_pass, Swap(leaving, jnp.zeros((), int), jnp.zeros(()), blank)
    )
