"""The default method as a NumPyro kernel."""

from collections.abc import Mapping
from typing import Any

from hsbl_jax.collapsed.prepare import prepare
from hsbl_jax.collapsed.priors import Priors, checked_priors
from hsbl_jax.collapsed.setup import AddedMasses, Setting
from hsbl_jax.core.interface import Foresee, Prepared
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.adapter import Calibrated, GibbsKernel
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.pairing import Paired


class CollapsedGibbs(GibbsKernel):
    """Block Gibbs with the system modes and the model error integrated out.

    Without a baseline it identifies θ: the draws hold "stiffness" and the error levels. With one
    they also hold "loss", "weather", and flags for "widespread", "elsewhere" and "spurious".

    Args:
        model: The structure.
        baseline: The result of `calibrate`, to draw the loss since that survey.
        sparse: True with no baseline draws a loss against the nominal model.
        tied: Groups of substructures that share one θ as built.
        added_masses: A name and a (dof, dof) matrix for each mass that may have come or gone,
            at a typical size. The draws hold "added_mass", in multiples of that size.
        priors: By default those of the baseline.

    Example:
        >>> numpyro.enable_x64()
        >>> kernel = CollapsedGibbs(model, baseline=calibrate(model, before))
        >>> mcmc = MCMC(kernel, num_warmup=100, num_samples=500, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), after)
        >>> loss = mcmc.get_samples()["loss"]
    """

    def __init__(
        self,
        model: StructuralModel,
        *,
        baseline: Calibrated | None = None,
        sparse: bool | None = None,
        tied: Ties | None = None,
        added_masses: Mapping[str, Any] | None = None,
        priors: Priors | None = None,
    ):
        super().__init__(model, baseline=baseline, sparse=sparse, tied=tied)
        self.masses = AddedMasses.checked(added_masses, model.dofs)
        self.priors = checked_priors(priors or (baseline and baseline.priors), model.names)
        if not self.sparse and (baseline is not None or self.masses.names):
            raise InputError(
                "This method finds changes only, and added masses are such a change. "
                "Pass a baseline, and leave out sparse=False."
            )

    @property
    def setting(self) -> Setting:
        return Setting(self.structure, self.ties, self.masses, self.priors)

    @property
    def starts_from_loss(self) -> bool:
        return bool(self.sparse)

    def ready(
        self, survey: Paired, before: Paired | None, foresee: Foresee | None = None
    ) -> Prepared:
        return prepare(self.setting, survey, before, bool(self.sparse), foresee)
