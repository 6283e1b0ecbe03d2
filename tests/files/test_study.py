import hashlib
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hsbl_jax import InputError
from hsbl_jax.files import load_study
from hsbl_jax.files.study.starter import write_starter
from tests.files.conftest import SENSORS, SHEAR

MODES = "test,mode,frequency_hz,floor1,roof\n1,1,2.9,0.4,1\n2,1,3.0,0.4,1\n"
BEFORE = '[before]\nmodes = "before.csv"\n'
# A chain from node 1 through 7 to 9 in x, and a spring on node 9 in y.
LABELLED = {
    "a.mtx": "1,1,1,1,30.\n7,1,1,1,-30.\n7,1,7,1,30.",
    "b.mtx": "9,2,9,2,5.\n9,1,9,1,20.\n7,1,9,1,-20.\n7,1,7,1,20.",
    "m.mtx": "9,1,9,1,1.\n9,2,9,2,1.\n7,1,7,1,2.",
}
FREE = '[model]\nmass = "m.mtx"\nsubstructures = { a = "a.mtx", b = "b.mtx" }\n'
HELD = FREE + "supports = [{ node = 1 }]\n"


def test_the_documented_study(study, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "study-file.md").read_text(encoding="utf-8")
    market = "%%MatrixMarket matrix coordinate real symmetric\n"
    files = {"k1.mtx": market + "2 2 1\n1 1 900", "k2.mtx": market + "2 2 3\n1 1 5\n2 1 -5\n2 2 5"}
    files |= {"mass.csv": "2,0\n0,1", "before.csv": MODES, "after.csv": MODES}
    loaded = study(re.search("```toml(.*?)```", page, re.DOTALL)[1].encode("utf-16"), files)
    np.testing.assert_equal(loaded.model.stiffness().toarray(), [[905, -5], [-5, 5]])
    assert loaded.after.channels == ("floor1", "roof")
    assert loaded.after.sensors.tolist() == [0, 1]
    assert (loaded.method, loaded.seed, loaded.threshold) == ("collapsed", 0, 0.02)
    assert len(loaded.inputs) == 6
    assert loaded.inputs[tmp_path / "after.csv"] == hashlib.sha256(MODES.encode()).hexdigest()
    assert loaded.notes == []


def test_the_starter_loads_and_overwrites_nothing(tmp_path):
    path = write_starter(tmp_path / "new")
    assert "simulated" in load_study(path).title
    path.unlink()
    with pytest.raises(InputError, match=r"before\.csv exists"):
        write_starter(tmp_path / "new")
    assert not path.exists()


def test_labels_supports_sensors_and_added_masses(study):
    loaded = study(
        HELD
        + """
        [sensors]
        a = { node = 7, direction = "-UX" }
        b = { node = 9, direction = [3, 4], sign = -1 }
        c = { rows = [2, 4], weights = [1, 0.5] }
        [added_masses]
        tank = { mass = 3, node = 9 }
        snow = { mass = 2, nodes = [7, 9], direction = "x" }
        copy = "m.mtx"
        """,
        LABELLED,
    )
    stiffness = [[50, -20, 0], [-20, 20, 0], [0, 0, 5]]
    np.testing.assert_equal(loaded.model.stiffness().toarray(), stiffness)
    rows = [row.toarray()[0] for row in loaded.sensors.values()]
    np.testing.assert_allclose(rows, [[-1, 0, 0], [0, -0.6, -0.8], [1, 0, 0.5]])
    masses = [matrix.diagonal().tolist() for matrix in loaded.added_masses.values()]
    assert masses == [[0, 3, 3], [2, 2, 0], [2, 1, 1]]
    assert loaded.dof_names[2] == "node 9, direction y"


def test_abaqus_marks_a_support_with_a_penalty(study):
    files = LABELLED | {"a.mtx": LABELLED["a.mtx"].replace("30.", "1e36", 1)}
    assert study(FREE, files).model.fingerprint == study(HELD, LABELLED).model.fingerprint


def test_options_baseline_and_a_surveys_own_keys(study, tmp_path):
    text = """
        [options]
        tied = [["storey 1", "storey 2"]]
        threshold = 0.05
        [before]
        baseline = 'saved\\base.npz'
        [after]
        modes = "a.csv"
        sensors = { roof = { floor = 2, sign = -1 } }
        date = 2026-01-31T12:00:00+01:00
        conditions = { temperature = 4 }
        frequency_std_hz = 0.01
    """
    loaded = study(SHEAR + SENSORS + text, {"saved/base.npz": "x", "a.csv": MODES})
    assert (loaded.before, loaded.baseline_path) == (None, tmp_path / "saved/base.npz")
    assert loaded.tied == [["storey 1", "storey 2"]]
    assert loaded.after.sensors.tolist() == [[0, -1, 0]]
    assert loaded.after.date.hour == 11
    assert loaded.after.conditions["temperature"].tolist() == [4, 4]


def test_a_long_table_is_split_and_a_broken_survey_spoils_no_other(study):
    table = (
        "survey,date,mode,frequency_hz,floor1,roof,T air\n"
        "late,13/02/2026,1,2.9,0.4,1,7\nbad,03/02/2026,1,oops,0.4,1,5\nearly,01/02/2026,1,3,,1,2"
    )
    text = '[[surveys]]\nmodes = "all.csv"\nconditions = { temperature = "T air" }'
    early, bad, late = study(SHEAR + SENSORS + text, {"all.csv": table}).surveys
    assert (early.name, early.read().channels, early.read().date.month) == ("early", ("roof",), 2)
    assert late.read().conditions["temperature"] == 7
    with pytest.raises(InputError, match="line 3: 'oops'"):
        bad.read()


