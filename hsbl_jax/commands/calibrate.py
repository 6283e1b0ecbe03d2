"""`hsbl calibrate`"""

import json
from pathlib import Path

from hsbl_jax.assessment.calibration import calibrate
from hsbl_jax.commands import Status, terminal
from hsbl_jax.commands.cache import keep_compilations
from hsbl_jax.commands.studies import from_study, missing, open_study
from hsbl_jax.errors import InputError


def run(
    study: Path,
    output: Path | None,
    method: str | None,
    seed: int | None,
    max_samples: int | None = None,
) -> Status:
    output = output or study.parent / f"{study.stem}-baseline.npz"
    opened = open_study(study, {"--output": output}, method=method, seed=seed)
    if opened.baseline_path is not None:
        raise InputError(
            f"[before] in {study} names a saved baseline. To calibrate again, give the survey's "
            "modes or records in its place."
        )
    if opened.before is None:
        raise missing(study, "[before]", "before")
    keep_compilations()
    baseline = calibrate(
        opened.model,
        opened.before,
        opened.method,
        opened.seed,
        tied=opened.tied,
        priors=opened.priors,
        max_samples=max_samples,
    )
    try:
        baseline.save(output)
        line = f"baseline = {json.dumps(from_study(output, study), ensure_ascii=False)}"
        terminal.tell(f"Wrote {output}\nTo use it, make this the only line of [before]: {line}")
    finally:
        terminal.show(baseline.summary())
    return Status.of(baseline.converged)
