"""What a pair of surveys could show, from simulated surveys on the linearised default method."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from hsbl_jax.collapsed.comparison import Comparison
from hsbl_jax.collapsed.density.events import SPARSE
from hsbl_jax.collapsed.density.levels import DRIFTS
from hsbl_jax.collapsed.density.sites import Sites, bounded_pull, conditionals
from hsbl_jax.collapsed.moves.site_proposal import Quadratic
from hsbl_jax.collapsed.search.linear_sets import gains, joined, weather_alone
from hsbl_jax.collapsed.search.probe import Ask, probe
from hsbl_jax.core.interface import FLAG_ABOVE

RATE = 0.9
SURVEYS = 100
RIVALS = 5  # the sites most like a substructure, which compete to explain its loss
LARGEST, LARGEST_OF_ALIKE = 0.9, 0.35  # losses beyond which the linear model says nothing
ALIKE = 0.95  # correlation of two substructures' effects on the modes
SEEN = 3.0  # standard deviations by which a loss must move the survey to be noticed at all
SOME_DRIFT = 1 / 3  # of the unusual size


class Resolution(NamedTuple):
    sites: Sites  # of a sparse event
    precision: np.ndarray  # (site, site), of the likelihood at no change
    substructures: int  # they are the sites from 1

    @classmethod
    def of(cls, comparison: Comparison) -> "Resolution":
        intact = comparison.intact(0, comparison.strangers & False)
        # To be flagged, a loss must outweigh a drift of the gains or the shapes too.
        levels = np.array(intact.levels)
        levels[DRIFTS] = comparison.levels.mean[DRIFTS, 1] + np.log(SOME_DRIFT)
        intact = intact._replace(levels=levels)
        precision = probe(comparison.density, Ask.at(intact).positions).local.precision[0]
        count = len(comparison.layout.setting.ties)
        return cls(comparison.events.kind(SPARSE), np.nan_to_num(precision), count)

    def _beside_weather(self) -> np.ndarray:
        weather = self.precision[0]
        return self.precision - np.outer(weather, weather) / (
            weather[0] + self.sites.scale[0, 0] ** -2
        )

    def likeness(self) -> np.ndarray:
        """(site, site) correlations of the effects, once the weather's is taken out."""
        rest = self._beside_weather()
        size = np.sqrt(np.maximum(np.diagonal(rest), 1e-12))
        return rest / size / size[:, None]

    def unseen(self, loss: np.ndarray | float = LARGEST) -> np.ndarray:
        """The substructures that could lose this much unnoticed, and are not known to be whole."""
        parts, log_ratio = slice(1, 1 + self.substructures), np.zeros(len(self.precision))
        log_ratio[parts] = np.log1p(-loss)
        squared = self.sites.change_of(log_ratio) ** 2 * np.diagonal(self._beside_weather())
        return ((squared < SEEN**2) & self.sites.possible)[parts]

    def smallest_loss(self, threshold: float = 0.02) -> np.ndarray:
        likeness = np.abs(self.likeness()) * self.sites.possible
        return np.array(
            [self._smallest(1 + j, likeness[1 + j], threshold) for j in range(self.substructures)]
        )

    def _smallest(self, site: int, likeness: np.ndarray, threshold: float) -> float:
        others = [int(j) for j in np.argsort(-likeness) if j not in (0, site)][:RIVALS]
        members = np.array([0, site, *others])
        sites, precision = self.sites.only(members), self.precision[np.ix_(members, members)]
        values, vectors = np.linalg.eigh(precision)
        noise = np.random.default_rng(0).standard_normal((SURVEYS // 2, len(values)))
        noise = np.vstack([noise, -noise]) @ (
            (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        )
        one = np.eye(len(members))[1]
        edge = sites.change_of(one * np.log1p(-threshold))[1]
        beyond = sites._replace(high=np.maximum(np.minimum(sites.high, edge), sites.low))

        def flagged(size: float) -> bool:
            """Among the sets of at most two of these sites."""
            local = Quadratic._make((precision, noise + precision @ sites.change_of(-size * one)))
            none = weather_alone(sites, local)
            surveys, first = np.divmod(np.arange(SURVEYS * (len(members) - 2)), len(members) - 2)
            alone = gains(sites, none)
            rival = joined(local, none, alone, surveys, first + 2)
            after = gains(sites, rival).log_odds + alone.log_odds[surveys, first + 2, None]
            pairs = after.reshape(SURVEYS, -1, len(members))
            own = np.hstack([alone.log_odds[:, 1:2], pairs[..., 1]])
            against = [
                0 * own[:, :1],
                alone.log_odds[:, 2:],
                pairs[..., 2:].reshape(SURVEYS, -1) - np.log(2),
            ]
            weight = softmax(np.hstack([own, *against]), 1)[:, : own.shape[1]]
            shares = [
                _share(beyond, sites, sets.pull, sets.precision).reshape(SURVEYS, -1)
                for sets in (none, rival)
            ]
            return bool(((weight * np.hstack(shares)).sum(1) > FLAG_ABOVE).mean() >= RATE)

        # What sets two look-alikes apart is so slight that a large loss outgrows it.
        alike = likeness[others].max(initial=0) > ALIKE
        low, high = -np.log1p(-threshold), -np.log1p(-(LARGEST_OF_ALIKE if alike else LARGEST))
        if low >= high or not sites.possible[1] or not flagged(high):
            return 1.0
        for _ in range(7):
            middle = np.sqrt(low * high)
            low, high = (low, middle) if flagged(middle) else (middle, high)
        return float(-np.expm1(-high))


def _share(part: Sites, whole: Sites, pull: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Of the posterior of site 1, what lies within the bounds of `part`."""
    part, whole, precision = part.only(np.array([1])), whole.only(np.array([1])), precision[:, 1:2]
    pull = bounded_pull(whole, pull[:, 1:2], precision)
    inside, total = (conditionals(x, x.centre, pull, precision).log_slab for x in (part, whole))
    return np.exp(inside - total)
