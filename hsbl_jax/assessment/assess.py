"""`assess`: the loss between two surveys."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hsbl_jax.assessment import checks
from hsbl_jax.assessment.baseline import Baseline
from hsbl_jax.assessment.calibration import calibrate
from hsbl_jax.assessment.resolution import Resolution
from hsbl_jax.assessment.result import Assessment
from hsbl_jax.collapsed.search.baseline_fit import fitted_modes
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.collapsed import CollapsedGibbs
from hsbl_jax.kernels.convergence import judge_monitoring
from hsbl_jax.kernels.methods import DEFAULT, find_method, require_type
from hsbl_jax.kernels.sampling import Plan, make_plan, numerics, sample
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.pairing import frequency_scale
from hsbl_jax.structure.survey import summarise

NO_BASELINE = (
    "With no baseline survey, a loss is measured against the nominal model, so a fault of the "
    "model looks like damage."
)


class Surveyed(NamedTuple):
    """All that the default method needs of a baseline. It integrates over θ_u itself, so the
    draws of a calibration would be wasted on it."""

    data: ModalData
    tied: Ties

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
) -> Assessment:
    """Find which substructures lost stiffness between two surveys.

    Args:
        before: The survey of the intact structure, or its `Baseline`. With None, the loss is
            measured against the nominal model.
        after: The survey to judge. Its modes and sensors may differ from those of `before`.
        method: By default that of the baseline, or else "collapsed".
        added_masses: A name and a (dof, dof) matrix for each mass that may have come or gone,
            at a typical size. They compete with damage as explanations.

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
    )
    require_type(model, StructuralModel, "model")
    require_type(after, ModalData, "after")
    # Few data leave a broad, lopsided posterior that needs long chains, but their sweeps are cheap.
    few = method == DEFAULT and after.frequencies_hz.shape[1] * max(len(after.channels), 1) <= 40
    plan = make_plan(chosen.monitoring, seed, **lengths, extension=32 if few else 8)
    baseline = None if before is None else as_baseline(before, tied)
    with numerics():
        if baseline is not None:
            baseline.require_model(model)
            frequency_scale(model, baseline.data)
        frequency_scale(model, after)
        if method == DEFAULT:
            kernel = CollapsedGibbs(
                model, baseline=baseline, sparse=True, added_masses=added_masses
            )
            return _assess_collapsed(kernel, after, plan)
        if added_masses:
            raise InputError(f'added_masses needs the default method, "{DEFAULT}".')
        if baseline is not None and getattr(baseline, "method", None) != method:
            # Each method's θ_u carries its own bias, which cancels only against itself.
            baseline = calibrate(model, baseline.data, method, seed, tied=baseline.tied, **lengths)
        assert not isinstance(baseline, Surveyed)
        posterior = chosen.kernel(model, baseline=baseline, sparse=True).prepare(after)
        draws, convergence = sample(posterior, plan, judge_monitoring, "assessing")
        warnings = convergence.warnings("assessment") + checks.unexplained(
            None, None if baseline is None else baseline.data, after
        )
    warnings += [NO_BASELINE] if baseline is None else baseline.warnings
    converged = convergence.converged and (baseline is None or baseline.converged)
    fit = None if baseline is None else (baseline.data, baseline.fit)
    return Assessment(
        method, model.names, warnings, converged, draws, convergence, baseline_fit=fit, model=model
    )


def survey_notes(before: ModalData | None, after: ModalData) -> list[str]:
    """What was assumed about either survey."""
    earlier = () if before is None else summarise(before, None).notes
    later = summarise(after, before).notes
    return [
        *(f"{'Both surveys' if note in later else 'Baseline'}: {note}" for note in earlier),
        *(f"Later survey: {note}" for note in later if note not in earlier),
        *([NO_BASELINE] if before is None else checks.outside_range(before, after)),
    ]


def _assess_collapsed(kernel: CollapsedGibbs, after: ModalData, plan: Plan) -> Assessment:
    before = None if kernel.baseline is None else kernel.baseline.data
    monitoring = kernel.monitor(after)
    draws, convergence = sample(monitoring.posterior, plan, judge_monitoring, "assessing")
    warnings = [
        *checks.unexplained(monitoring, before, after),
        *convergence.warnings("assessment"),
        *monitoring.notes,
        *checks.large_model_error(draws, after if before is None else before),
    ]
    fit = None
    if before is not None:
        fit = before, fitted_modes(monitoring.layout, before, monitoring.comparison.anchors[0])
        warnings += checks.poor_fit(*fit)
    return Assessment(
        DEFAULT,
        kernel.structure.names,
        warnings + survey_notes(before, after),
        convergence.converged,
        draws,
        convergence,
        kernel.masses.names,
        fit,
        Resolution.of(monitoring.comparison),
        model=kernel.structure,
    )
