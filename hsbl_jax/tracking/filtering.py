"""What one more survey does to a tracker's state.

The structure is taken to stay as it is between rare changes. Each survey updates the evidence for
when the last change came. The default method then compares the surveys since that change, pooled,
with the intact ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, softmax

from hsbl_jax.assessment import checks
from hsbl_jax.assessment.findings import FLAG_ABOVE
from hsbl_jax.assessment.resolution import Resolution
from hsbl_jax.assessment.result import Assessment
from hsbl_jax.collapsed.comparison import Reference, compare
from hsbl_jax.collapsed.prepare import Monitoring, prepare_monitoring
from hsbl_jax.collapsed.setup import Layout
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.convergence import Convergence, judge_monitoring
from hsbl_jax.kernels.methods import DEFAULT
from hsbl_jax.kernels.sampling import Plan, sample
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.pairing import ModeFit, frequency_scale
from hsbl_jax.tracking.onset import Step, weigh_step
from hsbl_jax.tracking.pool import Pool, align, merge
from hsbl_jax.tracking.state import Block, State

HAZARD = 1e-3  # prior odds of a change between two surveys, once they follow each other closely
ONSETS = 8  # candidates for when the last change came
NEWEST = 3  # of those, the latest are always kept, since they have had no time to gather evidence
EARLY_SURVEYS = 24  # may join the baseline. Later ones may not, or a slow decay would hide in them
LENGTHS = (50, 150)  # warm-up and draws of each chain


@dataclass
class Filter:
    model: StructuralModel
    before: ModalData
    layout: Layout
    plan: Plan
    threshold: float
    fit: tuple[ModalData, ModeFit]
    notes: list[str]  # about the baseline
    baseline: Pool
    state: State

    def admit(self, survey: ModalData) -> tuple[Pool, list[str]]:
        """The survey as a pool, or an error that says why it cannot be used."""
        state, before = self.state, self.before
        dates = (r.date for r in reversed(state.history) if r.date and not r.set_aside)
        if survey.date and survey.date < (last := next(dates, survey.date)):
            raise InputError(
                f"It is older than the survey of {last:%Y-%m-%d %H:%M}. Give surveys in order."
            )
        frequency_scale(self.model, survey)
        recent = merge([block.pool for block in state.blocks])
        pool, notes = align(survey, before, recent.stage(before).survey)
        step = self._weigh(recent, pool)
        # A large change is beyond the linear model too, so the full method has the last word.
        doubtful = not chdtrc(step.dof, max(step.misfit, 0)) > checks.UNEXPLAINED_BELOW
        alone = prepare_monitoring(self.layout, before, pool.stage(before)) if doubtful else None
        for warning in checks.unexplained(alone, before, survey):
            raise InputError(warning.replace(checks.DISTRUST, ""))
        return pool, notes + checks.outside_range(before, survey)

    def _reference(self, earlier: Pool, later: Pool) -> Reference:
        # Surveys that follow each other share some of their errors, so the averaging has a limit.
        pooled = min(2 / (1 / earlier.surveys + 1 / later.surveys), EARLY_SURVEYS)
        return Reference(earlier.stage(self.before), pooled)

    def _weigh(self, earlier: Pool, later: Pool) -> Step:
        damage = self.state.change[1 : 1 + len(self.model.names)]
        reference = self._reference(earlier, later)._replace(damage=damage)
        comparison = compare(self.layout, self.before, later.stage(self.before), reference)
        return weigh_step(comparison, max(self.state.scatter, 1))

    def _since(
        self, blocks: list[Block], intact_until: int
    ) -> tuple[np.ndarray, Convergence, Monitoring]:
        """Changes (chain, draw, site) from the intact surveys to these, by the default method."""
        early = [block.pool for block in self.state.early if block.start < intact_until]
        intact, later = merge([self.baseline, *early]), merge([block.pool for block in blocks])
        reference = self._reference(intact, later)
        monitoring = prepare_monitoring(
            self.layout, self.before, later.stage(self.before), reference
        )
        draws, convergence = sample(monitoring.posterior, self.plan, judge_monitoring, "tracking")
        masses = draws.get("added_mass", draws["loss"][..., :0])
        damage = np.log(np.maximum(1 - draws["loss"], 1e-12))
        return np.dstack([draws["weather"], damage, masses]), convergence, monitoring

    def update(self, pool: Pool, name: str, notes: list[str]) -> Assessment:
        state, now = self.state, len(self.state.history)
        state.used += 1
        # The first survey may come long after the baseline, so a change is as likely as none.
        blocks = state.blocks
        blocks.append(Block(pool, now, max(1 / state.used**2, HAZARD)))
        if state.used <= EARLY_SURVEYS:
            state.early.append(blocks[-1])
        pools = [block.pool for block in blocks]
        steps = [self._weigh(merge(pools[:k]), merge(pools[k:])) for k in range(1, len(pools))]
        odds = np.log([block.hazard for block in blocks[1:]]) + [
            step.log_bayes_factor for step in steps
        ]
        if not np.isfinite(odds).all():
            raise InputError(
                "The model gives it no finite likelihood. Check its modes and sensors."
            )
        changed, when = 1 - softmax([0, *odds])[0], softmax(odds)
        likeliest = 1 + int(when.argmax())
        earliest = blocks[1 + int(np.argmax(when.cumsum() > 0.05))].start
        intact_until = min(
            x for x in (state.intact_until, state.suspected, earliest) if x is not None
        )

        rng = np.random.default_rng([self.plan.seed, state.used])
        runs = []
        if state.intact_until is not None and changed < 0.99:
            runs.append(self._since(blocks, state.intact_until))
        change = (
            runs[0][0] if runs else np.zeros((self.plan.num_chains, LENGTHS[1], len(state.change)))
        )
        if changed > 0.5:
            runs.append(self._since(blocks[likeliest:], intact_until))
            moved = runs[-1][0]
            change = change[:, np.arange(moved.shape[1]) % change.shape[1]]
        else:  # an unlikely change is a small one, for which the linear model is enough
            counts = rng.multinomial(change[..., 0].size, when)
            increments = np.vstack(
                [step.draw(rng, n) for step, n in zip(steps, counts, strict=True)]
            )
            moved = change + rng.permutation(increments).reshape(change.shape)
        change = np.where(rng.random((*change.shape[:2], 1)) < changed, moved, change)

        convergence = next(
            (run[1] for run in runs[::-1] if not run[1].converged), runs[-1][1] if runs else None
        )
        if runs:
            notes = [*runs[-1][2].notes, *notes]
        resolution = Resolution.of(runs[-1][2].comparison) if runs else steps[-1].resolution
        result = self.assessment(change, convergence, notes, resolution)
        onset = blocks[likeliest if changed > 0.5 else 0].start
        began = name if onset == now else state.history[onset].name
        flagged = result.damage_probability(self.threshold) > FLAG_ABOVE
        state.began = {
            n: state.began.get(n, began) for n in np.array(result.names)[flagged].tolist()
        }
        if changed < 0.5:
            excess = min(steps[-1].misfit / steps[-1].dof, 3) * max(state.scatter, 1)
            state.scatter += (excess - state.scatter) / min(state.used + 4, 50)
        state.suspected = earliest if changed > 0.2 else None

        if changed > 0.999 and (when.max() > 0.9 or now - blocks[likeliest].start > 2 * ONSETS):
            state.blocks, state.intact_until, state.suspected = (
                blocks[likeliest:],
                intact_until,
                None,
            )
            state.change = np.median(change, axis=(0, 1))
        elif len(steps) >= ONSETS:
            k = 1 + int(odds[:-NEWEST].argmin())
            blocks[k - 1 : k + 1] = [blocks[k - 1]._replace(pool=merge(pools[k - 1 : k + 1]))]
        return result

    def assessment(
        self,
        change: np.ndarray,
        convergence: Convergence | None,
        notes: list[str],
        resolution: Resolution | None,
    ) -> Assessment:
        """With no `convergence`, the draws are independent."""
        names, masses = self.model.names, self.layout.masses.names
        draws = {"loss": 0.0 - np.expm1(change[..., 1 : 1 + len(names)])}
        if masses:
            draws["added_mass"] = change[..., 1 + len(names) :]
        convergence = convergence or Convergence.independent(draws["loss"])
        warnings = [*convergence.warnings("assessment"), *notes, *self.notes]
        return Assessment(
            DEFAULT,
            names,
            warnings,
            convergence.converged,
            draws,
            convergence,
            masses,
            self.fit,
            resolution,
            model=self.model,
        )
