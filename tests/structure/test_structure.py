"""Modes, survey summaries, pairing and reduction, against dense calculations."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import hsbl_jax as hsbl
from benchmarks.kernels.scale import membrane
from hsbl_jax.structure.pairing import compare_modes, frequency_scale
from hsbl_jax.structure.reduction import reduce_model
from hsbl_jax.structure.survey import summarise
from tests.building import BEFORE, MODEL, SENSORS, TRUTH, changed, survey


@pytest.mark.parametrize("count", [5, 401], ids=["dense", "sparse"])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_modes_of_a_free_chain_with_massless_nodes(count, unit):
    drifts = sp.eye_array(count - 1, count, k=1) - sp.eye_array(count - 1, count)
    mass = sp.diags_array(1.0 - np.arange(count) % 2)
    model = hsbl.StructuralModel(unit * mass, {"springs": unit * drifts.T @ drifts})
    # Each pair of springs acts as one of half the stiffness.
    exact = 2 * np.sqrt(0.5) * np.sin(np.arange(1, 3) * np.pi / (count + 1))
    np.testing.assert_allclose(2 * np.pi * model.modes(2)[0], exact, rtol=1e-7)


def test_a_few_masses_on_a_large_model():
    model = membrane(900, 10)[0]
    mass = sp.diags_array(1.0 * np.isin(np.arange(model.dofs), [200, 500, 800]))
    light = hsbl.StructuralModel(mass, model.substructures)
    flexibility = scipy.linalg.eigvalsh(mass.toarray(), model.stiffness().toarray())[:-4:-1]
    np.testing.assert_allclose(2 * np.pi * light.modes(32)[0], flexibility**-0.5, rtol=1e-7)


@given(st.integers(0, 1000))
def test_signs_scales_and_phases_leave_the_summary_alone(seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-9, 9, (10, 4, 1)) * np.exp(2j * np.pi * rng.random((10, 4, 1)))
    plain, scaled = (
        summarise(BEFORE, None),
        summarise(changed(BEFORE, shapes=BEFORE.shapes * scale), None),
    )
    np.testing.assert_allclose(np.abs((plain.shapes * scaled.shapes).sum(1)), 1, atol=1e-9)
    np.testing.assert_allclose(plain.shape_noise.variance, scaled.shape_noise.variance, rtol=1e-6)


def test_scatter_gives_the_noise():
    found = summarise(survey(3, tests=400), None)
    np.testing.assert_allclose(found.frequency_noise.variance, 0.01**2, rtol=4 * np.sqrt(2 / 400))
    np.testing.assert_allclose(found.shape_noise.variance, 0.02**2 / 4, rtol=4 * np.sqrt(2 / 1200))
    assert not found.notes


def test_roving_setups_are_joined():
    shapes = survey(4, tests=3, shape_noise=0).shapes.copy()
    whole = shapes[0].copy()
    shapes[0, :, 2:] = shapes[1, :, ::3] = shapes[2, :, :2] = np.nan
    joined = summarise(hsbl.ModalData(BEFORE.frequencies_hz[:3], shapes, SENSORS), None)
    np.testing.assert_allclose(np.abs((joined.shapes * whole).sum(1)), 1, atol=1e-9)
    with pytest.raises(hsbl.InputError, match="share no channel"):
        summarise(hsbl.ModalData(BEFORE.frequencies_hz[:2], shapes[::2], SENSORS), None)


def test_a_wild_test_is_left_out_and_named():
    hz, shapes = BEFORE.frequencies_hz.copy(), BEFORE.shapes.copy()
    hz[2, 1] *= 1.2
    shapes[6, 3] = shapes[6, 0]
    found = summarise(changed(BEFORE, frequencies_hz=hz, shapes=shapes), None)
    assert found.frequency_count.tolist() == [10, 9, 10, 9]
    assert [note[:6] for note in found.notes] == ["Test 3", "Test 7"]


def test_modes_are_paired_by_shape_and_frequency():
    data = survey(5, modes=[4, 0, 2])
    assert compare_modes(MODEL, summarise(data)).number.tolist() == [5, 1, 3]
    high_only = hsbl.ModalData(TRUTH.modes(6)[0][2:])
    assert frequency_scale(MODEL, summarise(high_only)) == pytest.approx(1, abs=0.1)


def test_the_reduced_model_keeps_modes_and_shapes_under_damage():
    model = membrane(900, 10)[0]
    sensors = sp.eye_array(model.dofs, format="csr")[30::90]
    small = reduce_model(model, sensors, 6)
    theta = 1 - 0.3 * np.eye(10)[3]
    mass = np.diag(np.pad(small.flexibility, (len(small.fixed) - len(small.flexibility), 0)))
    flexibility, vectors = scipy.linalg.eigh(
        mass, small.fixed + np.tensordot(theta, small.parts, 1)
    )
    hz, shapes = model.modes(6, theta)
    assert len(mass) <= 112
    np.testing.assert_allclose(
        np.exp(small.log_unit) / flexibility[:-7:-1], (2 * np.pi * hz) ** 2, rtol=2e-3
    )
    for ours, exact in zip((small.sensors @ vectors).T[::-1], shapes @ sensors.T, strict=False):
        assert (ours @ exact) ** 2 > 0.9999 * (ours @ ours) * (exact @ exact)


def test_every_copy_of_a_repeated_frequency_is_found():
    drifts = sp.eye_array(150) - sp.eye_array(150, k=-1)
    towers = sp.block_diag([drifts.T @ drifts] * 8)
    hz = hsbl.StructuralModel(sp.eye_array(1200), {"towers": towers}).modes(12)[0]
    exact = np.sin(np.repeat([1, 3], [8, 4]) * np.pi / 602) / np.pi
    np.testing.assert_allclose(hz, exact, rtol=1e-7)


def test_tests_that_share_their_weather_count_for_fewer():
    data = survey(6, tests=200)
    slow = 0.02 * np.sin(np.arange(200) / 12)[:, None]
    drifting = summarise(changed(data, frequencies_hz=data.frequencies_hz * (1 + slow)))
    assert drifting.frequency_count.max() < 40 < 150 < summarise(data).frequency_count.min()
