"""The posterior density of what changed between two surveys, up to a constant."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hsbl_jax.collapsed.density.events import SPARSE
from hsbl_jax.collapsed.density.likelihood import (
    Anchor,
    Change,
    LinearModel,
    Problem,
    Whitened,
    monitoring_model,
    whiten,
)
from hsbl_jax.collapsed.density.sites import FIELD, Sites
from hsbl_jax.core.arrays import AnyArray, namespace

SMALLEST_LOSS = 0.02  # of K₀ or of one ω², that counts as damage elsewhere
ByPart = Float[AnyArray, " part"]


class Position(NamedTuple):
    anchor: Int[AnyArray, ""]
    kind: Int[AnyArray, ""]  # of event
    spurious: Bool[AnyArray, " mode"]
    change: Float[AnyArray, " site"]
    levels: Float[AnyArray, " level"]  # logarithms


class Density(NamedTuple):
    problem: Problem
    anchors: Anchor  # with a leading axis: rival fits of the baseline, summed over
    events: Sites  # with a leading axis over the kinds
    log_spurious: Float[AnyArray, " mode"]  # its prior odds, times the density of its numbers

    def anchor(self, index: Any) -> Anchor:
        return jax.tree.map(lambda stacked: stacked[index], self.anchors)

    def split(self, values: Any, spurious: Any = None) -> Change:
        return split_sites(values, len(self.problem.divisible), len(self.log_spurious), spurious)

    def physical(self, position: Position) -> tuple[Change, Float[AnyArray, " site"]]:
        """The change in the structure's own terms, and their slopes to the sites."""
        values, slopes = self.events.kind(position.kind).log_ratio(position.change)
        return self.split(values, position.spurious), slopes

    def linear(self, position: Position) -> LinearModel:
        """The costly part, which holds for any levels. Its design has a column for each site."""
        change, slopes = self.physical(position)
        linear = monitoring_model(
            self.problem, self.anchor(position.anchor), change, position.kind == SPARSE
        )
        return linear._replace(design=jnp.pad(linear.design, ((0, 0), (0, FIELD))) * slopes)

    def likelihood(self, linear: LinearModel, position: Position) -> Whitened:
        white = whiten(linear, linear.covariance(position.levels))
        return white._replace(
            log_likelihood=white.log_likelihood + self.log_spurious @ position.spurious
        )

    def log_prior(self, position: Position) -> Float[AnyArray, ""]:
        of_sites = self.events.kind(position.kind).log_prior(position.change)
        return of_sites + self.problem.levels.log_density(position.levels)


def split_sites(values: Any, parts: int, modes: int, spurious: Any = None) -> Change:
    """Something for each site, in the last axis, by what the sites are."""
    masses, shifts = 1 + parts, -FIELD - modes
    blocks = values[..., 1:masses], values[..., masses:shifts], values[..., shifts:-FIELD]
    return Change(values[..., 0], *blocks, spurious)


def true_size(damage: ByPart, error: ByPart) -> ByPart:
    """δ of the real parts, from δ as the model sees it. What the model lacks, in series with a
    member or beside it, weighs more the weaker that member gets, and no misfit can show it.

    If that carries a share `error` of the load, δ is off by `error` × (e^|δ| − 1).
    """
    xp = namespace(damage)[0]
    size = xp.clip(xp.abs(damage), 1e-6, 3)
    return damage * xp.exp(error * xp.expm1(size) / size)


def flags_of(change: Change, widespread: Any) -> dict[str, Any]:
    """1 or 0 for each kind of damage. The change may have leading axes."""
    xp = namespace(change.damage)[0]
    outside = xp.minimum(change.shifts.min(-1), change.damage[..., -1])
    return {"widespread": widespread * 1.0, "elsewhere": (outside < np.log1p(-SMALLEST_LOSS)) * 1.0}
