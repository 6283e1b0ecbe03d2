"""`track`: the loss since the baseline, survey after survey.

The structure is taken to stay as it is between rare changes. Each survey updates the evidence for
when the last change came. The default method then compares the surveys since that change, pooled,
with the intact ones. docs/monitoring.md has the details.
"""

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
from scipy.special import chdtrc, softmax

from hsbl_jax.assessment import checks
from hsbl_jax.assessment.assess import as_baseline
from hsbl_jax.assessment.baseline import Baseline, energies, model_signature, require_same_model
from hsbl_jax.assessment.convergence import Convergence, judge_monitoring
from hsbl_jax.assessment.findings import FLAG_ABOVE
from hsbl_jax.assessment.methods import DEFAULT, require_type
from hsbl_jax.assessment.resolution import Resolution
from hsbl_jax.assessment.result import THRESHOLD, Assessment, check_threshold
from hsbl_jax.assessment.sampling import make_plan, numerics, sample
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.collapsed import CollapsedGibbs
from hsbl_jax.posterior.collapsed.priors import make_sites
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.pairing import frequency_scale
from hsbl_jax.structure.survey import summarise
from hsbl_jax.tracking.onset import Step, weigh_step
from hsbl_jax.tracking.pool import Pool, align, merge
from hsbl_jax.tracking.state import Block, Record, State, read_state, write_state
from hsbl_jax.warmup.baseline_fit import fitted_modes
from hsbl_jax.warmup.comparison import Reference, compare
from hsbl_jax.warmup.prepare import Monitoring, prepare_monitoring

HAZARD = 1e-3  # prior odds of a change between two surveys, once they follow each other closely
ONSETS = 8  # candidates for when the last change came
NEWEST = 3  # of those, the latest are always kept, since they have had no time to gather evidence
EARLY_SURVEYS = 24  # may join the baseline. Later ones may not, or a slow decay would hide in them
LENGTHS = (50, 150)  # warm-up and draws of each chain


