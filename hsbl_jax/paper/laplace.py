"""The fast algorithm of Section 5 of Huang, Beck and Li, which is their reference [15].

The nuisance parameters are held at their MAP values, so θ is Gaussian and each sweep is an
independent draw. `fit.most_probable` finds those values, and θ's covariance.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from hsbl_jax.core.interface import Clock, Start
from hsbl_jax.paper.eigen_equation import Scalar, Theta
from hsbl_jax.paper.factors import solve_rows
from hsbl_jax.paper.fit import Fit
from hsbl_jax.paper.stages import Stages


class Draw(NamedTuple):
    theta: Theta
    log_density: Scalar
    failures: Int[Array, ""]  # always 0, since a draw factors nothing


class LaplacePosterior(eqx.Module):
    stages: Stages
    fit: Fit

    @property
    def operations(self) -> int:
        return 0

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Draw:
        mean, root = self.fit.theta, self.fit.root
        white = jax.random.normal(rng_key, mean.shape)
        theta = self.stages.started(start, mean + root @ white)
        if "stiffness" in start:
            white = solve_rows((theta - mean)[None], root, transposed=True)[0]
        return Draw(theta, -white @ white / 2, jnp.zeros((), int))

    def step(self, rng_key: PRNGKeyArray, chain: Draw, clock: Clock) -> Draw:
        return self.init(rng_key, {})

    def draw(self, chain: Draw) -> dict[str, Array]:
        return self.stages.report(chain.theta, self.stages.centre, self.fit.omega2, self.fit.phi)
