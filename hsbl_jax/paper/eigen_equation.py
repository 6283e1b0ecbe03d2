"""The soft eigen-equation (2) and the data, in the form that the paper's three methods share.

Numbers in brackets are equations of Huang, Beck and Li. The coordinates are the model's modes at
unit strain energy, so that its K is I, M is diagonal, and nothing has units.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Theta = Float[Array, " parameter"]
Omega2 = Float[Array, " mode"]  # each ω² over the mean of its measurements
Phi = Float[Array, "mode dof"]


class Repeats(NamedTuple):
    """What the likelihood (9) or (10) needs of the repeated tests, apart from their means."""

    size: Scalar  # the measured numbers: No Ns Nm or Ns Nm, less the missing ones
    scatter: Scalar  # their sum of squares about the means


class Priors(NamedTuple):
    """What we add to the paper's priors."""

    least_rate: Any = 0.0  # the floor on b₀
    least_change: Any = 0.0  # the floor on α
    spread: Any = None  # of log θ about 0, where there is no sparsity. None for a flat prior


class EigenEquation(NamedTuple):
    """One model and one survey. The methods take NumPy arrays as well as JAX's."""

    fixed: Float[Array, "dof dof"]  # K₀
    parts: Float[Array, "parameter dof dof"]  # K_j
    mass: Float[Array, "mode dof"]  # the diagonal of M, times the mode's mean measured ω²
    support: Float[Array, " dof"]  # the diagonal that makes the K of a free structure definite
    sensors: Float[Array, "mode channel dof"]  # Γ for the mean shapes, times √(their tests)
    shapes: Float[Array, "mode channel"]  # the mean of ψ̂, times the same
    # The blocks of [Γ ψ̂]'[Γ ψ̂]. The corners share the scatter of the tests.
    bordered_gram: Float[Array, "mode dof+1 dof+1"]
    tests: Float[Array, " mode"]  # the diagonal of T'T, and also T'ω̂², since each mean is 1
    shape_repeats: Repeats
    frequency_repeats: Repeats
    priors: Priors

    def stiffness(self, theta: Theta) -> Float[Array, "dof dof"]:
        """K(θ). Eq. (1)."""
        return self.fixed + (theta @ self.parts.reshape(len(theta), -1)).reshape(self.fixed.shape)

    def h(self, phi: Phi) -> Float[Array, "equation parameter"]:
        """H, of (7a)."""
        parameters, dofs, _ = self.parts.shape
        forces = (phi @ self.parts.reshape(-1, dofs).T).reshape(-1, parameters, dofs)
        return forces.swapaxes(1, 2).reshape(-1, parameters)

    def g(self, phi: Phi) -> Phi:
        """The blocks of G, of (7b)."""
        return self.mass * phi

    def c(self, phi: Phi, theta: Theta) -> Phi:
        """c, of (7b)."""
        return phi @ self.stiffness(theta)

    def f(self, omega2: Omega2, theta: Theta) -> Float[Array, "mode dof dof"]:
        """The blocks of F, of (7c)."""
        identity = self.mass.__array_namespace__().eye(len(self.fixed))
        return self.stiffness(theta) - (omega2[:, None] * self.mass)[..., None] * identity

    def errors(self, phi: Phi, omega2: Omega2, theta: Theta) -> Phi:
        """Each e_i, of (2). End to end they are Hθ − b, c − Gω² and Fφ."""
        return self.c(phi, theta) - omega2[:, None] * self.g(phi)

    def squared_error(self, phi: Phi, omega2: Omega2, theta: Theta) -> Scalar:
        return sum_of_squares(self.errors(phi, omega2, theta))

    def shape_misfit(self, phi: Phi) -> Scalar:
        """‖ψ̂ − Γφ‖²."""
        seen = (self.sensors @ phi[..., None])[..., 0]
        return self.shape_repeats.scatter + sum_of_squares(self.shapes - seen)

    def frequency_misfit(self, omega2: Omega2) -> Scalar:
        """‖ω̂² − Tω²‖²."""
        return self.frequency_repeats.scatter + self.tests @ (1 - omega2) ** 2


def sum_of_squares(values: Array) -> Scalar:
    return values.ravel() @ values.ravel()
