"""Decks through the real CalculiX, against that program's own modes."""

import runpy
from functools import partial

import numpy as np
import pytest

from hsbl_jax import InputError
from hsbl_jax.files import from_calculix
from hsbl_jax.files.programs import variants
from tests.files.programs import decks
from tests.files.programs.conftest import mac, needs_ccx

pytestmark = [needs_ccx, pytest.mark.filterwarnings("error::UserWarning")]
SETS = ["NEAR", "WEAK", "FAR"]
SOLID = decks.strip(element="C3D8I")


@pytest.fixture
def read(tmp_path):
    def run(text, *arguments, **options):
        (tmp_path / "model.inp").write_text(text)
        return from_calculix(tmp_path / "model.inp", *arguments, **options)

    return run


@pytest.mark.parametrize(
    "write",
    [*(partial(decks.strip, element=x) for x in decks.KINDS), decks.constrained, decks.layered],
    ids=[*decks.KINDS, "constrained", "layered"],
)
def test_a_part_loses_what_a_lower_modulus_takes(write, read, tmp_path):
    imported = read(write(), ["WEAK", "NEAR"])
    hz, motions = decks.own_modes(write(0.5), tmp_path)
    ours, shapes = imported.model.modes(6, [0.5, 1])
    assert ours == pytest.approx(hz[:6], rel=2e-6)
    geometry = imported.model.geometry
    at_nodes = np.array([geometry.translations(shape) for shape in shapes])
    theirs = np.stack([motions[node][:6] for node in geometry.numbers], 1)
    moving = abs(at_nodes).max((1, 2)) > 1e-4 * abs(shapes).max(1)  # a beam's twist moves no node
    assert mac(at_nodes.reshape(6, -1), theirs.reshape(6, -1))[moving].min() > 1 - 1e-6


@pytest.mark.parametrize("write", [decks.preloaded, decks.sagging])
def test_the_stiffness_of_a_preload_stays_when_a_part_weakens(write, read, tmp_path):
    model = read(write(), SETS).model
    hz = decks.own_modes(write(0.5), tmp_path)[0][:4]
    assert model.modes(4, [1, 0.5, 1])[0] == pytest.approx(hz, rel=2e-4)


def test_sets_that_a_constraint_joins_are_told_apart(read, tmp_path):
    tie = "*EQUATION\n2\n7, 3, 1., 38, 3, -1.\n"
    model = read(decks.strip(1, "C3D8I", tie), ["NEAR", "FAR"]).model
    assert all(np.linalg.matrix_rank(part.toarray()) > 40 for part in model.parts)
    hz = decks.own_modes(decks.strip(2, "C3D8I", tie), tmp_path)[0][:4]
    assert model.modes(4, 0.5)[0] == pytest.approx(hz / 2**0.5, rel=2e-6)


def test_includes_patterns_and_spelling_and_the_folder_is_only_read(tmp_path, read):
    nodes, rest = SOLID.split("*ELEMENT", 1)
    (tmp_path / "the mesh").mkdir()
    (tmp_path / "the mesh/Nodes.txt").write_bytes(nodes.partition("\n")[2].encode("utf-8-sig"))
    (tmp_path / "the mesh/all.inp").write_text("*Node, nset=nall\n*INCLUDE,INPUT=Nodes.txt\n")
    rest = rest.lower().replace("elset=weak", "el set = Weak").replace("3.000000e+10", "3.d10")
    rest = rest.replace("*step", "*elset, elset=every, generate\n1, 9999\n*step")
    text = f'** Brücke\n*include, input="the mesh\\all.inp"\n*element{rest}'
    (tmp_path / "main.inp").write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    before = sorted(tmp_path.rglob("*"))
    model = from_calculix(tmp_path / "main.inp", ["W*", "?AR"]).model
    assert sorted(tmp_path.rglob("*")) == before
    assert model.names == ("Weak", "far")
    same = read(SOLID, {"Weak": range(5, 9), "far": "FAR"}).model
    assert model.fingerprint == same.fingerprint


def test_splits_from_the_geometry(read):
    propped = decks.strip(0.5, "S4", "*BOUNDARY\nTIP, 3, 3\n13, 3, 3\n")
    model = read(propped, by="span", pieces=2).model
    assert model.names == tuple(f"span {a} piece {b}" for a in (1, 2) for b in (1, 2))
    assert np.bincount(model.geometry.cells["quad"].parts).tolist() == [4, 4, 2, 2]
    assert read(propped, by="material").model.names == ("CONCRETE", "CRACKED")
    assert read(propped, ["NEAR", "WEAK"], by="section").model.groups == {
        "NEAR": ("NEAR, ALL",),
        "WEAK": ("WEAK, WEAK",),
    }


