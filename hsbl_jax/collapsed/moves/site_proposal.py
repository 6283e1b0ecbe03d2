"""A proposal for all sites at once, from the conditionals of a linearised posterior.

Sites are drawn one after another, each from its spike-and-slab conditional. The field comes first.
Those of a chosen core come last, and stay integrated out until their turn. So the core's sizes move
together, and any other site can switch on or off, while the density of the whole draw stays known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from hsbl_jax.collapsed.density.modes import cholesky
from hsbl_jax.collapsed.density.sites import (
    FIELD,
    Conditionals,
    Sites,
    Vector,
    bounded_pull,
    conditionals,
)
from hsbl_jax.core.arrays import namespace


class Quadratic(NamedTuple):
    """A log likelihood near one point: linear·x − xᵀ precision x / 2."""

    precision: Float[Array, "site site"]
    linear: Vector


class SiteProposal(NamedTuple):
    """Site j has the log likelihood pull_given(x)_j x_j − precision_j x_j² / 2."""

    pull: Vector
    coupling: Float[Array, "site site"]  # to the sites drawn earlier
    precision: Vector
    log_odds: Vector  # that the number of changed sites adds
    weight: Vector  # on pull and coupling. Changing it leaves the large matrix alone

    def pull_given(self, change: Vector) -> Vector:
        return self.weight * (self.pull - (self.coupling * change).sum(-1))

    def widened(self, variance_factor: Array | float) -> "SiteProposal":
        return self._replace(
            precision=self.precision / variance_factor, weight=self.weight / variance_factor
        )


def quadratic(design: Array, residual: Array, point: Array) -> Quadratic:
    """From a whitened design matrix, and the whitened residual that ends with its rows."""
    precision = design.T @ design
    return Quadratic(precision, residual[-len(design) :] @ design + precision @ point)


def make_proposal(
    sites: Sites, local: Quadratic, point: Vector, core: Bool[Array, " site"]
) -> SiteProposal:
    """For NumPy arrays too."""
    xp = namespace(point)[0]
    factorise, solve = (
        (cholesky, solve_triangular)
        if xp is jnp
        else (np.linalg.cholesky, scipy.linalg.solve_triangular)
    )
    size, index = len(point), xp.arange(len(point))
    in_field = index >= size - FIELD
    stand_in = sites.stand_in(point, core)
    own = stand_in.precision[:, None] * xp.column_stack([stand_in.rows, stand_in.centre])
    joint = xp.column_stack([local.precision, local.linear]) + stand_in.rows.T @ own
    factor = factorise(xp.where(core[:, None] & core, joint[:, :-1], xp.eye(size)))
    rows = solve(factor, core[:, None] * joint, lower=True)
    # Core sites read their conditional off the factor, and the others off its Schur complement.
    rest = joint - rows[:-FIELD, :-1].T @ rows[:-FIELD]
    table = xp.where(core[:, None], xp.diagonal(factor)[:, None] * rows - own, rest)
    turn = xp.where(in_field, -1, core) * size - index
    return SiteProposal(
        pull=table[:, -1],
        coupling=xp.where(turn[:, None] > turn, table[:, :-1], 0),
        precision=xp.maximum(xp.diagonal(table), 0),
        log_odds=sites.log_odds(core),
        weight=xp.ones(size),
    )


class Given(NamedTuple):
    """Each site's conditional, given those drawn before it."""

    slab: Conditionals
    log_odds: Vector  # that it is not 0
    pull: Vector


def given_earlier(sites: Sites, proposal: SiteProposal, change: Vector) -> Given:
    pull = bounded_pull(sites, proposal.pull_given(change), proposal.precision)
    slab = conditionals(sites, sites.centres(change), pull, proposal.precision)
    odds = slab.log_slab + proposal.log_odds - sites.log_spike(change)
    return Given(slab, jnp.where(sites.possible, odds, -1e4), pull)


def draw_sites(uniforms: Float[Array, "site 2"], sites: Sites, proposal: SiteProposal) -> Vector:
    """All sites are redrawn together, from the same uniforms, until none changes.

    That gives the draws of a loop over the sites, in about one pass for each that is not 0.
    """

    def redraw(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        change, passes_left = carry
        slab, log_odds, _ = given_earlier(sites, proposal, change)
        components = jnp.arange(slab.mass.shape[1])
        cumulative = (slab.mass[:, None] * jnp.tri(len(components))).sum(-1)
        cumulative *= jax.nn.sigmoid(log_odds)[:, None] / (cumulative[:, -1:] + 1e-300)
        chosen = (cumulative < uniforms[:, :1]).sum(1, keepdims=True) == components
        mean, sd, below, share = (jnp.where(chosen, x, 0).sum(1) for x in slab[2:])
        new = jnp.where(chosen.any(1), mean + sd * ndtri(below + uniforms[:, 1] * share), 0)
        return new, jnp.where((new == change).all(), 0, passes_left - 1)

    start = jnp.zeros_like(proposal.pull), jnp.array(len(proposal.pull))
    return jax.lax.while_loop(lambda carry: carry[1] > 0, redraw, start)[0]


def log_parts(sites: Sites, proposal: SiteProposal, change: Vector) -> tuple[Vector, Vector]:
    """For each site, the log chance that it is 0 or is not, and the log density of its size."""
    slab, log_odds, pull = given_earlier(sites, proposal, change)
    size = sites.log_slab(change) - slab.log_slab
    size += pull * change - proposal.precision * change**2 / 2
    active = change != 0
    return jax.nn.log_sigmoid(jnp.where(active, log_odds, -log_odds)), jnp.where(active, size, 0)


def log_proposal(sites: Sites, proposal: SiteProposal, change: Vector) -> Float[Array, ""]:
    return jnp.add(*log_parts(sites, proposal, change)).sum()
