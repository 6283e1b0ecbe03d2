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
from jaxtyping import Array, Bool, Float, Int

from hsbl_jax.posterior.collapsed.metropolis import choose
from hsbl_jax.posterior.collapsed.priors import SHARE, Sites

Vector = Float[Array, " site"]


class Quadratic(NamedTuple):
    """A log likelihood near one point: linear·x − xᵀ precision x / 2."""

    precision: Float[Array, "site site"]
    linear: Vector


class SiteProposal(NamedTuple):
    """Site j has the log likelihood (pull − coupling x)_j x_j − precision_j x_j² / 2."""

    order: Int[Array, " site"]
    pull: Vector
    coupling: Float[Array, "site site"]  # to the sites drawn earlier
    precision: Vector
    log_spike: Vector  # prior odds of 0

    def widened(self, variance_factor: Float[Array, ""]) -> "SiteProposal":
        return self._replace(
            pull=self.pull / variance_factor,
            coupling=self.coupling / variance_factor,
            precision=self.precision / variance_factor,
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
        order=jnp.argsort(turn),
        pull=table[:, -1],
        coupling=jnp.where(turn[:, None] > turn, table[:, :-1], 0),
        precision=jnp.maximum(jnp.diagonal(table) - stand_in, 0),
        log_spike=jnp.where(sites.group.any(1), -jnp.log(odds), -jnp.inf),
    )


def _components(
    scale: Array, log_weight: Array, log_spike: Array, precision: Array, pull: Array
) -> tuple[Array, Array, Array, Array]:
    """Log masses of the half-normals and then the spike. For each half-normal also its signed
    width, its mean in widths, and the share of the whole normal that lies on its side."""
    width = scale / jnp.sqrt(1 + precision[..., None] * scale**2)
    centre = pull[..., None] * width
    share = erfc(-centre / jnp.sqrt(2)) / 2
    log_mass = log_weight + jnp.log(2 * share * width / scale) + centre**2 / 2
    return jnp.concatenate([log_mass, log_spike[..., None]], -1), width, centre, share


def draw_sites(uniforms: Float[Array, "site 2"], sites: Sites, proposal: SiteProposal) -> Vector:
    def draw_one(change: Vector, inputs: tuple[Array, Array]) -> tuple[Vector, None]:
        j, (pick, quantile) = inputs
        log_mass, width, centre, share = _components(
            sites.scale[j],
            sites.log_weight[j],
            proposal.log_spike[j],
            proposal.precision[j],
            proposal.pull[j] - proposal.coupling[j] @ change,
        )
        values = jnp.append(width * (centre - ndtri(quantile * share)), 0)
        return change.at[j].set(values[choose(pick, log_mass)]), None

    return jax.lax.scan(draw_one, jnp.zeros_like(proposal.pull), (proposal.order, uniforms))[0]


def log_proposal(sites: Sites, proposal: SiteProposal, change: Vector) -> Float[Array, ""]:
    pull = proposal.pull - proposal.coupling @ change
    log_mass, *_ = _components(
        sites.scale, sites.log_weight, proposal.log_spike, proposal.precision, pull
    )
    slab = sites.log_slab(change) + pull * change - proposal.precision * change**2 / 2
    return (jnp.where(change != 0, slab, proposal.log_spike) - jax.nn.logsumexp(log_mass, -1)).sum()
