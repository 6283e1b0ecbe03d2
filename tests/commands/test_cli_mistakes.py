"""What the command line does with mistakes, and with an awkward terminal. Nothing here samples."""

import io
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from hsbl_jax.cli import main
from hsbl_jax.commands import assess, cache, check
from hsbl_jax.files import load_study
from tests.commands.test_cli import edit, hsbl  # noqa: F401  (a fixture)
from tests.identification.test_identification import shake


@pytest.fixture
def run(hsbl, monkeypatch):  # noqa: F811
    monkeypatch.setattr(assess, "assess", lambda *_, **__: pytest.fail("it began to sample"))
    return hsbl


def test_help_imports_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "hsbl_jax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    modules = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "assess" in done.stdout
    assert "argparse" in modules
    assert not {"jax", "numpy"} & modules


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("asses study.toml", "invalid choice"),
        ("assess", "required: STUDY"),
        ("assess studdy.toml", "Did you mean 'study.toml'?"),
        ("assess before.csv", "before.csv"),
        ("assess study.toml --threshold 5", "For 5%, give 0.05"),
        ("assess study.toml --threshold nan", "no fraction"),
        ("assess study.toml --seed -1", "whole number"),
        ("assess study.toml --method gausian", "Did you mean 'gaussian'?"),
        ("assess study.toml --csv after.csv", "an input"),
        ("assess study.toml --report ./study.toml", "an input"),
        ("assess study.toml --csv out --netcdf ./out", "would both write"),
        ("assess study.toml --report nowhere/r.html", "folder exists"),
        ("assess study.toml --report .", "not an ordinary file"),
        (f"assess study.toml --csv {'long' * 99}", "cannot write"),
        ("calibrate study.toml --output before.csv", "an input"),
        ("identify before.csv --output before.csv", "an input"),
        ("identify before.csv --output modes.png", "would both write"),
        ("track study.toml", "[[surveys]]"),
        ("track study.toml --state before.csv", "an input"),
        ("init", "exists already"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(run, line, message):
    files = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err
    assert files == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_known_through_a_link(run, link):
    link("after.csv", "other.csv")
    assert "an input" in run("assess study.toml --csv other.csv")[2]


def test_a_survey_that_was_not_opened_is_an_input(run):
    Path("2026-01-01.csv").write_text("unread")
    edit("[options]", '[[surveys]]\nmodes = "2026-*.csv"\n[options]')
    assert "an input" in run("assess study.toml --csv 2026-01-01.csv")[2]


def test_a_missing_survey_is_named(run):
    edit('[after]\nmodes = "after.csv"', "")
    assert "has no [after]" in run("assess study.toml")[2]


def test_an_ascii_terminal(run, monkeypatch):
    edit("Four-storey", "Brücke θ \\u001b[2J")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["check", "study.toml"]) == 0
    assert sys.stdout.buffer.getvalue().startswith(b"Br\\xfccke theta  [2J")


def test_a_closed_pipe(run, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run("check study.toml") == (141, "", "")


def test_an_interrupt_that_python_drops_still_stops_the_run(run, monkeypatch):
    class Dropping:
        def __del__(self):
            raise KeyboardInterrupt

    def work(study):
        Dropping()
        for _ in range(3000):
            time.sleep(0.01)

    monkeypatch.setattr(check, "run", work)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        assert run("check study.toml") == (130, "", "Interrupted.\n")
    finally:
        signal.signal(signal.SIGINT, usual)


def test_the_cache_is_in_the_users_folder_unless_told_otherwise(run, monkeypatch, capsys):
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_: Path("user"))
    monkeypatch.delenv(cache.VARIABLE)
    cache.keep_compilations()
    assert Path(jax.config.jax_compilation_cache_dir) == Path("user/jax")
    assert jax.config.jax_persistent_cache_min_compile_time_secs == 0
    monkeypatch.setenv(cache.VARIABLE, "own")
    cache.keep_compilations()
    assert jax.config.jax_compilation_cache_dir == "own"
    monkeypatch.setenv(cache.VARIABLE, "study.toml/cache")
    cache.keep_compilations()
    assert jax.config.jax_compilation_cache_dir is None
    assert "cannot be kept" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set by XDG_CACHE_HOME")
def test_arviz_gets_a_cache_folder_where_the_user_has_none(run, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("study.toml/cache").absolute()))
    cache.keep_compilations()
    cache.platformdirs.user_cache_path("arviz").mkdir()


def test_a_cache_entry_that_was_cut_short_is_written_again(run, monkeypatch, recwarn):
    def compile_anew():
        jax.jit(lambda x: 3 * x + 1)(2.0)
        return {path: path.stat().st_size for path in Path("cache").iterdir()}

    monkeypatch.setenv(cache.VARIABLE, "cache")
    compilation_cache.reset_cache()
    cache.keep_compilations()
    (entry,) = compile_anew()
    entry.write_bytes(entry.read_bytes()[:100])
    assert compile_anew()[entry] > 100
    assert not recwarn.list
    warnings.warn("Another warning", stacklevel=1)
    assert len(recwarn.list) == 1


def test_identify_and_check_show_what_was_understood(run):
    pytest.importorskip("pyoma2")
    record = shake(load_study("study.toml").model, seconds=100) / [1, 1, 1, 9.80665]
    count = np.arange(len(record))
    head = "timestamp,RECORD,floor1 (m/s2),floor2 (m/s2),floor3 (m/s2),roof (g)"
    np.savetxt(
        "day.csv", np.c_[1772366400000 + 20 * count, count, record], "%.15g", ",", header=head
    )
    edit('modes = "after.csv"', 'records = "day.csv"\nconditions = { temperature = 4 }')
    for line in ("identify day.csv", "check study.toml"):
        status, *texts = run(line)
        shown = " ".join(" ".join(texts).split())
        assert status == 0
        assert "5,000 samples at 50 Hz, by 'timestamp', in Unix ms" in shown
        assert "'roof' in g, converted to m/s2. Set aside: 'RECORD' (a counter)" in shown
        assert "Warning" not in shown
    assert "Channels: floor1, floor2, floor3, roof" in shown
    assert "Condition temperature: 4" in shown
