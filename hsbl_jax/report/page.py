"""The report: one HTML file that needs no network."""

from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import jinja2
from matplotlib import style
from matplotlib.figure import Figure

from hsbl_jax import __version__
from hsbl_jax.assessment.baseline import mode_rows
from hsbl_jax.assessment.findings import FLAG_ABOVE, POSSIBLE_ABOVE
from hsbl_jax.assessment.result import Assessment
from hsbl_jax.core import text
from hsbl_jax.kernels import convergence
from hsbl_jax.kernels.methods import DEFAULT
from hsbl_jax.report.figure import render
from hsbl_jax.report.plots import plot_modes
from hsbl_jax.report.scene import Scene, field
from hsbl_jax.report.structure import plot_field, plot_shapes
from hsbl_jax.report.timeline import plot_timeline, recent_surveys, set_aside, tally
from hsbl_jax.report.viewer import viewer_parts
from hsbl_jax.tracking.state import Record

MOST_SETS = 8
Table = tuple[list[str], list[list[str]]]


class Source(NamedTuple):
    """Where a result came from."""

    title: str
    seed: int
    inputs: Mapping[str, str]  # the SHA-256 of each file
    notes: Sequence[str] = ()  # what was assumed about them
    remark: str = ""  # shown below the finding


def assessment_page(
    result: Assessment,
    threshold: float,
    source: Source,
    history: Sequence[Record] = (),
) -> str:
    """With a tracker's `history`, the page has a timeline."""
    parts = _assessment(result, threshold)
    if result.model is not None and result.model.geometry is not None:
        parts |= _structure(Scene.of(result), result, threshold)
    if history:
        parts |= dict(
            timeline_plot=_image(plot_timeline, history, result.names),
            tally=tally(history),
            surveys=recent_surveys(history, result.names),
            set_aside=[set_aside(record) for record in history if record.set_aside is not None],
        )
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    versions = {"hsbl_jax": __version__, "JAX": version("jax"), "ArviZ": version("arviz")}
    return templates.get_template("page.html").render(
        source=source, threshold=f"{100 * threshold:g}%", versions=versions, **parts
    )


def _image(plot: Callable[..., Figure], *arguments: Any) -> str:
    with style.context("default"):  # a user's matplotlibrc may ask for LaTeX, or a dark theme
        svg = render(plot(*arguments), "svg")
    return f"data:image/svg+xml;base64,{b64encode(svg).decode()}"


def _assessment(result: Assessment, threshold: float) -> dict[str, Any]:
    parts = dict(
        result=result,
        default_method=result.method == DEFAULT,
        findings=result.findings(threshold),
        warnings=result.warnings,
        verdict=result.verdict_at(threshold),
        priors=result.about_priors(threshold),
        groups=result.group_table(threshold),
        losses=result.loss_table(threshold),
        marks=[
            "likely" if p > FLAG_ABOVE else "possible" if p > POSSIBLE_ABOVE else ""
            for p in result.damage_probability(threshold)
        ],
        masses=result.mass_table() if result.mass_names else None,
        rivals=[
            (names, text.chance(p), round(100 * p))
            for names, p in result.likeliest_sets(threshold, MOST_SETS)
        ],
        loss_plot=_image(result.plot_loss),
        probability_plot=_image(result.plot_probability),
        chains=_convergence_table(result),
        limits=(convergence.LARGEST_R_HAT, convergence.LARGEST_PROBABILITY_ERROR),
    )
    if result.baseline_fit is not None:
        survey, fit = result.baseline_fit
        parts |= dict(
            modes=mode_rows(survey, {"model": fit}), modes_plot=_image(plot_modes, survey, fit)
        )
    return parts


def _structure(scene: Scene, result: Assessment, threshold: float) -> dict[str, Any]:
    modes = scene.modes()
    return dict(
        structure_plot=_image(plot_field, scene, field(result, "probability", threshold)),
        shapes_plot=_image(plot_shapes, scene, modes) if modes else None,
        undrawn=text.listing(scene.undrawn),
        viewer=viewer_parts(scene, modes, result, threshold),
    )


def _convergence_table(result: Assessment) -> Table:
    judged = result.convergence
    columns = result.names, judged.r_hat, judged.effective_draws, judged.probability_error
    return ["substructure", "R-hat", "effective draws", "error of probability"], [
        [name, f"{r_hat:.3f}", f"{draws:.0f}", f"{error:.3f}"]
        for name, r_hat, draws, error in zip(*columns, strict=True)
    ]
