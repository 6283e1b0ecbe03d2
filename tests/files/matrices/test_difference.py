"""Substructures from second exports of the whole stiffness."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from hsbl_jax import InputError, StructuralModel
from hsbl_jax.examples import benchmark_frame
from hsbl_jax.files.matrices.difference import remainder, scaled_part


def rounded(matrix, digits):
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data = np.array([f"{value:.{digits - 1}e}" for value in matrix.data], float)
    return matrix


@pytest.mark.parametrize("braced", [True, False])
@pytest.mark.parametrize(("factor", "digits"), [(0.9, 6), (2, 6), (0.5, 8), (100, 10), (2, 17)])
def test_rounded_exports_give_the_same_model(braced, factor, digits):
    true = benchmark_frame(braced)
    whole = rounded(true.stiffness(), digits)
    exports = [rounded(true.stiffness() + (factor - 1) * part, digits) for part in true.parts]
    parts = [scaled_part(whole, export, factor) for export in exports]
    named = {name: part.matrix for name, part in zip(true.names, parts, strict=True)}
    model = StructuralModel(true.mass, named, remainder(whole, parts))
    assert abs(model.stiffness() - whole).max() < 1e-12 * whole.max()
    theta = np.linspace(0.7, 1.1, len(parts))
    tolerance = max(300 * 10.0**-digits / min(abs(factor - 1), 1), 1e-9)
    np.testing.assert_allclose(model.modes(8, theta)[0], true.modes(8, theta)[0], rtol=tolerance)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ('{ file = "k2.csv", factor = 0.5 }', "export is stiffer"),
        ('{ file = "k2.csv", factor = 1.5 }', "add up to more"),
        ('"k2.csv"', "add up to more"),
        ('{ file = "k.csv", factor = 2 }', "are the same"),
        ('{ file = "k2.csv", factor = 1 }', "factor is 1"),
    ],
)
def test_a_wrong_factor_is_named(study, building, part, message):
    whole = building.stiffness().toarray()
    files = {"m.csv": "2\n2\n1", "k.csv": whole, "k2.csv": whole + building.parts[1].toarray()}
    with pytest.raises(InputError, match=message):
        study(f'[model]\nmass = "m.csv"\nstiffness = "k.csv"\nsubstructures.a = {part}', files)


@pytest.fixture
def ops():
    try:
        import openseespy.opensees as ops
    except (ImportError, RuntimeError) as error:
        pytest.skip(f"OpenSeesPy, which needs the system's libblas3, did not load: {error}")
    yield ops
    ops.wipe()


def build_portal(ops, left=1.0, beam=1.0):
    """A plane frame with a pinned and a clamped foot, and no rotary mass."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    places = {70: (0, 0), 20: (0, 2), 30: (0, 4), 5: (3, 4.5), 50: (6, 4), 60: (6, 2), 10: (6, 0)}
    for node, place in places.items():
        ops.node(node, *map(float, place))
    ops.fix(70, 1, 1, 0)
    ops.fix(10, 1, 1, 1)
    ops.geomTransf("Linear", 1)
    scales = [left, left, beam, beam, 1, 1]
    for tag, (ends, scale) in enumerate(zip(pairwise(places), scales, strict=True), 1):
        ops.element("elasticBeamColumn", tag, *ends, 0.01, 2e11 * scale, 1e-4, 1, "-mass", 300.0)


def test_the_documented_opensees_recipe(ops, study, tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs" / "models.md").read_text(encoding="utf-8")
    recipe = {}
    exec(re.search(r"### OpenSeesPy.*?```python(.*?)```", page, re.DOTALL)[1], recipe)
    monkeypatch.chdir(tmp_path)
    for name, change in {"m": {}, "k": {}, "left": {"left": 2}, "beam": {"beam": 0.5}}.items():
        build_portal(ops, **change)
        recipe["export"](f"{name}.mtx", mass=name == "m", directions=("x", "y", "rz"))
    loaded = study("""
        [model]
        mass = "m.mtx"
        stiffness = "k.mtx"
        dofs = "dofs.csv"
        substructures.left = { file = "left.mtx", factor = 2 }
        substructures.beam = { file = "beam.mtx", factor = 0.5 }
        [sensors]
        sway = { node = 30, direction = "-x" }
        apex = { node = 5, direction = [3, 4] }
    """)
    build_portal(ops, left=0.7, beam=0.9)
    hz, shapes = loaded.model.modes(3, [0.7, 0.9])
    np.testing.assert_allclose(hz, np.sqrt(ops.eigen("-fullGenLapack", 3)) / (2 * np.pi), rtol=1e-8)
    sway, apex = (row @ shapes[1] for row in loaded.sensors.values())
    expected = np.dot(ops.nodeEigenvector(5, 2), [0.6, 0.8, 0]) / -ops.nodeEigenvector(30, 2, 1)
    np.testing.assert_allclose(apex / sway, expected, rtol=1e-6)
