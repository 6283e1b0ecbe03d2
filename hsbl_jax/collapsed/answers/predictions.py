"""ArviZ's further groups: the survey, its predictions, its log likelihood, and the prior."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from hsbl_jax.collapsed.comparison import Comparison
from hsbl_jax.collapsed.density.events import SPARSE, draw_events
from hsbl_jax.collapsed.density.joint import Density, flags_of, true_size
from hsbl_jax.collapsed.density.levels import CALIBRATED, LevelPrior, Levels
from hsbl_jax.collapsed.density.likelihood import (
    Change,
    Problem,
    Whitened,
    baseline_model,
    monitoring_model,
    whiten,
)
from hsbl_jax.collapsed.density.pointwise import log_conditionals, replicate
from hsbl_jax.collapsed.density.response import Observed
from hsbl_jax.collapsed.search.baseline_fit import BaselineFit
from hsbl_jax.collapsed.setup import AS_BUILT_SD, Layout, log_spurious, rows_of
from hsbl_jax.core.compiling import numerics, quick_jit
from hsbl_jax.core.interface import Draws, Groups
from hsbl_jax.structure.survey import Survey

PRIOR_DRAWS = 1000


class Numbers(NamedTuple):
    """The way from the padded numbers of the density to those of the user's survey."""

    rows: np.ndarray  # of each mode
    points: np.ndarray  # the used numbers, in the order of the modes
    log_eigenvalue: np.ndarray  # (mode,)
    shapes: np.ndarray  # (mode, channel)
    axes: np.ndarray  # (mode, number, channel)

    @classmethod
    def of(cls, layout: Layout, survey: Survey, observed: Observed) -> "Numbers":
        rows, used = rows_of(survey), np.asarray(observed.used)
        points = np.arange(used.size).reshape(used.shape)[rows][used[rows]]
        axes = (observed.axes * used[..., None])[rows] @ layout.channels(survey).T
        return cls(rows, points, survey.log_eigenvalue, survey.shapes, axes)

    def survey(self, change: Any) -> dict[str, Any]:
        """The measured survey, moved by this (..., datum) change."""
        xp, numbers = change.__array_namespace__(), self.axes.shape[1]
        by_mode = change.reshape(*change.shape[:-1], -1, numbers)[..., self.rows, :]
        hz = xp.exp((self.log_eigenvalue + by_mode[..., 0]) / 2) / (2 * np.pi)
        shapes = self.shapes + (by_mode[..., 1:, None] * self.axes[:, 1:]).sum(-2)
        shapes /= xp.maximum(xp.sqrt((shapes**2).sum(-1, keepdims=True)), 1e-300)
        return {"frequency_hz": hz} | ({"shape": shapes} if shapes.size else {})

    def labels(self) -> list[str]:
        modes = {row: mode + 1 for mode, row in enumerate(self.rows.tolist())}
        places = zip(*np.divmod(self.points, self.axes.shape[1]), strict=True)
        return [f"mode {modes[row]}, {f'shape {k}' if k else 'frequency'}" for row, k in places]


def _each(white_of: Callable[[Any], Whitened], draws: Any, normal: Array) -> tuple[Array, Array]:
    def one(row: tuple[Any, Array]) -> tuple[Array, Array]:
        white = white_of(row[0])
        return log_conditionals(white), replicate(white, row[1])

    return jax.lax.map(one, (draws, normal))


@quick_jit
def _of_monitoring(density: Density, draws: tuple, normal: Array) -> tuple[Array, Array]:
    def white_of(draw: tuple) -> Whitened:
        anchor, uneven, change, levels = draw
        linear = monitoring_model(density.problem, density.anchor(anchor), change, uneven)
        return whiten(linear, linear.covariance(levels))

    return _each(white_of, draws, normal)


@quick_jit
def _of_calibration(
    problem: Problem, error: Array, draws: tuple, normal: Array
) -> tuple[Array, Array]:
    def white_of(draw: tuple) -> Whitened:
        linear = baseline_model(problem, draw[0], error)[0]
        return whiten(linear, linear.covariance(draw[1]))

    return _each(white_of, draws, normal)


def _flat(values: np.ndarray, size: int = 0, places: Any = None) -> np.ndarray:
    """(chain, draw, ...) as rows, and with a `size` back among their padding."""
    flat = values.reshape(-1, *values.shape[2:])
    if not size:
        return flat
    padded = np.zeros((len(flat), size))
    padded[:, slice(flat.shape[1]) if places is None else places] = flat
    return padded


def _log_levels(draws: Draws, count: int | None = None) -> np.ndarray:
    return np.log(np.column_stack([_flat(draws[name]) for name in Levels._fields[:count]]))


