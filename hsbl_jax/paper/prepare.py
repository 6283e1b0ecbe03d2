"""The one door to the paper's methods: from a model and surveys to a posterior."""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from hsbl_jax import limits
from hsbl_jax.core.interface import Draws, Prepared, Review
from hsbl_jax.paper.carried_error import carry_error
from hsbl_jax.paper.chain import Passes
from hsbl_jax.paper.eigen_equation import EigenEquation, Priors
from hsbl_jax.paper.fit import Fit, most_probable
from hsbl_jax.paper.gaussian import GaussianPosterior
from hsbl_jax.paper.laplace import LaplacePosterior
from hsbl_jax.paper.marginal_move import Proposal
from hsbl_jax.paper.normaliser import normaliser_slope
from hsbl_jax.paper.setup import NO_DOUBTS, Coordinates, eigen_equation, usable
from hsbl_jax.paper.stages import Stages
from hsbl_jax.paper.student_t import StudentTPosterior
from hsbl_jax.structure.accuracy import State, enriched
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.reduction import ReducedModel, reduce_model
from hsbl_jax.structure.spectrum import spectrum_up_to
from hsbl_jax.structure.survey import Survey

Algorithm = Literal["gaussian", "student-t", "laplace"]
ERROR_FLOOR = 1e-3
CHANGE_FLOOR = 0.002  # a higher one mixes faster, but lets the medians of intact parts stray
AS_BUILT_SPREAD = 1.0  # of log θ: so wide that it only keeps θ above 0 and below infinity
LEAST_STIFFNESS = 0.02  # a θ_u below this is a fit that failed
FRESH_PASSES = 5  # of the loop over α where it starts afresh. The others go on from the last sweep
REFERENCES = 4000  # draws of θ_u. One number for all baselines lets them share compiled code
BLOCK_ENTRIES = 10_000_000  # a chain holds several dense blocks for each mode


class Calibration(NamedTuple):
    survey: Survey
    stiffness: np.ndarray  # draws of θ_u, (..., substructure)


class Options(NamedTuple):
    """`kernels.paper.GaussianGibbs` says what each one means."""

    sparse: bool = False
    error_floor: float = ERROR_FLOOR
    change_floor: float = CHANGE_FLOOR
    keep_modes: bool = False
    carry_error: bool = True
    marginal_move: bool = True
    fixed_baseline: bool = False
    jeffreys: bool = False
    normalise: bool = True
    passes: int | None = None


def prepare(
    algorithm: Algorithm,
    model: StructuralModel,
    survey: Survey,
    baseline: Calibration | None,
    ties: np.ndarray,
    options: Options,
) -> Prepared:
    """`ties` is (substructure, parameter). After a baseline every substructure is free again."""
    doubtful: tuple[str, ...] = ()
    if baseline is not None and options.carry_error:
        baseline, doubtful = _without_collapse(baseline, model.names)
    stages = _stages(baseline, ties, options, resampled=algorithm != "laplace")
    surveys = [survey, baseline.survey] if baseline and stages.carried else [survey]
    surveys = [usable(each) for each in surveys]
    modes = max(_modes_to_keep(model, each) for each in surveys)
    # A reduced model does not say what its coordinates are, so all of them are needed for φ.
    modes = model.dofs if options.keep_modes else modes
    build = partial(_fitted, model, modes, surveys, stages, options)
    (problem, stages, fit, warnings), inaccurate = enriched(build, model, modes)
    review = partial(_review, (*doubtful, *warnings, *inaccurate))
    if algorithm == "laplace":
        return Prepared(LaplacePosterior(stages, fit), review)

    slope = normaliser_slope(problem, fit.theta) if options.normalise else None
    proposal = Proposal.about(problem, fit, slope) if options.marginal_move else None
    usual = Passes(phi=1, omega2=1, theta=1 if options.change_floor else FRESH_PASSES)
    passes = usual if options.passes is None else Passes(*[options.passes] * 3)
    sampler = GaussianPosterior if algorithm == "gaussian" else StudentTPosterior
    posterior = sampler(problem, stages, fit, proposal, slope, passes, options.jeffreys)
    return Prepared(posterior, review)


