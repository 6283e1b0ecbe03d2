"""The prior of what differs between two surveys, for one kind of event.

The sites are the weather w, each part, each added mass, a shift of each measured frequency, and
last the coefficients of a field of damage over the parts. A site is exactly 0, or is drawn from its
slab: a mixture of normals, each cut to an interval.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hsbl_jax.core.arrays import AnyArray, namespace

FIELD = 7  # coefficients: a share that all parts lose, and a smooth trend
NEVER = -1e3  # the log height of a component that is not there
Vector = Float[AnyArray, " site"]
Components = Float[AnyArray, "site component"]


def normal_share(x: AnyArray) -> AnyArray:
    return namespace(x)[1].erfc(-x / np.sqrt(2)) / 2


class StandIn(NamedTuple):
    """The normal that stands in for each slab near one point: precision (rows·x − centre)²/2."""

    precision: Vector
    centre: Vector
    rows: Float[AnyArray, "site site"]


class Sites(NamedTuple):
    centre: Components
    scale: Components
    low: Components
    high: Components
    log_height: Components  # of each normal's density at its centre, with its weight
    loading: Float[AnyArray, "site field"]  # moves the centre of a site's first component
    spike: Vector  # the chance of 0; 1 where the site is `counted`
    censored: Vector  # the weight of the first component, if its part above 0 joins the spike
    counted: Float[AnyArray, "site 3"]  # one-hot: parts, masses or shifts, whose number has a prior
    log_set: Float[AnyArray, "3 count"]  # the log prior of one set of that many
    carried: Vector  # ρ of a part whose site is its added flexibility, and else 0. See `log_ratio`
    log_chance: Float[AnyArray, ""]  # of this kind of event

    def kind(self, index: Any) -> "Sites":
        """From sites with a leading axis over the kinds."""
        return Sites(*(stacked[index] for stacked in self))

    def only(self, sites: np.ndarray) -> "Sites":
        """These sites, of one kind."""
        return Sites._make(
            x if name in ("log_set", "log_chance") else x[sites]
            for name, x in self._asdict().items()
        )

    @property
    def possible(self) -> Bool[AnyArray, " site"]:
        """Padding is not, nor a part that is known to be whole, nor a sparse event's field."""
        return self.log_height.max(-1) > NEVER

    @property
    def switchable(self) -> Bool[AnyArray, " site"]:
        """It may be 0, and may be not."""
        return self.possible & (self.spike > 0)

    def log_ratio(self, change: Vector) -> tuple[Vector, Vector]:
        """δ = log(θ_d/θ_u) of each site, and dδ/dx.

        A part that carries the share ρ of its own load makes the structure softer in proportion
        to −x = loss / (1 − ρ loss). So the modes are nearly linear in x, up to a total loss.
        """
        xp = namespace(change)[0]
        curved = self.carried > 0
        left = xp.maximum(1 + xp.where(curved, 1 - self.carried, 0) * change, 1e-9)
        whole = xp.maximum(1 - self.carried * change, 1e-9)
        return xp.where(curved, xp.log(left / whole), change), 1 / (left * whole)

    def change_of(self, log_ratio: Vector) -> Vector:
        """The inverse of `log_ratio`."""
        xp = namespace(log_ratio)[0]
        loss = -xp.expm1(log_ratio)
        return xp.where(self.carried > 0, -loss / (1 - self.carried * loss), log_ratio)

    def centres(self, change: Vector) -> Components:
        xp = namespace(change)[0]
        field = (self.loading * change[..., None, -FIELD:]).sum(-1, keepdims=True)
        return self.centre + field * (xp.arange(self.centre.shape[1]) == 0)

    def log_slab(self, change: Vector) -> Vector:
        xp, x = namespace(change)[0], change[..., None]
        height = self.log_height - ((x - self.centres(change)) / self.scale) ** 2 / 2
        inside = (self.low <= x) & (x <= self.high) & (self.log_height > NEVER)
        top = xp.where(inside, height, -1e300).max(-1, keepdims=True)
        total = xp.where(inside, xp.exp(xp.minimum(height - top, 0)), 0).sum(-1)
        return xp.where(total > 0, top[..., 0] + xp.log(xp.maximum(total, 1)), -np.inf)

    def log_spike(self, change: Vector) -> Vector:
        above = normal_share(self.centres(change)[..., 0] / self.scale[:, 0])
        return namespace(change)[0].log(self.spike + self.censored * above + 1e-300)

    def log_prior(self, change: Vector) -> Float[AnyArray, ""]:
        xp = namespace(change)[0]
        each = xp.where(change != 0, self.log_slab(change), self.log_spike(change))
        count = ((change != 0)[:, None] * self.counted).sum(0, keepdims=True)
        of_counts = xp.where(xp.arange(self.log_set.shape[1]) == count.T, self.log_set, 0)
        return self.log_chance + of_counts.sum() + each.sum()

    def log_odds(self, core: Bool[AnyArray, " site"]) -> Vector:
        """What the number of changed sites adds to each one's odds, if the core has changed."""
        xp = namespace(core)[0]
        count = (core[..., None] * self.counted).sum(-2, keepdims=True).astype(int)
        others = xp.clip(count - core[..., None], 0, self.log_set.shape[1] - 2)
        step = xp.diff(self.log_set, axis=1)[xp.arange(3), others]
        return (step * self.counted).sum(-1)

    @property
    def field_rows(self) -> Float[AnyArray, "site site"]:
        """From all sites to what the field adds to each one's first centre."""
        xp, count = namespace(self.loading)[0], len(self.loading)
        return xp.concatenate([xp.zeros((count, count - FIELD)), self.loading], 1)

    def slab_stand_in(self, change: Vector) -> StandIn:
        xp = namespace(change)[0]
        # At 0 and beyond the bounds, every component that is there at all has its say.
        height = self.log_height - ((change[:, None] - self.centres(change)) / self.scale) ** 2 / 2
        share = xp.exp(height - height.max(-1, keepdims=True))
        weight = share / (share.sum(-1, keepdims=True) * self.scale**2)
        precision = weight.sum(-1)
        rows = xp.eye(len(change)) - weight[:, :1] / precision[:, None] * self.field_rows
        return StandIn(precision, (weight * self.centre).sum(-1) / precision, rows)

    def stand_in(self, change: Vector, core: Bool[AnyArray, " site"]) -> StandIn:
        """Outside the core, a site that is 0 says that the field is not negative there."""
        xp, slab = namespace(change)[0], self.slab_stand_in(change)
        centre, scale = self.centres(change)[:, 0], self.scale[:, 0]
        standard = centre / scale
        pull = (
            self.censored * xp.exp(-(standard**2) / 2 - self.log_spike(change)) / np.sqrt(2 * np.pi)
        )
        slope = xp.maximum(pull + standard, 0.5)
        return StandIn(
            xp.where(core, slab.precision, pull * slope / scale**2),
            xp.where(core, slab.centre, -centre - scale / slope),
            xp.where(core[:, None], slab.rows, -self.field_rows),
        )


