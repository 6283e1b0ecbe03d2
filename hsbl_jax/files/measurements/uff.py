"""Universal files: modes in datasets 55 and 2414, and time records in dataset 58."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from hsbl_jax.errors import InputError
from hsbl_jax.files.points import DIRECTIONS, Label, Point
from hsbl_jax.files.reading import Log, listing, parsing, require
from hsbl_jax.files.tables.text import decode
from hsbl_jax.identification.matching import Run

_OPENING = re.compile(r"(?m)^ *-1 *\n *(\d{1,5})(b.*| *)\n")
_CLOSING = re.compile(r"(?m)^ *-1 *$")
# A fixed-width field may touch the one before it, but only with its sign.
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?|NAN")
_MODAL_ANALYSES = (2, 3, 7)  # normal modes, and complex eigenvalues of first and second order
_MOTIONS = (0, 1, 8, 11, 12)  # unknown, general, displacement, velocity, acceleration
_FUNCTIONS = {
    1: "time record",
    2: "auto spectrum",
    3: "cross spectrum",
    4: "frequency response function",
    6: "coherence",
    9: "power spectral density",
}


class UffMode(NamedTuple):
    number: int
    frequency_hz: float
    motions: dict[Label, np.ndarray]


class UffRecord(NamedTuple):
    name: str
    label: Label | None
    sign: float
    sampling_hz: float
    values: np.ndarray


def _outline(data: bytes) -> str:
    """The text, well enough to find its datasets, even where some are binary or it is UTF-16."""
    text = data.lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\0", b"").decode("latin-1")
    return re.sub("\r+\n?", "\n", text)


def _is_binary(data: bytes) -> bool:
    return bool(re.search(rb"-1 *[\r\n]+ +58[bB]", data))


def is_universal(data: bytes) -> bool:
    return bool(re.match(r"\s* {3}-1 *\n *\d{1,5}(b.*| *)\n", _outline(data[:2000])))


def _datasets(text: str) -> Iterator[tuple[int, list[str] | None]]:
    """Each dataset's number and lines. The lines are None if the file ends inside it."""
    position = 0
    while opening := _OPENING.search(text, position):
        closing = _CLOSING.search(text, opening.end())
        if opening[2].startswith("b"):  # binary data may run right up to its closing mark
            yield int(opening[1]), text[opening.end() : opening.end() + 1000].split("\n")
            position = opening.end()
        else:
            lines = text[opening.end() : closing.start()].split("\n") if closing else None
            yield int(opening[1]), lines
            position = closing.end() if closing else len(text)


def describe(data: bytes) -> str:
    """What a universal file holds, for a message."""
    kinds: Counter[str] = Counter()
    for number, lines in _datasets(_outline(data)):
        kind = f"dataset {number}"
        if number == 58 and lines and len(lines) > 5 and lines[5][:5].strip().isdecimal():
            kind += f": {_FUNCTIONS.get(int(lines[5][:5]), 'function')}"
        elif number in (55, 2414) and lines and len(lines) > 8:
            codes = [int(x) for x in re.findall(r"\d+", lines[5 if number == 55 else 8])]
            other = "temperatures" if codes[3:4] == [5] else "results that are not modes"
            kind += f": {'mode' if _is_mode(codes) else other}"
        kinds[kind] += 1
    return "universal " + ", ".join(f"{kind} ({count})" for kind, count in kinds.items())


def _is_mode(codes: list[int]) -> bool:
    return len(codes) == 6 and codes[1] in _MODAL_ANALYSES and codes[3] in _MOTIONS


def _numbers(lines: list[str]) -> np.ndarray:
    text = " ".join(lines).upper().replace("D", "E")
    if stray := _NUMBER.sub("", text).split():
        raise ValueError(f"{stray[0][:20]!r} stands among its numbers")
    return np.array(_NUMBER.findall(text), float)


def read_modes(data: bytes, path: Path, log: Log) -> list[UffMode]:
    """pyuff is not used here, because it cannot read complex modes that have rotations."""
    text = _outline(data) if _is_binary(data) else decode(data, path, Log())
    modes = []
    with parsing(path, "a universal file"):
        for number, lines in _datasets(text):
            if lines is None:
                raise ValueError(f"it ends inside a dataset {number}")
            if number == 55 or (number == 2414 and int(lines[2]) == 1):  # 1: data at nodes
                modes += _mode(number, lines[5 if number == 55 else 8 :])
    if not modes:
        raise InputError(
            f"{path} holds {describe(data)}, but no modes. Export mode shapes as dataset 55 or "
            "2414; or, if these are time records, name the file under records."
        )
    if rigid := sum(not mode.frequency_hz > 0 for mode in modes):
        log.note(f"{rigid} modes in {path.name} have no positive frequency and were not used.")
    return [mode for mode in modes if mode.frequency_hz > 0]


