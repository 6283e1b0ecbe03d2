"""A result in ArviZ's form. ArviZ is imported on first use, because that takes seconds."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from hsbl_jax.core.interface import Draws, Groups
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.kernels.chains import LOG_DENSITY
from hsbl_jax.structure.survey import Survey

FURTHER = "posterior_predictive", "log_likelihood", "prior"
GROUPS = "posterior", "sample_stats", "observed_data", *FURTHER
AXES = {
    **dict.fromkeys(("stiffness", "loss", "apparent_loss"), ("substructure",)),
    **dict.fromkeys(("spurious", "mode_shift", "frequency_hz"), ("mode",)),
    "added_mass": ("mass",),
    "shape": ("mode", "channel"),
    "survey": ("number",),
}


@cache
def arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # the older line announces the newer
        import arviz
    return arviz


def to_arviz(
    draws: Draws,
    coordinates: Mapping[str, Sequence[Any]],
    survey: Survey | None,
    further: Callable[[Draws], Groups] | None,
    wanted: Iterable[str] | None,
) -> Any:
    """An `InferenceData` for ArviZ 0.x, or a `DataTree` for 1.x, with those groups that exist."""
    import xarray

    wanted = GROUPS if wanted is None else (wanted,) if isinstance(wanted, str) else tuple(wanted)
    for name in set(wanted) - set(GROUPS):
        raise InputError(f"groups names {name!r}. {suggest(name, GROUPS)}")
    groups: Groups = {
        "posterior": {name: x for name, x in draws.items() if name != LOG_DENSITY},
        "sample_stats": {name: x for name, x in draws.items() if name == LOG_DENSITY},
    }
    labels = dict(coordinates)
    if survey is not None:
        labels |= {"mode": range(1, len(survey.hz) + 1), "channel": survey.data.channels}
        shapes = {"shape": survey.shapes} if survey.shapes.size else {}
        groups["observed_data"] = {"frequency_hz": survey.hz} | shapes
    if further is not None and set(wanted) & set(FURTHER):
        groups |= further(draws)
        labels |= groups.pop("coordinates")  # type: ignore[arg-type]

    def dataset(name: str) -> Any:
        leading = () if name == "observed_data" else ("chain", "draw")
        variables = {}
        for key, values in groups[name].items():
            own = AXES.get(key, [f"{key}_dim_{k}" for k in range(values.ndim - len(leading))])
            variables[key] = (*leading, *own), np.array(values)
        data = xarray.Dataset(variables)
        return data.assign_coords(
            {x: list(labels.get(str(x), range(n))) for x, n in data.sizes.items()}
        )

    datasets = {name: dataset(name) for name in GROUPS if name in wanted and groups.get(name)}
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
