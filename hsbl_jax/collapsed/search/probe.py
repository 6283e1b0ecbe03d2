"""The one compiled program of the search: the density and its linearisation, at many positions."""

from collections.abc import Generator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hsbl_jax.collapsed.density.joint import Density, Position
from hsbl_jax.collapsed.density.likelihood import LinearModel, level_step
from hsbl_jax.collapsed.moves.site_proposal import (
    Quadratic,
    SiteProposal,
    log_parts,
    make_proposal,
    quadratic,
)
from hsbl_jax.core.compiling import quick_jit
from hsbl_jax.core.threads import cores, side_by_side

Result = TypeVar("Result")
BATCH_BYTES = 2**22  # of the answers of one call


class Probe(NamedTuple):
    """What one position gave, on the host."""

    log_density: Any
    log_likelihood: Any
    local: Quadratic
    proposal: SiteProposal  # with the sites that are not 0 as its core
    log_choice: Any  # its `log_parts` at this position
    log_size: Any
    surprise: Any  # (mode, number): the later survey's whitened misfit, given the baseline
    level_step: Any  # these two are 0 unless they were asked for
    level_precision: Any


class Ask(NamedTuple):
    """Positions with a leading axis. The step of the levels doubles their cost."""

    positions: Position
    level_steps: bool = False

    @classmethod
    def at(cls, position: Position, level_steps: bool = False, **varied: np.ndarray) -> "Ask":
        """One position, or as many as the `varied` fields have rows."""
        count = max(map(len, varied.values()), default=1)
        repeated = Position(*(np.asarray(x)[None].repeat(count, 0) for x in position))
        return cls(repeated._replace(**varied), level_steps)


Task = Generator[Ask, Probe, Result]  # asks, and is sent the answers with a leading axis


def _probe_one(
    density: Density, linear: LinearModel, position: Position, level_steps: Array
) -> Probe:
    white = density.likelihood(linear, position)
    sites, change, levels = density.events.kind(position.kind), position.change, position.levels
    local = quadratic(white.design, white.residual, change)
    proposal = make_proposal(sites, local, change, change != 0)
    newton = jax.lax.cond(
        level_steps,
        lambda: level_step(density.problem, linear, white, levels)[:2],
        lambda: (0 * levels, jnp.zeros((len(levels),) * 2)),
    )
    return Probe(
        white.log_likelihood + density.log_prior(position),
        white.log_likelihood,
        local,
        proposal,
        *log_parts(sites, proposal, change),
        white.residual[-len(white.design) :].reshape(linear.response.misfit.shape),
        *newton,
    )


def _blank(density: Density, rows: int) -> Probe:
    sites, levels = density.events.spike.shape[1], len(density.problem.levels.mean)
    scalar, vector, square = (jnp.zeros((rows, *[sites] * axes)) for axes in range(3))
    return Probe(
        *(scalar, scalar, Quadratic(square, vector)),
        *(SiteProposal(vector, square, vector, vector, vector), vector, vector),
        jnp.zeros((rows, *density.problem.survey.used.shape)),
        *(jnp.zeros((rows, levels)), jnp.zeros((rows, levels, levels))),
    )


@quick_jit
def probe_batch(density: Density, positions: Position, level_steps: Array, count: Array) -> Probe:
    """Right in its first `count` rows."""
    if jax.default_backend() == "cpu":
        return _in_turn(density, positions, level_steps, count)
    return at_once(density, positions, level_steps)


def at_once(density: Density, positions: Position, level_steps: Array) -> Probe:
    linears = jax.vmap(density.linear)(positions)
    return jax.vmap(partial(_probe_one, density))(linears, positions, level_steps)


def _in_turn(density: Density, positions: Position, level_steps: Array, count: Array) -> Probe:
    rows, structures = jnp.arange(len(level_steps)), jnp.column_stack(positions[:-1])

    def fill_run(carry: tuple[Array, Probe]) -> tuple[Array, Probe]:
        """Rows that differ only in their levels share an eigen-solve."""
        first, answers = carry
        linear = density.linear(take(positions, first))
        others = (rows > first) & (structures != structures[first]).any(1)
        end = jnp.minimum(jnp.where(others, rows, count).min(), count)

        def fill(row: Array, answers: Probe) -> Probe:
            own = _probe_one(density, linear, take(positions, row), level_steps[row])
            return jax.tree.map(lambda stacked, x: stacked.at[row].set(x), answers, own)

        return end, jax.lax.fori_loop(first, end, fill, answers)

    start = jnp.zeros((), int), _blank(density, len(rows))
    return jax.lax.while_loop(lambda carry: carry[0] < count, fill_run, start)[1]


def batch_size(sites: int) -> int:
    return int(np.clip(BATCH_BYTES // (16 * sites**2), 4, 32))


def probe(density: Density, positions: Position, level_steps: np.ndarray | bool = False) -> Probe:
    """For any number of positions, on every core."""
    count, size = len(positions.kind), batch_size(positions.change.shape[1])
    flags = np.broadcast_to(level_steps, count)
    calls = min(-(-count // (size * cores())) * cores(), max(count // 2, 1))

    def call(rows: np.ndarray) -> list[np.ndarray]:
        filled = np.resize(rows, size)
        answers = probe_batch(density, take(positions, filled), flags[filled], len(rows))
        return [np.asarray(x)[: len(rows)] for x in jax.tree.leaves(answers)]

    parts = side_by_side(call, np.array_split(np.arange(count), calls))
    leaves = parts[0] if calls == 1 else list(map(np.concatenate, zip(*parts, strict=True)))
    local, proposal = Quadratic._make(leaves[2:4]), SiteProposal._make(leaves[4:9])
    return Probe._make((*leaves[:2], local, proposal, *leaves[9:]))


def take(stacked: Any, rows: Any) -> Any:
    """These rows of every array in nested named tuples."""
    if isinstance(stacked, tuple):
        return stacked._make([take(field, rows) for field in stacked])  # type: ignore[attr-defined]
    return stacked[rows]


def run_together(density: Density, tasks: Sequence[Task[Result]]) -> list[Result]:
    """Advance the tasks in step, so that each round of their questions is one batch."""
    results: dict[int, Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while True:
        asks = {}
        for index, answer in answers.items():
            try:
                asks[index] = tasks[index].send(answer)
            except StopIteration as done:
                results[index] = done.value
        if not asks:
            return [results[index] for index in range(len(tasks))]
        counts = [len(ask.positions.kind) for ask in asks.values()]
        fields = zip(*(ask.positions for ask in asks.values()), strict=True)
        flags = np.repeat([ask.level_steps for ask in asks.values()], counts)
        found = probe(density, Position._make(map(np.concatenate, fields)), flags)
        ends = np.cumsum(counts)
        answers = {
            index: take(found, slice(end - count, end))
            for index, end, count in zip(asks, ends, counts, strict=True)
        }
