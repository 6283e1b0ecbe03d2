"""The three methods of Huang, Beck and Li as NumPyro kernels."""

from numbers import Integral, Real
from typing import ClassVar

import numpy as np

from hsbl_jax import limits
from hsbl_jax.core.interface import Posterior
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.adapter import Calibrated, GibbsKernel
from hsbl_jax.paper.chain import Passes, Stages
from hsbl_jax.paper.eigen_equation import EigenEquation
from hsbl_jax.paper.fit import Fit, linearise, most_probable
from hsbl_jax.paper.gaussian import GaussianPosterior
from hsbl_jax.paper.laplace import LaplacePosterior
from hsbl_jax.paper.setup import eigen_equation
from hsbl_jax.paper.student_t import StudentTPosterior
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties

DOFS = 200  # every sweep factors a dense matrix of this size for each mode and chain
BLOCK_ENTRIES = 25 * DOFS**2
ERROR_FLOOR = 1e-3
# η and ρ barely change between sweeps, so their loops go on from where the last sweep left them.
PASSES = Passes(phi=1, omega2=1, theta=5)


class _PaperKernel(GibbsKernel):
    fixed_baseline = True

    def __init__(
        self,
        model: StructuralModel,
        *,
        baseline: Calibrated | None = None,
        sparse: bool | None = None,
        tied: Ties | None = None,
        error_floor: float = ERROR_FLOOR,
        keep_modes: bool = False,
    ):
        super().__init__(model, baseline=baseline, sparse=sparse, tied=tied)
        remedy = 'The paper\'s methods use dense matrices: use method="collapsed".'
        limits.refuse_above(DOFS, model.dofs, "DOFs", remedy)
        if not (isinstance(error_floor, Real) and 0 <= float(error_floor) < 1):
            raise InputError(
                f"error_floor is {error_floor!r}. Give a share of K from 0 to 1, such as 0.001."
            )
        self.error_floor: float = float(error_floor)
        self.keep_modes: bool = keep_modes

    def _fit(self, data: ModalData) -> tuple[EigenEquation, Stages, Fit]:
        entries = data.frequencies_hz.shape[1] * self.structure.dofs**2
        limits.refuse_above(BLOCK_ENTRIES, entries, "modes times DOFs squared", "Keep fewer modes.")
        if self.baseline is None:
            ties, references = self.ties, np.ones((1, self.ties.shape[1]))
        else:
            ties = np.eye(len(self.ties))
            draws = self.baseline.stiffness  # type: ignore[attr-defined]
            references = np.asarray(draws, float).reshape(-1, len(ties))
        centre = np.median(references, axis=0)
        problem, basis = eigen_equation(self.structure, data, ties, self.error_floor)
        hz = np.sqrt(np.mean(data.frequencies_hz**2, axis=0, where=data.identified))
        sparse = bool(self.sparse)
        stages = Stages(
            centre[None] if self.fixed_baseline else references,
            ties,
            (basis, hz) if self.keep_modes else None,
            sparse=sparse,
            reports_loss=sparse or self.baseline is not None,
        )
        return problem, stages, most_probable(problem, centre, sparse)


class _PaperGibbs(_PaperKernel):
    algorithm: ClassVar[type[GaussianPosterior] | type[StudentTPosterior]]

    def __init__(
        self,
        model: StructuralModel,
        *,
        baseline: Calibrated | None = None,
        sparse: bool | None = None,
        tied: Ties | None = None,
        error_floor: float = ERROR_FLOOR,
        keep_modes: bool = False,
        fixed_baseline: bool = False,
        jeffreys: bool = False,
        marginal_move: bool = True,
        passes: int | None = None,
    ):
        """
        Args:
            baseline: The result of `calibrate`. With it the draws hold "loss" too.
            sparse: Whether few substructures differ from the baseline, or without one from the
                nominal model. By default, only where there is a baseline.
            tied: Groups of substructures that share one θ, where there is no baseline.
            error_floor: The smallest credible equation error, relative to K. Its square is the
                floor on b₀. At 0, as in the paper, β grows without bound and the chain freezes.
            keep_modes: Keep the system modes among the draws, as "frequencies_hz" and "shapes".
            fixed_baseline: Hold θ_u at the baseline's median, and do not resample it as in (35).
            jeffreys: The sampler of the paper's [30]: Jeffreys' prior on β, and no sparsity.
            marginal_move: Add a move of θ and ω² with φ integrated out, which mixes far better.
            passes: The passes of every hyperparameter loop in a sweep. By default the loop of the
                sparsity takes five, and those of the two noises take one.
        """
        if jeffreys and sparse:
            raise InputError("jeffreys=True is the sampler with no sparsity. Leave out sparse.")
        if passes is not None and not (isinstance(passes, Integral) and passes >= 1):
            raise InputError(f"passes is {passes!r}. Give a whole number from 1, or leave it out.")
        super().__init__(
            model,
            baseline=baseline,
            sparse=False if jeffreys else sparse,
            tied=tied,
            error_floor=error_floor,
            keep_modes=keep_modes,
        )
        self.fixed_baseline = fixed_baseline
        self.jeffreys = bool(jeffreys)
        self.marginal_move = marginal_move
        self.passes = PASSES if passes is None else Passes(*[int(passes)] * 3)

    def ready(self, survey, before):
        from hsbl_jax.core.interface import Prepared, Review

        return Prepared(self._prepare(survey.survey.data), lambda d: Review())

    def _prepare(self, data: ModalData) -> Posterior:
        problem, stages, fit = self._fit(data)
        linearised = linearise(problem, fit) if self.marginal_move else None
        return self.algorithm(problem, stages, fit, linearised, self.passes, self.jeffreys)


class GaussianGibbs(_PaperGibbs):
    """Algorithm 1: Gibbs sampling of φ, ω², β and θ. Draws also hold "beta", "eta" and "rho".

    Example:
        numpyro.enable_x64()
        mcmc = MCMC(GaussianGibbs(model), num_warmup=1000, num_samples=2000)
        mcmc.run(jax.random.key(0), survey)
        mcmc.get_samples()["stiffness"]
    """

    algorithm = GaussianPosterior


class StudentTGibbs(_PaperGibbs):
    """Algorithm 2, which integrates β out. Draws also hold "tau" and "upsilon".

    It is used as `GaussianGibbs` is.
    """

    algorithm = StudentTPosterior


class LaplaceDraws(_PaperKernel):
    """The fast algorithm of Section 5: independent Gaussian draws of θ, with no warm-up.

    All else is held at its most probable value, θ_u too, so the intervals are far too narrow.
    Its arguments mean what they do in `GaussianGibbs`.
    """

    def ready(self, survey, before):
        from hsbl_jax.core.interface import Prepared, Review

        return Prepared(self._prepare(survey.survey.data), lambda d: Review())

    def _prepare(self, data: ModalData) -> Posterior:
        return LaplacePosterior(*self._fit(data)[1:])
