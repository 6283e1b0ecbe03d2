"""The default method's chains, with a term of the acceptance ratio left out on request.

What is left out is data, so the sound chain and all its mutants share one compilation.
"""

from dataclasses import fields, replace
from operator import itemgetter
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from hsbl_jax.collapsed.moves import calibration, monitoring, swap
from hsbl_jax.collapsed.moves.schedule import EXCHANGE, JUMP, MOVES, SWAP, WALK
from hsbl_jax.collapsed.moves.site_proposal import make_proposal
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.kernels import adapter

CHAINS, CHUNK = 32, 25
# The move that best exposes each term. The walk is made beside each of the others.
MOVE_OF_TERM = {
    "prior": JUMP,
    "jump_mixture": JUMP,
    "local_proposal": SWAP,
    "swap_choice": SWAP,
    "site_step": WALK,
    "level_proposal": JUMP,
    "exchange_choice": EXCHANGE,
}
# Terms of the density, each left out by a change of its arrays.
DENSITY_TERMS = {
    "kind_of_event": lambda d: d._replace(
        events=d.events._replace(log_chance=0 * d.events.log_chance)
    ),
    "number_of_sites": lambda d: d._replace(events=d.events._replace(log_set=0 * d.events.log_set)),
    "censored_field": lambda d: d._replace(
        events=d.events._replace(censored=0 * d.events.censored)
    ),
    "spurious_mode": lambda d: d._replace(log_spurious=0 * d.log_spurious),
    "unusual_levels": lambda d: d._replace(
        problem=d.problem._replace(
            levels=d.problem.levels._replace(log_weight=0 * d.problem.levels.log_weight)
        )
    ),
}
MONITORING_TERMS = ("prior", *monitoring.Hastings._fields, *DENSITY_TERMS)
CALIBRATION_TERMS = ("prior", *calibration.Hastings._fields)


def _masked(terms, dropped):
    return type(terms)(*(jnp.where(dropped[name], 0, x) for name, x in terms._asdict().items()))


class _Monitoring(monitoring.MonitoringPosterior):
    dropped: dict[str, jax.Array]
    kinds: jax.Array  # the move that stands for each

    def due(self, chain, clock):
        """No move is made twice, since it would use its random numbers again."""
        every_swap = jnp.where(clock.warming_up, clock.sweeps, 0)
        due = super().due(chain, clock._replace(sweeps=every_swap))
        return due & (self.kinds == jnp.array(MOVES))

    def evaluate(self, linear, position):
        point = super().evaluate(linear, position)
        prior = self.density.events.kind(position.kind).log_prior(position.change)
        return point._replace(
            log_density=point.log_density - jnp.where(self.dropped["prior"], prior, 0)
        )

    def move(self, *arguments):
        def stubborn(sites, local, point, core):
            """Where swaps are made alone, their choice of sites is nearly final."""
            fitted = make_proposal(sites, local, point, core)
            bias = 6.0 * (self.kinds[JUMP] == SWAP) * (core - 0.5)
            return fitted._replace(log_odds=fitted.log_odds + bias)

        with mock.patch.object(swap, "make_proposal", stubborn):
            return super().move(*arguments)

    def correction(self, terms):
        return super().correction(_masked(terms, self.dropped))


class _Calibration(calibration.CalibrationPosterior):
    dropped: dict[str, jax.Array]
    kinds: jax.Array

    def evaluate(self, linear, z, levels):
        point = super().evaluate(linear, z, levels)
        return point._replace(log_density=point.log_density + self.dropped["prior"] * z @ z / 2)

    def move(self, rows, turn, kind, *rest):
        return super().move(rows, turn, self.kinds[kind], *rest)

    def correction(self, terms, kind):
        return super().correction(_masked(terms, self.dropped), kind)


def _uneven(posterior):
    """Jumps whose levels spread too little or too far, and whose rows are equally likely. Exchanges
    that misjudge the sites' effects, and see a likeness one way only."""
    jumps, walks = posterior.jumps, posterior.walks
    effect = 2.0 ** (np.arange(len(walks.precision)) % 2)
    odd = np.arange(len(jumps.log_weight))[:, None] % 2
    levels = jumps.levels._replace(width=jumps.levels.width * np.where(odd, 0.8, 1.2))
    return replace(
        posterior,
        jumps=jumps._replace(levels=levels, log_weight=0.5 * jumps.log_weight),
        walks=walks._replace(precision=np.tril(walks.precision) * effect * effect[:, None]),
    )


def _mutant(posterior, without, only):
    kind = _Monitoring if isinstance(posterior, monitoring.MonitoringPosterior) else _Calibration
    if without in DENSITY_TERMS:
        posterior = replace(posterior, density=DENSITY_TERMS[without](posterior.density))
    mutant = kind(
        *(getattr(posterior, field.name) for field in fields(posterior)),
        {name: np.array(name == without) for name in MOVE_OF_TERM},
        np.array([move if only is None or move == WALK else only for move in MOVES]),
    )
    return jax.device_put(mutant)


@quick_jit
def _sweep(state):
    return adapter.step(state, extended=True)


def _draws(state, sweeps):
    """The last state, and draws as (chain, draw, ...)."""
    draws = []
    for _ in range(sweeps):
        state = _sweep(state)
        draws.append(state.z)
    return state, jax.tree.map(lambda *each: np.stack(each, 1), *jax.device_get(draws))


def _keys(seed):
    return jax.random.split(jax.random.PRNGKey(seed), CHAINS)


def run_chains(posterior, sweeps, without=None, only=None, seed=0, warmup=2 * CHUNK):
    """Draws as (chain, draw, ...), from the chain's own start.

    With `only`, all moves warm the chain up, and then that move and the walk go on alone, so
    that no other can cover for it.
    """
    state = adapter.start(_keys(seed), _mutant(posterior, without, None), warmup)
    state = _draws(state, warmup)[0]
    return _draws(state._replace(posterior=_mutant(posterior, without, only)), sweeps)[1]


def run_from(posterior, starts, sweeps, without=None, only=None):
    """The monitoring chain from each of these positions. If they come from the posterior, an exact
    move keeps them there, however badly it mixes.

    The proposals are made lopsided, since the fitted ones are so even that some terms cancel.
    """
    mutant, found = _mutant(_uneven(posterior), without, only), []
    state = adapter.start(_keys(0), mutant, 0)
    for first in range(0, len(starts.kind), CHAINS):
        own = jax.tree.map(itemgetter(slice(first, first + CHAINS)), starts)
        point = state.chain.point._replace(position=own)
        chain = state.chain._replace(point=point, given=np.ones(CHAINS, bool))
        found.append(_draws(state._replace(chain=chain, rng_key=_keys(first)), sweeps)[1])
    return jax.tree.map(lambda *each: np.concatenate(each), *found)
