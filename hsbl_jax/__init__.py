"""Which parts of a structure lost stiffness, how much, and how sure that is."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hsbl_jax.assessment.assess import assess
    from hsbl_jax.assessment.baseline import Baseline
    from hsbl_jax.assessment.calibration import calibrate
    from hsbl_jax.assessment.detection import detectability
    from hsbl_jax.assessment.result import Assessment
    from hsbl_jax.collapsed.modal_likelihood import ModalLikelihood
    from hsbl_jax.collapsed.priors import Priors
    from hsbl_jax.errors import InputError
    from hsbl_jax.kernels.collapsed import CollapsedGibbs
    from hsbl_jax.kernels.paper import GaussianGibbs, StudentTGibbs
    from hsbl_jax.structure.modal_data import ModalData
    from hsbl_jax.structure.model import StructuralModel
    from hsbl_jax.tracking.tracker import Tracker, track

__version__ = "0.1.0"
__all__ = [
    "Assessment",
    "Baseline",
    "CollapsedGibbs",
    "GaussianGibbs",
    "InputError",
    "ModalData",
    "ModalLikelihood",
    "Priors",
    "StructuralModel",
    "StudentTGibbs",
    "Tracker",
    "assess",
    "calibrate",
    "detectability",
    "track",
]

# Names load on first use, so that `hsbl --help` does not wait for JAX.
_HOMES = {
    "Assessment": "assessment.result",
    "Baseline": "assessment.baseline",
    "CollapsedGibbs": "kernels.collapsed",
    "GaussianGibbs": "kernels.paper",
    "InputError": "errors",
    "ModalData": "structure.modal_data",
    "ModalLikelihood": "collapsed.modal_likelihood",
    "Priors": "collapsed.priors",
    "StructuralModel": "structure.model",
    "StudentTGibbs": "kernels.paper",
    "Tracker": "tracking.tracker",
    "assess": "assessment.assess",
    "calibrate": "assessment.calibration",
    "detectability": "assessment.detection",
    "track": "tracking.tracker",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
