"""What a pair of surveys could show, from simulated surveys on the linearised default method."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtr, softmax

from hsbl_jax.assessment.findings import FLAG_ABOVE
from hsbl_jax.collapsed.comparison import Comparison
from hsbl_jax.collapsed.density.priors import Sites
from hsbl_jax.collapsed.moves.site_proposal import Quadratic
from hsbl_jax.collapsed.search.explanations import linearise
from hsbl_jax.collapsed.search.linear_sets import fit_sets, grow

RATE = 0.9
SURVEYS = 200
RIVALS = 5  # the sites most like a substructure, which compete to explain its loss
LARGEST, LARGEST_OF_ALIKE = 0.9, 0.35  # losses beyond which the linear model says nothing
ALIKE = 0.95  # correlation of two substructures' effects on the modes


class Resolution(NamedTuple):
    sites: Sites
    precision: np.ndarray  # (site, site), of the likelihood at no change
    stand_in: np.ndarray

    @classmethod
    def of(cls, comparison: Comparison) -> "Resolution":
        problem = comparison.problem
        at = linearise(
            problem, comparison.anchors[0], np.zeros(len(problem.sites.scale)), comparison.levels[0]
        )
        return cls(
            jax.device_get(problem.sites), np.asarray(at.local.precision), np.asarray(at.stand_in)
        )

    @property
    def substructures(self) -> np.ndarray:
        return np.flatnonzero(self.sites.group[:, 0])

    def likeness(self) -> np.ndarray:
        """(site, site) correlations of the effects, once the weather's is taken out."""
        weather = self.precision[0]
        rest = self.precision - np.outer(weather, weather) / (weather[0] + self.stand_in[0])
        size = np.sqrt(np.maximum(np.diagonal(rest), 1e-12))
        return rest / size / size[:, None]

    def smallest_loss(self, threshold: float = 0.02) -> np.ndarray:
        likeness = np.abs(self.likeness())
        values, vectors = np.linalg.eigh(self.precision)
        noise = np.random.default_rng(0).standard_normal((SURVEYS // 2, len(values)))
        noise = np.vstack([noise, -noise]) @ (
            (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        )
        return np.array(
            [self._smallest(site, likeness[site], noise, threshold) for site in self.substructures]
        )

    def _smallest(
        self, site: int, likeness: np.ndarray, noise: np.ndarray, threshold: float
    ) -> float:
        others = [int(j) for j in np.argsort(-likeness) if j not in (0, site)][:RIVALS]
        members = np.array([0, site, *others])
        singles = grow([(0,)], len(members))
        families = [
            members[np.array(sets)]
            for sets in ([(0,)], singles, grow(singles, len(members)))
            if sets
        ]

        def flagged(size: float) -> bool:
            local = Quadratic._make((self.precision, noise - size * self.precision[site]))
            evidence, beyond = [], []
            for cores in families:
                fits = fit_sets(self.sites, local, self.stand_in, cores)
                evidence.append(fits.log_evidence)
                share = ndtr((np.log1p(-threshold) - fits.mean) / fits.sd)
                beyond.append((share * (cores == site)).sum(-1))
            probability = (softmax(np.hstack(evidence), 1) * np.hstack(beyond)).sum(1)
            return bool((probability > FLAG_ABOVE).mean() >= RATE)

        # What sets two look-alikes apart is so slight that a large loss outgrows it.
        alike = likeness[others].max(initial=0) > ALIKE
        low, high = -np.log1p(-threshold), -np.log1p(-(LARGEST_OF_ALIKE if alike else LARGEST))
        if low >= high or not flagged(high):
            return 1.0
        for _ in range(8):
            middle = np.sqrt(low * high)
            low, high = (low, middle) if flagged(middle) else (middle, high)
        return float(-np.expm1(-high))
