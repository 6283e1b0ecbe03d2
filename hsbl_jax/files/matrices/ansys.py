"""Harwell-Boeing matrices, as ANSYS and others write them, and tables of equation labels."""

import re
from pathlib import Path

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.matrices.export import Export, from_entries, mirrored
from hsbl_jax.files.points import Label, direction_name
from hsbl_jax.files.reading import Log, check_size, parsing
from hsbl_jax.files.tables.cells import parse_number
from hsbl_jax.files.tables.rows import holds_numbers
from hsbl_jax.files.tables.table import read_table

HEADER = re.compile(
    r"^(?P<lines>(?:[ \t]*+\d++){4,5})[ \t]*+\n\s*+(?P<type>[RCPIQ][SUHZR][AE])"
    r"\s+(?P<rows>\d{1,18})\s+(?P<columns>\d{1,18})\s+(?P<entries>\d{1,18})\b.*\n\s*(?P<formats>\(.*)\n",
    re.IGNORECASE | re.MULTILINE,
)


def read_harwell_boeing(text: str, header: re.Match[str], path: Path, log: Log) -> Export:
    """SciPy's reader refuses the right-hand side that ANSYS appends."""
    kind = header["type"].upper()
    rows, columns, entries = (int(header[name]) for name in ("rows", "columns", "entries"))
    check_size(path, max(rows, columns), entries)
    if not re.fullmatch("[RI][SUR]A", kind):
        raise InputError(
            f"{path} holds a Harwell-Boeing matrix of type {kind}. Export a real, assembled one."
        )
    with parsing(path, "a Harwell-Boeing matrix"):
        _, *counts = map(int, header["lines"].split())
        widths = re.findall(r"\([^)]*?(?:E[SN]|[IEDFG])(\d+)", header["formats"].upper())
        lines = [line for line in text[header.end() :].split("\n") if line.strip()]
        start = int(any(counts[3:]))  # a right-hand side adds a line to the header
        blocks = []
        for count, width, size in zip(
            counts, widths, (columns + 1, entries, entries), strict=False
        ):
            blocks.append(_fields(lines[start : start + count], int(width), size))
            start += count
        starts, indices, values = blocks
        lengths = np.diff(starts).astype(np.int64)
        if starts[0] != 1 or starts[-1] != entries + 1 or (lengths < 0).any():
            raise ValueError("its column pointers do not add up")
        owners = np.repeat(np.arange(1, columns + 1), lengths)
        matrix = from_entries(path, indices, owners, values, (rows, columns), log)
        return Export(mirrored(matrix) if kind[1] == "S" else matrix)


def _fields(lines: list[str], width: int, size: int) -> np.ndarray:
    words = " ".join(lines).upper().replace("D", "E").split()
    if len(words) != size:  # numbers that fill their fields touch
        words = [x[i : i + width] for x in lines for i in range(0, len(x.rstrip()), width)]
    if len(words) != size:
        raise ValueError(f"a block has {len(words):,} numbers where {size:,} are stated")
    try:
        return np.array(words, float)
    except ValueError:
        return np.array([parse_number(word) for word in words])


def read_labels(path: Path, log: Log) -> list[Label]:
    """Each row's node and direction, from lines of [row,] node, direction."""
    table = read_table(log.read(path), path, log)
    start = next((i for i, row in enumerate(table.rows) if holds_numbers(row)), len(table.rows))
    labels: dict[int, Label] = {}
    lines: dict[Label, int] = {}
    for count, row in enumerate(table.rows[start:], 1):
        match = re.fullmatch(r"(?:(\d{1,9}) )?(-?\d{1,18}) (\w+)", " ".join(row.cells))
        if not match or int(match[1] or count) in labels:
            raise table.error(
                row, "expected a new row number, a node and a direction, such as 1, 51, UY."
            )
        label = labels[int(match[1] or count)] = (int(match[2]), direction_name(match[3]))
        if lines.setdefault(label, row.line) != row.line:
            raise table.error(
                row,
                f"node {label[0]}, direction {label[1]}, is on line {lines[label]} too. Give each "
                "row of the matrix its own.",
            )
    if set(labels) != set(range(1, len(labels) + 1)) or not labels:
        raise InputError(
            f"{path} does not give each row its own node and direction. List every row of the "
            "matrix once, counted from 1."
        )
    return [labels[row] for row in sorted(labels)]
