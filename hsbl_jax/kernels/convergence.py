"""Whether the chains agree, by ArviZ's measures."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hsbl_jax.core.interface import Draws
from hsbl_jax.kernels import diagnostics

LARGEST_R_HAT = 1.05
LARGEST_PROBABILITY_ERROR = 0.03
THRESHOLDS = (0.02, 0.05, 0.1)  # losses whose probabilities must be known that well
STUCK = 99.0  # stands for the R-hat of chains that do not move, which is not finite
# Besides the losses, all that a result shows or warns about. The first vary in every healthy
# chain, so they expose one that is frozen at no loss.
MOVING = "stiffness", "weather", "model_error", "survey_error", "gain_drift"
EVENTS = "elsewhere", "widespread", "spurious"


class Convergence(NamedTuple):
    """One figure for each substructure. A loss that is 0 in every draw counts as settled."""

    r_hat: np.ndarray
    effective_draws: np.ndarray
    probability_error: np.ndarray  # Monte Carlo standard error; 0 in calibration
    other_r_hat: float  # the worst among the other quantities that were judged
    other_error: float = 0.0  # the worst among the other probabilities

    @classmethod
    def independent(cls, loss: np.ndarray) -> "Convergence":
        """For draws that need no chain."""
        count, probability = loss[..., 0].size, (loss > THRESHOLDS[0]).mean((0, 1))
        ones = np.ones(len(probability))
        return cls(ones, count * ones, np.sqrt(probability * (1 - probability) / count), 1.0)

    @classmethod
    def restore(cls, arrays: Mapping[str, Any]) -> "Convergence":
        return cls(**{name: x if np.ndim(x) else float(x) for name, x in arrays.items()})  # type: ignore[arg-type]

    @property
    def worst_r_hat(self) -> float:
        return max(float(self.r_hat.max()), self.other_r_hat)

    @property
    def worst_error(self) -> float:
        return max(float(self.probability_error.max()), self.other_error)

    @property
    def converged(self) -> bool:
        return self.within(1)

    def within(self, longer: float) -> bool:
        """Whether chains so many times as long can be expected to converge."""
        r_hat, error = 1 + (self.worst_r_hat - 1) / longer, self.worst_error / longer**0.5
        return r_hat <= LARGEST_R_HAT and error <= LARGEST_PROBABILITY_ERROR

    def describe(self) -> str:
        draws = self.effective_draws.min()
        text = f"R-hat {self.worst_r_hat:.3f}, at least {draws:.0f} effective draws"
        return (
            f"{text}, probabilities known to {self.worst_error:.3f}" if self.worst_error else text
        )

    def warnings(self, stage: str) -> list[str]:
        if self.converged:
            return []
        return [
            f"The chains of the {stage} did not converge ({self.describe()}), so its figures "
            "cannot be trusted. Raise max_samples, or use the default method if this is another."
        ]


def _measure(
    statistic: Callable[[np.ndarray], np.ndarray], values: np.ndarray, constant: float, stuck: float
) -> np.ndarray:
    """For each column of (chain, draw, column)."""
    finite = np.isfinite(values).all((0, 1))
    result = np.where(finite, float(constant), stuck)
    if (varies := finite & (values != values[:1, :1]).any((0, 1))).any():
        found = statistic(values[..., varies])
        result[varies] = np.where(np.isfinite(found), found, stuck)
    return result


def _r_hat(values: np.ndarray, constant: float) -> np.ndarray:
    return np.minimum(_measure(diagnostics.r_hat, values, constant, STUCK), STUCK)


def _columns(draws: Draws, names: tuple[str, ...]) -> np.ndarray:
    nothing = next(iter(draws.values())).reshape(*next(iter(draws.values())).shape[:2], -1)[..., :0]
    return np.dstack([nothing, *(draws[name] for name in names if name in draws)])


def _worst_other(draws: Draws, moving: tuple[str, ...]) -> float:
    if not all(np.isfinite(values).all() for values in draws.values()):
        return STUCK
    others = (
        _r_hat(_columns(draws, moving), STUCK),
        _r_hat(_columns(draws, ("added_mass", *EVENTS)), 1),
    )
    return float(np.concatenate(others).max(initial=1))


def judge_calibration(draws: Draws) -> Convergence:
    stiffness = draws["stiffness"]
    effective = _measure(diagnostics.effective_draws, stiffness, 1, 1)
    other = _worst_other(draws, ("model_error",))
    return Convergence(_r_hat(stiffness, STUCK), effective, np.zeros(len(effective)), other)


def judge_monitoring(draws: Draws) -> Convergence:
    loss = draws["loss"]
    beyond = [loss > threshold for threshold in THRESHOLDS]
    anywhere = beyond[0].any(2) | (draws.get("elsewhere", 0) > 0)
    flags = np.dstack([*beyond, anywhere, _columns(draws, EVENTS)]).astype(float)
    own, others = np.split(_measure(diagnostics.error_of_mean, flags, 0, 0.5), [3 * loss.shape[2]])
    return Convergence(
        _r_hat(loss, 1),
        _measure(diagnostics.effective_draws, loss, loss[..., 0].size, 1),
        own.reshape(len(THRESHOLDS), -1).max(0),
        _worst_other(draws, MOVING[1:] if "weather" in draws else MOVING),
        float(others.max()),
    )
