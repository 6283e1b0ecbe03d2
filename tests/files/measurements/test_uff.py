import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsbl_jax import InputError
from hsbl_jax.files.measurements import uff
from hsbl_jax.files.measurements.records import read_record
from hsbl_jax.files.points import parse_point
from hsbl_jax.files.reading import Log
from tests.files.conftest import SHEAR


def fields(values, form):
    return ["".join(map(form.format, values[i : i + 6])) for i in range(0, len(values), 6)]


def dataset(number, lines):
    return "\n".join(["    -1", f"{number:6}", *lines, "    -1", ""])


def mode_dataset(kind, number, hz, nodes, values):
    is_complex, width = np.iscomplexobj(values), values.shape[1]
    codes = [1, 3 if is_complex else 2, 1 + width // 3, 8, 5 if is_complex else 2, width]
    lines = ["NONE"] * 5 + fields(codes, "{:10}")
    pole = [-0.6 * 2 * np.pi * hz, 0.8 * 2 * np.pi * hz, 0, 0, 0, 0]
    if kind == 55:
        lines += fields([2, 6, 1, number], "{:10}")
        lines += fields(pole if is_complex else [hz, 0, 0, 0], "{:13.6E}")
    else:
        lines = ["1", "Name", "1", *lines, f"0 0 1 0 0 {number} 0 0", "0 0"]
        lines += fields([0, 0, 0, 0, 0, 0, *pole] if is_complex else [0, hz] + [0] * 10, "{:13.6E}")
    for node, row in zip(nodes, values, strict=True):
        lines += [f"{node:10}", *fields(row.view(float), "{:13.6E}")]
    return dataset(kind, lines)


@given(
    kind=st.sampled_from([55, 2414]),
    width=st.sampled_from([3, 6]),
    phase=st.sampled_from([1, 1 - 2j]),
    seed=st.integers(0, 99),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "   \n"]),
    cut=st.floats(0.1, 0.95),
)
def test_modes_are_read_back_whole_or_not_at_all(
    scratch, kind, width, phase, seed, encoding, end, cut
):
    values = phase * np.random.default_rng(seed).normal(size=(3, width))
    text = mode_dataset(kind, 1, 12.5, [7, 1, 300], values).replace("\n", end)
    data = text.replace("NONE", "m/s²").encode(encoding)
    assert uff.is_universal(data)
    (mode,) = uff.read_modes(data, scratch, Log())
    assert mode.frequency_hz == pytest.approx(12.5)
    np.testing.assert_allclose(list(mode.motions.values()), values.ravel(), rtol=1e-6)
    with pytest.raises(InputError):
        uff.read_modes(text[: int(cut * len(text))].encode(), scratch, Log())


def test_files_are_tests_or_setups_and_their_modes_are_paired(study, building):
    hz, shapes = building.modes(3)

    def file(floors, modes, scale):
        motions = scale * shapes[:, floors, None] * [0, -1, 0]
        nodes = np.add(floors, 101)
        return "".join(
            mode_dataset(55, n, hz[m], nodes, motions[m]) for n, m in enumerate(modes, 1)
        )

    files = {"a.unv": file([0, 1], [0, 1, 2], 1) + file([0, 1], [1, 2], 2)}
    files |= {"b.unv": file([0, 2], [0, 1, 2], -3), "c.unv": file([0, 2], [1, 2], 5)}
    sensors = '[sensors]\n"101-Y" = 1\n"102 -y" = 2\nroof = { row = 3, uff = "103-Y" }\n'
    before = study(SHEAR + sensors + '[before]\nmodes = "*.unv"', files).before
    assert before.identified.tolist() == [[True, True, True], [False, True, True]]
    cosines = (before.shapes[0] * shapes).sum(1) / np.linalg.norm(shapes, axis=1)
    np.testing.assert_allclose(abs(cosines), 1, atol=1e-9)
    with pytest.raises(InputError, match="none of the sensors; its nodes are 101, 102"):
        study(SHEAR + '[sensors]\nroof = 3\n[before]\nmodes = "a.unv"')


def test_records_are_found_by_point_or_by_title(tmp_path):
    pytest.importorskip("pyuff")
    values = np.arange(1.0, 9)

    def record(title, node, direction):
        place = f"{1:5}{0:10}{0:5}{0:10} {'NONE':10}{node:10}{direction:4} {'NONE':10}{0:10}{0:4}"
        sampling = f"{2:10}{8:10}{1:10}{0:13.5E}{0.01:13.5E}{0:13.5E}"
        axes = [f"{kind:10}{0:5}{0:5}{0:5} {'NONE':20} {'NONE':20}" for kind in (17, 12, 0, 0)]
        data = fields(node * values, "{:13.5E}")
        return dataset(58, [title, *["NONE"] * 4, place, sampling, *axes, *data])

    path = tmp_path / "record.uff"
    path.write_text(record("Deck", 2, -3) + record("Pier", 3, 1), encoding="utf-16")
    found = read_record(path, Log(), {"a": parse_point("2+Z"), "pier": None, "absent": None})
    assert found.sampling_hz == pytest.approx(100)
    np.testing.assert_equal(found.channels, {"a": -2 * values, "pier": 3 * values})
    assert list(read_record(path, Log(), {}).channels) == ["2+Z", "3+X"]
