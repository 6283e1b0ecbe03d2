"""The two stages of Section 4: what θ is compared with, and how a point is reported."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from hsbl_jax.core.interface import Start
from hsbl_jax.paper.eigen_equation import Omega2, Phi, Scalar, Theta


class Stages(eqx.Module):
    # Draws of θ_u in monitoring, or else the nominal model.
    references: Any  # (draw, parameter)
    centre: Any  # their median
    ties: Any  # (substructure, parameter)
    # These take φ and ω² back to the model's DOFs and to Hz. None unless the modes are kept.
    units: tuple[Any, Any, Any] | None  # (model's dof, dof), (mode,) and (mode,)
    sparse: bool = eqx.field(static=True)
    reports_loss: bool = eqx.field(static=True)
    # Each θ_u then has its own equation error, and all of them give the baseline's modes. So the
    # data see only θ − θ_u, and the chain measures that from the median.
    carried: bool = eqx.field(static=True)

    def reference(self, log_uniform: Scalar) -> Theta:
        """θ_u, resampled as in (35)."""
        return self.references[(len(self.references) * jnp.exp(log_uniform)).astype(int)]

    def anchor(self, reference: Theta) -> Theta | None:
        """The pseudo-datum θ̂ of (11)."""
        return (self.centre if self.carried else reference) if self.sparse else None

    def started(self, start: Start, otherwise: Theta) -> Theta:
        """The θ that a user gave. Tied substructures start at their mean."""
        if "stiffness" not in start:
            return otherwise
        return start["stiffness"] @ self.ties / self.ties.sum(0)

    def report(self, theta: Theta, reference: Theta, omega2: Omega2, phi: Phi) -> dict[str, Array]:
        if self.carried:
            theta = theta + (reference - self.centre)
        if self.ties.shape[0] > self.ties.shape[1]:
            theta, reference = self.ties @ theta, self.ties @ reference
        draw = {"stiffness": theta}
        if self.reports_loss:
            draw["loss"] = 1 - theta / reference
        if self.units is not None:
            basis, scales, hz = self.units
            draw["frequencies_hz"] = hz * jnp.sqrt(jnp.maximum(omega2, 0))
            draw["shapes"] = scales[:, None] * phi @ basis.T
        return draw
