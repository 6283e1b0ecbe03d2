"""The evidence that the structure changed between two pools, on the linearised default method.

All that lasts cancels in their difference, so the algebra is that of one survey.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.special import logsumexp, ndtr, softmax

from hsbl_jax.collapsed.comparison import turning
from hsbl_jax.collapsed.density.events import EVEN, SPARSE, WIDESPREAD
from hsbl_jax.collapsed.density.levels import LEVEL, UNUSUAL, USUAL
from hsbl_jax.collapsed.density.response import Observed
from hsbl_jax.collapsed.density.sites import FIELD, Sites
from hsbl_jax.collapsed.moves.site_proposal import Quadratic
from hsbl_jax.collapsed.search.baseline_fit import BaselineFit, about
from hsbl_jax.collapsed.search.linear_sets import beam_search
from hsbl_jax.collapsed.setup import Layout, observe_like
from hsbl_jax.structure.survey import Survey
from hsbl_jax.tracking.pool import Pool

MOST_POOLED = 24  # surveys that follow each other share some errors, so their averaging has a limit
STORM = 3.5, 0.1  # a factor on the usual survey error, and its chance


class Step(NamedTuple):
    """The changes that may have come between two pools. A larger one shows in these too."""

    log_bayes_factor: float  # of some change against none
    log_weight: np.ndarray  # (option,)
    mean: np.ndarray  # (option, site), in `log_ratio`
    sd: np.ndarray  # (option, site)
    widespread: np.ndarray  # (option,)
    misfit: float  # χ² that the best option leaves
    dof: int
    precision: np.ndarray  # (site, site), of the likelihood

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Changes (draw, site), given that there was one, and which are widespread."""
        options = rng.choice(len(self.mean), count, p=softmax(self.log_weight))
        mean = self.mean[options]
        change = mean + self.sd[options] * rng.standard_normal(mean.shape)
        return np.abs(change) * np.sign(mean), self.widespread[options]


