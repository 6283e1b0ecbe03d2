"""Whether the chains agree, by ArviZ's measures."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

LARGEST_R_HAT = 1.05
LARGEST_PROBABILITY_ERROR = 0.03
THRESHOLDS = (0.02, 0.05, 0.1)  # losses whose probabilities must be known that well
STUCK = 99.0  # stands for the R-hat of chains that do not move, which is not finite
Draws = dict[str, np.ndarray]


class Convergence(NamedTuple):
    """One figure for each substructure. A loss that is 0 in every draw counts as settled."""

    r_hat: np.ndarray
    effective_draws: np.ndarray
    probability_error: np.ndarray  # Monte Carlo standard error; 0 in calibration
    other_r_hat: float  # the worst among the other quantities that were judged

    @classmethod
    def independent(cls, loss: np.ndarray) -> "Convergence":
        """For draws that need no chain."""
        count, probability = loss[..., 0].size, (loss > THRESHOLDS[0]).mean((0, 1))
        ones = np.ones(len(probability))
        return cls(ones, count * ones, np.sqrt(probability * (1 - probability) / count), 1.0)

    @classmethod
    def restore(cls, arrays: Mapping[str, Any]) -> "Convergence":
        return cls(**{**arrays, "other_r_hat": float(arrays["other_r_hat"])})

    @property
    def worst_r_hat(self) -> float:
        return max(float(self.r_hat.max()), self.other_r_hat)

    @property
    def converged(self) -> bool:
        precise = self.probability_error.max() <= LARGEST_PROBABILITY_ERROR
        return bool(self.worst_r_hat <= LARGEST_R_HAT and precise)

    def describe(self) -> str:
        draws = self.effective_draws.min()
        text = f"R-hat {self.worst_r_hat:.3f}, at least {draws:.0f} effective draws"
        error = self.probability_error.max()
        return f"{text}, probabilities known to {error:.3f}" if error else text

    def warnings(self, stage: str) -> list[str]:
        if self.converged:
            return []
        return [
            f"The chains of the {stage} did not converge ({self.describe()}), so its figures "
            "cannot be trusted. Raise max_samples, or use the default method if this is another."
        ]


@cache
def arviz() -> ModuleType:
    """Imported on first use, because that takes seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # the older line announces the newer
        import arviz
    return arviz


def _measure(statistic: str, values: np.ndarray, constant: float, stuck: float) -> np.ndarray:
    """An ArviZ statistic for each column of (chain, draw, column)."""
    import xarray

    result = np.full(values.shape[-1], float(constant))
    varies = np.ptp(values, axis=(0, 1)) > 0
    if len(values) == 1:  # R-hat compares chains, so a single one is cut in two
        values = values[0, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[-1])
    if varies.any():
        dataset = xarray.Dataset({"x": (("chain", "draw", "column"), values[..., varies])})
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = getattr(arviz(), statistic)(dataset)["x"].to_numpy()
        result[varies] = np.where(np.isfinite(found), np.minimum(found, 1e9), stuck)
    return result


def _r_hat(values: np.ndarray, constant: float) -> np.ndarray:
    return np.minimum(_measure("rhat", values, constant, STUCK), STUCK)


def judge_calibration(draws: Draws) -> Convergence:
    stiffness = draws["stiffness"]
    effective = _measure("ess", stiffness, 1, 1)
    return Convergence(_r_hat(stiffness, STUCK), effective, np.zeros(len(effective)), 1.0)


def judge_monitoring(draws: Draws) -> Convergence:
    loss = draws["loss"]
    beyond = np.concatenate([loss > threshold for threshold in THRESHOLDS], -1).astype(float)
    error = _measure("mcse", beyond, 0, 0.5).reshape(len(THRESHOLDS), -1).max(0)
    # These vary in every healthy chain, so they expose one that is frozen at no loss.
    moving = draws["weather"][..., None] if "weather" in draws else draws["stiffness"]
    other = max(
        _r_hat(moving, STUCK).max(), _r_hat(draws.get("added_mass", loss[..., :1]), 1).max()
    )
    effective = _measure("ess", loss, loss[..., 0].size, 1)
    return Convergence(_r_hat(loss, 1), effective, error, float(other))


def to_arviz(draws: Draws, coordinates: Mapping[str, Sequence[str]]) -> Any:
    """An `InferenceData` for ArviZ 0.x, or a `DataTree` for 1.x."""
    import xarray

    axis = {"stiffness": ("substructure",), "loss": ("substructure",), "added_mass": ("mass",)}
    chains, count = next(iter(draws.values())).shape[:2]
    posterior = xarray.Dataset(
        {name: (("chain", "draw", *axis.get(name, ())), np.array(x)) for name, x in draws.items()},
        {"chain": range(chains), "draw": range(count)}
        | {name: list(labels) for name, labels in coordinates.items() if labels},
    )
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(posterior=posterior)
    return xarray.DataTree.from_dict({"posterior": posterior})
