"""The numbers of a modes table, in their units and without a logger's error codes."""

import re

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.measurements.modes_headings import CIRCULAR, letters
from hsbl_jax.files.reading import Log, listing
from hsbl_jax.files.tables.table import Table
from hsbl_jax.files.tables.units import MOTIONS, Quantities, Unit, parse_unit
from hsbl_jax.structure.error_codes import error_codes, false_conditions

WIDEST_SCATTER = 0.05  # of a frequency. More, with no unit, is likelier to be a percentage


def _blanked(
    table: Table, column: int, values: np.ndarray, bad: np.ndarray, log: Log
) -> np.ndarray:
    if bad.any():
        found = listing(dict.fromkeys(table.rows[i].cell(column) for i in np.flatnonzero(bad)), 3)
        message = f"{found} in {table.header[column]!r} is no measurement, so it was not used."
        table.note(log, [table.rows[i] for i in np.flatnonzero(bad)], message)
    return np.where(bad, np.nan, values)


def _require_kinds(table: Table, column: int, given: Quantities, *kinds: str) -> None:
    for unit, covered in given.units.items():
        if unit.kind not in kinds:
            raise table.error(
                table.rows[covered.argmax()],
                f"{table.header[column]!r} is in {unit.name}, which is no unit for it. Use Hz.",
            )


def _implied_unit(table: Table, column: int) -> Unit | None:
    """The unit of a frequency whose cell has none."""
    circular = re.fullmatch(CIRCULAR, letters(table.header[column]))
    return table.unit(column, "frequency") or (parse_unit("rad/s") if circular else None)


def frequencies_hz(table: Table, column: int, log: Log) -> np.ndarray:
    given, name = table.quantities(column, "frequency"), table.header[column]
    unit = _implied_unit(table, column)
    is_period = unit is not None and unit.kind == "time"
    _require_kinds(table, column, given, "time" if is_period else "frequency")
    hz = _blanked(table, column, given.in_base(unit), error_codes(given.values, 5, True), log)
    stated = [x for x in (unit, *given.units) if x]
    if is_period:
        log.note(f"The frequencies in {table.path.name} were taken from the periods in {name!r}.")
        return 1 / np.where(hz == 0, np.inf, hz)
    if others := sorted({x.name for x in stated if x.factor != 1}):
        log.note(f"{name!r} of {table.path.name} was converted from {' and '.join(others)} to Hz.")
    elif not stated and not letters(name).endswith("hz"):
        log.note(f"The frequencies in {table.path.name} were taken to be in Hz.")
    elif not re.search("^f|freq", letters(name)):
        log.note(f"The frequencies in {table.path.name} were taken from {name!r}.")
    return hz


def scatter_hz(table: Table, column: int, frequency: int, hz: np.ndarray, log: Log) -> np.ndarray:
    """The standard deviations, which are in the unit of the frequencies unless they say so."""
    given, name = table.quantities(column, "frequency"), table.header[column]
    if "%" in name and not given.units:
        given.units[Unit("fraction", 0.01, name="%")] = np.ones(len(hz), bool)
    _require_kinds(table, column, given, "frequency", "fraction")
    implied = _implied_unit(table, frequency)
    in_hz = "hz" in letters(name) or implied is None
    if not given.units and not in_hz and implied and implied.kind == "time":
        raise InputError(f"{table.path}: {name!r} has no unit. Add (Hz) or (%) to its name.")
    std = given.in_base(None if in_hz else implied)
    bare = np.full(len(hz), "hz" not in letters(name))
    for unit, covered in given.units.items():
        bare &= ~covered
        if unit.kind == "fraction":
            std = np.where(covered, std * hz, std)
            log.note(f"{name!r} of {table.path.name} is relative, and was converted to Hz.")
    std = _blanked(table, column, std, error_codes(given.values, 5, True), log)
    for index in np.flatnonzero(bare & (std > WIDEST_SCATTER * hz))[:1]:
        raise table.error(
            table.rows[index],
            f"{name!r} is {std[index] / hz[index]:.0%} of the frequency, so it is likely in %. "
            "Add (%) or (Hz) to its name.",
        )
    return std


def shapes(table: Table, columns: list[int], log: Log) -> np.ndarray:
    """(row, channel), on one scale."""
    read = [table.quantities(column, real=False).in_one_unit() for column in columns]
    values = np.array([x for x, _ in read]).reshape(len(columns), len(table.rows))
    coded = error_codes(values.real.ravel(), 5, True).reshape(values.shape)
    for index, column in enumerate(columns):
        values[index] = _blanked(table, column, values[index], coded[index], log)
    units = {i: x for i, (_, x) in enumerate(read) if x and x.kind in (*MOTIONS, "fraction")}
    kinds = {unit.kind: table.header[columns[index]] for index, unit in units.items()}
    if len(kinds.keys() & set(MOTIONS)) > 1:
        found = " and ".join(f"{kind} in {name!r}" for kind, name in kinds.items())
        raise InputError(f"{table.path} has {found}. Give all of a shape as one kind of motion.")
    if len({unit.meaning for unit in units.values()}) > len(kinds):
        for index, unit in units.items():
            values[index] = unit.to_base(values[index])
        names = " and ".join(dict.fromkeys(unit.name for unit in units.values()))
        rest = ", in which those with no unit were taken to be" * (len(units) < len(columns))
        log.note(f"The shapes in {table.path.name} were converted from {names} to SI{rest}.")
    return values.T


def condition(table: Table, column: int, name: str, log: Log) -> np.ndarray:
    """Each row's value, with NaN where there is none. Temperatures are in °C if they say."""
    given = table.quantities(column, "temperature", logged=True)
    values, unit = given.in_one_unit()
    is_temperature = unit is not None and unit.kind == "temperature"
    # Before any conversion or mean, either of which would hide a code.
    bad = false_conditions("temperature" if is_temperature else name, given.values)
    if is_temperature and unit and any(x.offset for x in given.units):
        values = unit.to_base(values)
        log.note(
            f"{table.header[column]!r} of {table.path.name} was converted to °C. Give any {name} "
            "that has no unit in °C too."
        )
    return _blanked(table, column, values, bad, log)
