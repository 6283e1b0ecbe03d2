"""Three checks of the default method's chains that use none of their proposals."""

from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.special import logit, logsumexp

from benchmarks.collapsed import small_problem
from benchmarks.collapsed.mutants import CHAINS, CHUNK, run_chains, run_from
from benchmarks.collapsed.small_problem import PARTS
from hsbl_jax import InputError
from hsbl_jax.collapsed.density.events import draw_events
from hsbl_jax.collapsed.density.joint import Position
from hsbl_jax.collapsed.density.levels import Levels
from hsbl_jax.collapsed.density.likelihood import Change, monitoring_model, whiten
from hsbl_jax.collapsed.moves.schedule import EXCHANGE, SWAP, WALK
from hsbl_jax.core.compiling import quick_jit

FALSE_ALARM = 1e-3  # the chance that a sound chain fails one check
BATCH, STARTS = 2500, 20 * CHAINS
SPURIOUS_SHARE = 0.1  # of the modes in the draws that are weighted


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


def _monitoring_statistics(prior, change, widespread, levels: np.ndarray) -> np.ndarray:
    """The kind of event, which sites and modes, how many, and moments of sizes and levels."""
    sizes = np.concatenate(
        [change.weather[..., None] / 0.03, change.damage / 0.25, change.shifts / 0.1], -1
    )
    on = sizes[..., 1:] != 0
    levels = (levels - np.array(prior.mean)[:, 0]) / np.array(prior.sd)[:, 0]
    pooled = [
        widespread,
        widespread * on[..., :3].sum(-1),
        widespread * ~on[..., :3].all(-1),
        on.sum(-1),
        on[..., 0] & on[..., 1],
        (levels**2).sum(-1),
    ]
    # The sizes are bounded, since they have long tails.
    moments = _moments(np.tanh(sizes / 2)), _moments(levels)
    return np.concatenate([np.stack(pooled, -1), on, change.spurious, *moments], -1)


def monitoring_chain(posterior, sweeps: int, **options) -> Estimate:
    return _of_draws(posterior, run_chains(posterior, sweeps, **options))


def monitoring_moves(posterior, starts: Position, without=None, only=None) -> Estimate:
    """After a few sweeps from draws of the posterior. The shorter a move, the more it takes."""
    sweeps = {SWAP: 20, WALK: 60, EXCHANGE: 20}.get(only, 10)
    return _of_draws(posterior, run_from(posterior, starts, sweeps, without, only))


def _of_draws(posterior, draws) -> Estimate:
    damage = np.log1p(-draws["apparent_loss"])
    change = Change(draws["weather"], damage, None, draws["mode_shift"], draws["spurious"])
    prior = posterior.density.problem.levels
    return Estimate.of(
        _monitoring_statistics(prior, change, draws["widespread"], _log_levels(draws)).mean(1)
    )


@quick_jit
def _log_likelihood(density, change, uneven, levels):
    def one(change, uneven, levels):
        linear = monitoring_model(density.problem, density.anchor(0), change, uneven)
        linear = linear._replace(design=linear.design[:, :0], as_built=linear.as_built[:, :0])
        return whiten(linear, linear.covariance(levels)).log_likelihood

    return jax.vmap(one)(change, uneven, levels)


def weigh_the_prior(comparison, rounds: int = 40) -> tuple[Estimate, Position]:
    """Draws from the prior, weighted by the likelihood. This uses no proposal, no search, and not
    the prior's density either, so it also holds that density to the way the prior is drawn.

    Also some of the draws, picked by their weights.
    """
    assert len(comparison.rivals) == 1, "rival fits would need a sum of their own"
    rng, density, prior = np.random.default_rng(0), comparison.density, comparison.levels
    count = rounds * BATCH
    kinds, values = draw_events(comparison.events, rng, count)
    change = density.split(values, rng.random((count, small_problem.MODES)) < SPURIOUS_SHARE)
    usual = Levels(*zip(np.exp(prior.mean[:, 0]), prior.sd[:, 0], strict=True))
    levels = np.log(small_problem.draw_levels(rng, count, usual))
    batches = jax.tree.map(
        lambda x: x.reshape(rounds, BATCH, *x.shape[1:]), (change, kinds == 0, levels)
    )
    log_weight = np.array(
        [_log_likelihood(density, *jax.tree.map(itemgetter(k), batches)) for k in range(rounds)]
    )
    odds = np.array(density.log_spurious) - logit(SPURIOUS_SHARE)
    log_weight += (change.spurious @ odds).reshape(rounds, BATCH)
    weight = rounds * np.exp(log_weight - logsumexp(log_weight))[..., None]
    found = _monitoring_statistics(prior, change, kinds > 0, levels).reshape(rounds, BATCH, -1)
    mean = (weight * found).sum(1).mean(0)
    picked = rng.choice(count, STARTS, p=weight.ravel() / rounds)
    sites = np.array([comparison.events.kind(kinds[k]).change_of(values[k]) for k in picked])
    starts = Position(0 * picked, kinds[picked], change.spurious[picked], sites, levels[picked])
    # Centring lets each round's error hold that of the normalising constant too.
    return Estimate.of(mean + (weight * (found - mean)).sum(1)), starts


def _calibration_statistics(posterior, log_stiffness: np.ndarray, levels: np.ndarray) -> np.ndarray:
    fit = jax.tree.map(lambda stacked: np.array(stacked[0]), posterior.fits)
    z = log_stiffness @ np.linalg.pinv(posterior.problem.as_built).T
    levels = (levels - np.array(posterior.problem.levels.mean)[:, 0]) / np.array(
        posterior.problem.levels.sd
    )[:, 0]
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
            potential_fn=lambda at: -posterior.evaluate(posterior.linear(at[0]), *at).log_density,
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
        draws = run_chains(posterior, CHUNK, without, seed=seed, warmup=CHUNK)
        last = {
            name: values[:, -1, :PARTS] if values.ndim > 2 else values[:, -1:]
            for name, values in draws.items()
        }
        loss = last["loss"]
        pairs = {
            "loss": (loss, truth.loss),
            "count": ((loss != 0).sum(1, keepdims=True), np.count_nonzero(truth.loss)),
            "weather": (last["weather"], truth.change.weather),
            "as built": (last["stiffness"] / (1 - loss), np.exp(truth.log_stiffness)),
            "widespread": (last["widespread"], truth.widespread),
            "shifts": (last["mode_shift"], truth.change.shifts),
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
