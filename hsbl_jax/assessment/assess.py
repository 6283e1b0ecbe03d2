"""`assess`: the loss between two surveys."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from hsbl_jax.assessment import checks
from hsbl_jax.assessment.baseline import Baseline
from hsbl_jax.assessment.calibration import calibrate
from hsbl_jax.assessment.result import Assessment
from hsbl_jax.assessment.verdict import Caveats
from hsbl_jax.collapsed.priors import Priors, checked_priors
from hsbl_jax.core.compiling import numerics
from hsbl_jax.core.interface import Review
from hsbl_jax.errors import InputError, require_type
from hsbl_jax.kernels.ahead import compiling_ahead
from hsbl_jax.kernels.convergence import judge_monitoring
from hsbl_jax.kernels.methods import DEFAULT, find_method, options_for
from hsbl_jax.kernels.sampling import make_plan, sample
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.survey import Survey

NO_BASELINE = (
    "With no baseline survey, a loss is measured against the nominal model, so a fault of the "
    "model looks like damage."
)
EVEN_LOSS_UNSEEN = (
    "With no baseline, an even loss cannot be seen. Keep this survey as the baseline of the next."
)


class Surveyed(NamedTuple):
    """All that the default method needs of a baseline. It integrates over θ_u itself, so the
    draws of a calibration would be wasted on it."""

    data: ModalData
    tied: Ties
    priors: Priors = Priors()

    def require_model(self, model: StructuralModel) -> None:
        self.data.sensor_matrix(model.dofs)


def as_baseline(before: Any, tied: Ties | None) -> Baseline | Surveyed:
    if not isinstance(before, Baseline):
        require_type(before, ModalData, "before")
        return Surveyed(before, tied or ())
    if tied and tuple(map(tuple, tied)) != before.tied:
        raise InputError("tied differs from that of the baseline. Pass it to calibrate.")
    return before


def assess(
    model: StructuralModel,
    before: ModalData | Baseline | None,
    after: ModalData,
    method: str | None = None,
    seed: int = 0,
    *,
    added_masses: Mapping[str, Any] | None = None,
    tied: Ties | None = None,
    num_chains: int = 4,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    max_samples: int | None = None,
    progress: bool | None = None,
    priors: Priors | None = None,
    chain_method: str | None = None,
) -> Assessment:
    """Find which substructures lost stiffness between two surveys.

    Args:
        before: The survey of the intact structure, or its `Baseline`. With None, the loss is
            measured against the nominal model.
        after: The survey to judge. Its modes and sensors may differ from those of `before`.
        method: By default that of the baseline, or else "collapsed".
        added_masses: A name and a (dof, dof) matrix for each mass that may have come or gone,
            at a typical size. They compete with damage as explanations.
        priors: By default those of the baseline.

    The other arguments are those of `calibrate`.
    """
    if method is None:
        method = before.method if isinstance(before, Baseline) else DEFAULT
    chosen = find_method(method)
    lengths: dict[str, Any] = dict(
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_samples=num_samples,
        max_samples=max_samples,
        progress=progress,
        chain_method=chain_method,
    )
    require_type(model, StructuralModel, "model")
    require_type(after, ModalData, "after")
    # Few data leave a broad, lopsided posterior that needs long chains, but their sweeps are cheap.
    few = method == DEFAULT and after.frequencies_hz.shape[1] * max(len(after.channels), 1) <= 40
    extension = 32 if few else 16 if method == DEFAULT else 8
    plan = make_plan(chosen.monitoring, seed, **lengths, extension=extension)
    baseline = None if before is None else as_baseline(before, tied)
    if priors is None and baseline is not None and "priors" in chosen.options:
        priors = baseline.priors
    priors = checked_priors(priors, model.names)
    options = options_for(method, added_masses=added_masses, priors=priors)
    calibration = None
    if baseline is not None and chosen.needs_draws:
        baseline.require_model(model)
        if not isinstance(baseline, Baseline) or baseline.method != method:
            # Each method's θ_u carries its own bias, which cancels only against itself.
            baseline = calibrate(model, baseline.data, method, seed, tied=baseline.tied, **lengths)
        calibration = baseline
    kernel = chosen.kernel(model, baseline=baseline, sparse=True, **options)
    with numerics():
        later, earlier = kernel.paired(after)
        with compiling_ahead(plan.num_chains, plan.vectorized) as foresee:
            prepared = kernel.ready(later, earlier, foresee)
        draws, convergence = sample(prepared, plan, judge_monitoring, "assessing")
        review = prepared.review(draws)
    survey, reference = later.survey, earlier and earlier.survey
    distrust, caveats = caveats_of(review, reference, survey)
    warnings = [*distrust, *convergence.warnings("assessment"), *review.warnings]
    warnings += checks.large_model_error(draws)
    fit = calibration.fit if calibration else review.fit
    if calibration is not None:
        warnings += [each for each in calibration.warnings if each not in warnings]
    elif reference is not None and fit is not None:
        warnings += checks.poor_fit(reference, fit, review.set_aside)
    again = partial(assess, model, before, after, method, seed, tied=tied, **lengths)
    return Assessment(
        method,
        model.names,
        warnings + survey_notes(reference, survey, calibration is None),
        convergence.converged and (calibration is None or calibration.converged),
        draws,
        convergence,
        tuple(map(str, added_masses or ())),
        None if reference is None or fit is None else (reference, fit),
        review.resolution,
        model=model,
        survey=survey,
        caveats=caveats,
        priors=priors,
        with_default_priors=partial(again, added_masses=added_masses, priors=Priors())
        if priors.stated()
        else None,
        _groups=review.groups,
    )


def caveats_of(review: Review, before: Survey | None, after: Survey) -> tuple[list[str], Caveats]:
    """A warning if nothing explains the survey, and all that bears on the verdict."""
    faults, misfits = checks.unexplained(review, before, after)
    doubts = [*(f"{checks.UNEXPLAINED}. {misfit}" for misfit in misfits), *review.doubts]
    if before is None:
        doubts.append(EVEN_LOSS_UNSEEN)
    elif review.explained is None:
        doubts += checks.changed_modes(before, after)
    warnings = [f"{checks.UNEXPLAINED}{checks.DISTRUST}. {cause}" for cause in faults + misfits]
    return warnings, Caveats(tuple(doubts), tuple(faults), tuple(review.remarks))


def survey_notes(before: Survey | None, after: Survey, with_baseline: bool) -> list[str]:
    """What was assumed about either survey."""
    earlier = before.notes if before and with_baseline else ()
    return [
        *(f"{'Both surveys' if note in after.notes else 'Baseline'}: {note}" for note in earlier),
        *(f"Later survey: {note}" for note in after.notes if note not in earlier),
        *([NO_BASELINE] if before is None else checks.outside_range(before, after) * with_baseline),
    ]
