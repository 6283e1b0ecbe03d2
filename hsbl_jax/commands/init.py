"""`hsbl init`"""

import shlex
from pathlib import Path

from hsbl_jax.commands import Status, terminal
from hsbl_jax.files.study.starter import write_starter


def run(folder: Path) -> Status:
    study = write_starter(folder)
    name = shlex.quote(study.as_posix())
    terminal.show(
        f"Wrote {study}, with simulated modes beside it. Run it, then put in your own:\n"
        f"  hsbl check {name}\n"
        f"  hsbl assess {name} --report report.html"
    )
    return Status.SUCCESS