class Linear(NamedTuple):
    """The survey's numbers about the structure as it lately was."""

    events: Sites
    axes: np.ndarray  # (datum, mode × number), from a pool's means
    used: np.ndarray  # (datum,)
    design: np.ndarray  # (datum, site)
    turn: np.ndarray  # (datum, datum), from the baseline's axes
    fixed: np.ndarray  # the covariances of the blending, and at a level of 1 of G_s and the gains
    stiffness: np.ndarray
    gains: np.ndarray
    of_shapes: np.ndarray  # (datum,)

    @classmethod
    def about(
        cls, layout: Layout, fitted: BaselineFit, events: Sites, recent: Survey, damage: np.ndarray
    ) -> "Linear":
        observed: Observed = observe_like(layout, recent, fitted.survey, fitted.observed)
        anchor, used = fitted.rivals[0].anchor, np.asarray(observed.used)
        log_stiffness = anchor.log_stiffness + np.pad(
            damage, (0, len(anchor.log_stiffness) - len(damage))
        )
        fit = about(fitted.problem._replace(survey=observed), log_stiffness, anchor.error)
        response, (modes, numbers) = fit.response, used.shape
        shifts = np.kron(np.diag(used[:, 0]), np.eye(numbers, 1))
        own = response.sensitivity.reshape(used.size, -1), response.inertia.reshape(used.size, -1)
        design = np.column_stack([shifts.sum(1), *own, shifts, np.zeros((used.size, FIELD))])
        components = fit.anchor.errors.components
        return cls(
            events,
            layout.projection(fitted.survey, observed),
            used.ravel(),
            design,
            turning(fitted.observed, observed),
            block_diag(*response.blending),
            components[LEVEL.survey_error],
            components[LEVEL.gain_drift],
            np.tile(np.arange(numbers) > 0, modes),
        )

    def weigh(self, earlier: Pool, later: Pool, scatter: float) -> Step:
        """`scatter` is the factor by which surveys have varied more than their noise explains."""
        (first, first_precision), (second, second_precision) = earlier.means(), later.means()
        both = (first_precision > 0) & (second_precision > 0)
        variance = both * (1 / (first_precision + ~both) + 1 / (second_precision + ~both))
        # The shapes are compared on the channels of both, at one scale.
        for mean in (first, second):
            mean[:, 1:] /= np.maximum(
                np.linalg.norm((mean * both)[:, 1:], axis=1, keepdims=True), 1e-300
            )
        difference = self.axes @ ((second - first) * both).ravel()
        noise = (self.axes * (variance + 1.0 * ~both).ravel()) @ self.axes.T + np.diag(~self.used)
        doubt = earlier.doubt / earlier.weight + later.doubt / later.weight
        fleeting = sum(1 / min(pool.surveys, MOST_POOLED) for pool in (earlier, later))
        stiffness = USUAL.survey_error[0] ** 2 * self.stiffness
        usual = scatter * (noise + fleeting * (stiffness + USUAL.gain_drift[0] ** 2 * self.gains))
        usual += self.fixed + self.turn @ doubt @ self.turn.T
        gain, _, of_gain = UNUSUAL[LEVEL.gain_drift]
        drift, _, of_drift = UNUSUAL[LEVEL.shape_drift]
        cases = [
            (1 - STORM[1] - of_gain - of_drift, usual),
            (STORM[1], usual + fleeting * STORM[0] ** 2 * stiffness),
            (of_gain, usual + 2 * gain**2 * self.gains),
            (
                of_drift,
                usual + drift**2 * self.stiffness * np.outer(self.of_shapes, self.of_shapes),
            ),
        ]
        fits = [self._whitened(difference, covariance, chance) for chance, covariance in cases]
        # The usual errors are always tried, and others where they would explain more than nothing.
        tried = [fit for fit in fits if fit is fits[0] or fit[2] > fits[0][2] - 1]
        log_weight, mean, sd, widespread, misfit = map(
            np.concatenate, zip(*map(self._options, tried), strict=True)
        )
        sparse = self.events.kind(SPARSE)
        nothing = 1e-9 * np.eye(1, len(sparse.spike))[0]
        none = np.exp(sparse.log_prior(nothing) - sparse.log_slab(nothing)[0])
        odds = (
            logsumexp(log_weight) - logsumexp([fit[2] for fit in tried]) if len(mean) else -np.inf
        )
        dof = max(round(float((np.diagonal(noise) < 0.05).sum())) - 3, 1)
        return Step(
            float(odds + np.log(max(none, 1e-9) / max(1 - none, 1e-9))),
            *(log_weight, mean, sd, widespread),
            float(misfit.min()),
            dof,
            np.asarray(fits[0][0].precision),
        )

    def _whitened(
        self, difference: np.ndarray, covariance: np.ndarray, chance: float
    ) -> tuple[Quadratic, float, float, float]:
        """The likelihood of the sites; its log at none, with this case's chance; the same with
        the weather integrated out; and the χ² at none."""
        factor = np.linalg.cholesky(covariance)
        solved = solve_triangular(
            factor, np.column_stack([difference, self.design]), lower=True, check_finite=False
        )
        residual, design = solved[:, 0], solved[:, 1:]
        local = Quadratic._make((design.T @ design, residual @ design))
        at_none = np.log(chance) - residual @ residual / 2 - np.log(np.diagonal(factor)).sum()
        weather = beam_search(self.events.kind(SPARSE), local, largest=0)[0]
        return local, at_none, at_none + weather.log_evidence[0], residual @ residual

    def _options(self, fit: tuple[Quadratic, float, float, float]) -> tuple[np.ndarray, ...]:
        """Sets of one or two sites, and each widespread event with its parts taken as normal."""
        local, at_none, _, squares = fit
        sparse, (precision, linear) = self.events.kind(SPARSE), map(np.asarray, local)
        beams = beam_search(sparse, local, largest=2)
        log_weight, members, sizes = (
            np.concatenate([sets[k] for sets in beams])[1:] for k in range(3)
        )
        spread = members / np.sqrt(np.diagonal(precision) + sparse.scale[:, 0] ** -2)
        values, slopes = sparse.log_ratio(sizes)
        rows = [(log_weight, values, spread * slopes, 0 * log_weight > 0)]
        misfit = [squares - (sizes @ linear).max(initial=0)]
        nothing = 1e-9 * np.eye(1, len(linear))[0]
        log_none = sparse.log_prior(nothing) - sparse.log_slab(nothing)[0]
        for kind, widespread in enumerate(WIDESPREAD, 1):
            sites = self.events.kind(kind)
            follows = sites.loading[:, 0]
            even = sites.loading * np.append(EVEN[1], np.ones(FIELD - 1))
            root = np.column_stack(
                [
                    even,
                    widespread.scatter * np.diag(follows)[:, follows > 0],
                    sites.scale[0, 0] * np.eye(len(linear), 1),
                ]
            )
            centre = -EVEN[0] * follows
            covariance = np.linalg.inv(np.eye(root.shape[1]) + root.T @ precision @ root)
            pull = root.T @ (linear - precision @ centre)
            z = covariance @ pull
            gain = (
                centre @ (linear - precision @ centre / 2)
                + pull @ z / 2
                + np.linalg.slogdet(covariance)[1] / 2
            )
            # The share that all parts lose has a least size.
            edge = (EVEN[0] - EVEN[2]) / EVEN[1]
            room = ndtr((edge - z[0]) / np.sqrt(covariance[0, 0])) / ndtr(edge)
            weight = gain + np.log(room + 1e-300) + sites.log_chance - log_none
            mean = np.where(follows > 0, np.minimum(centre + root @ z, 0), centre + root @ z)
            rows.append(
                (
                    weight[None],
                    mean[None],
                    np.sqrt((root @ covariance * root).sum(1))[None],
                    np.ones(1, bool),
                )
            )
            misfit.append(squares - 2 * mean @ (linear - precision @ mean / 2))
        log_weight, *rest = map(np.concatenate, zip(*rows, strict=True))
        return at_none + log_weight, *rest, np.array(misfit)
