"""Any bytes give data or an InputError, in little time and memory."""

import time
import tracemalloc
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hsbl_jax import InputError
from hsbl_jax.files import load_study
from hsbl_jax.files.matrices.ansys import read_labels
from hsbl_jax.files.matrices.any_format import read_square
from hsbl_jax.files.measurements.modes_table import open_modes_table
from hsbl_jax.files.measurements.records import read_record
from hsbl_jax.files.measurements.uff.shapes import read_runs
from hsbl_jax.files.points import parse_point
from hsbl_jax.files.reading import Log
from tests.files.conftest import SENSORS, SHEAR
from tests.files.matrices.test_formats import TEXT_WRITERS
from tests.files.measurements import test_records, test_uff

# Far above what any of these files needs, and far below what a runaway takes.
MOST_SECONDS, MOST_BYTES = 20, 300e6


def modes(path):
    table = open_modes_table(path.read_bytes(), path, Log(), "ab")
    for part in [table, *table.surveys().values()][:3]:
        conditions = {"t": "T"} if "T" in table.table.header else {}
        found = part.modes("ab", Log(), conditions)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found.modal_data(np.arange(len(found.channels)), date=part.date())
    return found


def record(path):
    with suppress(InputError):
        read_record(path, Log(), {"a": parse_point("7+X")})
    found = read_record(path, Log(), {})
    assert 0 < found.sampling_hz < np.inf
    assert np.isfinite(list(found.channels.values())).all()
    return found


def matrix(path):
    with suppress(InputError):
        read_square(path, Log(), None, "mass")
    return read_square(path, Log(), None, "stiffness")


MATRIX = np.array([[5.5, -1, 0], [-1, 4.25, -2], [0, -2, 3.5]])
SAMPLES = "".join(f"{i / 50},{a},{b}\n" for i, (a, b, _) in enumerate(test_records.MOTION[:25]))
TOA5_ROW = '\n"2026-01-31 12:00:00.0{0}",{0},{1}.5,"NAN",1,20,12,"ok"'
GEOMETRIES = [test_uff.turned_node(form)[1] for form in ("spherical", "by points")]
READERS = {
    "matrix": (matrix, [write(MATRIX) for write in TEXT_WRITERS.values()]),
    "labels": (lambda path: read_labels(path, Log()), ["row,node,direction\n1,51,y\n2,51,rz"]),
    "modes": (
        modes,
        [
            "test,mode,f (Hz),f std,a,b,T\n,,Hz,%,g,mg,°F\n#1,1,2.5,1,1,0.5+1i,50\n,2,7,1,1,(1),50",
            "survey;setup;date;time;mode;fn;a;b\nA;1;13/02/26;9:00;1;2,5;1;\nA;2;46053;;1;2,5;1;2",
            "mode\t1\t2\nfrequency\t2.5\t7.5\na\t0.5\t1\nb\t1\t-0.8",
            "date,f1,f2 (mHz),T\n2026-01-01,2.5,7500,3\n2026-01-02,,7600,4",
            "mode T(s) sensor value\n1 0.4 a 0.5\n1 0.4 b 1\n2 0.1 b -0.8",
        ],
    ),
    "record": (
        record,
        [
            "Sample rate: 50 Hz\ntime,a (g),b (mm/s)\n" + SAMPLES,
            SAMPLES.replace(",", " "),
            test_records.TOA5 + "".join(TOA5_ROW.format(i, i % 2) for i in range(4)),
            "Time;a\n" + "".join(f"12:00:0{i},5;{(-1) ** i}\n" for i in range(9)),
            test_records.labview("Multi", "\t", ",", 100)[:1100],
            GEOMETRIES[0] + test_uff.record("a", 7, 1, test_uff.MOTION[0], unit="g", step=0),
        ],
    ),
    "universal modes": (
        lambda path: read_runs(path.read_bytes(), path, Log(), {"a": parse_point("7+X")}),
        [
            geometry + test_uff.mode_dataset(kind, 1, 2.5, [7, 8], phase * MATRIX[:2])
            for geometry, kind, phase in zip(GEOMETRIES, (55, 2414), (1j, 1), strict=True)
        ],
    ),
    "study": (load_study, [SHEAR + SENSORS + '[added_masses]\na = { mass = "1", floors = [1] }']),
}
PIECES = [*'0123456789 ,;.-+\n\t"#%()[]:/eEij', "nan", "inf", "1e308", "-9999", "9" * 30, "Hz", "é"]
PIECES += ["²", "٣", "\xa0", "\0", "    -1\n", "Mean", "\n\n", "time", "mode", "1e-320", "0", ""]
EDITS = st.tuples(
    st.floats(0, 1),
    st.sampled_from([0, 0, 1, 1, 2, 5, 30, 10**4]),
    st.lists(st.sampled_from(PIECES), max_size=3).map("".join).map(str.encode)
    | st.binary(max_size=9),
)


def survive(reader, path, data):
    path.write_bytes(data)
    start = time.process_time()
    with suppress(InputError), warnings.catch_warnings(action="error", category=RuntimeWarning):
        READERS[reader][0](path)
    assert time.process_time() - start < MOST_SECONDS


@pytest.mark.parametrize("reader", READERS)
@settings(max_examples=120)
@given(sample=st.integers(0, 99), edits=st.lists(EDITS, max_size=4))
def test_a_damaged_file(scratch, reader, sample, edits):
    samples = READERS[reader][1]
    data = samples[sample % len(samples)].encode()
    for place, lost, junk in edits:
        start = int(place * len(data))
        data = data[:start] + junk + data[start + lost :]
    survive(reader, scratch / "file", data)


@pytest.mark.parametrize("reader", READERS)
def test_the_samples_are_sound(tmp_path, reader):
    read, samples = READERS[reader]
    for sample in samples:
        (tmp_path / "file").write_text(sample, "utf-8")
        assert read(tmp_path / "file") is not None


@given(st.binary(max_size=300))
def test_any_bytes(scratch, data):
    for reader in READERS:
        survive(reader, scratch / "file", data)


@pytest.mark.parametrize(
    ("reader", "text"),
    [
        ("matrix", "1," * 9000 + "\n1" * 9000),
        ("matrix", "1 1 1\n999999 999999 1"),
        ("matrix", "# name: K\n# type: diagonal matrix\n# rows: 99999999999\n# columns: 9\n1"),
        ("modes", "test,mode,fn\n" + "".join(f"{i},{i},1\n" for i in range(3000))),
        ("modes", "mode,fn,sensor,value\n" + "".join(f"{i},1,s{i},1\n" for i in range(3000))),
        ("modes", "frequency" + ",1" * 7000 + "\na,1" * 7000),
        ("modes", "f1" + ",f2" * 7000 + "\n1,1" * 7000),
        ("record", "1," * 9000 + "\n1" * 9000),
        ("universal modes", "    -1\n    55\n" + "1" * 10**5),
        *((reader, "1" + piece * 10**5) for reader in READERS for piece in " \r("),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_a_small_file_cannot_ask_for_much(tmp_path, reader, text):
    tracemalloc.start()
    try:
        survive(reader, tmp_path / "file", text.encode())
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
