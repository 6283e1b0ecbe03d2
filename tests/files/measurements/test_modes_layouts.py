"""One survey, in the layouts and units that people use."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hsbl_jax import InputError
from hsbl_jax.files.reading import Log
from tests.files.conftest import SENSORS, SHEAR
from tests.files.measurements.test_modes_table import read

HZ, SHAPES = [[2.5, 7.5]], [[[0.5, 1], [1, -0.8]]]


@pytest.mark.parametrize(
    "text",
    [
        "mode,Frequency [kHz],a,b\n1,0.0025,0.5,1\n2,0.0075,1,(0.80)",
        "mode,f,a,b\n,mHz,,\n1,2500,0.5,1\n2,7500,1,-0.8",
        "mode,f,a,b\n-,Hz,1,1\n1,2.5,0.5,1\n2,7.5,1,-0.8",
        "mode,frequency,a,b\n1,2.5 Hz,0.5,1\n2,450 cpm,1,0.8-",
        "mode frequency (Hz) a b\n1 2.5 Hz 0.5 1\n2 7.5 Hz 1 -0.8",
        f"mode,ω,a,b\n1,{5 * np.pi},0.5,1\n2,{15 * np.pi},1,-0.8",
        "mode,freq (rad/s),freq (Hz),a,b\n1,15.7,2.5,0.5,1\n2,47.1,7.5,1,-0.8",
        f"mode,T [s],a,b\n1,0.4,0.5,1\n2,{1 / 7.5},1,-0.8",
        "Mode;Fréquence propre (Hz);a;b\n1;2,5;0,5;1\n2;7,5;1;-0,8",
        "mode,frequency_hz,a (mm),b (m)\n1,2.5,500,1\n2,7.5,1000,-0.8",
        "Mode,Frequency,Shape,\n,,a,b\n1,2.5,0.5,1\n2,7.5,1,-0.8",
        "| mode | fn | a | b |\n|--|--|--|--|\n| 1 | 2.5 | 0.5 | 1 |\n| 2 | 7.5 | 1 | -0.8 |",
        "mode\tfrequency_hz\tnote\ta\tb\n1\t2.5\t\t0.5\t1\n2\t7.5\t\t1\t-0.8",
        "mode\tfrequency_hz\ta\tb\n1\t2.5\t\t0.5\t1\n2\t7.5\t\t1\t-0.8",
        "test,mode,frequency_hz,a,b\n#1,1,2.5,0.5,1\n,2,7.5,1,-0.8",
        "Mode #,frequency_hz,a,b\n#1,2.5,0.5,1\n# a remark\n#2,7.5,1,-0.8",
        "a,b,frequency_hz,mode,test\n0.5,1,2.5,1,1\n1,-0.8,7.5,2,\n1,1,2,1,Mean\n1,1,7,2,",
        "All frequencies in mHz.\nmode,frequency,a,b\n1,2500,0.5,1\n2,7500,1,-0.8",
        "Sampling frequency: 2 kHz\nmode,frequency,a,b\n1,2.5,0.5,1\n2,7.5,1,-0.8",
        ",mHz\nmode,frequency,a,b\n1,2500,0.5,1\n2,7500,1,-0.8",
        "mode,frequency,unit,a,b\n1,2500,mHz,0.5,1\n2,7.5,Hz,1,-0.8",
        "mode,frequency_hz,a,b\n#1,2.5,0.5,1\ntorsion,7.5,1,-0.8",
        "mode,1,2\nfrequency_hz,2.5,7.5\na,0.5,1\nb,1,-0.8",
        "Natural frequencies\nSensor,Unit,Mode 1,Mode 2\nf,kHz,0.0025,0.0075\na,,0.5,1\nb,,1,-0.8",
        "sensor,2.5 Hz,7.5 Hz\na,0.5,1\nb,1,-0.8",
        "  1 2\na 0.5 1\nb 1 -0.8\nfrequency 2.5 7.5",
        "mode,frequency_hz,sensor,value\n1,2.5,a,0.5\n,,b,1\n2,7.5,b,-0.8\n2,7.5,a,1",
    ],
)
def test_layouts_and_units(text):
    modes = read(text)
    np.testing.assert_allclose(modes.frequencies_hz, HZ)
    np.testing.assert_allclose(modes.shapes, SHAPES)


@pytest.mark.parametrize(
    ("text", "hz"),
    [
        ("frequency_hz\n2,5\n7,5", HZ),
        ("date,f1,f2 (mHz)\n2026-01-01,2.5,7500\n2026-01-02,,7600", [*HZ, [np.nan, 7.6]]),
        ("Mode 1 [Hz];Mode 2 [Hz]\n2,5;7,5\n2,6;7,6", [*HZ, [2.6, 7.6]]),
        ("test,1,,2\nmode,1,2,1\nfrequency,2.5,7.5,2.6", [*HZ, [2.6, np.nan]]),
        ("date,time,mode,fn\n2026-01-01,9:00,1,2.5\n2026-01-01,10:00,1,2.6", [[2.5], [2.6]]),
    ],
)
def test_frequencies_alone(text, hz):
    np.testing.assert_allclose(read(text, ()).frequencies_hz, hz)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Frequency std [%]", "0.4"),
        ("Frequency [%] std", "0.4"),
        ("freq_std_pct", "0.4"),
        ("CoV f (%)", "0.4"),
        ("frequency std [-]", "0.004"),
        ("frequency_std_hz", "0.4%"),
        ("std (mHz)", "10"),
        ("sigma_f", "0.01"),
    ],
)
def test_a_scatter_in_any_unit(heading, cell):
    modes = read(f"mode,Frequency [Hz],{heading}\n1,2.5,{cell}", ())
    np.testing.assert_allclose(modes.frequency_std_hz, [0.01])


def test_a_scatter_with_no_unit_has_that_of_the_frequency():
    assert read("f (mHz),f std\n2500,10", ()).frequency_std_hz == pytest.approx([0.01])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mode,frequency,frequency std\n1,2.5,0.3", "likely in %"),
        ("mode,frequency_hz\n1,2.5 mm", "line 2: .* not in hz"),
        ("mode,frequency\n1,2.5 mm", "line 2: .* no unit for it"),
        ("mode,frequency_hz,a (g),b (mm)\n1,2.5,1,1", "one kind of motion"),
        ("mode,frequency_hz,a,a phase,b\n1,2.5,1,180,1", "shapes' signs"),
        ("mode,frequency_hz,a(1),a(2),b\n1,2.5,1,1,1", "two columns for 'a'"),
        ("frequency_hz,a,b\n#DIV/0!,1,1\n2.5,1,1", "line 2: '#DIV/0!'"),
        ("mode,1,2\nfrequency,2.5,7.5\na,1,x\nb,1,1", "column 3: 'x' in row 'a'"),
        ("mode,fn,sensor,value\n1,2.5,a,1\n1,2.5,a,2", "'a' is on line 2 too"),
        ("mode,F1,F2\n1,0.5,1", "no column 'frequency_hz'"),
    ],
)
def test_what_is_unclear_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("name", ["FN", "F", "test", "date", "F1"])
@pytest.mark.parametrize("frequency", ["frequency_hz", "freq", "fn", "Fn [Hz]"])
def test_a_sensor_may_have_the_name_of_a_role(name, frequency):
    modes = read(f"mode,{name},{frequency},b\n1,0.5,2.5,1\n2,1,7.5,-0.8", (name, "b"))
    np.testing.assert_allclose(modes.frequencies_hz, HZ)
    np.testing.assert_allclose(modes.shapes, SHAPES)


def test_the_frequencies_are_never_a_sensors_shape():
    assert read("mode,fn,b\n1,2.5,1", ("FN", "b")).channels == ("b",)


@pytest.mark.parametrize("line", ["#2,1,9,1,1", "% 2,1,9,1,1", "2,1,-9999,1,1", "Mean,1,9,1,1"])
def test_a_row_that_is_not_used_is_named(line):
    log = Log()
    modes = read(f"test,mode,frequency_hz,a,b\n1,1,2.5,1,1\n{line}", log=log)
    assert modes.frequencies_hz.tolist() == [[2.5]]
    assert "m.csv, line 3" in log.notes[0]


def test_an_error_code_in_a_shape_is_no_motion():
    shapes = read("mode,frequency_hz,a,b\n1,2.5,0.5,1\n2,7.5,-9999,1").shapes
    np.testing.assert_equal(shapes, [[[0.5, 1], [np.nan, 1]]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("code", ["-9999", "6999", "NAN", "INF", "", "#DIV/0!", "1562"])
def test_conditions_in_fahrenheit_with_an_error_code(study, code):
    rows = [(1, 1, 50), (1, 2, code), (2, 1, code), (2, 2, code), (3, 1, 68), (3, 2, 68)]
    table = "test,mode,frequency_hz,roof,Air [°F]\n"
    table += "".join(f"{test},{mode},{3 * mode},1,{air}\n" for test, mode, air in rows)
    text = '[before]\nmodes = "m.csv"\nconditions = { t = "air" }'
    loaded = study(SHEAR + SENSORS + text, {"m.csv": table})
    assert loaded.before.identified.all(1).tolist() == [True, False, True]
    np.testing.assert_allclose(loaded.before.conditions["t"], [10, 15, 20])
    assert "in test 2" in loaded.notes[-1]


def test_excels_dates_and_formats(study, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["date", "frequency", "frequency std", "roof"], [46053.5, 2500, 0.004, 1]):
        book.active.append(row)
    book.active["B2"].number_format, book.active["C2"].number_format = '0 "mHz"', "0.0%"
    book.save(tmp_path / "m.xlsx")
    before = study(SHEAR + SENSORS + '[before]\nmodes = "m.xlsx"').before
    assert before.date.isoformat() == "2026-01-31T12:00:00+00:00"
    assert (before.frequencies_hz.item(), before.frequency_std_hz.item()) == (2.5, 0.01)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 999),
    style=st.sampled_from([",.", ",,", ";,", ";.", "\t.", "\t,", "|."]),
    unit=st.sampled_from([("Hz", 1), ("mHz", 1e3), ("rad/s", 2 * np.pi), ("cpm", 60)]),
    unit_in=st.sampled_from(["header", "row", "cell"]),
    negative=st.sampled_from(["-{}", "−{}", "({})", "{}-"]),
    thousands=st.sampled_from(["", "\xa0", " ", "'"]),
    label=st.sampled_from(["{}", "#{}", "Test {}", "{}.0"]),
    flags=st.sets(st.sampled_from(["quoted", "merged", "transposed", "title", "margin", "padded"])),
)
def test_a_table_in_a_random_dialect_reads_back(
    seed, style, unit, unit_in, negative, thousands, label, flags
):
    rng = np.random.default_rng(seed)
    hz, shapes = rng.uniform(1, 30, (2, 3)), rng.normal(size=(2, 3, 2))
    delimiter, point = style

    def number(value):
        text = f"{abs(value):_.6f}".replace(".", point).replace("_", thousands)
        return negative.format(text) if value < 0 else text

    def cell(text):
        text = f'"{text}"' if "quoted" in flags or delimiter in text else text
        return f" {text}" if "padded" in flags else text

    rows = [["test", "mode", "frequency" + f" [{unit[0]}]" * (unit_in == "header"), "a", "b"]]
    rows += [["", "", unit[0], "", ""]] * (unit_in == "row")
    for test, mode in np.ndindex(2, 3):
        name = "" if mode and "merged" in flags else label.format(test + 1)
        frequency = number(hz[test, mode] * unit[1]) + f" {unit[0]}" * (unit_in == "cell")
        rows.append([name, str(mode + 1), frequency, *map(number, shapes[test, mode])])
    rows = list(zip(*rows, strict=True)) if "transposed" in flags else rows
    rows = [["Frequencies of 3 May"], []] * ("title" in flags) + rows
    lines = [delimiter.join([""] * ("margin" in flags) + list(map(cell, row))) for row in rows]
    modes = read("\r\n".join(lines))
    np.testing.assert_allclose(modes.frequencies_hz, hz, atol=1e-5)
    np.testing.assert_allclose(modes.shapes, shapes, atol=1e-5)
