"""`hsbl check`"""

from pathlib import Path

import numpy as np

from hsbl_jax.assessment.baseline import Baseline, mode_table
from hsbl_jax.commands import Status, terminal
from hsbl_jax.commands.studies import earlier, open_study
from hsbl_jax.core import text
from hsbl_jax.core.compiling import numerics
from hsbl_jax.errors import InputError
from hsbl_jax.files.study.load import Study
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel
from hsbl_jax.structure.pairing import compare_modes, frequency_scale
from hsbl_jax.structure.survey import Survey, summarise

LOWEST_MODES = 8
POOR_MAC, POOR_FREQUENCY = 0.8, 0.2


def run(study: Path) -> Status:
    opened = open_study(study, {})
    model, before, faults = opened.model, earlier(opened), []
    surveys = {
        "[before]": before.data if isinstance(before, Baseline) else before,
        "[after]": opened.after,
    }
    with numerics():
        terminal.show(_model_text(opened))
        reference = None
        for label, data in surveys.items():
            try:
                if data is not None:
                    terminal.show(f"\n{_survey_text(data, label)}")
                    survey = _compare(model, data, label, reference)
                    reference = survey if label == "[before]" else reference
            except InputError as error:
                faults.append(f"{label}: {error}")
        if opened.surveys:
            faults += _read_surveys(opened, reference)
    for fault in faults:
        terminal.tell(f"Error: {fault}")
    return Status.BAD_INPUT if faults else Status.SUCCESS


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _model_text(study: Study) -> str:
    model = study.model
    hz = ", ".join(f"{x:.5g}" for x in model.modes(LOWEST_MODES)[0])
    return text.paragraphs(
        [
            study.title,
            f"The model has {_count(model.dofs, 'DOF')} and "
            f"{_count(len(model.names), 'substructure')}. Its lowest modes are at {hz} Hz.",
        ]
    )


def _survey_text(data: ModalData, label: str) -> str:
    """What was understood of a survey's files, so that a misreading shows."""
    tests, modes = data.frequencies_hz.shape
    channels = f"on {_count(len(data.channels), 'channel')}" if data.channels else "with no shapes"
    lines = [f"{label}: {_count(tests, 'test')} of {_count(modes, 'mode')}, {channels}"]
    if data.channels:
        lines.append(f"Channels: {', '.join(data.channels)}")
    if unused := int(np.sum(~data.identified)):
        lines.append(f"Missed or left out: {unused} of the {tests * modes} frequencies")
    if data.frequency_std_hz is not None:
        lines.append(f"Stated noise: {', '.join(f'{x:.3g}' for x in data.frequency_std_hz)} Hz")
    for name, values in data.conditions.items():
        span = " to ".join(dict.fromkeys(f"{x:.4g}" for x in (values.min(), values.max())))
        lines.append(f"Condition {name}: {span}")
    if data.date:
        lines.append(f"Date: {data.date:%Y-%m-%d %H:%M} UTC")
    return text.paragraphs(lines)


def _compare(
    model: StructuralModel, data: ModalData, label: str = "", before: Survey | None = None
) -> Survey:
    """Refuse a survey that the model cannot explain. One with a label is shown beside it."""
    survey = summarise(data, before)
    fit = compare_modes(model, survey) if label else None
    if fit is not None:  # the table comes first, since it helps most when the model is refused
        terminal.show(mode_table(survey, {"model": fit}))
    frequency_scale(model, survey)
    if fit is None:
        return survey
    terminal.note(survey.notes)
    poor = (fit.mac < POOR_MAC) | (np.abs(fit.hz / survey.hz - 1) > POOR_FREQUENCY)
    if poor.any():
        numbers = text.listing([str(mode + 1) for mode in np.flatnonzero(poor)])
        advice = "Check the model, and the places and signs of the sensors."
        terminal.warn([f"In {label}, the model matches mode(s) {numbers} poorly. {advice}"])
    return survey


def _read_surveys(study: Study, before: Survey | None) -> list[str]:
    """What is wrong with each survey to track that cannot be used."""
    faults, known = [], len(study.notes)
    for survey in study.surveys:
        try:
            _compare(study.model, survey.read(), before=before)
        except InputError as error:
            faults.append(f"Survey {survey.name}: {error}")
    terminal.note(study.notes[known:])
    terminal.show(
        f"\n[[surveys]]: {len(study.surveys) - len(faults)} of {len(study.surveys)} can be used. "
        f"The first is {study.surveys[0].name}, and the last {study.surveys[-1].name}."
    )
    return faults
