"""`track`: the loss since the baseline, survey after survey."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from hsbl_jax.assessment import checks
from hsbl_jax.assessment.assess import as_baseline
from hsbl_jax.assessment.baseline import Baseline, energies, model_signature, require_same_model
from hsbl_jax.assessment.result import THRESHOLD, Assessment, check_threshold
from hsbl_jax.collapsed.answers.review import spurious_in_baseline
from hsbl_jax.collapsed.prepare import fit
from hsbl_jax.collapsed.priors import Priors
from hsbl_jax.collapsed.search.baseline_fit import fitted_modes
from hsbl_jax.collapsed.setup import Setting
from hsbl_jax.core.compiling import numerics
from hsbl_jax.errors import InputError, require_type
from hsbl_jax.kernels.collapsed import CollapsedGibbs
from hsbl_jax.kernels.sampling import Plan, make_plan
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.pairing import Paired, pair, pair_baseline
from hsbl_jax.tracking.filtering import LENGTHS, Filter
from hsbl_jax.tracking.reference import Intact
from hsbl_jax.tracking.state import FORMAT, Block, Record, State, flatten, unflatten

USUAL = "default priors: "  # before the names of what is saved of the second filter


def _start(setting: Setting, before: Paired, plan: Plan, threshold: float) -> Filter:
    intact = Intact(before, calibration := fit(setting, before))
    modes = fitted_modes(calibration.layout, calibration.fitted)
    notes = [
        *calibration.notes,
        *spurious_in_baseline(calibration.fitted),
        *checks.poor_fit(before.survey, modes, calibration.fitted.spurious),
        *(f"Baseline: {note}" for note in before.survey.notes),
    ]
    change = np.zeros(1 + len(setting.ties) + len(setting.masses.names))
    state = State([Block(intact.pool, 0, 0.0)], change, intact.untaught)
    return Filter(intact, plan, threshold, modes, notes, state)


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
        priors: Priors | None = None,
        max_samples: int | None = None,
    ):
        baseline = as_baseline(before, tied)
        kernel = CollapsedGibbs(model, baseline=baseline, added_masses=added_masses, priors=priors)
        plan = make_plan(LENGTHS, seed, max_samples=max_samples, progress=False)
        setting = kernel.setting
        self._setting, self.threshold = setting, check_threshold(threshold)
        # Under priors of the user's own, a second filter shows what the default ones would say.
        settings = [setting, setting._replace(priors=Priors())][: 1 + bool(setting.priors.stated())]
        with numerics():
            self._before = pair_baseline(model, baseline.data)
            self._filters = [_start(each, self._before, plan, self.threshold) for each in settings]
        self._owner = {
            "names": list(model.names),
            "added_masses": list(setting.masses.names),
            "tied": [list(group) for group in baseline.tied],
            "seed": plan.seed,
            "threshold": self.threshold,
            "priors": setting.priors.stated(),
        }

    @property
    def _state(self) -> State:
        return self._filters[0].state

    @property
    def history(self) -> list[Record]:
        """A brief result for each survey so far."""
        return list(self._state.history)

    @property
    def latest(self) -> Assessment | None:
        """The result of the last survey that was used. It is not sound if a later one was not."""
        if self._state.latest is None:
            return None
        last = self._state.history[-1]
        return self._result() if last.set_aside is None else self._result(_not_used(last.name))

    @property
    def began(self) -> dict[str, str]:
        """For each flagged substructure, the survey at which its loss most likely began."""
        return dict(self._state.began)

    def add(self, survey: ModalData, name: str | None = None) -> Assessment:
        """The loss since the baseline, given this survey and the earlier ones."""
        date, checksum = getattr(survey, "date", None), None
        name = str(len(self._state.history) + 1 if name is None else name)
        try:
            require_type(survey, ModalData, "It")
            shapes = b"" if survey.shapes is None else survey.shapes.tobytes()
            checksum = hashlib.sha256(survey.frequencies_hz.tobytes() + shapes).hexdigest()[:24]
            if self.knows(checksum):
                repeated = f"Survey {name} repeats an earlier one, and counts once."
                return self._result(f"{repeated} Check that the logger still records.", repeated)
            self._require_in_order(date)
            with numerics():
                paired = pair(self._setting.model, survey, self._before)
                states = [self._filters[0].after(paired, name)]
                states += [_after_if_possible(other, paired, name) for other in self._filters[1:]]
        except InputError as error:
            if checksum:
                self.note(checksum)
            return self.set_aside(name, str(error), date)
        # Only now, so that an interrupt does not leave a survey half added.
        for own, state in zip(self._filters, states, strict=True):
            own.state = state
        self.note(checksum)
        return self._record(self._result(), name, date, None)

    def set_aside(self, name: str, reason: str, date: datetime | None = None) -> Assessment:
        """Note a survey that cannot be used. The result is the last one, and never sound."""
        result = self._result(_not_used(name), f"Survey {name} was set aside. {reason}")
        if any((record.name, record.set_aside) == (name, reason) for record in self._state.history):
            return result
        return self._record(result, name, date, reason)

    def knows(self, key: str) -> bool:
        """Whether `note` was given this key, in this run or in one that was restored."""
        return key in self._state.seen

    def note(self, key: str) -> None:
        """Keep a key in the state, such as a checksum of files that need not be read again."""
        self._state.seen.add(key)

    def save(self, path: str | os.PathLike[str]) -> None:
        header, groups = flatten(self._state)
        for other in self._filters[1:]:
            header[USUAL], own = flatten(other.state)
            groups |= {USUAL + name: arrays for name, arrays in own.items()}
        FORMAT.write(
            path, header | {"owner": self._owner}, groups | {"signatures": self._signatures()}
        )

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on from a saved state. It must be of this model, baseline and settings."""
        with FORMAT.read(path) as (header, groups):
            self._require_own(path, {"priors": {}} | header["owner"], groups["signatures"])
            usual = {
                name.removeprefix(USUAL): x for name, x in groups.items() if name.startswith(USUAL)
            }
            saved = [(header, groups), (header.get(USUAL, {}), usual)]
            states = [
                unflatten(*parts, own.intact.untaught, own.intact.upgraded)
                for own, parts in zip(self._filters, saved, strict=False)
            ]
        for own, state in zip(self._filters, states, strict=True):
            own.state = state

    def _require_own(self, path: Any, owner: dict[str, Any], signatures: dict[str, Any]) -> None:
        remedy = "Give what it was started with, or start a new state file."
        model, what = self._setting.model, f"state in {path}"
        require_same_model(model, tuple(owner["names"]), signatures["model"], what, remedy)
        differing = [name for name, value in self._owner.items() if owner[name] != value]
        for name, own in self._signatures().items():
            saved, tolerance = signatures[name], 1e-7 * np.abs(own).max(initial=0)
            if saved.shape != own.shape or np.abs(saved - own).max(initial=0) > tolerance:
                differing.append(name)
        if differing:
            plural = {"priors": "priors", "added_masses": "added masses", "tied": "ties"}
            first = differing[0]
            other = f"other {plural[first]}" if first in plural else f"another {first}"
            raise InputError(f"The {what} was made with {other}. {remedy}")

    def _require_in_order(self, date: datetime | None) -> None:
        dates = (r.date for r in reversed(self._state.history) if r.date and not r.set_aside)
        if date and date < (last := next(dates, date)):
            raise InputError(
                f"It is older than the survey of {last:%Y-%m-%d %H:%M}. Give surveys in order."
            )

    def _signatures(self) -> dict[str, np.ndarray]:
        data = self._before.survey.data
        shapes = np.zeros(0) if data.shapes is None else np.nan_to_num(data.shapes)
        return {
            "model": model_signature(self._setting.model),
            "baseline": np.r_[np.log(data.frequencies_hz).ravel(), np.abs(shapes).ravel()],
            "added_masses": energies(self._setting.masses.matrices),
        }

    def _result(self, doubt: str | None = None, warning: str | None = None) -> Assessment:
        results = []
        for own in self._filters:
            result = replace(
                own.assessment(own.state.latest or own.prior()), began=dict(own.state.began)
            )
            results.append(result.doubted(doubt, warning) if doubt else result)
        usual = partial(_same, results[1]) if len(results) > 1 else None
        return replace(results[0], with_default_priors=usual)

    def _record(
        self, result: Assessment, name: str, date: datetime | None, reason: str | None
    ) -> Assessment:
        figures = np.quantile(result.loss, [0.5, 0.05, 0.95], axis=(0, 1))
        record = Record(name, date, reason, result.damage_probability(self.threshold), *figures)
        for own in self._filters:
            own.state.history = [
                *own.state.history,
                record.judged(result.verdict_at(self.threshold)),
            ]
        return result


