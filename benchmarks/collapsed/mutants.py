"""The default method's chains, with a term of the acceptance ratio left out on request.

What is left out is data, so the sound chain and all its mutants share one compilation.
"""

from dataclasses import fields, replace

import jax
import jax.numpy as jnp
import numpy as np

from hsbl_jax.collapsed.moves import calibration, monitoring
from hsbl_jax.collapsed.moves.monitoring import JUMP, LEVELS, LOCAL, MOVES
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.kernels import adapter

CHAINS, CHUNK = 32, 25
# The move that best exposes each term. The levels move beside either.
MOVE_OF_TERM = {
    "prior": JUMP,
    "jump_mixture": JUMP,
    "local_proposal": LOCAL,
    "toggle_choice": LOCAL,
    "level_proposal": JUMP,
}
MONITORING_TERMS = ("prior", *monitoring.Hastings._fields)
CALIBRATION_TERMS = ("prior", *calibration.Hastings._fields)


def _masked(terms, dropped):
    return type(terms)(*(jnp.where(dropped[name], 0, x) for name, x in terms._asdict().items()))


class _Monitoring(monitoring.MonitoringPosterior):
    dropped: dict[str, jax.Array]
    kinds: jax.Array  # the move that is made in place of each

    @property
    def _stressed(self):
        return self.kinds[JUMP] == self.kinds[LOCAL]

    def _first_toggle(self, change):
        chance = super()._first_toggle(change) ** jnp.where(self._stressed, 3, 1)
        return chance / chance.sum()

    def _toggle(self, uniform, change):
        return super()._toggle(uniform.at[2].multiply(~self._stressed), change)

    def evaluate(self, position):
        point = super().evaluate(position)
        prior = self.dropped["prior"] * self.problem.sites.log_prior(position.change)
        return point._replace(log_density=point.log_density - prior)

    def move(self, random, kind, point):
        return super().move(random, self.kinds[kind], point)

    def correction(self, terms):
        return super().correction(_masked(terms, self.dropped))


class _Calibration(calibration.CalibrationPosterior):
    dropped: dict[str, jax.Array]
    kinds: jax.Array

    def evaluate(self, z, levels):
        point = super().evaluate(z, levels)
        return point._replace(log_density=point.log_density + self.dropped["prior"] * z @ z / 2)

    def move(self, random, kind, point, log_step):
        return super().move(random, self.kinds[kind], point, log_step)

    def correction(self, terms, kind):
        return super().correction(_masked(terms, self.dropped), kind)


def _uneven(posterior):
    """Jumps whose levels spread too little or too far, and one partner for every swap."""
    jumps, walks = posterior.jumps, posterior.walks
    odd = np.arange(len(jumps.log_weight))[:, None] % 2
    levels = jumps.levels._replace(width=jumps.levels.width * np.where(odd, 0.8, 1.2))
    affinity = 0.05 * walks.affinity + 0.95 * np.eye(len(walks.affinity))[2]
    return replace(
        posterior.with_every_move(),
        jumps=jumps._replace(levels=levels),
        walks=walks._replace(affinity=affinity),
    )


def _mutant(posterior, without, only):
    kind = _Monitoring if isinstance(posterior, monitoring.MonitoringPosterior) else _Calibration
    mutant = kind(
        *(getattr(posterior, field.name) for field in fields(posterior)),
        {name: np.array(name == without) for name in MOVE_OF_TERM},
        np.array([move if only is None or move == LEVELS else only for move in MOVES]),
    )
    return jax.device_put(mutant)


@quick_jit
def _chunk(state):
    def sweep(state, _):
        state = adapter.step(state)
        return state, state.z

    return jax.lax.scan(sweep, state, length=CHUNK)


def run_chains(posterior, sweeps, without=None, only=None, seed=0, warmup=2 * CHUNK):
    """Draws as (chain, draw, ...).

    With `only`, all moves warm the chain up, and then JUMP or LOCAL is made in place of both, so
    that neither can cover for the other. The monitoring proposals are also made lopsided, which an
    exact chain does not mind: the fitted ones are so even that some terms nearly cancel.
    """
    if only is not None and isinstance(posterior, monitoring.MonitoringPosterior):
        posterior = _uneven(posterior)
    first = _mutant(posterior, without, None)
    state = adapter.start(jax.random.split(jax.random.PRNGKey(seed), CHAINS), first, warmup)
    for _ in range(warmup // CHUNK):
        state, _ = _chunk(state)
    state, chunks = state._replace(posterior=_mutant(posterior, without, only)), []
    for _ in range(sweeps // CHUNK):
        state, draws = _chunk(state)
        chunks.append(jax.device_get(draws))
    return {name: np.concatenate([c[name] for c in chunks]).swapaxes(0, 1) for name in chunks[0]}
