"""What the columns of a modes table mean."""

import re
import unicodedata
from collections.abc import Sequence

from hsbl_jax.errors import InputError
from hsbl_jax.files.reading import listing
from hsbl_jax.files.tables.cells import EITHER, MISSING, is_number, parse_quantity
from hsbl_jax.files.tables.rows import Row
from hsbl_jax.files.tables.table import Table
from hsbl_jax.files.tables.text import name_key
from hsbl_jax.files.tables.units import Unit, split_unit

Roles = dict[str, int]  # the column of each role that is present

# Patterns for a heading with nothing left but its letters and digits, less its unit.
_WORD = r"freq(?:uency|uencies|uenz|uenza|uence|uencia|uentie)?|frecuencia|fn"
FREQUENCY = rf"(natural|eigen|modal|measured|identified|mean)?({_WORD})(fn?)?"
_SCATTER = r"std|sd|stdd?ev|standarddeviation|sigma|σ"
CIRCULAR = r"(omega|ω)n?|wn|(circular|angular)freq(uency)?"
NUMBER = r"(no|nr|num|number|id|name)?"
_ROLES = {
    "frequency": rf"{FREQUENCY}((in)?hz)?|fhz|{CIRCULAR}",
    "scatter": rf"(({FREQUENCY}|f)(hz)?({_SCATTER})|({_SCATTER})(of)?({FREQUENCY}|f))(hz)?",
    "test": rf"(test|segment){NUMBER}",
    "mode": rf"mode{NUMBER}",
    "setup": rf"setup{NUMBER}",
    "survey": rf"survey{NUMBER}",
    "date": r"date(time)?(utc)?|timestamp(utc)?",
    "time": r"time(utc)?",
}
_ONE_MODE = re.compile(rf"(?:f|{_WORD})(?:mode)?(\d+)(?:hz)?|mode(\d+)({_WORD}|hz)?")


def letters(heading: str) -> str:
    bare = split_unit(heading, "frequency")[0]
    return re.sub(r"\W", "", unicodedata.normalize("NFKD", name_key(bare)))


def has_role(role: str, heading: str) -> bool:
    return bool(re.fullmatch(_ROLES[role], letters(heading)))


def is_kind(kind: str, unit: Unit | None) -> bool:
    return unit is not None and unit.kind == kind


def _frequency_rank(heading: str, unit: Unit | None) -> int:
    """How surely a column holds the frequencies, from 0 for not at all."""
    word, is_rate = letters(heading), is_kind("frequency", unit)
    if has_role("frequency", heading) and (is_rate or unit is None):
        in_hz = (is_rate and unit is not None and unit.factor == 1) or word.endswith("hz")
        return 4 + is_rate + 2 * in_hz
    if word == "f" and (is_rate or unit is None):
        return 6 if is_rate else 1
    if re.fullmatch(r"(natural)?periods?|tn?", word) and is_kind("time", unit):
        return 2
    other = re.search(rf"{_SCATTER}|\d|err|diff|delta|δ|band|resol|sampl|^fs$|rate", word)
    return 3 * (is_rate and heading.endswith((")", "]")) and not other)


def _mode_of(heading: str, unit: Unit | None) -> str | None:
    """The mode of a column such as f1 or "Mode 2 (Hz)"."""
    match = _ONE_MODE.fullmatch(letters(heading))
    if match and (is_kind("frequency", unit) or (unit is None and (match[1] or match[3]))):
        return match[1] or match[2]
    return None


def frequency_column(row: Row) -> int | None:
    """The cell of a row that best names frequencies."""
    cells = [(x, split_unit(x, "frequency")[1]) for x in row.uncommented[:600]]
    ranks = [max(_frequency_rank(*x), 0.5 * bool(_mode_of(*x))) for x in cells]
    return ranks.index(max(ranks)) if max(ranks) else None


def names_frequencies(row: Row) -> bool:
    return frequency_column(row) is not None or all_in_hz(row.cells[1:])


def all_in_hz(cells: Sequence[str]) -> bool:
    given = [cell for cell in cells if cell.lower() not in MISSING]
    return bool(given) and all(
        is_number(cell) and is_kind("frequency", parse_quantity(cell, EITHER)[1]) for cell in given
    )


def find_roles(table: Table, claimed: Sequence[str]) -> Roles:
    header, roles = table.header, {}
    taken = {table.column(name) for name in claimed}
    ranks = {i: _frequency_rank(x, table.unit(i, "frequency")) for i, x in enumerate(header)}
    # A sensor may be named FN or test. It yields only if there are no frequencies without it.
    free = {i: rank for i, rank in ranks.items() if rank and i not in taken}
    ranks = free or {i: rank for i, rank in ranks.items() if rank > 3}
    if not free and "mode" not in map(letters, header) and any(column_modes(table, claimed)):
        ranks = {}
    for role in _ROLES:
        if role == "frequency":
            columns = [i for i, rank in ranks.items() if rank == max(ranks.values())]
        else:
            columns = [i for i, x in enumerate(header) if i not in taken and has_role(role, x)]
        if role == "scatter" and not columns:
            columns = [i for i in range(len(header)) if _is_scatter_by_unit(table, i)]
        if len(columns) > 1 and role != "time":
            names = listing(header[column] for column in columns)
            raise InputError(
                f"{table.path} has the columns {names} for the {role}. Keep one, or name the "
                "others in ignore. Each test and mode takes a row of its own."
            )
        if columns:
            roles[role] = columns[0]
    return roles


def _is_scatter_by_unit(table: Table, column: int) -> bool:
    word, unit = letters(table.header[column]), table.unit(column, "frequency")
    # Without a unit, cov may be a covariance as well as a coefficient of variation.
    relative = re.fullmatch(rf"({FREQUENCY}|f)co?v|co?v({FREQUENCY}|f)", word)
    return bool(relative and is_kind("fraction", unit)) or bool(
        re.fullmatch(_SCATTER, word) and is_kind("frequency", unit)
    )


def column_modes(table: Table, claimed: Sequence[str]) -> list[str | None]:
    taken = {table.column(name) for name in claimed}
    return [
        None if i in taken else _mode_of(x, table.unit(i, "frequency"))
        for i, x in enumerate(table.header)
    ]
