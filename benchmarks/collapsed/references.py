"""Three checks of the default method's chains that use none of their proposals."""

from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.special import logsumexp, softmax

from benchmarks.collapsed import small_problem
from benchmarks.collapsed.mutants import CHUNK, run_chains
from hsbl_jax import InputError
from hsbl_jax.collapsed.density.priors import Levels
from hsbl_jax.collapsed.moves.jump import Position
from hsbl_jax.core.compiling import quick_jit

FALSE_ALARM = 1e-3  # the chance that a sound chain fails one check
BATCH = 500
SETS = np.array(list(product([False, True], repeat=small_problem.PARTS)))


class Estimate(NamedTuple):
    """Posterior means of some statistics, with their Monte Carlo errors."""

    mean: np.ndarray
    error: np.ndarray
    batches: int

    @classmethod
    def of(cls, independent: np.ndarray) -> "Estimate":
        """From (batch, statistic)."""
        return cls(independent.mean(0), stats.sem(independent), len(independent))

    def p_value(self, other: "Estimate") -> float:
        """That both estimate the same means, by Bonferroni's bound on the worst statistic."""
        scores = np.abs(self.mean - other.mean) / np.hypot(self.error, other.error)
        tail = stats.t.sf(scores.max(), min(self.batches, other.batches) - 1)
        return float(np.minimum(1, 2 * len(scores) * tail))


def _moments(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, values**2], -1)


def _log_levels(draws: dict) -> np.ndarray:
    return np.log(np.stack([draws[name] for name in Levels._fields if name in draws], -1))


