"""A proposal for a whole position that does not depend on where the chain is.

It is a mixture over the explanations that the search fitted. Each draws the levels, and then the
sites given those. The fits shape proposals only, never the posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hsbl_jax.collapsed.density.joint import Position
from hsbl_jax.collapsed.density.sites import Sites
from hsbl_jax.collapsed.moves.level_proposal import LevelProfile
from hsbl_jax.collapsed.moves.metropolis import Randomness, choose
from hsbl_jax.collapsed.moves.site_proposal import SiteProposal, log_proposal


class Jumps(NamedTuple):
    """Every field has a leading axis over the explanations."""

    log_weight: Float[Array, " explanation"]
    anchor: Int[Array, " explanation"]
    kind: Int[Array, " explanation"]
    spurious: Bool[Array, "explanation mode"]
    levels: LevelProfile
    sites: SiteProposal  # at the fitted levels
    # What a level in this bin adds to each site's pull, and to the log of its variance.
    tilt: Float[Array, "explanation level bin 2 site"]

    def _given_levels(self, row: Array, sites: SiteProposal, bins: Array) -> SiteProposal:
        pull, log_variance = self.tilt[row, jnp.arange(len(bins)), bins].sum(0)
        return sites._replace(pull=sites.pull + pull).widened(jnp.exp(log_variance))

    def begin(
        self, random: Randomness, here: Position, dispersed: Bool[Array, ""]
    ) -> tuple[Position, SiteProposal]:
        """All of a jump but its sites, and the proposal for those. `dispersed` spreads the draws
        wider than `log_density` says, to start a chain."""
        row = choose(random.choices[2], self.log_weight * jnp.where(dispersed, 0.6, 1))
        profile, proposal = jax.tree.map(lambda stacked: stacked[row], (self.levels, self.sites))
        levels = profile.draw(random.level_uniform)
        proposal = self._given_levels(row, proposal, profile.locate(levels)[0])
        there = Position(self.anchor[row], self.kind[row], self.spurious[row], here.change, levels)
        return there, proposal.widened(jnp.where(dispersed, 3.0, 1.0))

    def log_density(self, sites: Sites, position: Position) -> Float[Array, ""]:
        """`sites` are those of the position's kind."""

        def of_row(row: Array, profile: LevelProfile, proposal: SiteProposal) -> Array:
            bins, of_levels = profile.locate(position.levels)
            proposal = self._given_levels(row, proposal, bins)
            return of_levels + log_proposal(sites, proposal, position.change)

        density = jax.vmap(of_row)(jnp.arange(len(self.anchor)), self.levels, self.sites)
        same = (self.anchor == position.anchor) & (self.kind == position.kind)
        same &= (self.spurious == position.spurious).all(1)
        return jax.nn.logsumexp(self.log_weight + density, where=same)
