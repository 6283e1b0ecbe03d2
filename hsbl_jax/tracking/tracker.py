"""`track`: the loss since the baseline, survey after survey."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from hsbl_jax.assessment import checks
from hsbl_jax.assessment.assess import as_baseline
from hsbl_jax.assessment.baseline import Baseline, energies, model_signature, require_same_model
from hsbl_jax.assessment.result import THRESHOLD, Assessment, check_threshold
from hsbl_jax.collapsed.density.priors import make_sites
from hsbl_jax.collapsed.search.baseline_fit import fitted_modes
from hsbl_jax.errors import InputError
from hsbl_jax.kernels.collapsed import CollapsedGibbs
from hsbl_jax.kernels.methods import require_type
from hsbl_jax.kernels.sampling import make_plan, numerics
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties
from hsbl_jax.structure.survey import summarise
from hsbl_jax.tracking.filtering import LENGTHS, Filter
from hsbl_jax.tracking.pool import align
from hsbl_jax.tracking.state import Block, Record, State, read_state, write_state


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
        data, self._plan = baseline.data, make_plan(LENGTHS, seed, progress=False)
        self._model, self._before, self._masses = model, data, kernel.masses
        self.threshold = check_threshold(threshold)
        with numerics():
            _, layout, anchor, notes = kernel.calibrate(data)
            fit = data, fitted_modes(layout, data, anchor)
        assumed = [f"Baseline: {note}" for note in summarise(data, None).notes]
        warnings, pool = [*notes, *checks.poor_fit(*fit), *assumed], align(data, data)[0]
        state = State(
            [Block(pool, 0, 0.0)], np.zeros(1 + len(model.names) + len(kernel.masses.names))
        )
        self._filter = Filter(
            model, data, layout, self._plan, self.threshold, fit, warnings, pool, state
        )
        self._owner = {
            "names": list(model.names),
            "added_masses": list(kernel.masses.names),
            "tied": [list(group) for group in baseline.tied],
            "seed": self._plan.seed,
            "threshold": self.threshold,
        }

    @property
    def _state(self) -> State:
        return self._filter.state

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
                    pool, notes = self._filter.admit(survey)
                except InputError:
                    state.seen.add(checksum)
                    raise
                # An interrupt must not leave a survey half added.
                self._filter.state = replace(
                    state, blocks=list(state.blocks), early=list(state.early)
                )
                try:
                    result = self._filter.update(pool, name, notes)
                except BaseException:
                    self._filter.state = state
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
        latest = state.latest and replace(
            state.latest, baseline_fit=self._filter.fit, began=state.began, model=self._model
        )
        self._filter.state = replace(state, latest=latest)

    def _signatures(self) -> dict[str, np.ndarray]:
        shapes = np.zeros(0) if self._before.shapes is None else np.nan_to_num(self._before.shapes)
        return {
            "model": model_signature(self._model),
            "baseline": np.r_[np.log(self._before.frequencies_hz).ravel(), np.abs(shapes).ravel()],
            "added_masses": energies(self._masses.matrices),
        }

    def _unchanged(self, warning: str) -> Assessment:
        result = self._state.latest
        if result is None:  # with no survey yet, all that is known is the prior
            with numerics():
                sites = make_sites(len(self._model.names), len(self._masses.names))
            change = sites.draw_prior(
                np.random.default_rng(self._plan.seed), (self._plan.num_chains, LENGTHS[1])
            )
            result = self._filter.assessment(change, None, [], None)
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
