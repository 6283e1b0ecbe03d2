"""Records, and the modes that are found in them."""

import io
import logging

import numpy as np
import pytest
import scipy.io

from benchmarks.identification.ambient import ambient_record, frame_survey
from hsbl_jax import InputError
from hsbl_jax.examples import benchmark_frame
from hsbl_jax.files import identify_modes, write_modes_table
from hsbl_jax.files.measurements.records import read_record
from hsbl_jax.files.reading import Log
from hsbl_jax.identification.matching import mac
from hsbl_jax.report.identification import plot_identification
from tests.files.conftest import SENSORS, SHEAR

RATE = 50.0
VALUES = np.array([[0.5, -1.5], [-2.25, 3], [1, 0.125], [0, 1]])


def shake(building, seed=0, seconds=200):
    hz, shapes = building.modes(3)
    shapes = shapes / np.sqrt(shapes**2 @ building.mass.diagonal())[:, None]
    return ambient_record(hz, shapes, shapes, seconds, np.random.default_rng(seed), RATE)


@pytest.fixture
def pyoma():
    pytest.importorskip("pyoma2")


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
        ("time,a\n0,1\n1,2\n2,1", 50, "sampled at 1 Hz"),
        ("time,a\n0,1\n1,2\n2,1\n3,1\n9,2", None, "evenly at sample 5"),
        ("time,a\n0,1\n1,\n2,1\n3,1", None, "no value at sample 2"),
        ("time,a\n0,\n1,1\n2,1\n3,1", None, "no value at sample 1"),
        ("time,a\n0,1\n1,2\n2,1", None, "too few"),
    ],
)
def test_a_bad_record_is_named(tmp_path, text, rate, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(InputError, match=rf"r\.csv.*{message}"):
        identify_modes(tmp_path / "r.csv", rate)


def test_from_a_record_to_a_table_and_a_plot(pyoma, building, study, tmp_path, capfd):
    level = logging.getLogger("matplotlib").level
    record = shake(building) + 9.81
    record += 0.3 * record.std() * np.sin(2 * np.pi * 5.3 * np.arange(len(record)) / RATE)[:, None]
    found = identify_modes(record, RATE, channels=["floor1", r"$\bad{$", "roof"])
    hz, shapes = building.modes(3)
    np.testing.assert_allclose(np.nanmean(found.modes.frequencies_hz, 0), hz, rtol=0.005)
    assert mac(found.modes.shapes[0], shapes).diagonal().min() > 0.99
    assert len(found.summary().splitlines()) == 4
    assert capfd.readouterr() == ("", "")
    assert logging.getLogger("matplotlib").level == level
    plot_identification(found).savefig(io.BytesIO(), format="png", dpi=30)
    write_modes_table(tmp_path / "m.csv", found.modes)
    text = "[sensors]\nfloor1 = 1\n'$\\bad{$' = 2\nroof = 3\n[before]\nmodes = 'm.csv'"
    expected = found.modes.modal_data([0, 1, 2]).shapes
    np.testing.assert_allclose(study(SHEAR + text).before.shapes, expected, atol=1e-5)


def test_a_study_names_the_records_of_roving_setups(pyoma, building, study, tmp_path):
    first, second = shake(building, 1, 120), shake(building, 2, 120)
    np.savez(tmp_path / "1.npz", floor1=first[:, 0], floor2=first[:, 1], fs=RATE)
    np.savez(tmp_path / "2.npz", floor1=second[:, 0], roof=second[:, 2], fs=RATE)
    before = study(SHEAR + SENSORS + '[before]\nrecords = "?.npz"\nsegments = 2').before
    assert before.shapes.shape == (2, 3, 3)
    assert not np.isnan(before.shapes[0]).any()
    assert mac(before.shapes[0], building.modes(3)[1]).diagonal().min() > 0.99


def test_noise_has_no_modes(pyoma):
    noise = np.random.default_rng(0).normal(size=(8000, 3))
    with pytest.raises(InputError, match="no clear peak"):
        identify_modes(noise, RATE)
    with pytest.raises(InputError, match="no mode was found"):
        identify_modes(noise, RATE, band_hz=[1, 20])


def test_the_eight_sway_modes_of_the_benchmark_frame(pyoma):
    _, survey = frame_survey(0, 60, np.random.default_rng(0))
    sway = benchmark_frame().modes(12)[0][[0, 1, 3, 4, 5, 7, 8, 9]]
    np.testing.assert_allclose(survey.frequencies_hz.mean(0), sway, rtol=0.01)


def test_a_clock_that_ticks_once_a_second(tmp_path):
    rows = "".join(f"12:00:{i // 50:02},{i % 7 - 3}\n" for i in range(20, 190))
    (tmp_path / "r.csv").write_text("time,a\n" + rows)
    assert read_record(tmp_path / "r.csv", Log(), {}).sampling_hz == pytest.approx(RATE)
