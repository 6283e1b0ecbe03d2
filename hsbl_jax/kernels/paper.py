"""The three methods of Huang, Beck and Li as NumPyro kernels."""

from numbers import Integral, Real
from typing import Any, ClassVar

from hsbl_jax import limits
from hsbl_jax.core.interface import Foresee, Prepared
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.adapter import Calibrated, GibbsKernel
from hsbl_jax.paper.prepare import (
    CHANGE_FLOOR,
    ERROR_FLOOR,
    Algorithm,
    Calibration,
    Options,
    prepare,
)
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.pairing import Paired

WHOLE_DOFS = 200  # `keep_modes` samples the whole model, with a dense matrix for each mode


def _share(value: object, name: str, usual: float) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) < 1):
        raise InputError(f"{name} is {value!r}. Give a share of K from 0 to 1, such as {usual}.")
    return float(value)


class _PaperKernel(GibbsKernel):
    algorithm: ClassVar[Algorithm]

    def __init__(
        self,
        model: StructuralModel,
        *,
        baseline: Calibrated | None = None,
        sparse: bool | None = None,
        tied: Ties | None = None,
        error_floor: float = ERROR_FLOOR,
        change_floor: float = CHANGE_FLOOR,
        keep_modes: bool = False,
        carry_error: bool = True,
        marginal_move: bool = True,
        normalise: bool = True,
    ):
        super().__init__(model, baseline=baseline, sparse=sparse, tied=tied)
        if keep_modes:
            remedy = "keep_modes needs the whole model in dense matrices. Leave it out."
            limits.refuse_above(WHOLE_DOFS, model.dofs, "DOFs", remedy)
        self.options = Options(
            sparse=bool(self.sparse),
            error_floor=_share(error_floor, "error_floor", ERROR_FLOOR),
            change_floor=_share(change_floor, "change_floor", CHANGE_FLOOR),
            keep_modes=bool(keep_modes),
            carry_error=bool(carry_error),
            marginal_move=bool(marginal_move),
            normalise=bool(normalise),
        )

    def ready(
        self, survey: Paired, before: Paired | None, foresee: Foresee | None = None
    ) -> Prepared:
        calibrated: Any = self.baseline  # only these methods read its draws
        baseline = None if before is None else Calibration(before.survey, calibrated.stiffness)
        return prepare(
            self.algorithm, self.structure, survey.survey, baseline, self.ties, self.options
        )


class _PaperGibbs(_PaperKernel):
    def __init__(
        self,
        model: StructuralModel,
        *,
        baseline: Calibrated | None = None,
        sparse: bool | None = None,
        tied: Ties | None = None,
        error_floor: float = ERROR_FLOOR,
        change_floor: float = CHANGE_FLOOR,
        keep_modes: bool = False,
        carry_error: bool = True,
        fixed_baseline: bool = False,
        jeffreys: bool = False,
        marginal_move: bool = True,
        normalise: bool = True,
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
            change_floor: The smallest credible spread of a change in θ. Its square is added to α.
                At 0, as in the paper, a chain is very slow to restore a change that it has pruned.
            keep_modes: Keep the system modes among the draws, as "frequencies_hz" and "shapes".
            carry_error: Take the baseline's equation error to be there still. The paper takes it
                as new in each survey, so that a fault of the model hides damage or passes for it.
            fixed_baseline: Hold θ_u at the baseline's median, and do not resample it as in (35).
            jeffreys: The sampler of the paper's [30]: Jeffreys' prior on β, and no sparsity.
            marginal_move: Add a move of θ and ω² with φ integrated out, which mixes far better.
            normalise: Multiply the prior (3) by |K(θ)| for each mode. Without that, as in the
                paper, massless or stiff DOFs pull θ towards 0, and θ may be negative.
            passes: The passes of every hyperparameter loop in a sweep. By default each takes one,
                from where the last sweep left it. With no `change_floor`, α takes five afresh.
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
            change_floor=change_floor,
            keep_modes=keep_modes,
            carry_error=carry_error,
            marginal_move=marginal_move,
            normalise=normalise,
        )
        self.options = self.options._replace(
            fixed_baseline=bool(fixed_baseline),
            jeffreys=bool(jeffreys),
            passes=None if passes is None else int(passes),
        )


class GaussianGibbs(_PaperGibbs):
    """Algorithm 1: Gibbs sampling of φ, ω², β and θ. Draws also hold "beta", "eta" and "rho".

    Example:
        numpyro.enable_x64()
        mcmc = MCMC(GaussianGibbs(model), num_warmup=1000, num_samples=2000)
        mcmc.run(jax.random.key(0), survey)
        mcmc.get_samples()["stiffness"]
    """

    algorithm = "gaussian"


class StudentTGibbs(_PaperGibbs):
    """Algorithm 2, which integrates β out. Draws also hold "tau" and "upsilon".

    It is used as `GaussianGibbs` is.
    """

    algorithm = "student-t"


class LaplaceDraws(_PaperKernel):
    """The fast algorithm of Section 5: independent Gaussian draws of θ, with no warm-up.

    θ_u and the hyperparameters are held at their most probable values. Its arguments mean what
    they do in `GaussianGibbs`. With `marginal_move=False`, φ and ω² are held too, as in the paper,
    and the intervals are far too narrow.
    """

    algorithm = "laplace"
