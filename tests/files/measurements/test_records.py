"""Records, as loggers, spreadsheets and programs save them."""

from datetime import datetime, timedelta

import numpy as np
import pytest
import scipy.io

from hsbl_jax import InputError
from hsbl_jax.files import identify_modes
from hsbl_jax.files.measurements.records import read_record
from hsbl_jax.files.reading import Log

RATE, G = 50.0, 9.80665
VALUES = np.array([[0.5, -1.5], [-2.25, 3], [1, 0.125], [0, 1]])
MOTION = np.random.default_rng(0).normal(size=(600, 3)).round(4)
START = datetime(2026, 1, 31, 23, 59, 55)  # so that a record passes midnight


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,a,b", "{t},{a},{b}"),
        ("Logger,7\nTime (ms),B [g],spare,A [g]\nms,g,V,g", "{ms},{b},7,{a}"),
        ("Timestamp;a;b", "2026-01-31 12:00:00.{ms:03};{a};{b}"),
        ("date\ttime\ta\tb", "01/02/2026\t9:00:00.{ms:03}\t{a}\t{b}"),
        ("time_s,a,b,T", "{t},{a},{b},21.5"),
        ("# t a b", "{t} {a} {b}"),
        ("", "{t}  {a}  {b}"),
    ],
)
def test_records_in_tables(tmp_path, header, row):
    rows = [row.format(t=i / RATE, ms=20 * i, a=a, b=b) for i, (a, b) in enumerate(VALUES)]
    (tmp_path / "r.csv").write_text("\n".join([header, *rows]))
    record = read_record(tmp_path / "r.csv", Log(), {"a": None, "b": None})
    assert record.sampling_hz == pytest.approx(RATE, rel=1e-5)
    np.testing.assert_equal(record.channels, {"a": VALUES[:, 0], "b": VALUES[:, 1]})


@pytest.mark.parametrize(
    "variables",
    [
        {"acc": VALUES, "Fs": RATE},
        {"acc": VALUES.T, "dt": 1 / RATE},
        {"b": VALUES[:, 1], "a": VALUES[:, 0], "time": np.arange(4) / RATE},
        {"data": np.c_[np.arange(4) / RATE, VALUES]},
    ],
)
def test_records_in_arrays(tmp_path, variables):
    np.savez(tmp_path / "r.npz", **variables)
    scipy.io.savemat(tmp_path / "r.mat", variables)
    for name in ("r.npz", "r.mat"):
        record = read_record(tmp_path / name, Log(), {"a": None, "b": None})
        assert record.sampling_hz == pytest.approx(RATE)
        np.testing.assert_equal(record.channels, {"a": VALUES[:, 0], "b": VALUES[:, 1]})


