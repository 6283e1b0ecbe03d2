"""`calibrate`: the stiffness as built, from the baseline survey."""

import numpy as np

from hsbl_jax.assessment import checks
from hsbl_jax.assessment.baseline import Baseline, model_signature
from hsbl_jax.collapsed.priors import Priors, checked_priors
from hsbl_jax.core.compiling import numerics
from hsbl_jax.errors import require_type
from hsbl_jax.kernels.convergence import judge_calibration
from hsbl_jax.kernels.methods import DEFAULT, find_method, options_for
from hsbl_jax.kernels.sampling import make_plan, sample
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.pairing import compare_modes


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
    priors: Priors | None = None,
    chain_method: str | None = None,
) -> Baseline:
    """Fit the model to the survey of the intact structure.

    Args:
        method: "collapsed", or the paper's "gaussian", "student-t" or "laplace".
        seed: Equal seeds give equal results.
        tied: Groups of substructures that share one θ here. They are free in `assess`.
        num_warmup, num_samples: Sweeps of each chain. The defaults suit the method.
        max_samples: Chains that have not converged go on up to this many draws each.
        progress: Whether to show a progress bar. By default, only on a terminal.
        priors: What is known beforehand. The baseline keeps them, for `assess` and `track`.
        chain_method: "vectorized" runs the chains under `vmap`, and "parallel" one to a core.
            By default a CPU does the latter, and any other device the former.
    """
    chosen = find_method(method)
    lengths = num_chains, num_warmup, num_samples, max_samples
    plan = make_plan(chosen.calibration, seed, *lengths, progress, chain_method, extension=16)
    require_type(model, StructuralModel, "model")
    require_type(before, ModalData, "before")
    priors = checked_priors(priors, model.names)
    kernel = chosen.kernel(model, tied=tied, **options_for(method, priors=priors))
    with numerics():
        paired = kernel.paired(before)[0]
        prepared, survey = kernel.ready(paired, None), paired.survey
        draws, convergence = sample(prepared, plan, judge_calibration, "calibrating")
        review = prepared.review(draws)
        # A frozen chain of the paper's methods may sit at a stiffness that has no modes.
        theta = np.maximum(np.median(draws["stiffness"], axis=(0, 1)), 1e-3)
        plain, nominal = compare_modes(model, survey, theta), compare_modes(model, survey)
        signature = model_signature(model)
    fit, misfit = review.fit or plain, np.abs(plain.hz / survey.hz - 1)
    warnings = [
        *convergence.warnings("calibration"),
        *survey.notes,
        *review.warnings,
        *checks.large_model_error(
            draws,
            misfit.max(initial=0, where=True if review.set_aside is None else ~review.set_aside),
        ),
        *checks.poor_fit(survey, fit, review.set_aside),
    ]
    groups, fits = tuple(map(tuple, tied or ())), (fit, plain, nominal)
    return Baseline(
        method,
        model.names,
        groups,
        warnings,
        before,
        draws,
        convergence,
        *fits,
        signature,
        priors,
        review.groups,
    )
