"""The fast algorithm of Section 5 of Huang, Beck and Li, which is their reference [15].

Every nuisance parameter is held at its MAP value, so θ is the Gaussian (19) and each sweep is an
independent draw. `paper_fit.most_probable` finds those values.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from hsbl_jax.core.interface import Clock, Start
from hsbl_jax.paper.chain import Stages
from hsbl_jax.paper.eigen_equation import Theta
from hsbl_jax.paper.fit import Fit


class Draw(NamedTuple):
    theta: Theta
    failures: Int[Array, ""]  # always 0, since a draw factors nothing


class LaplacePosterior(eqx.Module):
    stages: Stages
    fit: Fit

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Draw:
        noise = jax.random.normal(rng_key, self.fit.theta.shape)
        return Draw(self.fit.theta + self.fit.root @ noise, jnp.zeros((), int))

    def step(self, rng_key: PRNGKeyArray, chain: Draw, clock: Clock) -> Draw:
        return self.init(rng_key, {})

    def draw(self, chain: Draw) -> dict[str, Array]:
        reference = self.stages.references[0]
        return self.stages.report(chain.theta, reference, self.fit.omega2, self.fit.phi)
