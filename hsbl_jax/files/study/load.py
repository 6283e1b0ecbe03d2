"""The study file, which names a model, its sensors and its surveys."""

from dataclasses import dataclass, fields
from pathlib import Path

import scipy.sparse as sp

from hsbl_jax.collapsed.priors import Priors, checked_priors
from hsbl_jax.files.reading import Log, PathLike, about
from hsbl_jax.files.study.geometry import ImportedLayout
from hsbl_jax.files.study.model import read_added_masses, read_model
from hsbl_jax.files.study.section import Section, read_sections
from hsbl_jax.files.study.sensors import read_sensors
from hsbl_jax.files.study.surveys import SURVEY_KEYS, Survey, SurveyReader, in_date_order
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, tie_matrix

_TABLES = ("model", "sensors", "before", "after", "surveys", "added_masses", "priors", "options")
_OPTIONS = ("method", "seed", "threshold", "tied")


@dataclass(frozen=True)
class Study:
    """Everything that a study file names. `inputs` and `notes` grow as `surveys` are read."""

    title: str
    model: StructuralModel
    sensors: dict[str, sp.csr_array]  # the (1, dof) row of each channel in [sensors]
    dof_names: list[str]  # where each DOF was in the files, such as "node 12, direction x"
    before: ModalData | None
    baseline_path: Path | None
    after: ModalData | None
    surveys: list[Survey]
    added_masses: dict[str, sp.csr_array]
    tied: list[list[str]] | None
    method: str
    seed: int
    threshold: float
    inputs: dict[Path, str]  # the SHA-256 of each file that was read
    notes: list[str]  # what was assumed while reading
    warnings: tuple[str, ...] = ()  # why an imported model may be wrong
    priors: Priors | None = None


def load_study(path: PathLike) -> Study:
    """Read a study file and the files that it names, which are found from its folder."""
    path, log = Path(path), Log()
    top = read_sections(path, log)
    for key in (key for key in _OPTIONS if key in top):
        raise top.error(f"{key} is an option. Put it under a line [options].")
    if "groups" in top:
        raise top.error("groups belong to the model. Write [model.groups].")
    top.allow("title", *_TABLES)
    options = top.child("options").allow(*_OPTIONS)
    seed, threshold = options.get("seed", int, 0), options.get("threshold", float, 0.02)
    if not 0 <= seed < 2**32:
        raise options.error(f"seed is {seed}. Give a whole number from 0 to {2**32 - 1}.")
    if not 0 <= threshold < 1:
        raise options.error(f"threshold is {threshold:g}. Give a fraction, such as 0.02 for 2%.")
    if "model" not in top:
        raise top.error("there is no [model]. `hsbl init` writes a study to start from.")
    model, layout = read_model(top.child("model"), log)
    sensors = read_sensors(top.child("sensors"), layout, log)

    def survey(key: str) -> ModalData | None:
        if key not in top:
            return None
        reader = SurveyReader(top.child(key), sensors, layout, log)
        return reader.read(reader.paths())

    before, baseline = top.child("before").allow("baseline", *SURVEY_KEYS), None
    if "before" in top and before.one_of("modes", "records", "baseline") == "baseline":
        baseline = before.allow("baseline").path("baseline")
        log.read(baseline)
    readers = [SurveyReader(x, sensors, layout, log) for x in top.children("surveys")]
    return Study(
        title=top.get("title", str, path.stem),
        model=model,
        sensors={name: sensor.weights for name, sensor in sensors.items()},
        dof_names=[layout.describe(row) for row in range(layout.size) if not layout.held[row]],
        before=None if baseline else survey("before"),
        baseline_path=baseline,
        after=survey("after"),
        surveys=in_date_order([entry for reader in readers for entry in reader.surveys()]),
        added_masses=read_added_masses(top.child("added_masses"), top.child("model"), layout, log),
        tied=_tied(options, model),
        method=options.get("method", str, "collapsed").strip().lower(),
        seed=seed,
        threshold=threshold,
        inputs=log.inputs,
        notes=log.notes,
        warnings=tuple(layout.warnings) if isinstance(layout, ImportedLayout) else (),
        priors=_priors(top.child("priors"), model) if "priors" in top else None,
    )


def _priors(section: Section, model: StructuralModel) -> Priors:
    section.allow(*(field.name for field in fields(Priors)))
    given = {}
    for key in section:
        by_name = section.child(key) if isinstance(section.values[key], dict) else None
        given[key] = (
            section.need(key, float)
            if by_name is None
            else {name: by_name.need(name, float) for name in by_name}
        )
    with about(section):
        return checked_priors(Priors(**given), model.names)  # type: ignore[arg-type]


def _tied(options: Section, model: StructuralModel) -> list[list[str]] | None:
    groups = options.each("tied", object)
    if not all(isinstance(group, list) for group in groups):
        raise options.error('tied must be a list of groups, such as [["storey 1", "storey 2"]].')
    with about(options):
        tie_matrix(model.names, groups)
    return groups or None
