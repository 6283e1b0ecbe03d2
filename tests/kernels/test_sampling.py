"""Chains that mix badly start again with better proposals, and keep none of their old draws.

Their code can be compiled before they start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hsbl_jax.core.compiling import numerics
from hsbl_jax.core.interface import Prepared
from hsbl_jax.kernels import ahead
from hsbl_jax.kernels.chains import Chains
from hsbl_jax.kernels.convergence import judge_calibration
from hsbl_jax.kernels.sampling import make_plan, sample


class Chain(NamedTuple):
    log_density: jax.Array
    failures: jax.Array
    value: jax.Array


class Normal(NamedTuple):
    """A standard normal, whose draws are correlated by `memory`."""

    memory: np.ndarray
    operations: int = 0

    def init(self, rng_key, start):
        return Chain(jnp.zeros(()), jnp.zeros((), int), jax.random.normal(rng_key, (1,)))

    def step(self, rng_key, chain, clock):
        noise = jnp.sqrt(1 - self.memory**2) * jax.random.normal(rng_key, (1,))
        return chain._replace(value=self.memory * chain.value + noise)

    def draw(self, chain):
        return {"stiffness": chain.value, "memory": self.memory}


def run(memory, better, **lengths):
    lessons = []

    def improved(draws):
        lessons.append(draws["memory"].shape[1])
        return Normal(np.array(better))

    prepared = Prepared(Normal(np.array(memory)), None, {}, improved)
    with numerics():
        return *sample(prepared, make_plan((10, 200), 0, **lengths), judge_calibration, ""), lessons


def test_only_the_new_chains_are_kept():
    draws, convergence, lessons = run(0.9999, 0.0)
    assert convergence.converged
    assert lessons == [375]
    assert draws["memory"].shape == (4, 725)
    assert not draws["memory"].any()


def test_each_lesson_has_all_earlier_runs_and_the_limit_holds():
    draws, convergence, lessons = run(0.9999, 0.9999)
    assert not convergence.converged
    assert lessons == [375, 375 + 725]
    assert draws["memory"].shape[1] <= 8 * 200


@pytest.mark.parametrize(("memory", "lengths"), [(0.0, {}), (0.9999, {"max_samples": 400})])
def test_nothing_is_learned_that_would_not_be_used(memory, lengths):
    assert run(memory, 0.0, **lengths)[2] == []


@pytest.mark.parametrize(("cores", "size"), [(1, 2), (2, 3)])
def test_chains_compile_ahead_where_a_core_is_spare(monkeypatch, compilations, cores, size):
    monkeypatch.setattr(ahead, "cores", lambda: cores)
    with numerics():
        with ahead.compiling_ahead(4, None) as foresee:
            if foresee:
                foresee(Normal(np.zeros(()), np.zeros(size)))
        compilations.clear()
        chains = Chains(Normal(np.array(0.5), np.ones(size)), 1, 4, 10, None)
        assert chains.advance(60, False, lambda _: None)["stiffness"].std() > 0.5
    assert bool(compilations) == (cores == 1)