def test_files_that_match_are_read_on_demand_in_date_order(study, tmp_path):
    files = {"s/b_20260101_0600.csv": MODES, "s/a_2026-01-02.csv": "broken"}
    files["s/c.csv"] = "date,frequency_hz,roof\n2025-12-31,3,1"
    text = '[[surveys]]\nmodes = "s/*.csv"\n[[surveys]]\nmodes = "gone.csv"\ndate = 2027-01-01'
    loaded = study(SHEAR + SENSORS + text, files)
    assert [x.name for x in loaded.surveys] == ["c", "b_20260101_0600", "a_2026-01-02", "gone"]
    assert tmp_path / "s/b_20260101_0600.csv" not in loaded.inputs
    assert loaded.surveys[1].read().date.hour == 6
    assert tmp_path / "s/b_20260101_0600.csv" in loaded.inputs
    for survey in loaded.surveys[2:]:
        with pytest.raises(InputError, match=survey.name):
            survey.read()


def test_an_ambiguous_date_is_refused_only_where_it_matters(study):
    text = SHEAR + SENSORS + BEFORE + '[surveys]\nmodes = "before.csv"'
    loaded = study(text, {"before.csv": "date,mode,frequency_hz,roof\n01/02/2026,1,3,1"})
    assert loaded.before.date is None
    with pytest.raises(InputError, match=r"line 2: .* day first or month first"):
        loaded.surveys[0].read()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHEAR + "[sensor]", "'sensor' is unknown here. Did you mean 'sensors'"),
        (SHEAR + "[options]\ntreshold = 1", r"\[options\].*Did you mean 'threshold'"),
        (SHEAR + "[options]\nthreshold = 5", "0.02 for 2%"),
        (SHEAR + "[options]\nseed = 1.5", "whole number"),
        (SHEAR + '[options]\ntied = [["story 1"]]', "Did you mean 'storey 1'"),
        ("seed = 1" + SHEAR, r"under a line \[options\]"),
        ("", "is empty"),
        ("title = 'a'", r"no \[model\]"),
        ('[model]\nmass = "C:\\Users\\m.csv"', r"line 2.*Write paths with /"),
        (SHEAR + '[before]\nmodes = "data\\before.csv"', "backslash"),
        (SHEAR + '[before]\nmodes = "befor.csv"', "Did you mean 'before.csv'"),
        (SHEAR + '[before]\nmodes = "m/*.csv"', "no file matches"),
        (SHEAR + BEFORE, r"'floor1', which is not in \[sensors\]"),
        (SHEAR + BEFORE + 'baseline = "b"', "both given"),
        (SHEAR + SENSORS + BEFORE + "band_hz = [5, 9]", "No mode lies in band_hz"),
        (SHEAR + "[sensors]\nroof = 0", "from 1 to 3"),
        (SHEAR + '[sensors]\nroof = { node = 1, direction = "x" }', "no node numbers"),
        (SHEAR + "[added_masses]\ntank = { mass = 1, floor = 4 }", "floor 4 is outside"),
        (SHEAR + 'mass = "m.mtx"', "both given"),
        (SHEAR + '[sensors]\nroof = { at = [0, 0, 3], direction = "x" }', "nodes and elements"),
        (SHEAR + "groups = { low = [] }", "must list substructures"),
        (HELD + '[sensors]\na = { node = 8, direction = "x" }', "no node 8"),
        (HELD + '[sensors]\na = { node = 7, direction = "y" }', "no direction 'y'"),
        (HELD + '[sensors]\na = { node = 1, direction = "x" }', "on a support"),
        (FREE.replace(', b = "b.mtx"', ""), "node 9, direction x, which no stiffness"),
        (FREE.replace("m.mtx", "plain.csv"), "has no nodes and directions"),
    ],
)
def test_a_mistake_is_named(study, text, message):
    with pytest.raises(InputError, match=message):
        study(text, LABELLED | {"before.csv": MODES, "plain.csv": np.eye(4)})


EVERY_KEY = """
title = "a"
model.mass = { file = "m.mtx", name = "M" }
model.substructures = { a = "a.mtx", b = "b.mtx" }
model.supports = [{ nodes = [1], directions = ["x"] }]
sensors.floor1 = { node = 7, direction = [1, 0], sign = 1, uff = "1+x" }
sensors.roof = { rows = [3], weights = [1] }
added_masses.tank = { mass = 1, node = 9 }
options = { seed = 1, threshold = 0.1, method = "laplace", tied = [["a", "b"]] }
before = { modes = "t.csv", band_hz = [1, 9], ignore = [], shape_noise = 0.1, sheet = "a" }
surveys = [{ modes = "t.csv", name = "a", date = 2026-01-01, conditions = { t = 1 } }]
"""
ODD_VALUES = """0 -1 2.5 nan 1e999 99999999999999999999 true "" "x" "*" "." "/" [] [[]] [0,"a"]
[[1]] [{}] {} {a=1} 12:00:00"""


@settings(max_examples=200)
@given(
    place=st.sampled_from(list(re.finditer(r"(?<== )(\[[^{=]*\]|[^{\[\s,]+)", EVERY_KEY))),
    value=st.sampled_from(ODD_VALUES.split()),
)
def test_any_value_of_any_key_raises_nothing_but_a_message(scratch, place, value):
    text = EVERY_KEY[: place.start()] + value + EVERY_KEY[place.end() :]
    for name, content in (LABELLED | {"t.csv": MODES, "study.toml": text}).items():
        (scratch / name).write_text(content)
    with suppress(InputError):
        for survey in load_study(scratch / "study.toml").surveys:
            survey.read()
