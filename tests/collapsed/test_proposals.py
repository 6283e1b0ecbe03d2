"""Proposals cannot bias a chain, but a thin one makes it stick."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

import hsbl_jax as hsbl
from hsbl_jax.assessment.assess import Surveyed
from hsbl_jax.collapsed.moves.metropolis import draw_randomness
from hsbl_jax.examples import paper_study
from hsbl_jax.kernels.sampling import numerics


def test_jumps_reach_a_small_gain_beside_a_damaged_face():
    """On DP3B such states hold 2% of the posterior, and Gauss-Newton seldom proposes them."""
    model, before, after, *_ = paper_study("DP3B", data_from="model")
    with numerics():
        posterior = hsbl.CollapsedGibbs(model, baseline=Surveyed(before, ())).prepare(after)
        sites = posterior.problem.sites

        def log_weight(random):
            point = posterior.evaluate(posterior.jumps.draw(sites, random, jnp.array(False)))
            return point.log_density - point.log_jump

        sizes = len(posterior.problem.level_mean), len(sites.scale)
        random = draw_randomness(jax.random.key(0), 10_000, *sizes)
        mass = softmax(np.asarray(jax.lax.map(log_weight, random)))
    assert mass[mass > 8 * mass.mean()].sum() < 0.008
