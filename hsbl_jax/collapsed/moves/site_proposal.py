"""A proposal for all sites at once, from the conditionals of a linearised posterior.

Sites are drawn one after another, each from its spike-and-slab conditional. Those of a chosen
core come last, and stay integrated out until their turn. So the core's sizes move together, and
any other site can switch on or off, while the density of the whole draw stays known.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Bool, Float

from hsbl_jax.collapsed.density.priors import SHARE, Sites

Vector = Float[Array, " site"]


class Quadratic(NamedTuple):
    """A log likelihood near one point: linear·x − xᵀ precision x / 2."""

    precision: Float[Array, "site site"]
    linear: Vector


class SiteProposal(NamedTuple):
    """Site j has the log likelihood pull_given(x)_j x_j − precision_j x_j² / 2."""

    pull: Vector
    coupling: Float[Array, "site site"]  # to the sites drawn earlier
    precision: Vector
    log_spike: Vector  # prior odds of 0
    weight: Vector  # on pull and coupling. Changing it leaves the large matrix alone

    def pull_given(self, change: Vector) -> Vector:
        return self.weight * (self.pull - self.coupling @ change)

    def widened(self, variance_factor: Array | float) -> "SiteProposal":
        return self._replace(
            precision=self.precision / variance_factor, weight=self.weight / variance_factor
        )


def quadratic(design: Array, residual: Array, point: Array) -> Quadratic:
    """From a whitened design matrix and residual at this point."""
    precision = design.T @ design
    return Quadratic(precision, design.T @ residual + precision @ point)


def make_proposal(
    sites: Sites, local: Quadratic, point: Vector, core: Bool[Array, " site"]
) -> SiteProposal:
    size, index = len(point), jnp.arange(len(point))
    stand_in = sites.precision(point) * core
    joint = local.precision + jnp.diag(stand_in)
    factor = jnp.linalg.cholesky(jnp.where(core[:, None] & core, joint, jnp.eye(size)))
    rows = core[:, None] * jnp.column_stack([joint, local.linear])
    rows = solve_triangular(factor, rows, lower=True)
    # Core sites read their conditional off the factor, and the others off its Schur complement.
    rest = jnp.column_stack([local.precision, local.linear]) - rows[:, :-1].T @ rows
    table = jnp.where(core[:, None], jnp.diagonal(factor)[:, None] * rows, rest)
    turn = core * size - index
    count, total = core @ sites.group, sites.group.sum(0)
    others = jnp.maximum(sites.group @ count - core, 0)
    odds = (SHARE[0] + others) / (SHARE[1] + sites.group @ total - 1 - others)
    return SiteProposal(
        pull=table[:, -1],
        coupling=jnp.where(turn[:, None] > turn, table[:, :-1], 0),
        precision=jnp.maximum(jnp.diagonal(table) - stand_in, 0),
        log_spike=jnp.where(sites.group.any(1), -jnp.log(odds), -jnp.inf),
        weight=jnp.ones(size),
    )


class _Conditionals(NamedTuple):
    """Each site's, given those drawn before it."""

    mass: Float[Array, "site option"]  # of each half-normal and then the spike
    log_unit: Vector  # of those masses
    width: Float[Array, "site component"]  # signed
    centre: Float[Array, "site component"]  # in widths
    share: Float[Array, "site component"]  # of the whole normal that lies on the slab's side


def _conditionals(sites: Sites, proposal: SiteProposal, pull: Vector) -> _Conditionals:
    narrowing = jax.lax.rsqrt(1 + proposal.precision[:, None] * sites.scale**2)
    width = sites.scale * narrowing
    centre = pull[:, None] * width
    share = erfc(-centre / jnp.sqrt(2)) / 2
    log_unit = jnp.maximum(centre.max(1), 0) ** 2 / 2
    # The bound acts only where the share is 0 already.
    height = jnp.exp(jnp.minimum(sites.log_weight + centre**2 / 2 - log_unit[:, None], 700))
    mass = jnp.column_stack(
        [2 * share * narrowing * height, jnp.exp(proposal.log_spike - log_unit)]
    )
    return _Conditionals(mass, log_unit, width, centre, share)


def draw_sites(uniforms: Float[Array, "site 2"], sites: Sites, proposal: SiteProposal) -> Vector:
    """All sites are redrawn together, from the same uniforms, until none changes.

    That gives the draws of a loop over the sites, in about one pass for each that is not 0.
    """

    def redraw(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        change, passes_left = carry
        given = _conditionals(sites, proposal, proposal.pull_given(change))
        cumulative = (given.mass[:, None] * jnp.tri(given.mass.shape[1])).sum(-1)
        option = (cumulative < uniforms[:, :1] * cumulative[:, -1:]).sum(1, keepdims=True)
        chosen = option == jnp.arange(given.width.shape[1])
        width, centre, share = ((chosen * x).sum(1) for x in given[2:])
        new = jnp.where(chosen.any(1), width * (centre - ndtri(uniforms[:, 1] * share)), 0)
        return new, jnp.where((new == change).all(), 0, passes_left - 1)

    start = jnp.zeros_like(proposal.pull), jnp.array(len(proposal.pull))
    return jax.lax.while_loop(lambda carry: carry[1] > 0, redraw, start)[0]


def log_proposal(sites: Sites, proposal: SiteProposal, change: Vector) -> Float[Array, ""]:
    pull = proposal.pull_given(change)
    given = _conditionals(sites, proposal, pull)
    slab = sites.log_slab(change) + pull * change - proposal.precision * change**2 / 2
    total = jnp.log(given.mass.sum(1)) + given.log_unit
    return (jnp.where(change != 0, slab, proposal.log_spike) - total).sum()
