"""The priors of the default method. docs/method.md gives the reasons."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float

AS_BUILT_SD = 0.25  # of log θ_u
WEATHER_SD = 0.03  # of w
CONDITION_SD = 0.03  # of the change in log θ for one standard deviation of a measured condition
SHARE = (1.0, 3.0)  # Beta prior of the share of substructures, or of masses, that changed


class Levels(NamedTuple):
    """The sizes of the errors. Each has a log-normal prior and is learned."""

    model_error: float  # σ of G, the same in both surveys
    survey_error: float  # σ of G_s, new in each survey
    gain_error: float  # of each sensor, the same in both surveys
    gain_drift: float  # of each sensor, new in each survey
    shape_error: float  # length of an error in each mode's shape, the same in both surveys
    frequency_noise: float  # factor on the scatter between tests
    shape_noise: float  # the same, for shapes
    damage_error: float  # σ of G′, the error in how damage acts. Calibration has none


# The median of damage_error grows with the baseline's model error, and the two factors on the
# scatter take their widths from the surveys. A survey error of several percent would be the very
# change that is looked for, so its prior is narrower than those of the lasting errors.
LEVEL_MEDIANS = Levels(0.02, 0.002, 0.01, 0.001, 0.01, 1.0, 1.0, 0.01)
LEVEL_LOG_SD = Levels(1.5, 1.0, 1.5, 1.5, 1.5, 0.1, 0.1, 0.7)


class Sites(NamedTuple):
    """What may differ between the surveys: w, then each δ = log(θ_d/θ_u), then each added mass.

    A site is exactly 0, or is drawn from its slab: a mixture of half-normals.
    """

    scale: Float[Array, "site component"]  # negative for the half below 0
    log_weight: Float[Array, "site component"]
    group: Float[Array, "site 2"]  # one-hot: substructure or mass. w is in neither, and never 0

    def log_slab(self, change: Float[Array, "... site"]) -> Float[Array, "... site"]:
        standard = change[..., None] / self.scale
        density = self.log_weight + jnp.log(2 / jnp.pi) / 2 - jnp.log(jnp.abs(self.scale))
        return logsumexp(jnp.where(standard >= 0, density - standard**2 / 2, -jnp.inf), -1)

    def log_prior(self, change: Float[Array, " site"]) -> Float[Array, ""]:
        active = change != 0
        count, size = active @ self.group, self.group.sum(0)
        which = gammaln(SHARE[0] + count) + gammaln(SHARE[1] + size - count)
        return which.sum() + jnp.where(active, self.log_slab(change), 0).sum()

    def positive_share(self) -> np.ndarray:
        return (np.exp(self.log_weight) * (np.asarray(self.scale) > 0)).sum(1)

    def draw_prior(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        """Changes (*size, site)."""
        scale, group = np.asarray(self.scale), np.asarray(self.group)
        share = rng.beta(*SHARE, (*size, 2)) @ group.T + 1 - group.sum(1)
        component = (np.asarray(self.log_weight) + rng.gumbel(size=(*size, *scale.shape))).argmax(
            -1
        )
        slab = scale[np.arange(len(scale)), component] * np.abs(rng.standard_normal(share.shape))
        return np.where(rng.random(share.shape) < share, slab, 0.0)

    def precision(self, change: Float[Array, " site"]) -> Float[Array, " site"]:
        """That of the normal which stands in for the slab near this change."""
        standard = change[:, None] / self.scale
        share = self.log_weight - jnp.log(jnp.abs(self.scale)) - standard**2 / 2
        share = jnp.exp(share - share.max(-1, keepdims=True))
        return (share / self.scale**2).sum(-1) / share.sum(-1)


def make_sites(substructures: int, masses: int) -> Sites:
    weather = (-WEATHER_SD, -WEATHER_SD, WEATHER_SD), (0.25, 0.25, 0.5), (0, 0)
    # Mostly a moderate loss, sometimes a near-total one, rarely a gain.
    damage = (-0.25, -1.5, 0.25), (0.75, 0.2, 0.05), (1, 0)
    mass = (-1.0, 2.5, 1.0), (0.3, 0.1, 0.6), (0, 1)
    rows = [weather] + [damage] * substructures + [mass] * masses
    scale, weight, group = (np.array(column, float) for column in zip(*rows, strict=True))
    return Sites(jnp.asarray(scale), jnp.asarray(np.log(weight)), jnp.asarray(group))
