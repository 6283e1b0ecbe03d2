import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hsbl_jax import InputError
from hsbl_jax.files.measurements.records import read_record
from hsbl_jax.files.measurements.uff.datasets import is_universal, numbers
from hsbl_jax.files.measurements.uff.shapes import read_modes, read_runs
from hsbl_jax.files.points import DIRECTIONS, Point, parse_point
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
    assert is_universal(data)
    (mode,) = read_modes(data, scratch, Log())
    assert mode.frequency_hz == pytest.approx(12.5)
    np.testing.assert_allclose(list(mode.motions.values()), values.ravel(), rtol=1e-6)
    with pytest.raises(InputError):
        read_modes(text[: int(cut * len(text))].encode(), scratch, Log())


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


MOTION = np.random.default_rng(0).normal(size=(3, 30)).round(4)


def record(title, node, direction, values, quantity=12, unit="NONE", step=0.01, time="s"):
    place = f"{1:5}{0:10}{0:5}{0:10} {'NONE':10}{node:10}{direction:4} {'NONE':10}{0:10}{0:4}"
    sampling = f"{2:10}{len(values):10}{int(step > 0):10}{0:13.5E}{step:13.5E}{0:13.5E}"
    kinds = ((17, time), (quantity, unit), (0, "NONE"), (0, "NONE"))
    axes = [f"{kind:10}{0:5}{0:5}{0:5} {'NONE':20} {name:20}" for kind, name in kinds]
    values = values if step else np.c_[np.arange(len(values)) / 100, values].ravel()
    return dataset(58, [title, *["NONE"] * 4, place, sampling, *axes, *fields(values, "{:13.5E}")])


@pytest.fixture
def read(tmp_path):
    """The channels of some datasets, and the notes."""
    pytest.importorskip("pyuff")

    def read(text, *names):
        (tmp_path / "r.uff").write_text(text, encoding="utf-16")
        log = Log()
        found = read_record(tmp_path / "r.uff", log, {name: parse_point(name) for name in names})
        assert found.sampling_hz == pytest.approx(100)
        return found.channels, " ".join(log.notes)

    return read


def test_records_are_found_by_point_or_by_title(read):
    text = record("Deck", 2, -3, MOTION[0]) + record("Pier", 3, 1, MOTION[1])
    channels, _ = read(text, "2+Z", "pier", "absent")
    np.testing.assert_equal(channels, {"2+Z": -MOTION[0], "pier": MOTION[1]})
    assert list(read(text)[0]) == ["2+Z", "3+X"]


@pytest.mark.parametrize("names", [(), ("1+X", "2+X")])
@pytest.mark.parametrize(
    "extra",
    [
        record("Other", 0, 0, MOTION[2, :9], 5, "degC", step=1),
        record("Other", 1, 1, MOTION[2], 13),
        record("Other", 2, 1, MOTION[2], 1, "kN"),
        record("Other", 2, 1, MOTION[2], 8, "mm"),
    ],
    ids=["a slow thermometer", "a force", "a force by its unit", "a displacement"],
)
def test_a_record_of_another_kind_is_set_aside(read, extra, names):
    channels, notes = read(
        extra + "".join(record("A", n, 1, MOTION[n - 1]) for n in (1, 2)), *names
    )
    np.testing.assert_equal(channels, {"1+X": MOTION[0], "2+X": MOTION[1]})
    assert "Set aside: 'Other'" in notes


def test_the_units_of_records(read):
    millimetres = dataset(164, [f"{5:10}", f"{1e3:25.16E}{1e3:25.16E}{1:25.16E}", "0.0"])
    text = record("a", 1, 1, MOTION[0], unit="g", step=10, time="ms")
    text += record("b", 2, 1, MOTION[1], 1, "m/s²", step=0) + record("c", 3, 1, MOTION[2])
    channels, _ = read(millimetres + text)
    np.testing.assert_allclose(list(channels.values()), MOTION * [[9.80665], [1], [1e-3]])


def test_a_point_with_two_records_is_named(read):
    with pytest.raises(InputError, match=r"two records of '1\+X'"):
        read(record("a", 1, 1, MOTION[0]) + record("b", 1, -1, MOTION[1]), "1+X")


def wide(row):
    return "".join(f"{x:25.16E}" for x in row).replace("E", "D")