def test_a_sensor_on_a_shells_face_moves_as_in_a_solid(read):
    plain = decks.strip(element="S8R").replace("OFFSET=0.2\n0.2", "OFFSET=0\n0.4")
    shell, solid = read(plain, SETS), read(decks.strip(element="C3D20R"), SETS)

    def on_top(imported, z):
        sensors = {f"{x}{d}": ((x, 0.3, z), d) for x in (2.3, 5.6) for d in "xz"}
        return imported.model.modes(1)[1] @ imported.sensors(sensors).T

    first, second = on_top(shell, 0.2), on_top(solid, 0.4)
    assert first / first[0, 3] == pytest.approx(second / second[0, 3], abs=2e-3)
    with pytest.raises(InputError, match=r"'up'.* off the structure: it is 1\.5 from"):
        shell.sensors({"up": ((2.3, 0.3, 1.5), "z")})


HYPER = "*MATERIAL, NAME=R\n*HYPERELASTIC, NEO HOOKE\n5e9, 1e-10\n*DENSITY\n1e3\n"
RUBBER = SOLID.replace("*STEP", HYPER + "*SOLID SECTION, ELSET=WEAK, MATERIAL=R\n*STEP")


@pytest.mark.parametrize(
    ("text", "sets", "message"),
    [
        (SOLID, ["ALL", "FAR"], "Element 9 is in both 'ALL' and 'FAR'"),
        (SOLID, ["WAEK"], "no element set 'WAEK'. Did you mean 'WEAK'"),
        (SOLID, {"a": [1, 99]}, "element 99, which is not in the model"),
        (SOLID.replace("*BOUNDARY", "*ELSET, ELSET=NONE\n*BOUNDARY"), ["NONE"], "has no elements"),
        (SOLID.replace("ROOT, 1", "BASE, 1"), SETS, r"refused.*\*ERROR.*BASE"),
        (SOLID.replace("*DENSITY\n2500.\n", ""), SETS, r"refused.*\*ERROR.*density"),
        (decks.strip(1, "B31").replace("RECT", "I"), SETS, r"refused.*\*ERROR.*SECTION"),
        (SOLID.replace("C3D8I", "C3D27"), SETS, r"line \d+: elements of type C3D27.*\*ERROR"),
        (SOLID.replace("\n3, ", "\n3, x", 1), SETS, r"line 1: the card '\*NODE"),
        (RUBBER, SETS, r"Element 5 of 'WEAK', a C3D8I, cannot be split off: its material R"),
        (decks.constrained(), ["TANK"], "No mode can show a loss in 'TANK'"),
        ("*INCLUDE, INPUT=model.inp", SETS, "includes itself"),
        ("*INCLUDE, INPUT=mesh.inp", SETS, r"mesh\.inp does not exist"),
        ("*INSTANCE, NAME=A\n*INSTANCE, NAME=B\n" + SOLID, SETS, "line 2: CalculiX ignores"),
        ("*HEADING\nA title", SETS, r"no \*ELEMENT"),
    ],
    ids=lambda x: x if isinstance(x, str) and len(x) < 60 else "",
)
def test_a_mistake_is_named(read, text, sets, message):
    with pytest.raises(InputError, match=message):
        read(text, sets)


def test_what_cannot_be_split_may_stay_in_the_rest(read):
    imported = read(RUBBER, by="length", pieces=3)
    assert imported.model.names == ("piece 1", "piece 3")
    assert "5, 6, 7, 8 are in no substructure" in imported.notes[0]


def test_a_card_that_ccx_passes_over_is_named(read):
    assert "*NGEN" in read(SOLID.replace("*BOUNDARY", "*NGEN\n1, 3\n*BOUNDARY"), SETS).summary()


def test_a_split_that_is_wrong_is_refused(read, monkeypatch):
    monkeypatch.setitem(variants._MODULI, "ENGINEERINGCONSTANTS", (9, [0, 1, 2]))
    with pytest.raises(InputError, match=r"not proportional.*'S8R'|not finite"):
        read(decks.layered(), ["WEAK"])


def test_without_ccx_the_error_says_how_to_install_it(read, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match=r"apt-get install calculix-ccx.*conda-forge calculix"):
        read(SOLID, SETS)


def test_the_reference_bridge(shared, tmp_path):
    bridge = runpy.run_path(str(shared / "models/deck.py"))
    names = bridge["write"](tmp_path / "bridge.inp", size=4.0)
    imported = from_calculix(tmp_path / "bridge.inp", ["GIRDER_*", "SLAB*"])
    assert list(imported.model.names) == names
    bridge["write"](tmp_path / "weak.inp", {"GIRDER_B2": 0.7}, size=4.0)
    hz, _ = decks.own_modes((tmp_path / "weak.inp").read_text(), tmp_path)
    theta = [0.7 if name == "GIRDER_B2" else 1 for name in names]
    assert imported.model.modes(10, theta)[0] == pytest.approx(hz, rel=2e-6)
    assert imported.sensors(bridge["SENSORS"]).shape == (16, imported.model.dofs)