def _same(result: Assessment) -> Assessment:
    return result


def _not_used(name: str) -> str:
    return f"Survey {name} was set aside, so this result is older. Mend it, or measure again."


def _after_if_possible(other: Filter, survey: Paired, name: str) -> State:
    try:
        return other.after(survey, name)
    except InputError:
        return other.state


def track(
    model: StructuralModel,
    before: ModalData | Baseline,
    surveys: Iterable[ModalData],
    seed: int = 0,
    *,
    added_masses: Mapping[str, Any] | None = None,
    tied: Ties | None = None,
    priors: Priors | None = None,
    max_samples: int | None = None,
) -> list[Assessment]:
    """For each survey in order, the loss since the baseline, given it and the earlier ones.

    Surveys are named by their place in the list, from 1. A result's `began` says at which one
    each flagged loss began. A survey that is broken, or that nothing explains, is set aside: its
    result is the one before, with a warning, and is never sound. `Tracker` does the same, and can
    be resumed.
    """
    if isinstance(surveys, ModalData):
        raise InputError("surveys is one ModalData. Pass a list of them, or call assess.")
    tracker = Tracker(
        model,
        before,
        seed,
        added_masses=added_masses,
        tied=tied,
        priors=priors,
        max_samples=max_samples,
    )
    return [tracker.add(survey, str(number)) for number, survey in enumerate(surveys, 1)]