def _groups(
    numbers: Numbers, survey: Survey, evaluate: Callable, draws: Draws, size: int, prior: Draws
) -> tuple[Groups, np.ndarray]:
    """Also the log likelihood itself, as (draw, point), for a caller to mend."""
    shape = draws["stiffness"].shape[:2]
    normal = np.random.default_rng(0).standard_normal((shape[0] * shape[1], size))
    with numerics():
        log_likelihood, change = jax.device_get(evaluate(normal))
    measured = np.zeros(size)
    measured[numbers.rows * numbers.axes.shape[1]] = survey.log_eigenvalue
    change, points = change.reshape(*shape, size), log_likelihood[:, numbers.points]
    return {
        "observed_data": numbers.survey(0 * measured) | {"survey": measured[numbers.points]},
        "posterior_predictive": numbers.survey(change)
        | {"survey": (measured + change)[..., numbers.points]},
        "log_likelihood": {"survey": points.reshape(*shape, -1)},
        "prior": {name: values[None] for name, values in prior.items()},
        "coordinates": {"number": np.array(numbers.labels())},
    }, points


def _draw_levels(rng: np.random.Generator, prior: LevelPrior) -> Draws:
    mean, sd, log_weight = map(np.asarray, prior)
    case = (rng.random((PRIOR_DRAWS, len(mean))) < np.exp(log_weight[:, 1])).astype(int)
    level = np.arange(len(mean))
    return dict(
        zip(Levels._fields, rng.lognormal(mean[level, case], sd[level, case]).T, strict=False)
    )


def _draw_as_built(rng: np.random.Generator, ties: np.ndarray) -> np.ndarray:
    return AS_BUILT_SD * rng.standard_normal((PRIOR_DRAWS, ties.shape[1])) @ ties.T


def calibration_groups(layout: Layout, fitted: BaselineFit, draws: Draws) -> Groups:
    rng = np.random.default_rng(0)
    prior = {"stiffness": np.exp(_draw_as_built(rng, layout.setting.ties))}
    rows = _flat(np.log(draws["stiffness"]), len(layout.divisible)), _log_levels(draws, CALIBRATED)
    evaluate = partial(_of_calibration, fitted.problem, fitted.rivals[0].anchor.error, rows)
    numbers = Numbers.of(layout, fitted.survey, fitted.observed)
    prior |= _draw_levels(rng, fitted.problem.levels)
    return _groups(numbers, fitted.survey, evaluate, draws, fitted.observed.used.size, prior)[0]


def monitoring_groups(comparison: Comparison, draws: Draws) -> Groups:
    layout, after, observed = comparison.layout, comparison.after, comparison.observed
    modes, numbers = len(observed.used), Numbers.of(layout, after, observed)
    damage = _flat(np.log1p(-draws["apparent_loss"]), len(layout.divisible))
    damage[:, -1] = np.log1p(-_flat(draws["fixed_loss"]))
    masses = _flat(draws["added_mass"]) if "added_mass" in draws else damage[:, :0]
    shifts, spurious = (
        _flat(draws[name], modes, numbers.rows) for name in ("mode_shift", "spurious")
    )
    change = Change._make((_flat(draws["weather"]), damage, masses, shifts, spurious > 0))
    rows = (
        _flat(draws["baseline_fit"]).astype(int),
        _flat(draws["widespread"]) == 0,
        change,
        _log_levels(draws),
    )
    evaluate = partial(_of_monitoring, comparison.density, rows)
    prior = draw_prior(comparison, np.random.default_rng(0))
    groups, points = _groups(numbers, after, evaluate, draws, observed.used.size, prior)
    # A mode that a draw sets aside has the flat density of a spurious one, shared by its numbers.
    flat = (
        log_spurious(observed, after) / np.maximum(observed.used.sum(1), 1) - np.log(2 * np.pi) / 2
    )
    row = numbers.points // observed.used.shape[1]
    points = np.where(spurious[:, row] > 0, flat[row], points)
    groups["log_likelihood"]["survey"] = points.reshape(groups["log_likelihood"]["survey"].shape)
    return groups


def draw_prior(comparison: Comparison, rng: np.random.Generator) -> Draws:
    """Each (draw, ...)."""
    ties = comparison.layout.setting.ties
    kinds, values = draw_events(comparison.events, rng, PRIOR_DRAWS)
    change = comparison.density.split(values, None)
    error = float(np.exp(comparison.levels.mean[Levels._fields.index("damage_error"), 0]))
    damage = true_size(change.damage, error * rng.standard_normal(change.damage.shape))[
        :, : len(ties)
    ]
    return {
        "stiffness": np.exp(_draw_as_built(rng, ties) + damage),
        "loss": 0.0 - np.expm1(damage),
        "weather": change.weather,
        **({"added_mass": change.masses} if change.masses.size else {}),
        **flags_of(change, kinds != SPARSE),
        **_draw_levels(rng, comparison.levels),
    }
