"""Exports that others published give the figures that come with them."""

import numpy as np
import pytest

from hsbl_jax import InputError
from hsbl_jax.files.matrices.any_format import read_export
from hsbl_jax.files.measurements.records import read_record
from hsbl_jax.files.measurements.uff.shapes import read_modes
from hsbl_jax.files.reading import Log

WING, PLANE = "nastran/sol103_maewing1_femv5p1.pch1", "nastran/sol103_swept_plane.pch1"


@pytest.fixture
def formats(shared):
    return shared / "data" / "formats"


@pytest.mark.parametrize(
    ("file", "role", "size", "count", "trace", "total"),
    [
        ("abaqus/model_STIF1.mtx", "stiffness", 14, 52, 40122666.67, 85365333.33),
        ("abaqus/model_MASS1.mtx", "mass", 14, 52, 203.685, 517.59),
        ("ansys_hb/KMatrix.matrix", "stiffness", 200, 992, 6.161936882e11, 1.666642065e12),
        ("ansys_hb/MMatrix.matrix", "mass", 200, 596, 31920, 47720),
        ("ansys_hb/KMatrixTMD.matrix", "stiffness", 202, 998, 6.161936888e11, 1.666642067e12),
        ("ansys_hb/MMatrixTMD.matrix", "mass", 202, 598, 32120, 47920),
        ("nastran/test_case.pch1", "stiffness", 10, 46, 72548936.93, 203646810.4),
        ("nastran/test_case.pch1", "mass", 10, 46, 2890.28572, 2938.628581),
        (PLANE, "stiffness", 45, 327, 16802545.5, 50555019.77),
        (PLANE, "mass", 41, 315, 120.7781101, 228.5463534),
        (WING, "stiffness", 426, 3466, 7.617603914e10, 1.692152554e11),
        (WING, "mass", 392, 1046, 3.644440769, 4.592777673),
        ("nastran/testplate_kgg.op4", "stiffness", 726, 12196, 8.14993994e11, 2.9135637e12),
        ("nastran/testplate_kgg_ascii.op4", "stiffness", 726, 12196, 8.14993994e11, 2.9135637e12),
    ],
)
def test_matrices(formats, file, role, size, count, trace, total):
    if file.endswith("op4"):
        pytest.importorskip("pyyeti")
    matrix = read_export(formats / file, Log(), role=role).matrix
    assert (matrix.shape, matrix.count_nonzero()) == ((size, size), count)
    np.testing.assert_allclose([matrix.trace(), abs(matrix).sum()], [trace, total], rtol=1e-7)


@pytest.mark.parametrize("storage", ["b_dn", "b_s1", "b_s2", "t_dn", "t_s1", "t_s2"])
def test_output4_storage(formats, storage):
    pytest.importorskip("pyyeti")
    path = formats / f"nastran/mat_{storage}.op4"
    sums = {"EYE10": 10, "LOW": 65, "RND1RS": 7.1538424, "RND1RD": 7.3417875, "NULL": 0}
    sums |= {"RND1CS": 10.117061, "RND1CD": 10.382855, "STRINGS": 2490, "EYE5CD": 7.0710678}
    for name, total in sums.items():
        assert abs(read_export(path, Log(), name).matrix).sum() == pytest.approx(total)
    with pytest.raises(InputError, match=r"holds .*LOW \(5 x 7\)"):
        read_export(path, Log())


ABAQUS = ("abaqus/model_MASS1.mtx", "abaqus/model_STIF1.mtx")


@pytest.mark.parametrize(
    ("files", "supports", "hz"),
    [
        (ABAQUS, "", [11.62303, 11.62303, 164.3745, 167.7640]),
        (ABAQUS, "{ node = 1 }", [1.530687, 1.530687, 15.800664, 15.800664]),
        (("ansys_hb/MMatrix.matrix", "ansys_hb/KMatrix.matrix"), "", [0.069704, 0.278901]),
        (("ansys_hb/MMatrixTMD.matrix", "ansys_hb/KMatrixTMD.matrix"), "", [0.067468, 0.071962]),
        (("nastran/test_case.pch1",) * 2, "", [21.14057, 21.35569, 128.7332]),
        ((PLANE,) * 2, "", [1.339207, 3.406026, 5.610046]),
        ((WING,) * 2, "", [7.922695, 12.54751, 15.91797]),
    ],
)
def test_frequencies(formats, study, files, supports, hz):
    mass, stiffness = (formats / file for file in files)
    text = f"[model]\nmass = '{mass}'\nsupports = [{supports}]\nsubstructures.all = '{stiffness}'"
    found = study(text).model.modes(len(hz) + 2)[0]
    np.testing.assert_allclose(found[found > 0.01][: len(hz)], hz, rtol=2e-5)


@pytest.mark.parametrize(
    ("file", "count", "hz", "values", "sums"),
    [
        ("uff55_translation", 3, 10, 12, (8.149803, 10.744434)),
        ("uff55_translation_rotation", 1, 97.013, 258, (14.872314,) * 2),
        ("uff55 sample_test record10", 1, 41.11126 / (2 * np.pi), 6, (0.19449044,) * 2),
        ("NX simulation output", 176, 23383.2, 54, (118.96122, 108.93913)),
    ],
)
def test_universal_modes(formats, file, count, hz, values, sums):
    path = formats / f"uff/{file}.uff"
    modes = read_modes(path.read_bytes(), path, Log())
    assert (len(modes), len(modes[0].motions)) == (count, values)
    assert modes[0].frequency_hz == pytest.approx(hz)
    assert [sum(map(abs, modes[i].motions.values())) for i in (0, -1)] == pytest.approx(sums)


@pytest.mark.parametrize(
    ("file", "count", "step", "total"),
    [
        ("Sample_UFF58b_bin", 79292, 1.52588e-5, 845.53416),
        ("binary8byte", 250, 0.01, 157.84385),
        ("time-history-not-all-columns-filled", 13, 5e-5, 47.70823),
    ],
)
def test_universal_records(formats, file, count, step, total):
    pytest.importorskip("pyuff")
    record = read_record(formats / f"uff/{file}.uff", Log(), {})
    (values,) = record.channels.values()
    figures = (len(values), 1 / record.sampling_hz, abs(values).sum())
    assert figures == pytest.approx((count, step, total))


@pytest.mark.parametrize(
    ("file", "holds"),
    [
        ("heat_engine_housing", "temperatures"),
        ("sample_dataset58_psd", "power spectral density"),
        ("non_ascii_header", "frequency response function"),
    ],
)
def test_a_universal_file_of_something_else_says_what(formats, file, holds):
    pytest.importorskip("pyuff")
    path = formats / f"uff/{file}.uff"
    with pytest.raises(InputError, match=f"{holds}.* no modes"):
        read_modes(path.read_bytes(), path, Log())
    with pytest.raises(InputError, match=f"{holds}.* no time records"):
        read_record(path, Log(), {})
    with pytest.raises(InputError, match=f"{holds}.* no matrix"):
        read_export(path, Log())
