import subprocess
import sys
from pathlib import Path

from hsbl_jax.atomic import replacing

KILLED = """
import os, sys
from hsbl_jax.atomic import replacing
with replacing(sys.argv[1]) as temporary:
    temporary.write_text("half")
    os._exit(9)
"""


def test_the_next_write_clears_what_a_killed_one_left(tmp_path):
    path, own = tmp_path / "result.csv", tmp_path / ".hsbl-notes.txt"
    path.write_text("old")
    own.write_text("the user's")
    subprocess.run([sys.executable, "-c", KILLED, path], cwd=Path(__file__).parents[1], check=False)
    assert (path.read_text(), len(list(tmp_path.iterdir()))) == ("old", 3)
    with replacing(path) as temporary:
        temporary.write_text("new")
    assert (path.read_text(), set(tmp_path.iterdir())) == ("new", {path, own})


def test_a_write_that_is_under_way_is_left_alone(tmp_path):
    path = tmp_path / "result.csv"
    with replacing(path) as slow:
        slow.write_text("slow")
        with replacing(path) as quick:
            quick.write_text("quick")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("slow", [path])
