"""All that the kernels ask of a method, once it has prepared a problem."""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Start = dict[str, Array]  # one chain's `init_params`, by the names of the draws. It may be empty


class Clock(NamedTuple):
    """The same for all chains, so that under `vmap` a branch on it stays a branch."""

    sweeps: Int[Array, ""]  # done so far
    warming_up: Bool[Array, ""]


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

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Chain:
        """A chain at the values given, and otherwise at a random, dispersed point."""

    def step(self, rng_key: PRNGKeyArray, chain: Any, clock: Clock) -> Chain:
        """One sweep over every block. Proposals may be tuned only while warming up."""

    def draw(self, chain: Any) -> dict[str, Array]:
        """What to keep of a chain: "stiffness", "loss" in monitoring, and the method's own."""
