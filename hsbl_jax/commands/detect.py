"""`hsbl detect`"""

from pathlib import Path

from hsbl_jax.assessment.detection import detectability
from hsbl_jax.commands import Status, terminal
from hsbl_jax.commands.cache import keep_compilations
from hsbl_jax.commands.studies import monitored, open_study


def run(study: Path) -> Status:
    opened = open_study(study, {})
    arguments = monitored(opened, study)
    keep_compilations()
    terminal.show(detectability(**arguments).summary(opened.dof_names))
    return Status.SUCCESS
