"""Nastran matrices: DMIG cards in punch or bulk data files, and OUTPUT4 files."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.sparse as sp

from hsbl_jax.errors import InputError
from hsbl_jax.files.matrices.export import Chooser, Export, from_labelled_entries
from hsbl_jax.files.reading import Log, check_size, parsing, require

DMIG = re.compile(r"^DMIG[*, \t]", re.IGNORECASE | re.MULTILINE)
OUTPUT4_TEXT = re.compile(r"\s*\d+\s*-?\d+\s+\d+\s+[1-4][A-Za-z].{0,7}\s*(1P,)?\d[ED]\d+\.\d+")
_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?")


def read_dmig(text: str, path: Path, log: Log, choose: Chooser) -> Export:
    headers: dict[str, list[str]] = {}
    columns = defaultdict(list)
    for line, fields in _cards(text):
        if fields[1] == "0":
            if headers.setdefault(fields[0], fields) is not fields:
                raise InputError(f"{path}, line {line}: {fields[0]} begins again. Export it once.")
        else:
            columns[fields[0]].append((line, fields))
    for name in columns.keys() - headers.keys():
        raise InputError(f"{path} has DMIG columns of {name} but no header card. Export it again.")
    shapes: dict[str, tuple[int, ...]] = {}
    for name, header in headers.items():
        rows = {(x[i], x[i + 1]) for _, x in columns[name] for i in range(4, len(x), 4) if x[i]}
        shapes[name] = (len(rows), len(rows) if header[2] in ("1", "6") else len(columns[name]))
    name = choose(shapes)
    _, _, form, kind, *_ = headers[name]
    if form not in ("1", "6") or kind not in ("1", "2") or not columns[name]:
        raise InputError(
            f"{name} in {path} is empty, complex or rectangular (form {form}, type {kind}). "
            "Name a real, square matrix, such as KAAX or MAAX."
        )
    ends, values = [], []
    for line, fields in columns[name]:
        try:
            column = _label(*fields[1:3])
            for start in range(4, len(fields), 4):
                node, component, value, _ = fields[start : start + 4]
                if node or component or value:
                    ends.append((*_label(node, component), *column))
                    values.append(_real(value))
        except ValueError:
            raise InputError(
                f"{path}, line {line}: this DMIG card has a field that is missing or is no "
                "number. Export the file again, and keep its spaces as they are."
            ) from None
    return from_labelled_entries(path, np.array(ends, float), np.array(values), log, form == "6")


def _label(node: str, component: str) -> tuple[int, int]:
    return int(node[:17]), int(component[:17] or 0)  # a scalar point has no component


def _real(field: str) -> float:
    match = _REAL.fullmatch(field)
    if not match:
        raise ValueError(field)
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def _cards(text: str) -> Iterator[tuple[int, list[str]]]:
    """The first line and the fields of each DMIG card, in small, large or free format."""
    first = 0
    fields: list[str] = []
    for number, given in enumerate([*text.upper().split("\n"), "ENDDATA"], 1):
        line = given.partition("$")[0].rstrip().expandtabs(8)
        if not line:
            continue
        if line[0] not in "+*, ":
            if fields:
                yield first, fields
            first, fields = (number if DMIG.match(line) else 0), []
        if not first:
            continue
        count = 4 if "*" in line[:8] else 8
        if "," in line:
            cells = line.split(",")[1:]
            cells = cells if len(cells) > count + 1 else cells[:count]
        else:
            cells = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
        fields += [cell.strip() for cell in cells] + [""] * (-len(cells) % count)


def is_binary_output4(data: bytes) -> bool:
    """Whether the file opens with a Fortran record of the length of an OUTPUT4 header."""
    lengths = {int.from_bytes(data[:4], "little"), int.from_bytes(data[:4], "big")}
    return any(data[:4] == data[4 + size : 8 + size] for size in lengths & {24, 48})


def read_output4(data: bytes, path: Path, choose: Chooser) -> Export:
    op4 = require("pyyeti.nastran.op4", "pyyeti", "nastran", f"Reading the OUTPUT4 file {path}")
    with (
        TemporaryDirectory() as folder,
        parsing(path, "an OUTPUT4 file"),
        warnings.catch_warnings(action="ignore"),
    ):
        copy = Path(folder, "matrices.op4")  # pyYeti opens files by name, and only plain text
        copy.write_bytes(data)
        names, sizes, *_ = op4.dir(str(copy), verbose=False)
        shapes = {name.upper(): tuple(size) for name, size in zip(names, sizes, strict=True)}
        name = choose(shapes).lower()
        check_size(path, max(shapes[name.upper()]), 0)
        if names.count(name) > 1:
            raise InputError(f"{path} holds {name.upper()} more than once. Export it once.")
        return Export(sp.csr_array(op4.read(str(copy), [name], sparse=True)[name]))
