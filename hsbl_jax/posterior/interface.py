"""What every method gives to the NumPyro adapter."""

from typing import Any, Protocol

from jaxtyping import Array, Bool, PRNGKeyArray


class Posterior(Protocol):
    """A pytree of arrays that holds one problem, with pure methods that act on one chain.

    No data may hide in static fields: problems of the same sizes share their compiled code.
    """

    def start(self, rng_key: PRNGKeyArray) -> Any:
        """A chain at a random, dispersed point: a pytree of arrays."""

    def sweep(self, rng_key: PRNGKeyArray, chain: Any, warming_up: Bool[Array, ""]) -> Any:
        """Update every block once. Proposals may be tuned only while `warming_up`."""

    def draw(self, chain: Any) -> dict[str, Array]:
        """What to keep of a chain: "stiffness", "loss" in monitoring, and the method's own."""
