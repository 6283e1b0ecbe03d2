"""The default method as a NumPyro kernel."""

from collections.abc import Mapping
from typing import Any

from hsbl_jax.collapsed.prepare import (
    Calibration,
    Monitoring,
    prepare_calibration,
    prepare_monitoring,
)
from hsbl_jax.collapsed.setup import AddedMasses, Stage, make_layout
from hsbl_jax.core.interface import Posterior
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.adapter import Calibrated, GibbsKernel
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties


class CollapsedGibbs(GibbsKernel):
    """Block Gibbs with the system modes and the model error integrated out.

    Without a baseline it identifies θ: the draws hold "stiffness" and the error levels. With one
    they also hold "loss" and "weather".

    Args:
        model: The structure.
        baseline: The result of `calibrate`, to draw the loss since that survey.
        sparse: True with no baseline draws a sparse loss against the nominal model.
        tied: Groups of substructures that share one θ as built.
        added_masses: A name and a (dof, dof) matrix for each mass that may have come or gone,
            at a typical size. The draws hold "added_mass", in multiples of that size.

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
    ):
        super().__init__(model, baseline=baseline, sparse=sparse, tied=tied)
        self.masses = AddedMasses.checked(added_masses, model.dofs)
        if not self.sparse and (baseline is not None or self.masses.names):
            raise InputError(
                "This method finds sparse changes only, and added masses are such a change. "
                "Pass a baseline, and leave out sparse=False."
            )

    def prepare(self, data: ModalData) -> Posterior:
        return (self.monitor(data) if self.sparse else self.calibrate(data)).posterior

    def calibrate(self, before: ModalData) -> Calibration:
        return prepare_calibration(
            make_layout(self.structure, [before], self.masses, self.ties), before
        )

    def monitor(self, after: ModalData) -> Monitoring:
        before = None if self.baseline is None else self.baseline.data
        surveys = [after] if before is None else [before, after]
        layout = make_layout(self.structure, surveys, self.masses, self.ties)
        return prepare_monitoring(layout, before, Stage.of(after, before))