def _monitoring_statistics(posterior, change: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Which set, how many parts, and two moments of each size and level."""
    changed = change[..., 1:] != 0
    in_set = (changed[..., None, :] == SETS).all(-1)
    levels = (levels - np.array(posterior.problem.level_mean)) / posterior.problem.level_sd
    sizes = np.tanh(change / np.abs(posterior.problem.sites.scale[:, 0]) / 2)  # no long tails
    pooled = np.stack([changed.sum(-1), (levels**2).sum(-1)], -1)
    return np.concatenate([in_set, pooled, _moments(sizes), _moments(levels)], -1)


def monitoring_chain(posterior, sweeps: int, **options) -> Estimate:
    draws = run_chains(posterior, sweeps, **options)
    change = np.concatenate([draws["weather"][..., None], np.log1p(-draws["loss"])], -1)
    found = Estimate.of(_monitoring_statistics(posterior, change, _log_levels(draws)).mean(1))
    # A rare set may show no scatter at all, though its share is known only to a few visits.
    found.error[: len(SETS)] += 3 / draws["weather"].size
    return found


@quick_jit
def _log_density(posterior, change, levels):
    return jax.vmap(lambda *at: posterior.evaluate(Position(0, *at)).log_density)(change, levels)


def enumerate_sets(posterior, rounds: int = 24) -> Estimate:
    """Every set of parts, each integrated by importance sampling from an adapted Student's t."""
    assert not np.any(posterior.jumps.anchor), "rival fits would need a sum of their own"
    rng, problem = np.random.default_rng(0), posterior.problem
    sites = 1 + small_problem.PARTS

    def weigh(free, mean, covariance):
        proposal = stats.multivariate_t(mean, covariance, df=8, seed=rng)
        points = np.zeros((BATCH, len(free)))
        points[:, free] = proposal.rvs(BATCH)
        density = _log_density(posterior, points[:, :sites], points[:, sites:])
        return points, np.array(density) - proposal.logpdf(points[:, free])

    weighed = []
    for changed in SETS:
        free = np.concatenate([[True], changed, np.ones(len(problem.level_mean), bool)])
        mean = np.concatenate([np.zeros(sites), problem.level_mean])[free]
        covariance = np.diag(np.concatenate([np.full(sites, 0.15), problem.level_sd])[free] ** 2)
        for power in (0.3, 0.6, 0.8, 1):
            batches = [weigh(free, mean, covariance) for _ in range(3)]
            points, log_weight = map(np.concatenate, zip(*batches, strict=True))
            weight = softmax(power * log_weight)
            mean, covariance = weight @ points[:, free], np.cov(points[:, free].T, aweights=weight)
        weighed.append([weigh(free, mean, covariance) for _ in range(rounds)])
    points, log_weight = (
        np.concatenate([[batch[part] for batch in batches] for batches in weighed], 1)
        for part in (0, 1)
    )
    weight = rounds * np.exp(log_weight - logsumexp(log_weight))[..., None]
    values = _monitoring_statistics(posterior, points[..., :sites], points[..., sites:])
    mean = (weight * values).sum(1).mean(0)
    # Centring lets each round's error hold that of the normalising constant too.
    return Estimate.of(mean + (weight * (values - mean)).sum(1))


def _calibration_statistics(posterior, log_stiffness: np.ndarray, levels: np.ndarray) -> np.ndarray:
    fit = jax.tree.map(lambda stacked: np.array(stacked[0]), posterior.fits)
    z = log_stiffness @ np.linalg.pinv(posterior.problem.as_built).T
    levels = (levels - np.array(posterior.problem.level_mean)) / posterior.problem.level_sd
    # Bounded, because θ_u has heavy tails where the model error may be large.
    return _moments(np.concatenate([np.tanh((z - fit.mean) @ fit.factor / 2), levels], -1))


def calibration_chain(posterior, sweeps: int, **options) -> Estimate:
    draws = run_chains(posterior, sweeps, **options)
    values = _calibration_statistics(posterior, np.log(draws["stiffness"]), _log_levels(draws))
    return Estimate.of(values.mean(1))


def calibration_nuts(posterior, draws: int = 3200, batches: int = 32) -> Estimate:
    @quick_jit
    def run(key):
        kernel = NUTS(
            potential_fn=lambda at: -posterior.evaluate(*at).log_density,
            dense_mass=True,
            target_accept_prob=0.95,
        )
        mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
        mcmc.run(key, init_params=(posterior.fits.mean[0], posterior.level_centre))
        return mcmc.get_samples()

    z, levels = jax.device_get(run(jax.random.key(0)))
    values = _calibration_statistics(posterior, z @ np.array(posterior.problem.as_built).T, levels)
    return Estimate.of(values.reshape(batches, draws // batches, -1).mean(1))


def prior_trials(count: int, model_error: float | None = None) -> list:
    """Truths with their posteriors. Surveys that cannot exist, or are refused, are passed over."""
    rng, trials = np.random.default_rng(0), []
    while len(trials) < count:
        truth = small_problem.draw_truth(rng, model_error)
        if surveys := small_problem.draw_surveys(rng, truth):
            try:
                trials.append((truth, small_problem.monitoring_posterior(*surveys)))
            except InputError:
                continue
    return trials


def ranks(trials: list, without: str | None = None) -> dict[str, np.ndarray]:
    """Where each truth falls among the last draws of independent chains, as (trial, quantity).

    Ties, as at a loss of 0, are broken at random, so a rank is uniform on (0, 1) if all is well.
    """
    rng, rows = np.random.default_rng(0), []
    for seed, (truth, posterior) in enumerate(trials):
        draws = run_chains(posterior, CHUNK, without, seed=seed, warmup=0)
        loss, true_loss = draws["loss"][:, -1], -np.expm1(truth.change[1:])
        pairs = {
            "loss": (loss, true_loss),
            "count": ((loss != 0).sum(1, keepdims=True), np.count_nonzero(true_loss)),
            "weather": (draws["weather"][:, -1:], truth.change[0]),
            "as built": (draws["stiffness"][:, -1] / (1 - loss), np.exp(truth.log_stiffness)),
        }
        rows.append({name: _rank(rng, *pair) for name, pair in pairs.items()})
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _rank(rng: np.random.Generator, draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    below, tied = (draws < truth).sum(0), (draws == truth).sum(0)
    return (below + rng.random(len(tied)) * (tied + 1)) / (len(draws) + 1)


def uniformity(found: dict[str, np.ndarray]) -> float:
    """The p-value of the least uniform quantity, by Kolmogorov's test and Bonferroni's bound."""
    columns = np.hstack(list(found.values())).T
    return min(1.0, len(columns) * min(stats.kstest(x, "uniform").pvalue for x in columns))