def turned_node(form):
    """Node 7's own axes as rows, and datasets that say so."""
    c, s = 0.6, 0.8
    if form == "by points":  # system 5 is turned about z in system 4, whose y is the global z
        systems = [
            "5 0 4 0 1",
            "B",
            "0 0 0 3 4 0",
            "0 0 1",
            "4 0 0 0 1",
            "A",
            "1 1 1 2 1 1",
            "1 0 1",
        ]
        text = dataset(18, systems) + dataset(15, ["7 0 5 0 1.0 2.0 3.0"])
        return np.array([[c, 0, s], [-s, 0, c], [0, -1, 0]]), text
    kind, matrix, place, axes = {
        "cartesian": (0, [[c, s, 0], [0, 0, 1], [s, -c, 0]], [0, 0, 0], None),
        "cylindrical": (1, np.eye(3), [4, 5, 9], [[c, s, 0], [-s, c, 0], [0, 0, 1]]),
        "spherical": (2, np.eye(3), [1, 4, 5], [[0, c, s], [0, s, -c], [-1, 0, 0]]),
    }[form]
    text = dataset(2420, ["1", "Part", f"5 {kind} 0", "", *map(wide, [*matrix, [1, 1, 1]])])
    return np.array(axes or matrix), text + dataset(2411, ["7 1 5 0", wide(place)])


@pytest.mark.parametrize("form", ["cartesian", "cylindrical", "spherical", "by points"])
def test_a_nodes_own_axes_are_applied(read, tmp_path, form):
    axes, geometry = turned_node(form)
    motion, log = MOTION[:, :2].T, Log()  # a translation and a rotation
    text = geometry + mode_dataset(2414, 1, 2.5, [7], (motion @ axes.T).reshape(1, 6))
    points = {name: parse_point(f"7+{name}") for name in DIRECTIONS}
    (run,) = read_runs(text.encode(), tmp_path, log, points)
    np.testing.assert_allclose(run.shapes, motion.reshape(1, 6), atol=1e-5)
    assert "node 7 has its own coordinate axes" in log.notes[0]
    channels, _ = read(
        geometry + "".join(record("a", 7, i + 1, x) for i, x in enumerate(axes @ MOTION))
    )
    np.testing.assert_allclose([channels[f"7+{x}"] for x in "XYZ"], MOTION, atol=1e-4)


def test_one_skew_sensor_gives_no_global_direction(read, tmp_path):
    geometry = turned_node("cartesian")[1]
    text = geometry + mode_dataset(55, 1, 2.5, [7], np.array([[2.0, 0, 0]]))
    points = {"x": parse_point("7+X"), "along": Point(7, {"x": 0.6, "y": 0.8})}
    (run,) = read_runs(text.encode(), tmp_path, Log(), points)
    np.testing.assert_allclose(run.shapes, [[np.nan, 2]])
    assert list(read(geometry + record("a", 7, 1, MOTION[0]))[0]) == ["7+X local"]


def test_a_node_that_is_listed_twice_is_named(tmp_path):
    with pytest.raises(InputError, match="node 7 twice"):
        read_modes(
            mode_dataset(55, 1, 2.5, [7, 8, 7], MOTION[:, :3].copy()).encode(), tmp_path, Log()
        )


def test_a_mode_is_read_once_in_whichever_form(tmp_path):
    def modes(*texts):
        found = read_modes("".join(texts).encode(), tmp_path, Log())
        return [(round(mode.frequency_hz, 4), mode.motions[7, "x"]) for mode in found]

    values = np.array([[1 + 2j, 0, 0]])
    upper = mode_dataset(55, 1, 2.5, [7], values)
    lower = mode_dataset(55, 2, 2.5, [7], values.conj()).replace(" 1.256637E+01", "-1.256637E+01")
    pairs = (upper + lower).replace(f"{1:10}{3:10}", f"{1:10}{-3:10}")
    accelerations = upper.replace(f"{8:10}", f"{12:10}")
    assert modes(lower) == modes(pairs) == modes(upper, accelerations) == [(2.5, 1 + 2j)]


def test_fields_that_touch():
    found = numbers(["1.500000E+0012.500000E-001-1.50000-100-2.5D+01", "       101"])
    assert found.tolist() == [15, 0.25, -1.5e-100, -25, 101]
