"""The commands, on the starter study and the Los Alamos frame."""

import csv
import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import jax
import meshio
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from hsbl_jax import Baseline, Tracker
from hsbl_jax.assessment.inference_data import arviz
from hsbl_jax.cli import main
from hsbl_jax.commands import assess as assess_command
from hsbl_jax.examples import los_alamos
from hsbl_jax.files import load_study
from hsbl_jax.files.study.surveys import SurveyReader

KEYS = ["name", "probability", "median_loss", "low", "high"]
CACHE_SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_persistent_cache_min_compile_time_secs",
    "jax_persistent_cache_min_entry_size_bytes",
)


@pytest.fixture
def hsbl(tmp_path, tmp_path_factory, monkeypatch, capsys):
    """Runs a command beside the starter study, and gives its status, output and messages."""

    def run(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    settings = {name: getattr(jax.config, name) for name in CACHE_SETTINGS}
    folder = settings["jax_compilation_cache_dir"]
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", folder or "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))
    monkeypatch.chdir(tmp_path)
    assert run("init")[0] == 0
    yield run
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def edit(old, new, name="study.toml"):
    text = Path(name).read_text("utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), "utf-8")


def read_csv(name):
    return list(csv.DictReader(Path(name).read_text("utf-8").splitlines()))


def test_demo(hsbl):
    status, out, _ = hsbl("demo --report")
    opening, clear, intact, ambiguous = " ".join(out.split()).split("Verdict: ")
    assert (status, opening) == (0, "")
    assert [x.split(".")[0] for x in (clear, intact, ambiguous)] == ["damaged", "sound", "damaged"]
    assert "No damage was found" in intact
    assert "storey 2 lost 44%" in clear
    assert "Damage in storey 2," in clear
    assert "Damage in storey 1 or storey 3," in ambiguous
    assert "LA-14393" in Path("report.html").read_text("utf-8")


def test_the_los_alamos_figures_are_the_published_ones(shared):
    for row in read_csv(shared / "data/lanl_3storey/published_frequencies.csv"):
        published = [float(row[f"f{mode}_hz"]) for mode in (2, 3, 4)]
        assert los_alamos.survey(int(row["state"])).frequencies_hz.tolist() == [published]
    assert los_alamos.model().modes(3)[0] == pytest.approx([29.80, 54.92, 71.61], abs=0.01)


def test_assess_writes_every_output(hsbl):
    edit("[model]\n", '[model]\nstorey_names = ["=1+1", "weak", "étage/3", "top"]\n')
    Path("after.csv").write_text(Path("after.csv").read_text().replace("roof", "roof,é"), "cp1252")
    assert "End its name in .vtu" in hsbl("assess study.toml --vtk r.stl")[2]
    outputs = "--report r.html --csv r.csv --netcdf r.nc --vtk r.vtu"
    status, out, err = hsbl(f"assess study.toml --json {outputs}")
    answer = json.loads(out)
    assert (status, next(iter(answer.values())), answer["converged"]) == (0, "damaged", True)
    assert answer["findings"][1].startswith("Damage in weak")
    assert answer["warnings"] == []
    assert "Note: after.csv is not all UTF-8" in err
    first, weak, *_ = answer["substructures"]
    assert list(weak) == KEYS
    assert first["probability"] < 0.1 < 0.9 < weak["probability"]
    assert weak["low"] < 0.2 < weak["high"]
    rows = read_csv("r.csv")
    assert rows[0]["name"] == "'=1+1"
    assert rows[1] == {key: str(value) for key, value in weak.items()}
    loss = arviz().from_netcdf("r.nc").posterior["loss"]
    assert loss.sel(substructure="weak").median() == pytest.approx(weak["median_loss"])
    assert meshio.read("r.vtu").cell_data["median_loss"][0][4] == weak["median_loss"]
    page = Path("r.html").read_text("utf-8")
    assert all(checksum in page for checksum in load_study("study.toml").inputs.values())
    assert "smallest detectable" in page
    assert str(Path.cwd()) not in page


def test_options_replace_those_of_the_study(hsbl):
    usual = hsbl("assess study.toml --json")
    assert hsbl("assess study.toml --json --seed 0 --method Collapsed") == usual
    assert hsbl("assess study.toml --json --seed 1") != usual
    assert "only if smaller losses do not count" in hsbl("assess study.toml --threshold 0.5")[1]


def test_a_job_can_act_on_the_verdict(hsbl):
    def statuses(command):
        return [hsbl(f"{command} study.toml --fail-on {x}")[0] for x in ("damaged", "unclear")]

    assert statuses("assess") == [4, 4]
    header, *rows = Path("before.csv").read_text().splitlines()
    Path("after.csv").write_text("\n".join([header, *rows[:9]]))
    Path("before.csv").write_text("\n".join([header, *rows[9:]]))
    assert statuses("assess") == [0, 0]
    edit("[options]", '[[surveys]]\nmodes = "after.csv"\n\n[options]')
    assert statuses("track") == [0, 0]
    Path("lost.csv").write_text("nonsense")
    edit("[options]", '[[surveys]]\nmodes = "lost.csv"\n\n[options]')
    assert statuses("track") == [0, 4]


def test_groups_and_priors_of_a_study_reach_the_json_and_the_report(hsbl):
    groups = '[model.groups]\nlower = ["storey 1", "storey 2"]\n'
    priors = '[priors]\ndamage_probability = { "storey 4" = 0 }\n'
    edit("[options]", f"{groups}\n{priors}\n[options]")
    answer = json.loads(hsbl("assess study.toml --json --report")[1])
    assert (answer["groups"], answer["substructures"][3]["high"]) == ({"lower": 1.0}, 0)
    page = Path("report.html").read_text("utf-8")
    assert "damage_probability 0 for storey 4" in page
    assert "the verdict would be the same" in page


def test_no_convergence_has_its_own_status(hsbl, monkeypatch):
    real = assess_command.assess
    monkeypatch.setattr(
        assess_command,
        "assess",
        lambda *x, **options: replace(real(*x, **options), converged=False, warnings=["Stuck."]),
    )
    status, out, err = hsbl("assess study.toml --json --csv r.csv")
    assert (status, json.loads(out)["converged"], len(read_csv("r.csv"))) == (3, False, 4)
    assert "Warning: Stuck." in err


def test_a_study_names_the_baseline_that_calibrate_saved(hsbl):
    status, out, err = hsbl("calibrate study.toml")
    assert (status, Baseline.load("study-baseline.npz").converged) == (0, True)
    assert "stiffness / nominal" in out
    edit('\nmodes = "before.csv"', "\n" + re.search("baseline = .*", err)[0])
    assert "Damage in storey 2" in hsbl("assess study.toml")[1]
    assert "[before]: 6 tests" in hsbl("check study.toml")[1]
    assert "an input" in hsbl("assess study.toml --netcdf study-baseline.npz")[2]
    assert "names a saved baseline" in hsbl("calibrate study.toml --output other.npz")[2]
    edit("180e6", "170e6")
    assert "belongs to another model" in hsbl("check study.toml")[2]


def test_check_shows_the_modes_even_of_a_model_in_the_wrong_units(hsbl):
    status, out, err = hsbl("check study.toml")
    assert (status, err, out.count("measured Hz")) == (0, "", 2)
    edit("floor2 = 2", "floor2 = { row = 2, sign = -1 }")
    assert "signs of the sensors" in " ".join(hsbl("check study.toml")[2].split())
    edit("120e3, 110e3, 110e3, 90e3", "120, 110, 110, 90")
    status, out, err = hsbl("check study.toml")
    assert (status, out.count("measured Hz")) == (2, 2)
    assert "kg and tonnes" in err


def test_identify_writes_a_table_that_a_study_reads(hsbl):
    pytest.importorskip("pyoma2")
    from tests.identification.test_identification import RATE, shake

    model = load_study("study.toml").model
    np.save("day.npy", shake(model))
    line = f"identify day.npy --sampling-hz {RATE} --channels floor1 floor2 floor3 roof"
    assert hsbl(line)[0] == 0
    assert Path("day-modes.png").read_bytes().startswith(b"\x89PNG")
    edit("after.csv", "day-modes.csv")
    hz = load_study("study.toml").after.frequencies_hz.mean(0)
    assert hz == pytest.approx(model.modes(3)[0], rel=0.02)


def test_detect(hsbl):
    status, out, _ = hsbl("detect study.toml")
    assert status == 0
    assert re.search(r"storey 4 +\d+%", out)


def test_track_resumes_and_sets_broken_surveys_aside(hsbl, monkeypatch):
    edit("[options]", '[[surveys]]\nmodes = "days/*.csv"\n\n[options]')
    Path("days").mkdir()
    header, *rows = Path("after.csv").read_text().splitlines()
    first, second, third = ("\n".join([header, *rows[n : n + 6]]) for n in (0, 6, 12))
    Path("days/2026-01-01.csv").write_text(first)
    Path("days/2026-01-02.csv").write_text("nonsense")
    shutil.copy("days/2026-01-01.csv", "days/2026-01-03.csv")
    status, out, err = hsbl("track study.toml --state state.npz")
    assert status == 0
    assert "1 used, 1 set aside" in out
    assert "Survey 2026-01-02 was set aside" in err
    assert "Survey 2026-01-03 repeats" in err
    for _ in range(2):
        again = json.loads(hsbl("track study.toml --state state.npz --json")[1])
        assert any("2026-01-03 repeats" in warning for warning in again["warnings"])
    assert "Survey 2026-01-02: " in hsbl("check study.toml")[2]

    Path("days/2026-01-04.csv").write_text(second)
    whole = hsbl("track study.toml --json")[1]
    with monkeypatch.context() as patch:
        read, real = [], SurveyReader.read
        patch.setattr(SurveyReader, "read", lambda s, x, **k: read.extend(x) or real(s, x, **k))
        patch.chdir("days")
        assert hsbl("track ../study.toml --state ../state.npz --json")[1] == whole
    assert [x.stem for x in read if x.parent.name == "days"] == [f"2026-01-0{n}" for n in "234"]
    assert json.loads(whole)["began"] == {"storey 2": "2026-01-01"}

    Path("days/2026-01-04.csv").write_text(third)
    assert "3 used" in hsbl("track study.toml --state state.npz --csv t.csv --report")[1]
    assert [row["name"] for row in read_csv("t.csv")][3:6] == ["storey 4", "", "storey 1"]
    page = Path("report.html").read_text("utf-8")
    assert "Timeline" in page
    assert str(Path.cwd()) not in page
    edit("seed = 0", "seed = 1")
    assert "another seed" in hsbl("track study.toml --state state.npz")[2]


def test_an_interrupted_track_keeps_what_it_did(hsbl, monkeypatch):
    edit(
        "[options]",
        '[[surveys]]\nmodes = "after.csv"\n[[surveys]]\nmodes = "before.csv"\n[options]',
    )
    real = Tracker.add

    def add(tracker, survey, name):
        if name == "before":
            raise KeyboardInterrupt
        return real(tracker, survey, name)

    monkeypatch.setattr(Tracker, "add", add)
    assert hsbl("track study.toml --state state.npz")[0] == 130
    edit('[[surveys]]\nmodes = "after.csv"\n[[surveys]]\nmodes = "before.csv"', "")
    assert "1 used" in hsbl("track study.toml --state state.npz")[1]