class Conditionals(NamedTuple):
    """Each site's posterior under the likelihood exp(pull x − precision x²/2)."""

    mass: Components  # of each component
    log_unit: Vector  # of those masses
    mean: Components
    sd: Components  # negative where the interval was mirrored, to keep a far tail accurate
    below: Components  # the normal's share on the near side of the interval
    share: Components  # and inside it

    @property
    def log_slab(self) -> Vector:
        xp = namespace(self.mass)[0]
        return xp.log(self.mass.sum(-1) + 1e-300) + self.log_unit


def bounded_pull(sites: Sites, pull: Vector, precision: Vector) -> Vector:
    """A pull far beyond a site's bounds would leave none of its mass within floating point."""
    xp = namespace(pull)[0]
    reach = 15 * xp.sqrt(precision + sites.scale.max(-1) ** -2)
    return xp.clip(
        pull, precision * sites.low.min(-1) - reach, precision * sites.high.max(-1) + reach
    )


def conditionals(
    sites: Sites, centres: Components, pull: Vector, precision: Vector
) -> Conditionals:
    xp = namespace(pull)[0]
    sd = 1 / xp.sqrt(precision[..., None] + sites.scale**-2)
    mean = (pull[..., None] + centres / sites.scale**2) * sd**2
    height = sites.log_height + ((mean / sd) ** 2 - (centres / sites.scale) ** 2) / 2
    signed = xp.where(2 * mean < sites.low + sites.high, -sd, sd)
    ends = (sites.low - mean) / signed, (sites.high - mean) / signed
    below = normal_share(xp.minimum(*ends))
    share = normal_share(xp.maximum(*ends)) - below
    log_unit = height.max(-1)
    mass = np.sqrt(2 * np.pi) * sd * share * xp.exp(height - log_unit[..., None])
    return Conditionals(mass, log_unit, mean, signed, below, share)
