"""`hsbl import`, and the study that it writes."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hsbl_jax import InputError
from hsbl_jax.cli import main
from hsbl_jax.commands import assess
from hsbl_jax.files import Imported, load_study
from tests.files.programs import decks
from tests.files.programs.conftest import needs_ccx
from tests.report.test_structure import made_up

STORED = Path(__file__).parents[1] / "stored" / "model-1.npz"
SENSORS = "name,node,x,y,z,direction,dx,dy,dz\ntip,38,,,,-z,,,\nmid é,,3.3,0.2,0.4,,0,1,1\n"
SCRIPT = """\
import openseespy.opensees as ops

def build():
    print("building")
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf("Linear", 1)
    ops.node(0, 0.0, 0.0)
    ops.fix(0, 1, 1, 1)
    for n in (1, 2, 3):
        ops.node(n, 0.0, 3.0 * n, "-mass", 1e3, 1e3, 0.0)
        ops.element("elasticBeamColumn", n, n - 1, n, 0.1, 3e10, 1e-3, 1)
    return {"low": [1], "high": [2, 3]}, {"roof": (3, "x")}
"""


@pytest.fixture
def hsbl(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.fixture
def script(tmp_path):
    pytest.importorskip("tests.files.programs.domains")
    return lambda text: (tmp_path / "frame.py").write_text(text)


@needs_ccx
def test_a_deck_becomes_a_study_that_needs_no_program(hsbl, monkeypatch):
    Path("strip.inp").write_text(decks.strip(element="C3D8I"))
    Path("sensors.csv").write_text(SENSORS, "utf-8")
    Path("a.csv").write_text("mode,frequency_hz,tip,mid é\n1,6.2,-1,0.3\n", "utf-8")
    line = "import strip.inp --output new/study --substructures ?EA? --sensors"
    assert "give a node, or all the coordinates" in hsbl(f"{line} a.csv")[2]
    assert not Path("new").exists()
    status, out, err = hsbl(f"{line} sensors.csv --after a.csv")
    assert status == 0
    assert "CalculiX: substructures 1" in err
    assert "hsbl assess new/study/study.toml" in out
    files = {path.name: path.read_bytes() for path in Path("new/study").iterdir()}
    assert set(files) == {"model.npz", "study.toml"}
    assert "exists already" in hsbl(f"{line} sensors.csv")[2]
    assert files == {path.name: path.read_bytes() for path in Path("new/study").iterdir()}

    monkeypatch.setenv("PATH", "")
    study = load_study("new/study/study.toml")
    assert (study.model.names, study.after.channels) == (("NEAR", "WEAK"), ("tip", "mid é"))
    sensors = {"tip": (38, "-z"), "mid": ((3.3, 0.2, 0.4), (0, 1, 1))}
    assert (Imported.load("new/study/model.npz").sensors(sensors) == study.after.sensors).all()
    assert hsbl("check new/study/study.toml")[0] == 0


@pytest.mark.parametrize(
    ("more", "options", "names", "sensors"),
    [
        ("", "", ("low", "high"), ["roof"]),
        ("", "--by storey", ("storey 1", "storey 2", "storey 3"), ["roof"]),
        (
            "build()\nmine = {'a': range(1, 3)}\nraise SystemExit",
            "--substructures mine",
            ("a",),
            [],
        ),
        ("import os\nos.chdir('..')", "", ("low", "high"), ["roof"]),
        ("if __name__ == '__main__':\n  groups, _ = build()", "", ("low", "high"), []),
    ],
)
def test_a_script_runs_once(hsbl, script, more, options, names, sensors):
    script(SCRIPT + more)
    status, out, err = hsbl(f"import frame.py {options}")
    assert (status, err.count("building"), "building" in out) == (0, 1, False)
    Path("frame.py").unlink()
    path = Path("frame-study/study.toml")
    study = load_study(path)
    assert (study.model.names, list(study.sensors)) == (names, sensors)
    if not sensors:  # the remarks are an example that works
        path.write_text(path.read_text().replace("# [sensors]", "[sensors]").replace("# S", "S"))
        first, second = load_study(path).sensors.values()
        assert (first != second).nnz == 0


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SCRIPT + "1 / 0", "", "frame.py, line 13: the script failed with ZeroDivisionError"),
        (SCRIPT.replace("def build", "def make"), "", "left no elements"),
        (SCRIPT + "parts = {}", "--substructures part", "Did you mean 'parts'"),
        (SCRIPT + "build()", "", "choose a split"),
        (SCRIPT.replace('(3, "x")', '((1, 9), "x")'), "", "'roof': the point (1, 9, 0) is off"),
        (SCRIPT, "--output frame.py", "could not be made"),
        (SCRIPT, "--before gone.csv", "does not exist"),
    ],
    ids=range(7),
)
def test_a_mistake_is_named_and_leaves_nothing(hsbl, script, text, options, message):
    script(text)
    status, _, err = hsbl(f"import frame.py {options}")
    assert (status, [path.name for path in Path().iterdir()]) == (2, ["frame.py"])
    assert message in err


def stored_study(text, folder):
    shutil.copy(STORED, folder / "model.npz")
    (folder / "study.toml").write_text(f'[model]\nimported = "model.npz"\n{text}')
    return load_study(folder / "study.toml")


def test_a_model_of_format_1_opens_with_its_groups_and_geometry(tmp_path):
    study = stored_study(
        """
        groups = { upper = ["storey [23]"] }
        [sensors]
        a = { node = 103, direction = "x" }
        b = { at = [6, 4, 3], direction = [-2, 0, 0], sign = -1 }
        [added_masses]
        tank = { mass = 5, node = 103, direction = "x" }
        """,
        tmp_path,
    )
    assert study.model.groups == {"ground": ("storey 1",), "upper": ("storey 2", "storey 3")}
    assert study.model.modes(3)[0] == pytest.approx(Imported.load(STORED).program_hz[:3])
    a, b = (row.toarray() for row in study.sensors.values())
    assert sorted(a[a != 0]) == pytest.approx([-1.8, 1])  # the floor's sway and its twist
    assert (a == b).all()
    assert study.added_masses["tank"].toarray() == pytest.approx(5 * a.T @ a)
    assert study.dof_names[:2] == ["node 100, direction x", "node 100, direction y"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[sensors]\na = 3", "no rows to count"),
        ('[sensors]\na = { node = 1, direction = "x" }', "on a support"),
        ('[sensors]\na = { at = [3, 2, 1], direction = "x" }', r"sensors\.a\].*it is 2\.828 from"),
        ("[sensors]\na = { at = [0, 0, 3] }", "Give direction"),
        ('mass = "m.csv"', "both given"),
        ('groups = { a = ["story 1"] }', "Did you mean 'storey 1'"),
        ('[groups]\na = ["storey 1"]', r"Write \[model.groups\]"),
    ],
)
def test_a_mistake_in_the_study_is_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        stored_study(text, tmp_path)


def test_a_doubt_about_the_import_heads_every_assessment(hsbl, monkeypatch):
    imported = replace(Imported.load(STORED), warnings=["The frequencies differ."])
    imported.save("model.npz")
    Path("a.csv").write_text("frequency_hz\n2.0\n")
    Path("s.toml").write_text('model.imported = "model.npz"\nafter.modes = "a.csv"')
    monkeypatch.setattr(assess, "assess", lambda *_, **__: made_up(imported.model, "storey 1"))
    monkeypatch.setattr(assess, "keep_compilations", lambda: None)
    assert "Warning: The frequencies differ." in hsbl("assess s.toml")[1]


def test_a_saved_model_is_the_same_and_a_newer_or_damaged_one_is_refused(tmp_path):
    imported, path = Imported.load(STORED), tmp_path / "model.npz"
    imported.save(path)
    assert Imported.load(path).model.fingerprint == imported.model.fingerprint
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].tobytes())
    nodes = str(header["arrays"].index(["cells beam", "nodes"]))
    newer = np.frombuffer(json.dumps(header | {"version": 2}).encode(), np.uint8)
    for change, message in (
        ({"header": newer}, "Upgrade"),
        ({nodes: 99 * arrays[nodes]}, "damaged"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=message):
            Imported.load(path)