def _review(warnings: tuple[str, ...], draws: Draws) -> Review:
    """These methods have no check of their fit, so the draws add nothing."""
    return Review(warnings)


def _without_collapse(
    baseline: Calibration, names: tuple[str, ...]
) -> tuple[Calibration, tuple[str, ...]]:
    """No loss can be a share of a θ_u near 0. The carried error makes up for any other θ_u."""
    draws = np.reshape(baseline.stiffness, (-1, len(names)))
    collapsed = np.median(draws, axis=0) < LEAST_STIFFNESS
    if not collapsed.any():
        return baseline, ()
    listed = ", ".join(name for name, flag in zip(names, collapsed, strict=True) if flag)
    warning = (
        f"The baseline gives next to no stiffness to {listed}, so the loss there is a share of the "
        "nominal stiffness. Check the model, and calibrate again."
    )
    return baseline._replace(stiffness=np.where(collapsed, 1.0, draws)), (warning,)


def _stages(
    baseline: Calibration | None, ties: np.ndarray, options: Options, resampled: bool
) -> Stages:
    draws = np.ones((1, ties.shape[1]))
    if baseline is not None:
        ties = np.eye(len(ties))
        draws = np.asarray(baseline.stiffness, float).reshape(-1, len(ties))
    centre = np.median(draws, axis=0)
    references = centre[None]
    if baseline is not None and resampled and not options.fixed_baseline:
        references = draws[np.arange(REFERENCES) * len(draws) // REFERENCES]
    return Stages(
        references,
        centre,
        ties,
        units=None,
        sparse=options.sparse,
        reports_loss=options.sparse or baseline is not None,
        carried=baseline is not None and options.carry_error,
    )


def _modes_to_keep(model: StructuralModel, survey: Survey) -> int:
    """The model's modes up to the highest measured one, and a margin."""
    top = 1.3 * survey.hz.max()
    hz = spectrum_up_to(model, top).hz
    return max(int(np.count_nonzero(hz < top)), int(np.count_nonzero(hz == 0)) + len(survey.hz))


def _fitted(
    model: StructuralModel,
    modes: int,
    surveys: list[Survey],
    stages: Stages,
    options: Options,
    extra: np.ndarray | None,
) -> tuple[tuple[EigenEquation, Stages, Fit, tuple[str, ...]], ReducedModel, list[State]]:
    """The problem on one reduced model, its fit, and the states at which to check that model."""
    rows = [each.data.sensor_matrix(model.dofs) for each in surveys]
    rows += [sp.eye_array(model.dofs)] * options.keep_modes
    reduced = reduce_model(model, sp.vstack(rows, format="csr"), modes, extra=extra)
    coordinates = Coordinates.of(reduced, stages.ties, [each.shape[0] for each in rows])
    survey, doubts, warnings = surveys[0], NO_DOUBTS, tuple[str, ...]()
    entries = len(survey.hz) * len(coordinates.mass) ** 2
    what = "modes times the reduced model's DOFs squared"
    limits.refuse_above(
        BLOCK_ENTRIES, entries, what, 'Keep fewer modes, or use method="collapsed".'
    )
    if stages.carried:
        coordinates, doubts, warnings = carry_error(coordinates, stages.centre, surveys[1], survey)
    spread = np.array(AS_BUILT_SPREAD) if options.normalise and not options.sparse else None
    priors = Priors(options.error_floor**2, np.array(options.change_floor**2), spread)
    problem, scales = eigen_equation(coordinates, survey, coordinates.sensors[0], priors, doubts)
    fit = most_probable(problem, stages.centre, options.sparse, options.marginal_move)
    if options.keep_modes:
        stages = replace(stages, units=(coordinates.sensors[-1], scales, survey.hz))
    state = State(np.maximum(stages.ties @ fit.theta, 0.01))  # a model with θ ≤ 0 has no modes
    return (problem, stages, fit, warnings), reduced, [state]
