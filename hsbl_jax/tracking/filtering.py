"""What one more survey does to a tracker's state.

The structure is taken to stay as it is between rare changes. Each survey updates the evidence for
when the last change came. The default method then compares the surveys since that change, pooled,
with the intact ones.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, softmax

from hsbl_jax.assessment import checks
from hsbl_jax.assessment.assess import caveats_of
from hsbl_jax.assessment.result import Assessment
from hsbl_jax.assessment.verdict import Caveats
from hsbl_jax.collapsed.answers.resolution import Resolution
from hsbl_jax.collapsed.answers.review import (
    blind_spots,
    lost_modes,
    predictive_p_value,
    rare_weather,
)
from hsbl_jax.collapsed.comparison import Reference
from hsbl_jax.collapsed.conditions import Rows
from hsbl_jax.collapsed.density.events import SPARSE, TOTAL_LOSS, draw_events
from hsbl_jax.collapsed.density.joint import flags_of, split_sites
from hsbl_jax.collapsed.prepare import Monitoring, explain, monitoring_chain
from hsbl_jax.collapsed.setup import rows_of
from hsbl_jax.core.interface import FLAG_ABOVE, UNEXPLAINED_BELOW, Draws, Review
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.convergence import Convergence, judge_monitoring
from hsbl_jax.kernels.methods import DEFAULT
from hsbl_jax.kernels.sampling import Plan, sample
from hsbl_jax.structure.pairing import ModeFit, Paired
from hsbl_jax.tracking.onset import MOST_POOLED, Linear, Step
from hsbl_jax.tracking.pool import Pool, align, merge
from hsbl_jax.tracking.reference import Intact
from hsbl_jax.tracking.state import Answer, Block, State

HAZARD = 1e-3  # prior odds of a change between two surveys, once they follow each other closely
ONSETS = 8  # candidates for when the last change came
NEWEST = 3  # of those, the latest are always kept, since they have had no time to gather evidence
EARLY_SURVEYS = 24  # may join the baseline. Later ones may not, or a slow decay would hide in them
LENGTHS = (50, 150)  # warm-up and draws of each chain
# An unchanged structure is sampled again once its surveys weigh this much more, or after so many.
GROWTH, LONGEST_WAIT = 1.4, 20
KEPT = "loss", "added_mass", "fixed_loss", "mode_shift", "elsewhere", "widespread"


@dataclass
class Filter:
    intact: Intact
    plan: Plan
    threshold: float
    fit: ModeFit
    notes: list[str]  # about the baseline
    state: State

    def after(self, survey: Paired, name: str) -> State:
        """The state with this survey, or an error that says why the survey cannot be used."""
        old, baseline = self.state, self.intact.survey
        state = replace(old, blocks=list(old.blocks), early=list(old.early), used=old.used + 1)
        now, blocks = len(state.history), state.blocks
        recent = merge([block.pool for block in blocks]).survey(baseline)
        measured, slots = align(survey.survey, baseline, recent)
        taught = self._taught_before(
            min(now - NEWEST, now if old.suspected is None else old.suspected)
        )
        pool = self.intact.carry(measured, survey.survey.conditions, taught)
        # The first survey may come long after the baseline, so a change is as likely as none.
        blocks.append(Block(pool, now, max(1 / state.used**2, HAZARD)))
        if state.used <= EARLY_SURVEYS:
            state.early.append(blocks[-1])
        layout, fitted, _ = self.intact.calibration
        linear = Linear.about(
            layout, fitted, self.intact.events, recent, old.change[1 : 1 + len(self.names)]
        )
        pools, scatter = [block.pool for block in blocks], max(old.scatter, 1)
        steps = [
            linear.weigh(merge(pools[:k]), merge(pools[k:]), scatter) for k in range(1, len(pools))
        ]
        self._admit(survey, pool, steps[-1])

        odds = np.log([block.hazard for block in blocks[1:]]) + [
            step.log_bayes_factor for step in steps
        ]
        changed, when = 1 - softmax([0, *odds])[0], softmax(np.maximum(odds, -1e300))
        likeliest = 1 + int(when.argmax())
        earliest = blocks[1 + int(np.argmax(when.cumsum() > 0.05))].start
        intact_until = min(x for x in (old.intact_until, old.suspected, earliest) if x is not None)
        unchanged = self._unchanged(state) if changed < 0.99 else None
        moved = self._since(state, blocks[likeliest:], intact_until) if changed > 0.5 else None
        answer = self._mixed(state, unchanged, moved, changed, steps, when)
        state.latest = self._with_notes(answer, survey, slots, taught)

        result = self.assessment(state.latest)
        onset = blocks[likeliest if changed > 0.5 else 0].start
        began = name if onset == now else state.history[onset].name
        flagged = np.array(self.names)[result.damage_probability(self.threshold) > FLAG_ABOVE]
        state.began = {part: old.began.get(part, began) for part in flagged.tolist()}
        state.suspected = earliest if changed > 0.2 else None
        if changed < 0.5:
            excess = min(max(steps[-1].misfit, 0) / steps[-1].dof, 3) * scatter
            state.scatter += (excess - old.scatter) / min(state.used + 4, 50)
        if result.verdict == "sound" and self.intact.is_new(survey.survey, old.taught):
            row = self.intact.row_of(measured, survey.survey)
            state.taught = Rows(*map(np.vstack, zip(old.taught, row, strict=True)))
            state.taught_by = [*old.taught_by, now]
        if (
            moved
            and changed > 0.999
            and (when.max() > 0.9 or now - blocks[likeliest].start > 2 * ONSETS)
        ):
            self._confirm(state, likeliest, intact_until, moved)
        elif len(steps) >= ONSETS:
            k = 1 + int(odds[:-NEWEST].argmin())
            blocks[k - 1 : k + 1] = [blocks[k - 1]._replace(pool=merge(pools[k - 1 : k + 1]))]
        return state

    @property
    def names(self) -> tuple[str, ...]:
        return self.intact.calibration.layout.setting.model.names

    def _taught_before(self, place: int) -> Rows:
        """The newest surveys teach nothing yet, since they may be the start of a change."""
        return Rows(*(x[np.array(self.state.taught_by, int) < place] for x in self.state.taught))

    def _admit(self, survey: Paired, pool: Pool, step: Step) -> None:
        review = Review(explained=True)
        # A large change is beyond the linear model too, so the full method has the last word.
        if not chdtrc(step.dof, max(step.misfit, 0)) > UNEXPLAINED_BELOW:
            comparison, found, _ = self._explained(self.intact.pool, pool)
            p_value, misfit = predictive_p_value(comparison, found)
            worst = int(misfit[rows_of(comparison.after)].argmax())
            nearest = np.abs(survey.survey.log_eigenvalue - comparison.after.log_eigenvalue[worst])
            review = Review(
                explained=p_value >= UNEXPLAINED_BELOW, worst_mode=int(nearest.argmin())
            )
        for warning in caveats_of(review, self.intact.survey, survey.survey)[0]:
            raise InputError(warning.replace(checks.DISTRUST, ""))

    def _explained(self, earlier: Pool, later: Pool) -> Monitoring:
        before, baseline = self.intact.before, self.intact.survey
        pooled = min(2 / (1 / earlier.surveys + 1 / later.surveys), MOST_POOLED)
        doubt = earlier.doubt / earlier.weight + later.doubt / later.weight
        reference = Reference(
            earlier.survey(baseline), doubt, float(later.weather / later.weight), pooled
        )
        after = before._replace(survey=later.survey(baseline))
        return explain(self.intact.calibration.layout.setting, before, after, reference)

    def _since(self, state: State, blocks: list[Block], intact_until: int) -> Answer:
        """From the intact surveys to these, by the default method."""
        early = [block.pool for block in state.early if block.start < intact_until]
        monitoring = self._explained(
            merge([self.intact.pool, *early]), merge([b.pool for b in blocks])
        )
        prepared = monitoring_chain(monitoring)
        draws, convergence = sample(prepared, self.plan, judge_monitoring, "tracking")
        review = prepared.review(draws)
        assert isinstance(review.resolution, Resolution)
        doubts = [
            *review.doubts,
            *[f"{checks.UNEXPLAINED}. Measure again."] * (not review.explained),
        ]
        return Answer(
            {name: draws[name] for name in KEPT if name in draws},
            convergence,
            list(monitoring.notes),
            Caveats(tuple(doubts), (), tuple(review.remarks)),
            review.resolution.precision[np.ix_(self._real, self._real)],
        )

    def _unchanged(self, state: State) -> Answer | None:
        """The answer if nothing changed since the last confirmed change; None before the first."""
        if state.intact_until is None:
            return None
        weight, (used, then) = (
            sum(float(block.pool.weight) for block in state.blocks),
            state.sampled,
        )
        if state.settled is None or weight > GROWTH * then or state.used >= used + LONGEST_WAIT:
            state.settled = self._since(state, state.blocks, state.intact_until)
            state.sampled = state.used, weight
        return state.settled

    def _confirm(self, state: State, first: int, intact_until: int, answer: Answer) -> None:
        state.blocks, state.intact_until, state.suspected = state.blocks[first:], intact_until, None
        state.settled = answer
        state.sampled = state.used, sum(float(block.pool.weight) for block in state.blocks)
        medians = {name: np.median(x, (0, 1)) for name, x in answer.draws.items()}
        damage = np.log1p(-np.minimum(medians["loss"], TOTAL_LOSS))
        state.change = np.r_[0, damage, medians.get("added_mass", [])]
        # What was learned of the weather since then may have been the change itself.
        kept = np.array(state.taught_by, int) < state.blocks[0].start
        state.taught = Rows(*(x[kept] for x in state.taught))
        state.taught_by = np.array(state.taught_by, int)[kept].tolist()

    def _mixed(
        self,
        state: State,
        unchanged: Answer | None,
        moved: Answer | None,
        changed: float,
        steps: list[Step],
        when: np.ndarray,
    ) -> Answer:
        """The answers with and without a further change, each by its probability."""
        rng, sampled = np.random.default_rng([self.plan.seed, state.used]), moved or unchanged
        shape = (
            (self.plan.num_chains, LENGTHS[1])
            if sampled is None
            else sampled.draws["loss"].shape[:2]
        )
        which = rng.random(shape) < changed
        draws = self._draws_of(np.zeros((*shape, self.intact.events.spike.shape[1])), which & False)
        if unchanged is not None:
            draws = {
                name: x[:, np.arange(shape[1]) % x.shape[1]] for name, x in unchanged.draws.items()
            }
        if moved is not None:
            for name, x in draws.items():
                x[which] = moved.draws[name][which]
        elif which.any():  # an unlikely change is a small one, for which the linear model is enough
            counts = rng.multinomial(which.sum(), when)
            drawn = [
                step.draw(rng, count) for step, count in zip(steps, counts, strict=True) if count
            ]
            order = rng.permutation(which.sum())
            more = self._draws_of(*(np.concatenate(x)[order] for x in zip(*drawn, strict=True)))
            for name, x in draws.items():
                # Losses multiply, and so does the chance that an event is not there.
                adds = name in ("added_mass", "mode_shift")
                x[which] = x[which] + more[name] - (0 if adds else x[which] * more[name])
        if sampled is None:
            precision = steps[-1].precision[np.ix_(self._real, self._real)]
            doubts, remarks = blind_spots(self._resolution(precision), self.names)
            priors = self.intact.calibration.layout.setting.priors
            doubts += rare_weather(self._common_change(state.blocks[-1].pool), priors)
            caveats = Caveats(tuple(doubts), (), tuple(remarks))
            return Answer(draws, Convergence.independent(draws["loss"]), [], caveats, precision)
        worst = unchanged if unchanged and not unchanged.convergence.converged else sampled
        return sampled._replace(draws=draws, convergence=worst.convergence)

    def _common_change(self, pool: Pool) -> float:
        """Of log ω² since the baseline, with the conditions allowed for."""
        (then, known), (now, seen) = self.intact.pool.means(), pool.means()
        return float(np.median((now - then)[(known * seen)[:, 0] > 0, 0]))

    def _draws_of(self, values: np.ndarray, widespread: np.ndarray) -> Draws:
        """From the `log_ratio` of each site, in the last axis."""
        layout, fitted, _ = self.intact.calibration
        change = split_sites(values, len(layout.divisible), len(fitted.observed.used))
        return {
            "loss": 0.0 - np.expm1(change.damage[..., : len(self.names)]),
            **({"added_mass": np.array(change.masses)} if change.masses.shape[-1] else {}),
            "fixed_loss": 0.0 - np.expm1(change.damage[..., -1]),
            "mode_shift": change.shifts[..., rows_of(fitted.survey)],
            **flags_of(change, widespread),
        }

    def _with_notes(
        self, answer: Answer, paired: Paired, slots: np.ndarray, taught: Rows
    ) -> Answer:
        """With what is amiss in the newest survey itself."""
        survey, baseline, climate = paired.survey, self.intact.survey, self.intact.climate
        notes = [
            f"Mode {mode + 1}, at {survey.hz[mode]:.4g} Hz, is not in the baseline, and was "
            "set aside."
            for mode in np.flatnonzero(slots < 0)
        ]
        notes += checks.unused_channels(baseline, survey)
        seen = np.vstack([climate.rows.conditions, taught.conditions])
        notes += checks.outside_range(
            baseline, survey, dict(zip(climate.names, seen.T, strict=True))
        )
        assert answer.precision is not None
        fitted, resolution = self.intact.calibration.fitted, self._resolution(answer.precision)
        doubts, remarks = lost_modes(fitted, slots, bool((slots < 0).any()), resolution)
        caveats = answer.caveats.doubting(*doubts)._replace(
            remarks=(*answer.caveats.remarks, *remarks)
        )
        warnings = [
            *answer.convergence.warnings("assessment"),
            *answer.warnings,
            *notes,
            *self.notes,
        ]
        return answer._replace(warnings=warnings, caveats=caveats)

    @property
    def _real(self) -> np.ndarray:
        """The sites of w, the substructures and the masses."""
        layout = self.intact.calibration.layout
        masses = 1 + len(layout.divisible) + np.arange(len(layout.setting.masses.names))
        return np.r_[: 1 + len(self.names), masses]

    def _resolution(self, precision: np.ndarray) -> Resolution:
        sites = self.intact.events.kind(SPARSE)
        padded = np.zeros((len(sites.spike),) * 2)
        padded[np.ix_(self._real, self._real)] = precision
        return Resolution(sites, padded, len(self.names))

    def prior(self) -> Answer:
        """With no survey yet, all that is known."""
        shape = self.plan.num_chains, LENGTHS[1]
        rng = np.random.default_rng(self.plan.seed)
        kinds, values = draw_events(self.intact.events, rng, shape[0] * shape[1])
        draws = self._draws_of(values.reshape(*shape, -1), kinds.reshape(shape) != SPARSE)
        caveats = Caveats(faults=("No survey has been used yet.",))
        return Answer(draws, Convergence.independent(draws["loss"]), self.notes, caveats, None)

    def assessment(self, answer: Answer) -> Assessment:
        setting = self.intact.calibration.layout.setting
        return Assessment(
            DEFAULT,
            self.names,
            list(answer.warnings),
            answer.convergence.converged,
            answer.draws,
            answer.convergence,
            setting.masses.names,
            (self.intact.survey, self.fit),
            None if answer.precision is None else self._resolution(answer.precision),
            model=setting.model,
            caveats=answer.caveats,
            priors=setting.priors,
        )
