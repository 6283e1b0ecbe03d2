"""The methods by name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hsbl_jax.collapsed.priors import Priors
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.kernels.adapter import GibbsKernel
from hsbl_jax.kernels.collapsed import CollapsedGibbs
from hsbl_jax.kernels.paper import GaussianGibbs, LaplaceDraws, StudentTGibbs

DEFAULT = "collapsed"


class Method(NamedTuple):
    """The lengths are the usual warm-up and draws of each chain."""

    kernel: type[GibbsKernel]
    calibration: tuple[int, int]
    monitoring: tuple[int, int]
    options: tuple[str, ...] = ()  # those of `assess` that its kernel takes
    needs_draws: bool = True  # of its own calibration; or else only the baseline's survey


METHODS = {
    DEFAULT: Method(CollapsedGibbs, (100, 250), (50, 250), ("added_masses", "priors"), False),
    "gaussian": Method(GaussianGibbs, (1000, 2000), (1000, 2000)),
    "student-t": Method(StudentTGibbs, (1000, 2000), (1000, 2000)),
    "laplace": Method(LaplaceDraws, (0, 1000), (0, 1000)),
}


def find_method(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method is {name!r}, which is unknown. {suggest(name, METHODS)}")
    return METHODS[name]


def _is_stated(value: Any) -> bool:
    return bool(
        value.stated()
        if isinstance(value, Priors)
        else value is not None and (not isinstance(value, Mapping) or value)
    )


def options_for(name: str, **options: Any) -> dict[str, Any]:
    """Those that were given, if this method takes them."""
    given = {key: value for key, value in options.items() if _is_stated(value)}
    for key in given.keys() - set(METHODS[name].options):
        raise InputError(f'{key} needs the default method, "{DEFAULT}".')
    return {key: value for key, value in options.items() if key in METHODS[name].options}
