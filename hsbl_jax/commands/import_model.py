"""`hsbl import`"""

import shlex
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hsbl_jax.commands import Status, terminal
from hsbl_jax.commands.outputs import check_outputs, write
from hsbl_jax.commands.studies import from_study
from hsbl_jax.errors import InputError
from hsbl_jax.files.programs.calculix import from_calculix
from hsbl_jax.files.programs.imported import Imported
from hsbl_jax.files.programs.new_study import MODEL_FILE, STUDY_FILE, read_sensor_table, study_text
from hsbl_jax.files.programs.opensees import from_opensees
from hsbl_jax.files.programs.script import run_script
from hsbl_jax.files.reading import Log


def run(
    model: Path,
    output: Path | None,
    substructures: list[str] | None,
    sensors: Path | None,
    before: Path | None,
    after: Path | None,
    ccx: Path | None,
    **options: Any,
) -> Status:
    folder, log, began = output or Path(f"{model.stem}-study"), Log(), time.monotonic()
    saved, study = folder / MODEL_FILE, folder / STUDY_FILE
    for path in filter(None, (model, before, after)):
        log.read(path)
    placed = read_sensor_table(sensors, log) if sensors else {}
    options["progress"] = lambda stage: terminal.tell(f"{time.monotonic() - began:5.0f} s  {stage}")
    with _new_files(folder, saved, study):
        imported, in_script = _read(model, substructures, ccx, options)
        terminal.note(log.notes)
        if placed := placed or in_script:
            imported.sensors(placed)
        surveys = {"before": before, "after": after}
        files = {key: from_study(path, study) if path else None for key, path in surveys.items()}
        assert imported.model.geometry is not None
        text = study_text(model.stem, imported.model.geometry, placed, files)
        _refuse_existing(saved, study)  # the script, or someone else, may have written them since
        imported.save(saved)
        try:
            write(study, text)
        except BaseException:
            saved.unlink()
            raise
        terminal.tell(f"Wrote {saved}")
    name = shlex.quote(study.as_posix())
    todo = "Now run:" if after else f"Add your sensors and surveys to {study}, then run:"
    terminal.show(f"{imported.summary()}\n\n{todo}\n  hsbl assess {name} --report")
    return Status.SUCCESS


def _read(
    model: Path, substructures: list[str] | None, ccx: Path | None, options: dict[str, Any]
) -> tuple[Imported, Any]:
    """The model, and the sensors that its script lists."""
    if model.suffix.lower() == ".tcl":
        raise InputError(f"{model} is Tcl. Convert it to an OpenSeesPy script.")
    if model.suffix.lower() != ".py":
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # shown at the end
            return from_calculix(model, substructures, ccx=ccx, **options), {}
    if len(substructures or ()) > 1:
        raise InputError(
            "For a script, --substructures is the name of one dict in it, which gives each "
            "part's element tags."
        )
    options["progress"](f"Running {model.name}")
    script = run_script(model, *substructures or ())
    # A split from the geometry divides the script's own parts only if the user names them.
    own = script if substructures or not options["by"] else script._replace(substructures=None)
    groups = None if options["by"] else script.groups
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return from_opensees(own.substructures, groups=groups, keep=False, **options), own.sensors


def _refuse_existing(*paths: Path) -> None:
    for path in (path for path in paths if path.exists() or path.is_symlink()):
        raise InputError(f"{path} exists already. Name another --output, or move that file.")


@contextmanager
def _new_files(folder: Path, *paths: Path) -> Iterator[None]:
    """Refuse before the work what could not be written, and leave no empty folder behind."""
    made = []
    try:
        try:
            _refuse_existing(*paths)
            made = [x for x in (folder, *folder.parents) if not x.exists()]
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{folder} could not be made: {error.strerror}. Name another."
            ) from error
        check_outputs({"--output": paths[0]}, [])
        yield
    finally:
        for path in made:
            with suppress(OSError):
                path.rmdir()
