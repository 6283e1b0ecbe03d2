"""`calibrate`: the stiffness as built, from the baseline survey."""

import numpy as np

from hsbl_jax.assessment import checks
from hsbl_jax.assessment.baseline import Baseline, model_signature
from hsbl_jax.collapsed.search.baseline_fit import fitted_modes
from hsbl_jax.kernels.collapsed import CollapsedGibbs
from hsbl_jax.kernels.convergence import judge_calibration
from hsbl_jax.kernels.methods import DEFAULT, find_method, require_type
from hsbl_jax.kernels.sampling import make_plan, numerics, sample
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.pairing import compare_modes, frequency_scale
from hsbl_jax.structure.survey import summarise


def calibrate(
    model: StructuralModel,
    before: ModalData,
    method: str = DEFAULT,
    seed: int = 0,
    *,
    tied: Ties | None = None,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_samples: int | None = None,
    progress: bool | None = None,
) -> Baseline:
    """Fit the model to the survey of the intact structure.

    Args:
        method: "collapsed", or the paper's "gaussian", "student-t" or "laplace".
        seed: Equal seeds give equal results.
        tied: Groups of substructures that share one θ here. They are free in `assess`.
        num_warmup, num_samples: Sweeps of each chain. The defaults suit the method.
        max_samples: Chains that have not converged go on up to this many draws each.
        progress: Whether to show a progress bar. By default, only on a terminal.
    """
    chosen = find_method(method)
    plan = make_plan(
        chosen.calibration,
        seed,
        num_chains,
        num_warmup,
        num_samples,
        max_samples,
        progress,
        extension=16,
    )
    require_type(before, ModalData, "before")
    kernel = chosen.kernel(model, tied=tied)
    with numerics():
        frequency_scale(model, before)
        prepared = kernel.calibrate(before) if isinstance(kernel, CollapsedGibbs) else None
        posterior = kernel.prepare(before) if prepared is None else prepared.posterior
        draws, convergence = sample(posterior, plan, judge_calibration, "calibrating")
        # A frozen chain of the paper's methods may sit at a stiffness that has no modes.
        theta = np.maximum(np.median(draws["stiffness"], axis=(0, 1)), 1e-3)
        fit = plain = compare_modes(model, before, theta)
        warnings = [*convergence.warnings("calibration"), *summarise(before, None).notes]
        if prepared is not None:
            fit = fitted_modes(prepared.layout, before, prepared.anchor)
            warnings += [*prepared.notes, *checks.large_model_error(draws, before, plain)]
        warnings += checks.poor_fit(before, fit)
        groups = tuple(map(tuple, tied or ()))
        nominal, signature = compare_modes(model, before), model_signature(model)
    return Baseline(
        method,
        model.names,
        groups,
        warnings,
        before,
        draws,
        convergence,
        fit,
        plain,
        nominal,
        signature,
    )
