import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from hsbl_jax import InputError
from hsbl_jax.files import write_modes_table
from hsbl_jax.files.measurements.modes_table import open_modes_table
from hsbl_jax.files.reading import Log
from hsbl_jax.files.tables.text import text_cell
from hsbl_jax.identification.modes import Modes

HEADER = "test,mode,frequency_hz,a,b\n"


def read(content, channels=("a", "b"), log=None, sheet=None, **more):
    data, log = content.encode() if isinstance(content, str) else content, log or Log()
    return open_modes_table(data, Path("m.csv"), log, channels, sheet).modes(channels, log, **more)


@settings(max_examples=150)
@given(
    values=arrays(float, (2, 2, 3), elements=st.floats(0.001, 5e3)),
    style=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."]),
    number=st.sampled_from(["{:.8f}", "{:.10E}", "{:+.10e}"]),
    fortran=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1250"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", "\n\n"]),
    title=st.sampled_from(["", "Survey of 3 May, bridge 12", "# made by a program", "sep=;"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    order=st.permutations(range(4)),
)
def test_a_table_reads_alike_however_it_was_saved(
    values, style, number, fortran, encoding, end, title, case, order
):
    def cell(value):
        return number.format(value).replace(".", style[1]).replace("E", "D" if fortran else "E")

    rows = [[str(t + 1), str(m + 1), *map(cell, values[t, m])] for t, m in np.ndindex(2, 2)]
    header = list(map(case, ["test", "mode", "frequency_hz", "střecha", "b"]))
    lines = [title, *map(style[0].join, [header, *(rows[i] for i in order)]), ""]
    modes = read(end.join(lines).encode(encoding), ("střecha", "b"))
    np.testing.assert_allclose(modes.frequencies_hz, values[..., 0], rtol=1e-5)
    np.testing.assert_allclose(modes.shapes, values[..., 1:], rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1,1,2.5,1,O.5", r"m.csv, line 2: 'O.5' in column 'b' is not a number"),
        (HEADER + '1,1,2.5,1,"1,234"', r"line 2: '1,234' .* Write 1.2340 or 1234"),
        ("mode;frequency_hz;a;b\n1;2,5;1;1.234", r"line 2: '1.234' .* thousands"),
        (HEADER + "1,1,2,5,1,0,5", r"line 2: there are 7 cells.*decimal commas"),
        (HEADER + "1,1,2.5,1,1\n\n1,1,2.6,1,1", r"line 4: mode 1 .* line 2"),
        (HEADER + "1,1,0,1,1", r"line 2: the frequency is 0"),
        ("mode,frequency_hz,a,bb\n1,2.5,1,1", r"column 'bb'.*Did you mean 'b'"),
        ("mode,frequency_hz,a,A\n1,2.5,1,1", "two columns"),
        ("mode,frequency (m),a,b\n1,2.5,1,1", "no column 'frequency_hz'"),
        ("test,frequency_hz,a,b\n1,2.5,1,1\n2,2.5,1,1", "no column 'mode'"),
        ("setup,mode,frequency_hz,a,b\n1,1,2.5,1,\n2,1,2.5,,1", "shares no channel"),
        (HEADER, "no rows"),
        ('mode,frequency_hz,note\n1,2.5,"windy\n2,7.5,\n3,9.5,', "quote before 'windy'"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_gaps_units_and_spare_columns():
    log = Log()
    modes = read(
        "Test,Mode,Frequency (Hz),a (g),b,frequency_std_hz,damping,T\n,,Hz,g,g,Hz,%,°C\n"
        "1,1,2.5,1,n/a,0.01,2,10\n,2,7.5,1,-1+2i,0.03,2,\n,,,,\n2,2,7.7,1,,0.03,2,14\nMean,2,7.6\nEnd",
        log=log,
        conditions={"temperature": "t"},
    )
    np.testing.assert_equal(modes.frequencies_hz, [[2.5, 7.5], [np.nan, 7.7]])
    assert modes.shapes[0, 1, 1] == -1 + 2j
    assert np.isnan(modes.shapes[[0, 1], [0, 1], 1]).all()
    np.testing.assert_equal(modes.frequency_std_hz, [0.01, 0.03])
    np.testing.assert_equal(modes.conditions["temperature"], [10, 14])
    assert modes.modal_data([0, 1]).identified.tolist() == [[True, True], [False, True]]
    assert any("'damping'" in note for note in log.notes)


@pytest.mark.parametrize("tests", ["111", "123"])
def test_roving_setups_are_joined_through_their_references(tests):
    rows = ["A,1,2.0,1,2,,", "B,1,2.3,,,9j,12j", "C,1,2.3,,-1,-1.5,"]
    text = "test,setup,mode,frequency_hz,a,b,c,d\n" + "\n".join(map("{},{}".format, tests, rows))
    modes = read(text, "abcd")
    np.testing.assert_allclose(modes.shapes, [[[1, 2, 3, 4]]])
    np.testing.assert_allclose(modes.frequencies_hz, [[2.2]])


def test_a_reference_that_does_not_move_scales_nothing():
    log = Log()
    modes = read("setup,mode,frequency_hz,a,b,c\n1,1,2,1,0.001,\n2,1,2,,0.002,1", "abc", log)
    assert modes.channels == ("a", "b")
    assert "hardly moves" in log.notes[0]


def test_a_written_table_is_read_back_and_holds_no_formula(tmp_path):
    names = ("=1+1", "-x roof", 'a, "b"')
    shapes = np.array([[[1, 0.5 - 2j, np.nan]], [[1, 2, 3]]])
    write_modes_table(tmp_path / "m.csv", Modes(np.array([[2.5], [2.6]]), shapes, names))
    data = (tmp_path / "m.csv").read_bytes()
    assert b",'=1+1,'-x roof," in data
    np.testing.assert_allclose(read(data, names).shapes, shapes)
    assert [text_cell(x) for x in ("@a", " +a", "a-b")] == ["'@a", "' +a", "a-b"]


def test_workbooks(tmp_path, monkeypatch):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["A cover sheet", 2026])
    for name, last in (("May", "0,5"), ("June", "=D4/2")):
        sheet = book.create_sheet(name)
        for row in (["Title"], [], HEADER.split(","), [1, 1, 2.125, 1, last]):
            sheet.append(row)
    book.save(tmp_path / "m.xlsx")
    data = (tmp_path / "m.xlsx").read_bytes()
    modes = read(data, sheet="May")
    assert (modes.frequencies_hz.item(), modes.shapes[0, 0, 1]) == (2.125, 0.5)
    with pytest.raises(InputError, match="sheets 'May', 'June'"):
        read(data)
    with pytest.raises(InputError, match=r"line 4: .*never calculated"):
        read(data, sheet="June")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r'pip install openpyxl.*"hsbl-jax\[excel\]"'):
        read(data)
