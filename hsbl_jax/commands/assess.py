"""`hsbl assess`"""

from json import dumps
from pathlib import Path
from typing import Any

from hsbl_jax.assessment.assess import assess
from hsbl_jax.assessment.baseline import Baseline
from hsbl_jax.assessment.result import Assessment
from hsbl_jax.commands import Status, terminal
from hsbl_jax.commands.cache import keep_compilations
from hsbl_jax.commands.outputs import as_csv, as_netcdf, write
from hsbl_jax.commands.studies import checksums, earlier, missing, open_study, with_import_warnings


def run(
    study: Path,
    json: bool,
    report: Path | None,
    csv: Path | None,
    netcdf: Path | None,
    vtk: Path | None = None,
    fail_on: str | None = None,
    max_samples: int | None = None,
    **options: Any,
) -> Status:
    outputs = {"--report": report, "--csv": csv, "--netcdf": netcdf, "--vtk": vtk}
    opened = open_study(study, outputs, **options)
    if vtk:
        from hsbl_jax.report.vtk import check_vtk, write_vtk

        check_vtk(vtk, opened.model)
    if opened.after is None:
        raise missing(study, "[after]", "after")
    before = earlier(opened)
    if isinstance(before, Baseline) and before.method != opened.method:
        advice = f"To use its draws, add --method {before.method}."
        terminal.note([f'The baseline is fitted again, by the method "{opened.method}". {advice}'])
    keep_compilations()
    result = assess(
        opened.model,
        before,
        opened.after,
        opened.method,
        opened.seed,
        added_masses=opened.added_masses or None,
        tied=opened.tied,
        priors=opened.priors,
        max_samples=max_samples,
    )
    result = with_import_warnings(result, opened)
    # A closed pipe must not cost the files, nor a full disk the printed answer.
    try:
        if csv:
            write(csv, as_csv(result.figures(opened.threshold)))
        if netcdf:
            write(netcdf, as_netcdf(result.to_arviz("posterior")))
        if vtk:
            write_vtk(vtk, result, opened.threshold)
            terminal.tell(f"Wrote {vtk}")
        if report:
            from hsbl_jax.report.page import Source, assessment_page

            source = Source(opened.title, opened.seed, checksums(opened, study), opened.notes)
            write(report, assessment_page(result, opened.threshold, source))
    finally:
        if json:
            terminal.warn(result.warnings)
            terminal.show(dumps(answer(result, opened.threshold)))
        else:
            terminal.show(result.summary(opened.threshold))
    return Status.of(result.converged, result.verdict_at(opened.threshold), fail_on)


def answer(result: Assessment, threshold: float) -> dict[str, Any]:
    """The JSON. Users' programs rely on its keys."""
    return {
        "verdict": result.verdict_at(threshold),
        "findings": result.findings(threshold) + result.about_priors(threshold),
        "warnings": result.warnings,
        "converged": bool(result.converged),
        "elsewhere_probability": result.elsewhere_probability,
        "widespread_probability": result.widespread_probability,
        "groups": result.group_probability(threshold),
        "substructures": result.figures(threshold),
    }
