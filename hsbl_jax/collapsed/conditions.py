"""How each substructure's stiffness follows measured conditions, learned from the baseline."""

from typing import NamedTuple

import numpy as np

from hsbl_jax.collapsed.density.likelihood import pair_covariance
from hsbl_jax.collapsed.density.priors import CONDITION_SD, LEVEL_MEDIANS
from hsbl_jax.collapsed.search.baseline_fit import fit_baseline
from hsbl_jax.collapsed.setup import Layout, Stage, channel_map, observe
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.structure.memo import remember
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.survey import summarise

_pair_covariance = quick_jit(pair_covariance)


class ConditionEffect(NamedTuple):
    """The Gaussian posterior of the slopes of log θ."""

    names: tuple[str, ...]
    standardise: np.ndarray  # (condition, direction)
    slopes: np.ndarray  # (direction, substructure)
    spread: np.ndarray  # (substructure, substructure), a factor of each direction's covariance

    def between(self, first: Stage, second: Stage) -> tuple[np.ndarray, np.ndarray]:
        """The shift of log θ from one survey's conditions to another's, and a factor of its
        covariance. A condition that was not measured varies as it did in the baseline."""
        old, new = first.survey.conditions, second.survey.conditions
        step = np.array([new.get(name, old[name]) - old[name] for name in self.names])
        unknown = max(first.unknown, second.unknown, any(name not in new for name in self.names))
        standard = step @ self.standardise
        distance = np.sqrt(standard @ standard + unknown * len(self.slopes))
        spread = np.hstack([distance * self.spread, np.sqrt(float(unknown)) * self.slopes.T])
        return standard @ self.slopes, spread


@remember(2)
def learn_conditions(layout: Layout, before: ModalData) -> ConditionEffect:
    survey, count = summarise(before, None), len(layout.ties)
    trend, response = survey.trend, fit_baseline(layout, before)[0].anchor.response
    if trend is None or response is None:
        return ConditionEffect((), np.zeros((0, 0)), np.zeros((0, count)), np.zeros((count, 0)))
    channels = channel_map(layout, before)
    observed = observe(layout, Stage.of(before))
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
