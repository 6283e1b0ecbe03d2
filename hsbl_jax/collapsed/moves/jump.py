"""A proposal for sites and levels together that does not depend on where the chain is.

It is a mixture over the explanations that the search fitted. Each draws the levels, and then the
sites given those. The fits shape proposals only, never the posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hsbl_jax.collapsed.density.priors import Sites
from hsbl_jax.collapsed.moves.level_proposal import LevelProfile
from hsbl_jax.collapsed.moves.metropolis import Randomness, choose
from hsbl_jax.collapsed.moves.site_proposal import SiteProposal, draw_sites, log_proposal


class Position(NamedTuple):
    anchor: Int[Array, ""]
    change: Float[Array, " site"]
    levels: Float[Array, " level"]  # logarithms


class Jumps(NamedTuple):
    """Every field has a leading axis over the explanations."""

    log_weight: Float[Array, " explanation"]
    anchor: Int[Array, " explanation"]
    levels: LevelProfile
    sites: SiteProposal  # at the fitted levels
    # What a level in this bin adds to each site's pull, and to the log of its variance.
    tilt: Float[Array, "explanation level bin 2 site"]

    def _given_levels(self, row: Array, sites: SiteProposal, bins: Array) -> SiteProposal:
        pull, log_variance = self.tilt[row, jnp.arange(len(bins)), bins].sum(0)
        return sites._replace(pull=sites.pull + pull).widened(jnp.exp(log_variance))

    def draw(self, sites: Sites, random: Randomness, dispersed: Bool[Array, ""]) -> Position:
        """`dispersed` spreads the draws wider than `log_density` says, to start a chain."""
        row = choose(random.choices[2], self.log_weight * jnp.where(dispersed, 0.2, 1))
        profile, proposal = jax.tree.map(lambda stacked: stacked[row], (self.levels, self.sites))
        levels = profile.draw(random.level_uniform)
        proposal = self._given_levels(row, proposal, profile.locate(levels)[0])
        change = draw_sites(random.uniform, sites, proposal.widened(jnp.where(dispersed, 3.0, 1.0)))
        return Position(self.anchor[row], change, levels)

    def log_density(self, sites: Sites, position: Position) -> Float[Array, ""]:
        def of_row(row: Array, profile: LevelProfile, proposal: SiteProposal) -> Array:
            bins, of_levels = profile.locate(position.levels)
            proposal = self._given_levels(row, proposal, bins)
            return of_levels + log_proposal(sites, proposal, position.change)

        density = jax.vmap(of_row)(jnp.arange(len(self.anchor)), self.levels, self.sites)
        return jax.nn.logsumexp(self.log_weight + density, where=self.anchor == position.anchor)
