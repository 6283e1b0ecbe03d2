"""Which moves a sweep makes. After the warm-up that depends on no draw, so the chain is exact."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hsbl_jax.core.interface import Clock

JUMP, SWAP, WALK, EXCHANGE = MOVES = range(4)
# Whether an exchange is possible depends on the position, so no other move may come between.
ORDER = np.array([EXCHANGE, JUMP, SWAP, WALK])
GOOD_ACCEPTANCE, FAIR_ACCEPTANCE = 0.5, 0.33  # of jumps in the warm-up
GOOD_PERIOD = 8  # sweeps, of which one then makes another move in place of its jump
FAIR_PERIOD = 2  # sweeps, of which one then makes another move as well
SWAP_PERIOD = 4  # sweeps, of which one makes a swap once the chains have had to be extended


def due(
    clock: Clock, jump_rate: Float[Array, ""], determined: Bool[Array, ""], sparse: Bool[Array, ""]
) -> Bool[Array, " move"]:
    """The warm-up follows each jump with another move, so that a chain can find what the search
    missed. The more jumps it accepted, the rarer the other moves become.

    `determined` and `sparse` hold for the best explanation.
    """
    sweeps, moves = clock.sweeps, jnp.array(MOVES)
    jump = moves == JUMP

    def other(period: int) -> Bool[Array, " move"]:
        """A swap and a walk in turn."""
        return (sweeps % period == period - 1) & (moves == SWAP + sweeps // period % 2)

    # Only a swap follows a ridge, or moves a whole widespread event by its local slopes.
    few_swaps = clock.extended & determined & sparse
    trusted = jump_rate * (determined & ~clock.extended)
    return jnp.select(
        [clock.warming_up, trusted > GOOD_ACCEPTANCE, trusted > FAIR_ACCEPTANCE],
        [
            jump | (moves == SWAP + (sweeps % 3 == 2)),
            jnp.where(other(GOOD_PERIOD).any(), other(GOOD_PERIOD), jump),
            jump | other(FAIR_PERIOD),
        ],
        (moves != SWAP) | ~few_swaps | (sweeps % SWAP_PERIOD == 0),
    )


def move_at(turn: Int[Array, ""], wanted: Bool[Array, " move"]) -> Int[Array, ""]:
    """Of the wanted moves, the one whose turn this is."""
    return jnp.asarray(ORDER)[(jnp.tri(len(MOVES)) @ wanted[ORDER] <= turn).sum()]
