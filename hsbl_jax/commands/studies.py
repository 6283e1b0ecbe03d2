"""What the commands that read a study share."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from hsbl_jax.assessment.baseline import Baseline
from hsbl_jax.assessment.result import Assessment
from hsbl_jax.commands import terminal
from hsbl_jax.commands.outputs import check_outputs
from hsbl_jax.errors import InputError
from hsbl_jax.files.reading import about
from hsbl_jax.files.study.load import Study, load_study
from hsbl_jax.kernels.methods import DEFAULT, find_method
from hsbl_jax.structure.modal_data import ModalData


def open_study(path: Path, outputs: Mapping[str, Path | None], **options: Any) -> Study:
    """Read a study, with the options that were given in place of its own."""
    study = replace(load_study(path), **{k: x for k, x in options.items() if x is not None})
    terminal.note(study.notes)
    find_method(study.method)
    check_outputs(outputs, [*study.inputs, *(x for survey in study.surveys for x in survey.paths)])
    return study


def missing(path: Path, table: str, what: str) -> InputError:
    return InputError(f'{path} has no {table}. Add one, with a line such as modes = "{what}.csv".')


def earlier(study: Study) -> ModalData | Baseline | None:
    """The study's [before]: a survey, or a saved baseline."""
    if study.baseline_path is None:
        return study.before
    baseline = Baseline.load(study.baseline_path)
    with about(study.baseline_path):
        baseline.require_model(study.model)
    return baseline


def monitored(study: Study, path: Path) -> dict[str, Any]:
    """The arguments that `Tracker` and `detectability` have in common."""
    if (before := earlier(study)) is None:
        raise missing(path, "[before]", "before")
    if study.method != DEFAULT:
        terminal.note([f'This command always uses the method "{DEFAULT}", not "{study.method}".'])
    return dict(
        model=study.model,
        before=before,
        added_masses=study.added_masses or None,
        tied=study.tied,
        threshold=study.threshold,
        priors=study.priors,
    )


def with_import_warnings(result: Assessment, study: Study) -> Assessment:
    """A model that may be wrong cannot show that a structure is sound."""
    for warning in reversed(study.warnings):
        result = result.doubted("The import of the model gave a warning. Mend its cause.", warning)
    return result


def from_study(file: Path, path: Path) -> str:
    """A file's name as the study at `path` would give it."""
    with suppress(ValueError):  # Windows has no way from one drive to another
        file = Path(os.path.relpath(file.resolve(), path.parent.resolve()))
    return file.as_posix()


def checksums(study: Study, path: Path) -> dict[str, str]:
    return {from_study(file, path): checksum for file, checksum in study.inputs.items()}
