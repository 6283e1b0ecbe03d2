"""The methods by name."""

from typing import NamedTuple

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


METHODS = {
    DEFAULT: Method(CollapsedGibbs, (100, 250), (50, 250)),
    "gaussian": Method(GaussianGibbs, (1000, 2000), (1000, 2000)),
    "student-t": Method(StudentTGibbs, (1000, 2000), (1000, 2000)),
    "laplace": Method(LaplaceDraws, (0, 1000), (0, 1000)),
}


def find_method(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f"method is {name!r}, which is unknown. {suggest(name, METHODS)}")
    return METHODS[name]


def require_type(value: object, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} is a {type(value).__name__}. Pass a {kind.__name__}.")
