"""The [before], [after] and [[surveys]] tables of a study."""

import glob
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from hsbl_jax.errors import InputError
from hsbl_jax.files.measurements.identification import checked_band, identify_records
from hsbl_jax.files.measurements.modes_table import ModesTable, open_modes_table
from hsbl_jax.files.measurements.records import read_record
from hsbl_jax.files.measurements.uff.datasets import is_universal
from hsbl_jax.files.measurements.uff.shapes import read_runs
from hsbl_jax.files.reading import Log, about, listing
from hsbl_jax.files.study.layout import Layout
from hsbl_jax.files.study.section import Section
from hsbl_jax.files.study.sensors import Sensor, read_sensors, sensor_argument
from hsbl_jax.files.tables.arrays import read_variables
from hsbl_jax.files.tables.dates import parse_date
from hsbl_jax.identification.matching import Run, label_modes
from hsbl_jax.identification.modes import Modes, assemble, natural_key
from hsbl_jax.structure.modal_data import ModalData

_COMMON_KEYS = (
    *("name", "date", "conditions", "sensors", "ignore", "sheet", "band_hz"),
    *("frequency_std_hz", "shape_noise"),
)
_RECORD_KEYS = ("records", "sampling_hz", "channels", "variable", "segments", "max_order")
SURVEY_KEYS = ("modes", *_RECORD_KEYS, *_COMMON_KEYS)
_DATE_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)"
    r"(?:[T_ -]?(\d\d)(?:[-_.:h]?(\d\d)(?:[-_.:]?(\d\d))?)?)?(?!\d)"
)


@dataclass(frozen=True)
class Survey:
    """One survey to track. `read()` gives its `ModalData`, or raises `InputError`."""

    name: str
    date: datetime | None
    paths: tuple[Path, ...]
    read: Callable[[], ModalData] = field(repr=False)


