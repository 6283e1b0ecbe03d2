"""All the randomness of one sweep of Algorithm 1 or 2, made from one draw of random bits.

On a CPU each call of `jax.random` takes longer to compile, and to run, than a small conditional.
"""

from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hsbl_jax.paper.eigen_equation import Omega2, Phi, Scalar, Theta

TRIES = 8


class GammaNoise(NamedTuple):
    normal: Float[Array, " tries"]
    log_uniform: Float[Array, " tries+1"]

    def gamma(self, shape: Scalar) -> Scalar:
        """Gamma(shape, 1), by Marsaglia and Tsang's method with all its tries made at once.

        They all fail less than once in 10¹⁰ draws, and the result is then NaN.
        """
        small = shape < 1  # Gamma(a) is Gamma(a + 1) times U^(1/a)
        d = shape + small - 1 / 3
        v = (1 + self.normal / jnp.sqrt(9 * d)) ** 3
        accepted = self.log_uniform[1:] < self.normal**2 / 2 + d * (1 - v + jnp.log(v))
        chosen = jnp.full((), jnp.nan)
        for attempt in range(TRIES):
            chosen = jnp.where(accepted[attempt], v[attempt], chosen)
        return d * chosen * jnp.exp(small * self.log_uniform[0] / shape)


class Noise(NamedTuple):
    phi: Phi  # these four are standard normal
    omega2: Omega2
    theta: Theta
    move: Float[Array, " parameter+mode"]
    log_move: Scalar  # these three are logs of uniforms
    log_theta: Scalar
    log_reference: Scalar
    gammas: tuple[GammaNoise, ...]


def normals(rng_key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """As `jax.random.normal` makes them in single precision, but two from each block of bits."""
    blocks = jax.random.bits(rng_key, (-(-count // 2),), jnp.uint64)
    levels = jax.lax.bitcast_convert_type(blocks, jnp.int32).ravel()[:count] >> 8
    return 2**0.5 * jax.lax.erf_inv((levels.astype(jnp.float32) + 0.5) / 2**23).astype(float)


def sweep_noise(rng_key: PRNGKeyArray, phi: Phi, theta: Theta, gammas: int) -> Noise:
    """`phi` and `theta` give only their sizes."""
    uniforms = 3 + gammas * (TRIES + 1)
    sizes = phi.size, len(phi), len(theta), len(theta) + len(phi), gammas * TRIES, uniforms
    *ends, total = accumulate((*sizes, uniforms))
    for_phi, omega2, for_theta, move, tries, x, y = jnp.split(normals(rng_key, total), ends)
    logs = -(x**2 + y**2) / 2  # Box and Muller's transform, backwards
    for_gammas = map(GammaNoise, tries.reshape(gammas, -1), logs[3:].reshape(gammas, -1))
    gaussians = for_phi.reshape(phi.shape), omega2, for_theta, move
    return Noise(*gaussians, logs[0], logs[1], logs[2], tuple(for_gammas))
