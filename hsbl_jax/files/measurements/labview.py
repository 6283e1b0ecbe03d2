"""LabVIEW measurement files (.lvm).

The lvm_read package is not used, because it unpickles a cache that it finds beside the file.
"""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from hsbl_jax.errors import InputError
from hsbl_jax.files.measurements.channels import Contents, Wanted
from hsbl_jax.files.measurements.clock import only_rises
from hsbl_jax.files.measurements.record_arrays import stated_rate
from hsbl_jax.files.measurements.record_tables import from_headed
from hsbl_jax.files.reading import Log, parsing
from hsbl_jax.files.tables.cells import EITHER, FAILED, parse_number
from hsbl_jax.files.tables.rows import Row
from hsbl_jax.files.tables.table import Table, split_table
from hsbl_jax.files.tables.units import parse_unit

MARK = "LabVIEW Measurement"
_TAG = re.compile(r"[*A-Za-z]")


@dataclass
class _Segment:
    """Samples under one heading. A file has one, or one for each time that it was written to."""

    tags: dict[str, list[str]] = field(default_factory=dict)  # each with its whole row
    rows: list[Row] = field(default_factory=list)

    def first(self, tag: str) -> str:
        return next(filter(None, self.tags.get(tag, [])[1:]), "")


def from_labview(text: str, path: Path, wanted: Wanted, log: Log) -> Contents:
    # Its cells are never quoted, and a comment may hold anything.
    delimiter = re.search(r"(?m)^(?:Separator|X_Value)([\t,;])", text)
    table = split_table(text.replace('"', "'"), path, delimiter[1] if delimiter else None)
    first, *later = _segments(table)
    if first.first("X_Dimension").lower() not in ("time", ""):
        raise InputError(f"{path} is against {first.first('X_Dimension')}. Give a time record.")
    for segment in later:
        for tag in ("X_Value", "Y_Unit_Label", "Delta_X"):
            if segment.tags.get(tag) != first.tags.get(tag):
                raise table.error(
                    segment.rows[0], f"this segment has another {tag} line. Split the file there."
                )
    header = first.tags["X_Value"]
    rows = [Row(x.line, x.cells[: len(header)]) for part in (first, *later) for x in part.rows]
    units = first.tags.get("Y_Unit_Label", [])
    table = replace(table, rows=rows, header=header, units=units, marks=EITHER)
    found = from_headed(table, wanted, log)
    found.aside.pop("X_Value", None)
    if found.aside.get("Comment") == "no values":
        del found.aside["Comment"]
    with parsing(path, "a LabVIEW file"):
        steps = [parse_number(x, EITHER).real for x in first.tags.get("Delta_X", [])[1:] if x]
    unit = parse_unit(first.first("X_Unit_Label"))
    if steps and (min(steps) != 1 or unit):  # 1 is what LabVIEW writes when it does not know
        found.sampling_hz = stated_rate("dt", min(steps), unit)
    if later:
        log.note(f"The {len(later) + 1:,} segments of {path.name} were joined end to end.")
        if found.clock and not only_rises(found.clock.times):  # it starts over in each
            found.clock = None
    return found


def _segments(table: Table) -> list[_Segment]:
    segments = [_Segment()]
    special = False  # inside a block of a program's own data
    for row in table.rows:
        tag = row.cells[0]
        if special or tag == "***Start_Special***":
            special = tag != "***End_Special***"
        elif _TAG.match(tag) and tag.lower() != "nan" and not FAILED.fullmatch(tag):
            if segments[-1].rows:  # a tag that is left out keeps its last value
                segments.append(_Segment(dict(segments[-1].tags)))
            segments[-1].tags[tag] = row.cells
        elif "X_Value" in segments[-1].tags:
            segments[-1].rows.append(row)
    segments = [segment for segment in segments if segment.rows]
    if not segments:
        raise InputError(f"{table.path} has no samples below a line X_Value. Save it again.")
    return segments