def _mode(dataset: int, lines: list[str]) -> list[UffMode]:
    codes = [int(code) for code in lines[0].split()]
    if not _is_mode(codes) or codes[2] not in (2, 3):  # 2 and 3: vectors of three and six
        return []
    _, analysis, _, _, kind, width = codes
    if dataset == 55:
        number, reals, body = int(lines[1].split()[3]), _numbers(lines[2:3]), lines[3:]
        hz, eigenvalue = reals[0], reals[:2]
    else:
        number, reals, body = int(lines[1].split()[5]), _numbers(lines[3:5]), lines[5:]
        hz, eigenvalue = reals[1], reals[6:8]
    if analysis != 2 and eigenvalue.any():
        if eigenvalue[1] < 0:  # the conjugate of another
            return []
        hz = np.hypot(*eigenvalue) / (2 * np.pi)
    is_complex = kind in (5, 6)
    rows = _numbers(body).reshape(-1, 1 + width * (1 + is_complex))
    if not (rows[:, 0] % 1 == 0).all():
        raise ValueError("a node has too few or too many values")
    values = rows[:, 1::2] + 1j * rows[:, 2::2] if is_complex else rows[:, 1:]
    motions = {
        (int(node), direction): value
        for node, row in zip(rows[:, 0], values, strict=True)
        for direction, value in zip(DIRECTIONS, row, strict=False)
    }
    return [UffMode(number, float(hz), motions)]


def read_runs(data: bytes, path: Path, log: Log, points: Mapping[str, Point | None]) -> list[Run]:
    """The modes at the sensors. A new test starts where the modes start over."""
    tests: list[list[UffMode]] = [[]]
    for mode in read_modes(data, path, log):
        repeated = mode.number and any(mode.number == other.number for other in tests[-1])
        if repeated and mode.frequency_hz < 1.05 * tests[-1][-1].frequency_hz:
            tests.append([])
        tests[-1].append(mode)
    runs = []
    for test in filter(None, tests):
        readings = [[x and x.measure(mode.motions) for x in points.values()] for mode in test]
        shapes = np.array([[np.nan if x is None else x for x in row] for row in readings])
        if points and np.isnan(shapes).all():
            nodes = listing(dict.fromkeys(node for node, _ in test[0].motions))
            raise InputError(
                f"{path} has none of the sensors; its nodes are {nodes}. Say where each sensor "
                'is in this file, as in roof = { row = 2, uff = "101+X" }.'
            )
        # These files have no way to mark a direction that was not measured, but write zero.
        if np.nan_to_num(shapes).any():
            shapes[:, (shapes == 0).all(0)] = np.nan
        runs.append(Run(np.array([mode.frequency_hz for mode in test]), shapes))
    if not runs:
        raise InputError(f"{path} has no mode with a positive frequency. Export the elastic modes.")
    return runs


def read_records(data: bytes, path: Path) -> list[UffRecord]:
    pyuff = require("pyuff", "pyuff", "uff", f"Reading the time records in {path}")
    records = []
    with TemporaryDirectory() as folder, parsing(path, "a universal file"):
        copy = Path(folder, "records.uff")  # pyuff opens files by name, and knows only UTF-8
        copy.write_bytes(data if _is_binary(data) else decode(data, path, Log()).encode())
        file = pyuff.UFF(str(copy))
        renamed = hasattr(file, "read_datasets")  # in the releases for newer Pythons only
        kinds = file.get_dataset_types() if renamed else file.get_set_types()
        numbers = np.flatnonzero(np.asarray(kinds) == 58)
        if len(numbers) < sum(number == 58 for number, _ in _datasets(_outline(data))):
            raise ValueError("a dataset 58 is not closed")
        for number in numbers:
            found = (file.read_datasets if renamed else file.read_sets)(int(number))
            if found["func_type"] != 1 and (
                found["func_type"] or found["abscissa_spec_data_type"] != 17
            ):
                continue
            values = found["data"][: found["num_pts"]]
            if len(values) < found["num_pts"]:
                raise ValueError(f"a record has {len(values)} of its {found['num_pts']} points")
            step = (
                found["abscissa_inc"] if found["abscissa_spacing"] else np.diff(found["x"]).mean()
            )
            node, code = found["rsp_node"], found["rsp_dir"]
            label = (node, DIRECTIONS[abs(code) - 1]) if node and code else None
            sign = -1.0 if code < 0 else 1.0
            records.append(UffRecord(found["id1"], label, sign, 1 / float(step), values.real))
    if not records:
        raise InputError(
            f"{path} holds {describe(data)}, but no time records. Export accelerations against "
            "time as dataset 58; or, if these are modes, name the file under modes."
        )
    return records
