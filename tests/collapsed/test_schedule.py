"""How often each move is made."""

import jax
import numpy as np
import pytest

from hsbl_jax.collapsed.moves.schedule import EXCHANGE, MOVES, due, move_at
from hsbl_jax.core.interface import Clock


def counts(rate, warming_up=False, extended=False, determined=True, sparse=True):
    """Of jumps, swaps, walks and exchanges in 48 sweeps."""
    flags = map(np.bool_, (warming_up, extended, determined, sparse))
    warming_up, extended, determined, sparse = flags
    made = jax.vmap(lambda i: due(Clock(i, warming_up, extended), rate, determined, sparse))
    return made(np.arange(48)).sum(0).tolist()


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ({"rate": 0.9, "warming_up": True}, [48, 32, 16, 0]),
        ({"rate": 0.6}, [42, 3, 3, 0]),
        ({"rate": 0.4}, [48, 12, 12, 0]),
        ({"rate": 0.2}, [48, 48, 48, 48]),
        ({"rate": 0.9, "determined": False}, [48, 48, 48, 48]),
        ({"rate": 0.9, "extended": True}, [48, 12, 48, 48]),
        ({"rate": 0.9, "extended": True, "sparse": False}, [48, 48, 48, 48]),
    ],
)
def test_other_moves_grow_as_jumps_deserve_less_trust(case, expected):
    assert counts(**case) == expected


def test_each_move_has_one_turn_and_an_exchange_has_the_first():
    turns = [int(move_at(turn, np.ones(len(MOVES), bool))) for turn in MOVES]
    assert turns[0] == EXCHANGE
    assert sorted(turns) == list(MOVES)
