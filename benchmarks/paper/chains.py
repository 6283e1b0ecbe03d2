"""The paper's methods with any options, on programs that problems of one size share."""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from hsbl_jax import ModalData, StructuralModel
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.kernels import adapter
from hsbl_jax.paper.prepare import Calibration, Measured, Options, Prepared, prepare
from hsbl_jax.structure.model import Ties, tie_matrix
from hsbl_jax.structure.survey import summarise

CHAINS = 4
# Without any of our additions, but for the two that let the chains mix.
PAPER_MODEL = {"carry_error": False, "change_floor": 0, "normalise": False}
PRINTED = PAPER_MODEL | {"error_floor": 0, "marginal_move": False, "passes": 5}


class Run(NamedTuple):
    draws: dict[str, np.ndarray]  # each (chain, draw, ...)
    first: adapter.GibbsState
    last: adapter.GibbsState


def prepared(
    algorithm: str,
    model: StructuralModel,
    data: ModalData,
    baseline: tuple[ModalData, np.ndarray] | None = None,
    tied: Ties | None = None,
    **options,
) -> Prepared:
    """`baseline` is a survey, and the draws of θ_u that it gave."""

    def measured(data: ModalData, earlier: ModalData | None = None) -> Measured:
        return Measured(summarise(data, earlier), data.sensor_matrix(model.dofs))

    before = None if baseline is None else baseline[0]
    calibration = None if baseline is None else Calibration(measured(before), baseline[1])
    chosen = Options(**{"sparse": baseline is not None} | options)
    ties = tie_matrix(model.names, tied)
    return prepare(algorithm, model, measured(data, before), calibration, ties, chosen)


def run(posterior, warmup: int, draws: int) -> Run:
    """Chains under `vmap`, as a GPU runs them."""
    with jax.enable_x64():
        kept, first, last = jax.device_get(_program(warmup, draws)(posterior))
    return Run({name: x[warmup:].swapaxes(0, 1) for name, x in kept.items()}, first, last)


@cache
def _program(warmup: int, draws: int):
    def sweep(state, _):
        state = adapter.step(state)
        return state, state.z

    def chains(posterior):
        first = adapter.start(jax.random.split(jax.random.key(0), CHAINS), posterior, warmup)
        last, kept = jax.lax.scan(sweep, first, length=warmup + draws)
        return kept, first, last

    return quick_jit(chains)