class SurveyReader:
    """One table of the study. Its keys are checked at once, and its files when they are read."""

    def __init__(self, section: Section, sensors: dict[str, Sensor], layout: Layout, log: Log):
        self.section, self.log = section.allow(*SURVEY_KEYS), log
        self.kind = section.one_of("modes", "records")
        if self.kind == "modes":
            section.allow("modes", *_COMMON_KEYS)
        if "sensors" in section:
            sensors = read_sensors(section.child("sensors"), layout, log)
        self.ignore = section.each("ignore", str)
        self.sensors = {name: x for name, x in sensors.items() if name not in self.ignore}
        self.points = {name: sensor.point for name, sensor in self.sensors.items()}
        self.sheet = section.get("sheet", str)
        band = section.each("band_hz", float) or None
        with about(section):
            self.band = checked_band(band)
        self.given: dict[str, Any] = {
            key: section.each(key, float)
            for key in ("frequency_std_hz", "shape_noise")
            if key in section
        }
        self.columns, self.given["conditions"] = _conditions(section)
        self.date = None
        if "date" in section:
            try:
                self.date = parse_date(str(section.values["date"]))
            except ValueError as error:
                raise section.error(f"date {section.values['date']!r} {error}.") from None

    def paths(self, needed: bool = True) -> list[Path]:
        paths = []
        for name in self.section.each(self.kind, str):
            path = self.section.locate(name)
            if not _is_pattern(name):
                paths.append(path)
                continue
            folder = self.section.study.parent
            pattern = path.relative_to(folder) if path.is_relative_to(folder) else path
            found = glob.glob(str(pattern), root_dir=folder, recursive=True)
            # Excel keeps a lock file beside a workbook that is open.
            found = [x for x in found if not Path(x).name.startswith("~$")]
            paths += [folder / x for x in sorted(found, key=natural_key)]
        if not paths:
            message = f"no file matches {self.section.values[self.kind]!r}."
            if needed:
                raise self.section.error(f"{message} Check the name and the folder.")
            self.section.note(message)
        return list(dict.fromkeys(paths))

    def read(self, paths: list[Path], tracked: bool = False) -> ModalData:
        """One survey from these files."""
        modes = self._identify(paths) if self.kind == "records" else self._open(paths)
        named = _date_in_name(paths[0]) if tracked else None
        if isinstance(modes, Modes):
            if self.columns:
                raise self.section.error(
                    f"only a modes table has columns of conditions, and {paths[0].name} is none. "
                    "Give numbers: conditions = { temperature = 12.5 }."
                )
            return self._place(replace(modes, date=named), paths[0])
        if "survey" in modes.roles and (count := len(modes.surveys())) > 1:
            if tracked:
                raise InputError(
                    f"{paths[0]} holds {count} surveys, but the date in its name makes it one. "
                    "Take the date out of the name."
                )
            self.log.note(f"The {count} surveys in {paths[0].name} were taken as tests of one.")
        return self._read_table(modes, tracked, named)

    def surveys(self) -> Iterator[Survey]:
        """A survey for each file that a pattern matches, or for each one in a long table."""
        paths = self.paths(needed=False)
        name = self.section.get("name", str)
        if not any(map(_is_pattern, self.section.each(self.kind, str))):
            yield from self._surveys_in(paths, name or paths[0].stem) if paths else ()
            return
        alike = len({path.parent for path in paths}) == 1
        for path in paths:
            own = path.stem if alike else f"{path.parent.name}/{path.stem}"
            yield from self._surveys_in([path], f"{name} {own}" if name else own, peek=False)

    def _surveys_in(self, paths: list[Path], name: str, peek: bool = True) -> Iterator[Survey]:
        date = self.date or _date_in_name(paths[0])
        table = None
        # Dated names spare a long history from being opened each time a survey is added.
        if self.kind == "modes" and len(paths) == 1 and (peek or date is None):
            with suppress(InputError):  # it is raised again when the survey is read
                table = self._open(paths)
        if isinstance(table, ModesTable):
            parts = table.surveys()
            for label, part in parts.items():
                named = date or _date_in_name(Path(f"{label}.csv"))
                read = partial(self._read_table, part, True, named)
                yield Survey(label, self.date or _quiet_date(part) or named, tuple(paths), read)
            if parts:
                return
            date = self.date or _quiet_date(table) or date
        yield Survey(name, date, tuple(paths), partial(self.read, paths, tracked=True))

    def _open(self, paths: list[Path]) -> Modes | ModesTable:
        runs: list[Run] = []
        for path in paths:
            data = self.log.read(path)
            if is_universal(data):
                runs += read_runs(data, path, self.log, self.points)
            elif read_variables(data, path) is not None:
                raise InputError(
                    f"{path} holds arrays, not a modes table. Save the modes as CSV; or, if "
                    "these are accelerations, name the file under records."
                )
            elif len(paths) > 1:
                raise self.section.error(
                    f"modes names {len(paths)} files, but only universal files can be joined. "
                    "Put the rows in one table, with a column 'test' or 'setup'."
                )
            else:
                names = list(self.sensors)
                return open_modes_table(data, path, self.log, names, self.sheet, self.ignore)
        with about(paths[0]):
            modes = assemble(label_modes(runs), list(self.sensors), self.log.note)
        return self._noting_absent(modes, paths[0])

    def _identify(self, paths: list[Path]) -> Modes:
        section = self.section
        if not self.sensors:
            raise section.error("records need sensors. Give each channel a line in [sensors].")
        order = section.each("channels", str) or list(self.sensors)
        wanted = {name: self.points.get(name) for name in order}
        if unknown := [x for x in order if x not in self.sensors and x not in self.ignore]:
            raise section.error(
                f"channels names {listing(unknown)}. Add them to [sensors], or to ignore."
            )
        rate, name = section.get("sampling_hz", float), section.get("variable", str, self.sheet)
        records = [read_record(path, self.log, wanted, rate, name, self.ignore) for path in paths]
        segments, max_order = section.get("segments", int), section.get("max_order", int)
        result = identify_records(records, self.log, segments, self.band, max_order)
        self.log.note(f"In {listing(path.name for path in paths)}: {result.finding}")
        return self._noting_absent(result.modes, paths[0])

    def _noting_absent(self, modes: Modes, path: Path) -> Modes:
        if absent := [name for name in self.sensors if name not in modes.channels]:
            self.log.note(f"{path.name} has no motion for the sensors {listing(absent)}.")
        return modes

    def _read_table(self, table: ModesTable, tracked: bool, named: datetime | None) -> ModalData:
        modes = table.modes(list(self.sensors), self.log, self.columns, self.ignore)
        date = None
        try:
            date = self.date or table.date()
        except InputError as error:
            if tracked:  # only the order of surveys depends on it
                raise
            self.log.note(f"The dates were not used: {error}")
        return self._place(replace(modes, date=date or named), table.table.path)

    def _place(self, modes: Modes, path: Path) -> ModalData:
        with about(path), warnings.catch_warnings(action="ignore", category=UserWarning):
            modes = modes.within(self.band) if self.band else modes
            modes = replace(modes, date=self.date or modes.date)
            data = modes.modal_data(sensor_argument(self.sensors, modes.channels), **self.given)
        for note in data.notes:  # which were the warnings
            self.log.note(f"{path.name}: {note}")
        return data


def _conditions(section: Section) -> tuple[dict[str, str], dict[str, list[float]]]:
    """The conditions that are columns of a table, and those that are given as numbers."""
    if not isinstance(section.values.get("conditions"), dict):
        return {name: name for name in section.each("conditions", str)}, {}
    given = section.child("conditions")
    columns = {name: x for name, x in given.values.items() if isinstance(x, str)}
    return columns, {name: given.each(name, float) for name in given if name not in columns}


def _is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def _quiet_date(table: ModesTable) -> datetime | None:
    with suppress(InputError):
        return table.date()
    return None


def _date_in_name(path: Path) -> datetime | None:
    if match := _DATE_IN_NAME.search(path.stem):
        year, _, *rest = match.groups("0")
        month, day, hour, minute, second = map(int, rest)
        for time in ((hour, minute, second), (0, 0, 0)):
            with suppress(ValueError):
                return datetime(int(year), month, day, *time, tzinfo=UTC)
    return None


def in_date_order(surveys: list[Survey]) -> list[Survey]:
    """A survey with no date stays behind the one that was listed before it."""
    dates = [datetime.min.replace(tzinfo=UTC)]
    for survey in surveys:
        dates.append(survey.date or dates[-1])
    return [surveys[i] for i in sorted(range(len(surveys)), key=lambda i: dates[i + 1])]
