"""The sizes of the errors, and their prior. docs/method.md gives the reasons."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp, softmax
from jaxtyping import Float

from hsbl_jax.core.arrays import AnyArray


class Levels(NamedTuple):
    """Something for each level. Calibration has all but the last three."""

    model_error: Any  # σ of G, the same in both surveys
    survey_error: Any  # σ of G_s, new in each survey
    gain_error: Any  # of each sensor, the same in both surveys
    gain_drift: Any  # of each sensor, new in each survey
    shape_error: Any  # length of an error in each mode's shape, the same in both surveys
    frequency_noise: Any  # factor on the scatter between tests
    shape_noise: Any  # the same, for shapes
    damage_error: Any  # σ of G′, the error in how damage acts
    partial_damage: Any  # σ of H, how unevenly a damaged part lost its stiffness
    shape_drift: Any  # σ of a G_s that moves the shapes alone, and so is no loss of stiffness


LEVEL = Levels(*range(len(Levels._fields)))
CALIBRATED = LEVEL.damage_error  # how many levels one survey has

# (median, log-sd) of the usual case. The median of damage_error grows with the baseline's model
# error, and the two factors on the scatter take their widths from the surveys.
USUAL = Levels(
    model_error=(0.02, 1.5),
    survey_error=(0.002, 0.8),
    gain_error=(0.01, 1.5),
    gain_drift=(0.001, 1.2),
    shape_error=(0.01, 1.5),
    frequency_noise=(1.0, 0.1),
    shape_noise=(1.0, 0.1),
    damage_error=(0.01, 0.7),
    partial_damage=(0.03, 1.0),
    shape_drift=(0.001, 1.0),
)
# (median, log-sd, chance) of the other case, which some levels have between two surveys.
UNUSUAL = {
    LEVEL.gain_drift: (0.03, 0.7, 0.2),  # another crew, with other sensors
    LEVEL.shape_noise: (2.0, 0.6, 0.2),  # a survey's tests share a fault of the identification
    LEVEL.partial_damage: (0.9, 0.6, 0.4),  # a crack or a member, and not the whole part
    LEVEL.shape_drift: (0.015, 0.8, 0.2),  # work on the structure, or another identification
}
DRIFTS = [LEVEL.gain_drift, LEVEL.shape_drift]


class LevelPrior(NamedTuple):
    """Each log level is a mixture of two normals: the usual case, and the unusual."""

    mean: Float[AnyArray, "level 2"]
    sd: Float[AnyArray, "level 2"]
    log_weight: Float[AnyArray, "level 2"]

    @classmethod
    def of(cls, usual: Levels, between_surveys: bool) -> "LevelPrior":
        rows = [
            (*own, *(UNUSUAL.get(level, (*own, 0)) if between_surveys else (*own, 0)))
            for level, own in enumerate(usual[: None if between_surveys else CALIBRATED])
        ]
        table = np.array(rows)
        chance = np.column_stack([1 - table[:, 4], np.maximum(table[:, 4], 1e-300)])
        return cls._make((np.log(table[:, [0, 2]]), table[:, [1, 3]], np.log(chance)))

    def log_cases(self, levels: Float[AnyArray, "... level"]) -> Float[AnyArray, "... level 2"]:
        """For NumPy arrays too."""
        xp = levels.__array_namespace__()
        standard = (levels[..., None] - self.mean) / self.sd
        return self.log_weight - xp.log(self.sd) - standard**2 / 2

    def log_density(self, levels: Float[AnyArray, " level"]) -> Float[AnyArray, ""]:
        return logsumexp(self.log_cases(levels), -1).sum()

    def normal_near(self, levels: Float[AnyArray, " level"]) -> tuple[AnyArray, AnyArray]:
        """The slope of the log density here, and the precision of a normal that stands in."""
        precision = softmax(self.log_cases(levels)) / self.sd**2
        return (precision * (self.mean - levels[:, None])).sum(1), jnp.sum(precision, 1)