class Tracker:
    """Follows one structure. `save` and `restore` let a scheduled job go on where it stopped.

    Args:
        before: The survey of the intact structure, or its `Baseline`. If its tests carry
            conditions such as the temperature, their effect is learned and removed.
        threshold: The loss whose probability the `history` keeps.

    The other arguments are those of `assess`.
    """

    def __init__(
        self,
        model: StructuralModel,
        before: ModalData | Baseline,
        seed: int = 0,
        *,
        added_masses: Mapping[str, Any] | None = None,
        tied: Ties | None = None,
        threshold: float = THRESHOLD,
    ):
        baseline = as_baseline(before, tied)
        kernel = CollapsedGibbs(model, baseline=baseline, added_masses=added_masses)
        self._model, self._before, self._masses = model, baseline.data, kernel.masses
        self._plan = make_plan(LENGTHS, seed, progress=False)
        self.threshold = check_threshold(threshold)
        with numerics():
            calibration = kernel.calibrate(self._before)
            self._layout = calibration.layout
            self._fit = self._before, fitted_modes(self._layout, self._before, calibration.anchor)
        notes = summarise(self._before, None).notes
        self._notes = [
            *calibration.notes,
            *checks.poor_fit(*self._fit),
            *(f"Baseline: {n}" for n in notes),
        ]
        self._baseline = align(self._before, self._before)[0]
        sites = 1 + len(model.names) + len(kernel.masses.names)
        self._state = State([Block(self._baseline, 0, 0.0)], np.zeros(sites))
        self._owner = {
            "names": list(model.names),
            "added_masses": list(kernel.masses.names),
            "tied": [list(group) for group in baseline.tied],
            "seed": self._plan.seed,
            "threshold": self.threshold,
        }

    @property
    def history(self) -> list[Record]:
        """A brief result for each survey so far."""
        return list(self._state.history)

    @property
    def latest(self) -> Assessment | None:
        return self._state.latest

    @property
    def began(self) -> dict[str, str]:
        """For each flagged substructure, the survey at which its loss most likely began."""
        return dict(self._state.began)

    def add(self, survey: ModalData, name: str | None = None) -> Assessment:
        """The loss since the baseline, given this survey and the earlier ones."""
        state = self._state
        date = getattr(survey, "date", None)
        name = str(len(state.history) + 1 if name is None else name)
        try:
            require_type(survey, ModalData, "It")
            numbers = (
                survey.frequencies_hz.tobytes(),
                b"" if survey.shapes is None else survey.shapes.tobytes(),
            )
            checksum = hashlib.sha256(b"".join(numbers)).hexdigest()[:24]
            if checksum in state.seen:
                return self._unchanged(f"Survey {name} repeats an earlier one, and counts once.")
            with numerics():
                try:
                    pool, notes = self._admit(survey)
                except InputError:
                    state.seen.add(checksum)
                    raise
                # An interrupt must not leave a survey half added.
                self._state = replace(state, blocks=list(state.blocks), early=list(state.early))
                try:
                    result = self._update(pool, name, notes)
                except BaseException:
                    self._state = state
                    raise
        except InputError as error:
            return self.set_aside(name, str(error), date)
        state.seen.add(checksum)
        return self._record(result, name, date, None)

    def set_aside(self, name: str, reason: str, date: datetime | None = None) -> Assessment:
        """Note a survey that cannot be used. The result is the last one, with a warning."""
        result = self._unchanged(f"Survey {name} was set aside. {reason}")
        if any((record.name, record.set_aside) == (name, reason) for record in self._state.history):
            return result
        return self._record(result, name, date, reason)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_state(path, self._state, self._owner, self._signatures())

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on from a saved state. It must be of this model, baseline and settings."""
        state, owner, signatures = read_state(path)
        remedy = "Give what it was started with, or start a new state file."
        require_same_model(
            self._model, tuple(owner["names"]), signatures["model"], f"state in {path}", remedy
        )
        differing = [name for name, value in self._owner.items() if owner[name] != value]
        for name, own in self._signatures().items():
            saved = signatures[name]
            if saved.shape != own.shape or np.abs(saved - own).max(initial=0) > 1e-7 * np.abs(
                own
            ).max(initial=0):
                differing.append(name)
        if differing:
            raise InputError(f"The state in {path} was made with another {differing[0]}. {remedy}")
        latest = state.latest and replace(state.latest, _baseline_fit=self._fit, began=state.began)
        self._state = replace(state, latest=latest)

    def _signatures(self) -> dict[str, np.ndarray]:
        shapes = np.zeros(0) if self._before.shapes is None else np.nan_to_num(self._before.shapes)
        return {
            "model": model_signature(self._model),
            "baseline": np.r_[np.log(self._before.frequencies_hz).ravel(), np.abs(shapes).ravel()],
            "added_masses": energies(self._masses.matrices),
        }

    def _admit(self, survey: ModalData) -> tuple[Pool, list[str]]:
        """The survey as a pool, or an error that says why it cannot be used."""
        state, before = self._state, self._before
        dates = (r.date for r in reversed(state.history) if r.date and not r.set_aside)
        if survey.date and survey.date < (last := next(dates, survey.date)):
            raise InputError(
                f"It is older than the survey of {last:%Y-%m-%d %H:%M}. Give surveys in order."
            )
        frequency_scale(self._model, survey)
        recent = merge([block.pool for block in state.blocks])
        pool, notes = align(survey, before, recent.stage(before).survey)
        step = self._weigh(recent, pool)
        # A large change is beyond the linear model too, so the full method has the last word.
        doubtful = not chdtrc(step.dof, max(step.misfit, 0)) > checks.UNEXPLAINED_BELOW
        alone = prepare_monitoring(self._layout, before, pool.stage(before)) if doubtful else None
        for warning in checks.unexplained(alone, before, survey):
            raise InputError(warning.replace(checks.DISTRUST, ""))
        return pool, notes + checks.outside_range(before, survey)

    def _reference(self, earlier: Pool, later: Pool) -> Reference:
        # Surveys that follow each other share some of their errors, so the averaging has a limit.
        pooled = min(2 / (1 / earlier.surveys + 1 / later.surveys), EARLY_SURVEYS)
        return Reference(earlier.stage(self._before), pooled)

    def _weigh(self, earlier: Pool, later: Pool) -> Step:
        damage = self._state.change[1 : 1 + len(self._model.names)]
        reference = self._reference(earlier, later)._replace(damage=damage)
        comparison = compare(self._layout, self._before, later.stage(self._before), reference)
        return weigh_step(comparison, max(self._state.scatter, 1))

    def _since(
        self, blocks: list[Block], intact_until: int
    ) -> tuple[np.ndarray, Convergence, Monitoring]:
        """Changes (chain, draw, site) from the intact surveys to these, by the default method."""
        early = [block.pool for block in self._state.early if block.start < intact_until]
        intact, later = merge([self._baseline, *early]), merge([block.pool for block in blocks])
        reference = self._reference(intact, later)
        monitoring = prepare_monitoring(
            self._layout, self._before, later.stage(self._before), reference
        )
        draws, convergence = sample(monitoring.posterior, self._plan, judge_monitoring, "tracking")
        masses = draws.get("added_mass", draws["loss"][..., :0])
        damage = np.log(np.maximum(1 - draws["loss"], 1e-12))
        return np.dstack([draws["weather"], damage, masses]), convergence, monitoring

    def _update(self, pool: Pool, name: str, notes: list[str]) -> Assessment:
        state, now = self._state, len(self._state.history)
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

        rng = np.random.default_rng([self._plan.seed, state.used])
        runs = []
        if state.intact_until is not None and changed < 0.99:
            runs.append(self._since(blocks, state.intact_until))
        change = (
            runs[0][0] if runs else np.zeros((self._plan.num_chains, LENGTHS[1], len(state.change)))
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
        result = self._assessment(change, convergence, notes, resolution)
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

    def _assessment(
        self,
        change: np.ndarray,
        convergence: Convergence | None,
        notes: list[str],
        resolution: Resolution | None,
    ) -> Assessment:
        """With no `convergence`, the draws are independent."""
        names, masses = self._model.names, self._masses.names
        draws = {"loss": 0.0 - np.expm1(change[..., 1 : 1 + len(names)])}
        if masses:
            draws["added_mass"] = change[..., 1 + len(names) :]
        convergence = convergence or Convergence.independent(draws["loss"])
        warnings = [*convergence.warnings("assessment"), *notes, *self._notes]
        return Assessment(
            DEFAULT,
            names,
            warnings,
            convergence.converged,
            draws,
            convergence,
            masses,
            self._fit,
            resolution,
        )

    def _unchanged(self, warning: str) -> Assessment:
        result = self._state.latest
        if result is None:  # with no survey yet, all that is known is the prior
            with numerics():
                sites = make_sites(len(self._model.names), len(self._masses.names))
            change = sites.draw_prior(
                np.random.default_rng(self._plan.seed), (self._plan.num_chains, LENGTHS[1])
            )
            result = self._assessment(change, None, [], None)
        return replace(result, warnings=[warning, *result.warnings])

    def _record(
        self, result: Assessment, name: str, date: datetime | None, reason: str | None
    ) -> Assessment:
        figures = np.quantile(result.loss, [0.5, 0.05, 0.95], axis=(0, 1))
        self._state.history.append(
            Record(name, date, reason, result.damage_probability(self.threshold), *figures)
        )
        result = replace(result, began=self.began)
        if reason is None:
            self._state.latest = result
        return result


def track(
    model: StructuralModel,
    before: ModalData | Baseline,
    surveys: Iterable[ModalData],
    seed: int = 0,
    *,
    added_masses: Mapping[str, Any] | None = None,
    tied: Ties | None = None,
) -> list[Assessment]:
    """For each survey in order, the loss since the baseline, given it and the earlier ones.

    Surveys are named by their place in the list, from 1. A result's `began` says at which one
    each flagged loss began. A survey that is broken, or that nothing explains, is set aside: its
    result is the one before, with a warning. `Tracker` does the same, and can be resumed.
    """
    if isinstance(surveys, ModalData):
        raise InputError("surveys is one ModalData. Pass a list of them, or call assess.")
    tracker = Tracker(model, before, seed, added_masses=added_masses, tied=tied)
    return [tracker.add(survey, str(number)) for number, survey in enumerate(surveys, 1)]
