"""Records, and the modes that are found in them."""

import io
import logging

import numpy as np
import pytest

from benchmarks.identification.ambient import ambient_record, frame_survey
from hsbl_jax import InputError
from hsbl_jax.examples import benchmark_frame
from hsbl_jax.files import identify_modes, write_modes_table
from hsbl_jax.identification.matching import mac
from hsbl_jax.report.identification import plot_identification
from tests.files.conftest import SENSORS, SHEAR

RATE = 50.0


def shake(building, seed=0, seconds=200):
    hz, shapes = building.modes(3)
    shapes = shapes / np.sqrt(shapes**2 @ building.mass.diagonal())[:, None]
    return ambient_record(hz, shapes, shapes, seconds, np.random.default_rng(seed), RATE)


@pytest.fixture
def pyoma():
    pytest.importorskip("pyoma2")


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
