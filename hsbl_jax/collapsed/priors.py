"""What an engineer knows before the survey."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from hsbl_jax.collapsed.density.levels import USUAL
from hsbl_jax.errors import InputError, suggest

ByName = float | Mapping[str, float]
LIKELY_LOSS = 0.2
_RANGES = {
    "damage_probability": (0.0, 1.0, "0.5 for an even chance"),
    "likely_loss": (0.01, 0.95, "0.2 for 20%"),
    "weather": (1e-4, 0.3, "0.03 for 3% of the stiffness"),
    "model_error": (1e-4, 0.3, "0.02 for 2% of the stiffness"),
}


@dataclass(frozen=True)
class Priors:
    """The priors of the default method that are yours to set.

    Args:
        damage_probability: Each part's chance of damage, as one number or by name. It is 0 for a
            part that was inspected. Parts left out share an even chance that any is damaged.
        likely_loss: The usual size of a loss, as one fraction or by name. Any size stays possible.
        weather: The standard deviation of the change that weather makes to all the stiffness.
        model_error: How far the model's form is likely to be off, as a share of the stiffness.
    """

    damage_probability: ByName | None = None
    likely_loss: ByName = LIKELY_LOSS
    weather: float = 0.03
    model_error: float = USUAL.model_error[0]

    def __post_init__(self) -> None:
        for name in _RANGES:
            given = getattr(self, name)
            if isinstance(given, Mapping) and name in ("damage_probability", "likely_loss"):
                given = {str(k): _number(x, name, f"{name}[{k!r}]") for k, x in given.items()}
                given = given or getattr(Priors, name)
            elif given is not None or name != "damage_probability":
                given = _number(given, name, name)
            object.__setattr__(self, name, given)

    def by_part(self, name: str, parts: Sequence[str]) -> np.ndarray:
        """`damage_probability` or `likely_loss` of each part. A chance not stated is NaN."""
        given, default = getattr(self, name), getattr(Priors, name)
        if not isinstance(given, Mapping):
            return np.full(len(parts), given, float)
        for part in given:
            if part not in parts:
                raise InputError(
                    f"The prior {name} names {part!r}, which is no substructure. "
                    f"{suggest(part, parts)}"
                )
        return np.array([given.get(part, default) for part in parts], float)

    def stated(self) -> dict[str, Any]:
        """Those that are not the default."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in own.items() if value != getattr(Priors, name)}


def _number(value: Any, prior: str, label: str) -> float:
    low, high, example = _RANGES[prior]
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(
            f"The prior {label} is {value!r}. Give a fraction from {low:g} to {high:g}, such as "
            f"{example}."
        )
    return float(value)


def checked_priors(priors: Any, parts: Sequence[str]) -> Priors:
    if priors is None:
        return Priors()
    if not isinstance(priors, Priors):
        raise InputError(f"priors is a {type(priors).__name__}. Pass a hsbl.Priors.")
    for name in ("damage_probability", "likely_loss"):
        priors.by_part(name, parts)
    return priors
