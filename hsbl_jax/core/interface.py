"""What every method gives to the NumPyro adapter."""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Bool, Int, PRNGKeyArray


class Clock(NamedTuple):
    """The same for all chains, so that under `vmap` a branch on it stays a branch."""

    sweeps: Int[Array, ""]  # done so far
    warming_up: Bool[Array, ""]


class Posterior(Protocol):
    """A pytree of arrays that holds one problem, with pure methods that act on one chain.

    No data may hide in static fields: problems of the same sizes share their compiled code.
    """

    def start(self, rng_key: PRNGKeyArray) -> Any:
        """A chain at a random, dispersed point: a pytree of arrays."""

    def sweep(self, rng_key: PRNGKeyArray, chain: Any, clock: Clock) -> Any:
        """Update every block once. Proposals may be tuned only while warming up."""

    def draw(self, chain: Any) -> dict[str, Array]:
        """What to keep of a chain: "stiffness", "loss" in monitoring, and the method's own."""
