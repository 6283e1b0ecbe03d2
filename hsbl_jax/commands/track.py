"""`hsbl track`"""

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from json import dumps
from pathlib import Path
from typing import Any

from tqdm import tqdm

from hsbl_jax.assessment.result import Assessment
from hsbl_jax.commands import Status, terminal
from hsbl_jax.commands.assess import answer
from hsbl_jax.commands.cache import keep_compilations
from hsbl_jax.commands.outputs import as_csv, write
from hsbl_jax.commands.studies import (
    checksums,
    missing,
    monitored,
    open_study,
    with_import_warnings,
)
from hsbl_jax.core import text
from hsbl_jax.errors import InputError
from hsbl_jax.files.reading import Log
from hsbl_jax.files.study.load import Study
from hsbl_jax.files.study.surveys import Survey
from hsbl_jax.report.page import Source, assessment_page
from hsbl_jax.report.timeline import recent_surveys, set_aside, tally
from hsbl_jax.tracking.state import Record
from hsbl_jax.tracking.tracker import Tracker


def run(
    study: Path,
    state: Path | None,
    json: bool,
    report: Path | None,
    csv: Path | None,
    fail_on: str | None = None,
    max_samples: int | None = None,
) -> Status:
    study = study.absolute()  # so that a survey's fault reads the same from any folder
    opened = open_study(study, {"--state": state, "--report": report, "--csv": csv})
    resumed = state if state and state.exists() else None
    if not opened.surveys and not resumed:
        raise missing(study, "[[surveys]] with a file to track", "surveys/*")
    arguments = monitored(opened, study)
    keep_compilations()
    tracker = Tracker(seed=opened.seed, max_samples=max_samples, **arguments)
    if resumed:
        tracker.restore(resumed)
    try:
        repeat = _add_surveys(tracker, opened, study.parent)
    finally:  # an interrupt keeps the surveys that were done
        if state and tracker.history:
            tracker.save(state)
            terminal.tell(f"Wrote {state}")
    history, names, result = tracker.history, opened.model.names, repeat or tracker.latest
    if result is None or tracker.latest is None:
        raise InputError("No survey could be used. `hsbl check` shows the faults of their files.")
    if history[-1].set_aside is not None:
        stale = f"The last survey, {history[-1].name}, was set aside, so this result is older."
        result = replace(result, warnings=[stale, *result.warnings])
    result = with_import_warnings(result, opened)
    try:
        if csv:
            rows = [
                _about(x) | figures | {"verdict": x.verdict}
                for x in history
                for figures in _figures(x, names)
            ]
            write(csv, as_csv(rows))
        if report:
            source = Source(opened.title, opened.seed, checksums(opened, study), opened.notes)
            write(report, assessment_page(result, opened.threshold, source, history))
    finally:
        if json:
            terminal.warn(result.warnings)
            more = {
                "began": tracker.began,
                "surveys": [_about(x) | {"verdict": x.verdict} for x in history],
            }
            terminal.show(dumps(answer(result, opened.threshold) | more))
        else:
            table = text.table(*recent_surveys(history, names))
            terminal.show(f"{result.summary(opened.threshold)}\n\n{tally(history)}\n{table}")
    return Status.of(result.converged, result.verdict_at(opened.threshold), fail_on)


def _add_surveys(tracker: Tracker, study: Study, folder: Path) -> Assessment | None:
    """Returns the last survey's result if it only repeats another, as from a stuck logger."""
    sharing = Counter(survey.paths for survey in study.surveys)
    known, notes = {record.name for record in tracker.history}, len(study.notes)
    messages, repeat = [], None
    quiet = not terminal.watched()
    try:
        for survey in tqdm(study.surveys, "tracking", unit=" surveys", disable=quiet, leave=False):
            before = len(tracker.history)
            try:
                # A table of many surveys changes with each new one, so its checksum tells nothing.
                key = _files_key(survey, study) if sharing[survey.paths] == 1 else None
                if key and tracker.knows(key):
                    continue
                data = survey.read()
            except InputError as error:
                reason = str(error).replace(f"{folder}{os.sep}", "")
                tracker.set_aside(survey.name, reason, survey.date)
            else:
                result = tracker.add(data, survey.name)
                if len(tracker.history) == before and survey.name not in known:
                    messages.append(result.warnings[0])  # that it repeats another
                    repeat = result if survey is study.surveys[-1] else None
                if key and repeat is None:  # or the next run would pass over it, and find all well
                    tracker.note(key)
            messages += [set_aside(x) for x in tracker.history[before:] if x.set_aside is not None]
    finally:  # after the progress bar, which they would break up
        terminal.note(study.notes[notes:])
        terminal.warn(messages)
    return repeat


def _files_key(survey: Survey, study: Study) -> str:
    """Lets a later run pass over files that are done, where reading a record takes seconds."""
    log = Log(study.inputs)
    digest = hashlib.sha256(survey.name.encode(errors="replace"))
    for path in survey.paths:
        log.read(path)
        digest.update(log.inputs[path.resolve()].encode())
    return f"files {digest.hexdigest()[:24]}"


def _about(record: Record) -> dict[str, Any]:
    date = record.date and record.date.isoformat()
    return {"survey": record.name, "date": date, "set_aside": record.set_aside}


def _figures(record: Record, names: Sequence[str]) -> list[dict[str, Any]]:
    keys = "name", "probability", "median_loss", "low", "high"
    if record.set_aside is not None:
        return [dict.fromkeys(keys)]
    rows = zip(names, record.probability, record.median, record.low, record.high, strict=True)
    return [dict(zip(keys, row, strict=True)) for row in rows]
