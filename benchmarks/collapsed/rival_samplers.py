"""NUTS and tempered SMC on the default method's likelihood, with a horseshoe for the change.

Both are given a head start that costs them nothing: the default's best fit and its curvature.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpyro.infer import NUTS

from hsbl_jax.collapsed.density.likelihood import Anchor, Change, Problem, monitoring_model, whiten
from hsbl_jax.collapsed.prepare import Monitoring
from hsbl_jax.core.compiling import quick_jit

WEATHER_SD = 0.03
GLOBAL_SCALE, SLAB = 0.02, 0.5  # of the regularised horseshoe on δ
ADAPTATION, TREE_DEPTH = 50, 7
PARTICLES, MOVES, FEWEST_RUNS = 100, 8, 5


def _log_half_cauchy(logarithm: jax.Array) -> jax.Array:
    return (logarithm - jax.nn.softplus(2 * logarithm)).sum()


def _scales(log_scales: jax.Array, precision: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The prior and the posterior width of w and each δ, from log τ and each log λ."""
    shrunk = GLOBAL_SCALE * jnp.exp(log_scales[0] + log_scales[1:])
    prior = jnp.append(WEATHER_SD, (shrunk**-2 + SLAB**-2) ** -0.5)
    return prior, (prior**-2 + precision) ** -0.5


class Horseshoe(NamedTuple):
    """In coordinates where the posterior is roughly a standard normal.

    A site is measured in its posterior width. That centres those which the data pin down and
    leaves the others non-centred, so neither kind has a funnel.
    """

    problem: Problem
    anchor: Anchor
    intact: Change
    precision: np.ndarray  # of each site's likelihood
    centre: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, monitoring: Monitoring) -> "Horseshoe":
        best, comparison = monitoring.found[0], monitoring.comparison
        position, density = best.position, comparison.density
        own = slice(1 + len(comparison.layout.setting.ties))  # w and the substructures
        change, slope = (
            x[own] for x in comparison.events.kind(position.kind).log_ratio(position.change)
        )
        curvature = best.at.local.precision[own, own] / np.outer(slope, slope)
        changed = change[1:] != 0
        size = np.where(changed, np.abs(change[1:]) / GLOBAL_SCALE, 0.6)
        log_scales = np.append(-0.5, np.log(size) + 0.5 * changed)
        prior, width = map(np.array, _scales(log_scales, np.diagonal(curvature)))
        covariance = scipy.linalg.block_diag(
            np.linalg.inv(curvature + np.diag(prior**-2)) / np.outer(width, width),
            np.diag(np.append(0.8, np.where(changed, 1.0, 1.3)) ** 2),
            np.linalg.inv(best.at.level_precision),
        )
        centre = np.concatenate([change / width, log_scales, position.levels])
        fit = np.diagonal(curvature), centre, np.linalg.cholesky(covariance)
        intact = density.split(0 * position.change, position.spurious)
        return jax.device_put(cls(density.problem, density.anchor(position.anchor), intact, *fit))

    def _unpack(self, point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        sites = len(self.precision)
        sizes, log_scales, levels = jnp.split(self.centre + self.factor @ point, [sites, 2 * sites])
        prior, width = _scales(log_scales, self.precision)
        change = sizes * width
        log_prior = (jnp.log(width / prior) - (change / prior) ** 2 / 2).sum()
        return change, levels, log_prior + _log_half_cauchy(log_scales)

    def parameters(self, point: jax.Array) -> jax.Array:
        """Those that the default has too: w, each δ and the log levels."""
        return jnp.concatenate(self._unpack(point)[:2])

    def log_density(self, point: jax.Array) -> jax.Array:
        change, levels, log_prior = self._unpack(point)
        damage = self.intact.damage.at[: len(change) - 1].set(change[1:])
        later = self.intact._replace(weather=change[0], damage=damage)
        linear = monitoring_model(self.problem, self.anchor, later)
        linear = linear._replace(design=linear.design[:, :0], as_built=linear.as_built[:, :0])
        likelihood = whiten(linear, linear.covariance(levels)).log_likelihood
        return likelihood + log_prior + self.problem.levels.log_density(levels)


def nuts(target: Horseshoe, seconds: float) -> tuple[np.ndarray, float, str]:
    """The draws of one chain, their processor time without the adaptation, and a remark."""
    kernel = NUTS(
        potential_fn=lambda point: -target.log_density(point),
        step_size=0.1,
        adapt_mass_matrix=False,
        max_tree_depth=TREE_DEPTH,
    )
    begin = quick_jit(lambda key: kernel.init(key, ADAPTATION, 0 * target.centre, (), {}))
    step = quick_jit(lambda state: kernel.sample(state, (), {}))
    state = begin(jax.random.key(0))
    for _ in range(ADAPTATION):
        state = jax.block_until_ready(step(state))
    visited, began = [], time.process_time()
    while (spent := time.process_time() - began) < seconds:
        state = jax.block_until_ready(step(state))
        visited.append((state.z, state.num_steps, state.diverging))
    points, steps, diverged = map(np.array, zip(*visited, strict=True))
    remark = f"{len(points)} draws of {steps.mean():.0f} gradients, {diverged.sum()} divergent"
    return np.array(jax.vmap(target.parameters)(points)), spent, remark


class _Particle(NamedTuple):
    position: jax.Array
    excess: jax.Array  # of the log density over that of the standard normal


def _particle(position, logdensity_fn) -> _Particle:
    return _Particle(position, logdensity_fn(position) + position @ position / 2)


def _crank_nicolson(rng_key, particle, logdensity_fn):
    """It moves further than a random walk at these dimensions, and needs no gradient."""
    size_key, noise_key, accept_key = jax.random.split(rng_key, 3)
    size = jnp.exp(jax.random.uniform(size_key, minval=np.log(0.15), maxval=np.log(0.8)))
    noise = jax.random.normal(noise_key, particle.position.shape)
    new = _particle(jnp.sqrt(1 - size**2) * particle.position + size * noise, logdensity_fn)
    accepted = jnp.log(jax.random.uniform(accept_key)) < new.excess - particle.excess
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, particle), accepted


def tempered_smc(target: Horseshoe, seconds: float) -> tuple[np.ndarray, float, str]:
    """Independent runs as (run, particle, parameter), their processor time, and a remark."""
    import blackjax

    smc = blackjax.adaptive_tempered_smc(
        lambda point: -point @ point / 2,
        lambda point: jnp.maximum(target.log_density(point) + point @ point / 2, -1e12),
        _crank_nicolson,
        _particle,
        {},
        blackjax.smc.resampling.systematic,
        target_ess=0.5,
        num_mcmc_steps=MOVES,
    )
    step, rng = quick_jit(smc.step), np.random.default_rng(0)

    def fresh():
        state = smc.init(jnp.asarray(rng.standard_normal((PARTICLES, len(target.centre)))))
        return jax.tree.map(lambda x: np.asarray(x, float), state)

    jax.block_until_ready(step(jax.random.key(0), fresh()))
    runs, stages, began = [], 0, time.process_time()
    while (spent := time.process_time() - began) < seconds or len(runs) < FEWEST_RUNS:
        state = fresh()
        while state.tempering_param < 1:
            stages += 1
            state = jax.device_get(step(jax.random.key(stages), state)[0])
        kept = np.searchsorted(np.cumsum(state.weights), (np.arange(PARTICLES) + 0.5) / PARTICLES)
        runs.append(state.particles[kept])
    remark = f"{len(runs)} runs of {stages / len(runs):.0f} temperatures"
    return np.array(jax.vmap(jax.vmap(target.parameters))(np.array(runs))), spent, remark
