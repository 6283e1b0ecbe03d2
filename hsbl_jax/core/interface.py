"""All that the kernels ask of a method, once it has prepared a problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hsbl_jax.structure.pairing import ModeFit

Draws = dict[str, np.ndarray]  # each (chain, draw, ...)
Groups = dict[str, dict[str, np.ndarray]]  # ArviZ's, and "coordinates"
Start = dict[str, Array]  # one chain's `init_params`, by the names of the draws. It may be empty
FLAG_ABOVE = 0.9  # the probability from which damage is stated
UNEXPLAINED_BELOW = 1e-3  # a predictive p-value


class Clock(NamedTuple):
    """The same for all chains, so that under `vmap` a branch on it stays a branch."""

    sweeps: Int[Array, ""]  # done so far
    warming_up: Bool[Array, ""]
    extended: Bool[Array, ""]  # the chains had not converged at their usual length


class Chain(Protocol):
    """The state of one chain: a pytree of arrays."""

    @property
    def log_density(self) -> Float[Array, ""]:
        """Up to a constant."""

    @property
    def failures(self) -> Int[Array, ""]:
        """Updates that were not finite. A chain with any has left its posterior."""


class Posterior(Protocol):
    """A pytree of arrays that holds one problem, with pure methods that act on one chain.

    No data may hide in static fields: problems of the same sizes share their compiled code.
    """

    @property
    def operations(self) -> int:
        """Of a chain's largest factorisation that can run beside another. See core/batching.py."""

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Chain:
        """A chain at the values given, and otherwise at a random, dispersed point."""

    def step(self, rng_key: PRNGKeyArray, chain: Any, clock: Clock) -> Chain:
        """One sweep over every block. Proposals may be tuned only while warming up."""

    def draw(self, chain: Any) -> dict[str, Array]:
        """What to keep of a chain: "stiffness", "loss" in monitoring, and the method's own."""


# It may be told early of a posterior with the sizes of the one to come, and no meaning.
Foresee = Callable[[Posterior], None]


class Resolution(Protocol):
    def smallest_loss(self, threshold: float = ...) -> np.ndarray:
        """For each substructure, the loss that a survey like this one flags nine times in ten."""


class Review(NamedTuple):
    """What a method has to say beside its draws."""

    warnings: Sequence[str] = ()
    explained: bool | None = None  # whether its best explanation fits; None if it cannot tell
    worst_mode: int = 0  # of the data, from 0
    doubts: Sequence[str] = ()  # why the structure cannot be called sound, and what to measure
    remarks: Sequence[str] = ()  # further findings
    fit: ModeFit | None = None  # of the baseline
    set_aside: np.ndarray | None = None  # (mode,), of the baseline
    resolution: Resolution | None = None
    groups: Callable[[Draws], Groups] | None = None  # further ones for ArviZ, on demand


class Prepared(NamedTuple):
    """What a method's one door, `prepare`, gives."""

    posterior: Posterior
    review: Callable[[Draws], Review]
    # Of a padded draw: those that are real, in order. A draw with none is only for `improved`.
    entries: Mapping[str, tuple[int, ...]] = {}
    # From the padded draws of chains that mixed badly, better proposals for the same density.
    improved: Callable[[Draws], Posterior | None] = lambda _: None
