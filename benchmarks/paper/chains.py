"""The paper's methods with options that `assess` does not offer."""

from typing import Any

import numpy as np

from hsbl_jax import ModalData, StructuralModel
from hsbl_jax.core.compiling import numerics
from hsbl_jax.core.interface import Draws, Prepared
from hsbl_jax.kernels.convergence import Convergence, judge_calibration
from hsbl_jax.kernels.sampling import make_plan, sample
from hsbl_jax.paper.prepare import Algorithm, Calibration, Options, prepare
from hsbl_jax.structure.model import Ties, tie_matrix
from hsbl_jax.structure.survey import summarise

NAMES = {"gaussian": "Algorithm 1", "student-t": "Algorithm 2", "laplace": "Laplace"}
# Without any of our additions, but for the two that let the chains mix.
PAPER_MODEL = {"carry_error": False, "change_floor": 0, "normalise": False}
PRINTED = PAPER_MODEL | {"error_floor": 0, "marginal_move": False, "passes": 5}


def prepared(
    algorithm: Algorithm,
    model: StructuralModel,
    data: ModalData,
    baseline: tuple[ModalData, np.ndarray] | None = None,
    tied: Ties | None = None,
    **options: Any,
) -> Prepared:
    """`baseline` is a survey, and the draws of θ_u that it gave."""
    calibration = baseline and Calibration(summarise(baseline[0]), baseline[1])
    survey = summarise(data, calibration and calibration.survey)
    chosen = Options(**{"sparse": baseline is not None} | options)
    return prepare(algorithm, model, survey, calibration, tie_matrix(model.names, tied), chosen)


def run(problem: Prepared, warmup: int, draws: int) -> tuple[Draws, Convergence]:
    """Four chains, as `calibrate` runs them, but never extended."""
    plan = make_plan((warmup, draws), seed=0, progress=False, extension=1)
    with numerics():
        return sample(problem, plan, judge_calibration, "")
