"""How each substructure's stiffness follows measured conditions, learned from the baseline."""

from typing import NamedTuple

import numpy as np

from hsbl_jax.posterior.collapsed.likelihood import Anchor, Observed, pair_covariance
from hsbl_jax.posterior.collapsed.priors import CONDITION_SD, LEVEL_MEDIANS
from hsbl_jax.posterior.compiling import quick_jit
from hsbl_jax.structure.survey import Survey

_pair_covariance = quick_jit(pair_covariance)


class ConditionEffect(NamedTuple):
    """The Gaussian posterior of the slopes of log θ."""

    names: tuple[str, ...]
    standardise: np.ndarray  # (condition, direction)
    slopes: np.ndarray  # (direction, substructure)
    spread: np.ndarray  # (substructure, substructure), a factor of each direction's covariance

    def between(
        self, first: dict[str, float], second: dict[str, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The shift of log θ from one set of conditions to another, and a factor of its
        covariance. A condition that was not measured varies as it did in the baseline."""
        known = np.array([name in first and name in second for name in self.names], bool)
        step = [
            second[n] - first[n] if have else 0.0 for n, have in zip(self.names, known, strict=True)
        ]
        standard = np.array(step) @ self.standardise
        unknown = float(not known.all())
        distance = np.sqrt(standard @ standard + unknown * len(self.slopes))
        return standard @ self.slopes, np.hstack([distance * self.spread, unknown * self.slopes.T])


def learn_conditions(
    survey: Survey, observed: Observed, channels: np.ndarray, anchor: Anchor
) -> ConditionEffect:
    count, trend, response = len(anchor.log_stiffness), survey.trend, anchor.response
    if trend is None or response is None:
        return ConditionEffect((), np.zeros((0, 0)), np.zeros((0, count)), np.zeros((count, 0)))
    order = np.argsort(survey.log_eigenvalue)
    slopes = np.einsum("mrc,dmc->dmr", observed.axes, trend.shape[:, order] @ channels)
    slopes[..., 0] = trend.frequency[:, order]
    design = np.asarray(response.sensitivity)[..., :count].reshape(-1, count)
    error = np.asarray(_pair_covariance(response.a, response.v, response.a, response.v))
    noise = np.diag(np.where(observed.used, observed.variance, 1).ravel())
    weighted = np.linalg.solve(noise + LEVEL_MEDIANS.survey_error**2 * error, design)
    prior = CONDITION_SD**2 * (np.eye(count) + 1)  # each part's own slope, and one that all share
    covariance = np.linalg.inv(design.T @ weighted + np.linalg.inv(prior))
    mean = slopes.reshape(len(slopes), -1) @ weighted @ covariance
    return ConditionEffect(trend.names, trend.standardise, mean, np.linalg.cholesky(covariance))