@pytest.mark.parametrize(
    ("text", "rate", "message"),
    [
        ("a\n1\n-1\n2", None, "no positive sampling rate"),
        ("time (s),a\n0,1\n1,2\n2,1", 50, "sampled at 1 Hz"),
        ("time,a\n0,1\n1,2\n2,1\n3,1\n9,2", None, "evenly at sample 5"),
        ("time,a\n0,1\n1,\n2,1\n3,1", None, "no value at sample 2"),
        ("time,a\n0,\n1,1\n2,1\n3,1", None, "no value at sample 1"),
        ("time (s),a\n0,1\n1,2\n2,1", None, "too few"),
    ],
)
def test_a_bad_record_is_named(tmp_path, text, rate, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(InputError, match=rf"r\.csv.*{message}"):
        identify_modes(tmp_path / "r.csv", rate)


def test_a_clock_that_ticks_once_a_second(tmp_path):
    rows = "".join(f"12:00:{i // 50:02},{i % 7 - 3}\n" for i in range(20, 190))
    (tmp_path / "r.csv").write_text("time,a\n" + rows)
    assert read_record(tmp_path / "r.csv", Log(), {}).sampling_hz == pytest.approx(RATE)


@pytest.fixture
def read(tmp_path):
    """The record and the notes, from a heading and a row's format or a function of its number."""

    def read(head, row, wanted=(), rate=None, edit=None, **more):
        lines = [
            (row(i) if callable(row) else row).format(
                i=i, t=i / RATE, now=START + timedelta(seconds=i / RATE), a=a, b=b, c=c
            )
            for i, (a, b, c) in enumerate(MOTION)
        ]
        text, log = "\r\n".join([head, *(edit(lines) if edit else lines)]), Log()
        (tmp_path / "r.dat").write_bytes(text.encode())
        record = read_record(tmp_path / "r.dat", log, dict.fromkeys(wanted), rate, **more)
        return record, " ".join(log.notes)

    return read


def check(record, names, values=MOTION):
    assert record.sampling_hz == pytest.approx(RATE, rel=1e-3)
    assert list(record.channels) == list(names)
    found = np.transpose(list(record.channels.values()))
    np.testing.assert_allclose(found, values[:, : len(names)], atol=1e-9)


@pytest.mark.parametrize(
    ("head", "time"),
    [
        ("timestamp", lambda i: 1772366400 + i / RATE),
        ("timestamp", lambda i: 1772366400000 + 20 * i),
        ("epoch", lambda i: 1772366400000000 + 20000 * i),
        ("Unix time", lambda i: 1772366400000000000 + 20000000 * i),
        ("Time", lambda i: f"{46053.5 + i / RATE / 86400:.9f}"),
        ("datenum time", lambda i: 740013.5 + i / RATE / 86400),
        ("Elapsed Time [min]", lambda i: i / RATE / 60),
        ("t_us", lambda i: 20000 * i),
        ("Zeit in ms", lambda i: 20 * i),
        ("time\nms", lambda i: 20 * i),
        ("Time", lambda i: f"{i / RATE} sec"),
        ("time", lambda i: f"{i / RATE + 0.015 * np.sin(i * i):.4f}"),
        ("", lambda i: i / RATE),
        ("when", lambda i: "{now:%Y-%m-%dT%H:%M:%S.%f}123+01:00"),
        ("Time", lambda i: "{now:%m/%d/%y %I:%M:%S.%f %p}"),
        ("Time", lambda i: "{now:%d-%b-%Y %H:%M:%S:%f}"),
        ("Time", lambda i: "{now:%H:%M:%S}"),
        ("Time", lambda i: "{now:%M:%S}." + str(i % 50 // 5)),
        ("Time", lambda i: "{now:%Y%m%d%H%M%S.%f}"),
        ("time", lambda i: f"0 days 00:00:{i / RATE:09.6f}"),
    ],
)
def test_every_usual_way_to_write_time(read, head, time):
    record, _ = read(
        head.replace("\n", ",a,b\n") + ",a,b" * ("\n" not in head),
        lambda i: f"{time(i)},{{a}},{{b}}",
    )
    check(record, "ab")


@pytest.mark.parametrize(
    ("head", "row", "message"),
    [
        ("time,a", lambda i: f"{20 * i},{{a}}", r"in ms, which is likelier, 50 Hz"),
        ("time,a", lambda i: f"{1500000000000 + 20000000 * i},{{a}}", r"'time \(ns\)'"),
        ("time,a", "{i},{a}", "only counts"),
        ("time,a", "{now:%d/%m/%Y %H:%M},{a}", "ticks too seldom"),
        ("time,a", lambda i: f"{(i + (i > 300)) / RATE},{{a}}", "evenly at sample 302"),
        ("time,a", lambda i: f"{(i - 9 * (i > 300)) / RATE},{{a}}", "evenly at sample 302"),
        ("time,a,time,b", lambda i: f"{{t}},{{a}},{i / 25},{{b}}", "different rates"),
        ("time,a,a", "{t},{a},{b}", "two columns named 'a'"),
        ("time,a", lambda i: "{t}," + ("-9999" if i > 500 else "{a}"), "code -9999 at sample 502"),
        ("time,a", lambda i: "{t}," + ("O.5" if i == 4 else "{a}"), "line 6: 'O.5'"),
        ("", lambda i: "{t}," + ("O.5" if i == 4 else "{a}"), "line 6: 'O.5'"),
        ("time,Temp,RECORD", "{t},{a},{i}", "no channel of motion"),
    ],
)
def test_what_cannot_be_right_is_refused(read, head, row, message):
    with pytest.raises(InputError, match=message):
        read(head, row)


@pytest.mark.parametrize("row", ["{i},{a}", lambda i: f"{20 * i},{{a}}", "{now:%H:%M},{a}"])
def test_a_given_rate_settles_an_unclear_clock(read, row):
    check(read("time,a", row, rate=RATE)[0], "a")


@pytest.mark.parametrize(
    "head",
    [
        "Sample rate: 50 Hz\nSerial,A1,A2\na,b",
        "# fs = 0.05 kHz\n# a, b",
        "Sampling interval (ms),20\n\n7,1\na,b\ng,g",
        "dt=0.02\nSensitivity,1.5\na,b",
    ],
)
def test_a_rate_in_the_preamble(read, head):
    check(read(head, "{a},{b}")[0], "ab")


@pytest.mark.parametrize(
    ("head", "row", "names"),
    [
        ("time,Acc(1),Acc(2)", "{t},{a},{b}", ["Acc(1)", "Acc(2)"]),
        ("time,Acc(N),Acc(E),Acc(V)", "{t},{a},{b},{c}", ["Acc(N)", "Acc(E)", "Acc(V)"]),
        ("time,a [1] (g),a [2] (g)", "{t},{a},{b}", ["a [1]", "a [2]"]),
        ("hour,minute,second,a", "{now:%H,%M,%S.%f},{a}", "a"),
        ("time,101,102", "{t},{a},{b}", ["101", "102"]),
        ("time,#1,#2", "{t},{a},{b}", ["#1", "#2"]),
        ("time (s) a (g) b (g)", "{t} {a} {b}", "ab"),
        ("time a b", "{now:%Y-%m-%d %H:%M:%S.%f} {a} {b}", "ab"),
        (",time,a,b", "{i},{t},{a},{b}", "ab"),
        ("time,a,,b", "{t},{a},,{b}", "ab"),
        ("time\ta\tspare\tb", "{t}\t{a}\t\t{b}", "ab"),
        ("", "{now:%H:%M:%S.%f},{i},{a},{b}", ["channel 1", "channel 2"]),
        ("0,1,2", "{t},{a},{b}", ["channel 1", "channel 2"]),
    ],
)
def test_no_channel_is_lost_or_merged(read, head, row, names):
    check(read(head, row)[0], names)


@pytest.mark.parametrize(
    ("name", "cell", "reason"),
    [
        ("RECORD", lambda i: 70 + i, "a counter"),
        ("x", lambda i: i % 256, "a counter"),
        ("ms", lambda i: 20 * i % 1000, "a second clock"),
        ("T", lambda i: 20 + i % 3 / 10, "a temperature"),
        ("PTemp", lambda i: 20 + i % 3 / 10, "a temperature"),
        ("x [°C]", lambda i: "{c}", "temperature, in °C"),
        ("x (kN)", lambda i: "{c}", "force, in kN"),
        ("x (mm)", lambda i: "{c}", "displacement, unlike the others"),
        ("BattV", lambda i: 12 + i % 3 / 10, "the logger's state"),
        ("x", lambda i: int(i % 99 == 0), "a flag"),
        ("wind (m/s)", lambda i: "{c}", "weather"),
        ("x (V)", lambda i: "{c}", "voltage"),
        ("gyro (deg/s)", lambda i: "{c}", "rate of turn"),
        ("x", lambda i: "OK", "text"),
        ("x", lambda i: -9999, "no values"),
        ("x", lambda i: 1.5, "never varies"),
    ],
)
def test_what_is_no_motion_is_set_aside_and_named(read, name, cell, reason):
    record, notes = read(f"time,{name},a (g),b (g)", lambda i: f"{{t}},{cell(i)},{{a}},{{b}}")
    check(record, "ab")
    assert f"Set aside: '{name.split()[0]}' ({reason}" in notes


@pytest.mark.parametrize(
    "code", ["-9999", "6999", "-999.9", '"NAN"', "-INF", "", "9.9E37", "-88888", "OVER"]
)
def test_a_few_error_codes_are_filled_in_and_named(read, code):
    record, notes = read("time,a,b", lambda i: f"{{t}},{code if i == 7 else '{a}'},{{b}}")
    expected = MOTION.copy()
    expected[7, 0] = MOTION[[6, 8], 0].mean()
    check(record, "ab", expected)
    assert "at sample 8" in notes


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time,a (m/s^2),b [g],c (Gal)", "{t},{a},{b},{c}"),
        ("time,a,b,c\ns,m/s²,G,cm/s2", "{t},{a},{b},{c}"),
        ("Unit,m/sÂ²,g,gal\ntime,a,b,c", "{t},{a},{b},{c}"),
        ("time,a_mps2,b_g,c_gal", "{t},{a},{b},{c}"),
        ("time,a,b,c", "{t},{a},{b} g,{c} gal"),
    ],
)
def test_a_unit_counts_wherever_it_is_written(read, head, row):
    record, notes = read(head, row, "abc")
    check(record, "abc", MOTION * [1, G, 0.01])
    assert "converted to m/s2" in notes


def test_a_velocity_among_named_accelerations_is_differentiated(read):
    def row(i):
        phase = 2 * np.pi * 9 * i / RATE
        return f"{{t}},{np.cos(phase)},{1000 * np.sin(phase) / (2 * np.pi * 9)},oops"

    record, _ = read("time,a (m/s2),b (mm/s),c", row, "ab")
    np.testing.assert_allclose(*(x[50:-50] for x in record.channels.values()), atol=0.01)


def test_an_ignored_channel_spoils_nothing(read):
    row = lambda i: "{t},{a}," + "{b}" * (i % 2)  # noqa: E731
    check(read("time,a (g),b (mg)", row, "ab", ignore=["b"])[0], "a")


TOA5 = """"TOA5","Pier","CR6","1234","CR6.Std.12","CPU:shm.CR6","5678","Fast"
"TIMESTAMP","RECORD","Acc(1)","Acc(2)","Acc(3)","Panel","Batt_Min","Note"
"TS","RN","m/s^2","g","m/s^2","Deg C","Volts",""
"","","Smp","Smp","Smp","Smp","Min","Smp\""""


@pytest.mark.parametrize("wanted", [(), ("Acc(1)", "Acc(2)", "Acc(3)")])
def test_campbell_toa5(read, wanted):
    def row(i):  # it writes no trailing zeros
        time = f"{START + timedelta(seconds=i / RATE):%Y-%m-%d %H:%M:%S.%f}".rstrip("0").rstrip(".")
        return f'"{time}",{{i}},{{a}},{{b}},{{c}},{20 + i % 3},12.{i % 5},"ok"'

    def joined_and_cut(lines):
        return [*lines[:300], *TOA5.split("\n"), *lines[300:], '"2026-02-01 00:00:07",600,0.']

    for edit in (None, joined_and_cut):
        record, notes = read(TOA5, row, wanted, edit=edit)
        check(record, ["Acc(1)", "Acc(2)", "Acc(3)"], MOTION * [1, G, 1])
        assert "600 samples at 50 Hz" in notes
        assert "'Panel' (temperature, in Deg C)" in notes


def test_toa5_with_no_times(read):
    head = TOA5.split("\n")[0] + '\n"a","b"\n"g","g"\n"Smp","Smp"'
    check(read(head, "{a},{b}", rate=RATE)[0], "ab")


def labview(x_columns, delimiter, point, segments):
    gap = [""] * (x_columns == "Multi")
    lines = [["LabVIEW Measurement", ""], ["Separator", "Tab" if delimiter == "\t" else "Comma"]]
    lines += [["X_Columns", x_columns], ["Time", "12:00:00.5"], ["***End_of_Header***", ""], []]
    for piece in np.split(MOTION, segments):
        lines += [["***Start_Special***"], ["7", "8"], ["***End_Special***"], ["Channels", "2"]]
        tags = {"Samples": [str(len(piece))] * 2, "Y_Unit_Label": ["m/s^2", "g"]}
        tags |= {"X_Dimension": ["Time"] * 2, "X0": ["0.0E+0"] * 2, "Delta_X": ["0.020000"] * 2}
        lines += [[tag, first, *gap, second, ""] for tag, (first, second) in tags.items()]
        lines += [
            ["***End_of_Header***"],
            ["X_Value", "a", *["X_Value"] * len(gap), "b", "Comment"],
        ]
        for i, (a, b, _) in enumerate(piece):
            time = f"{i / RATE:.6f}" * (x_columns != "No")
            lines.append([time, f"{a:.6f}", *[time] * len(gap), f"{b:.6f}", *['5" off'] * (i == 3)])
    return "\r\n".join(map(delimiter.join, lines)).replace(".", point)


@pytest.mark.parametrize("segments", [1, 6])
@pytest.mark.parametrize("style", ["\t.", "\t,", ",."])
@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
def test_labview(tmp_path, x_columns, style, segments):
    text = labview(x_columns, *style, segments)
    (tmp_path / "r.lvm").write_bytes(text.encode())
    check(read_record(tmp_path / "r.lvm", Log(), {}), "ab", MOTION * [1, G, 1])
    (tmp_path / "r.lvm").write_text(text.replace("Time", "Frequency"))
    with pytest.raises(InputError, match="against Frequency"):
        read_record(tmp_path / "r.lvm", Log(), {})


def test_a_workbook_with_dates_in_its_cells(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Time", "a", "b"])
    for i, row in enumerate(MOTION):
        book.active.append([START + timedelta(seconds=i / RATE), *row[:2]])
    book.save(tmp_path / "r.xlsx")
    check(read_record(tmp_path / "r.xlsx", Log(), {}), "ab")


@pytest.mark.parametrize("kind", ["uint8", "uint16", "int16", "uint32"])
@pytest.mark.parametrize("version", ["4", "5"])
def test_raw_counts_with_a_counter_and_other_variables(tmp_path, kind, version):
    values = (128 + 20 * MOTION).astype(kind)
    counted = np.c_[values, (np.arange(600) % 200).astype(kind)]
    variables = {"acc": counted, "dt_ms": np.uint8(20), "gain": [1.0, 2, 3], "site": "pier"}
    scipy.io.savemat(tmp_path / "r.mat", variables, format=version)
    check(read_record(tmp_path / "r.mat", Log(), dict.fromkeys("abc")), "abc", values)


def test_vectors_in_a_struct(tmp_path):
    a, b, c = MOTION.T
    fields = {"a_mg": a, "b_g": b, "temp": c, "time_ms": 20 * np.arange(600, dtype="uint32")}
    scipy.io.savemat(tmp_path / "r.mat", fields)
    check(read_record(tmp_path / "r.mat", Log(), {}), ["a_mg", "b_g"], MOTION * [G / 1e3, G, 1])
    scipy.io.savemat(tmp_path / "r.mat", {"data": {"a": a, "b": b, "fs": RATE}})
    check(read_record(tmp_path / "r.mat", Log(), dict.fromkeys("ab")), "ab")
