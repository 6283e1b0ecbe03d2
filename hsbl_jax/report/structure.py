"""Still pictures of the structure: its damage, and its modes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from hsbl_jax.assessment.result import Assessment
from hsbl_jax.core import text
from hsbl_jax.report.figure import BLUE, GREY, GUIDE, RUST, WIDTH, Plot, largest, short
from hsbl_jax.report.scene import MOST_LABELS, RAMP, STRONG, Field, Mode, Scene, field

SCALE = LinearSegmentedColormap.from_list("damage", RAMP)
MOST_VECTORS = 400  # more pieces than this are a bitmap in an SVG or a PDF
DPI = 160


def plot_structure(result: Assessment, colour: str, threshold: float) -> Figure:
    return plot_field(Scene.of(result), field(result, colour, threshold))


def plot_field(scene: Scene, shown: Field) -> Figure:
    """Each substructure in the colour of its value. Those that stand out are named."""
    view, shares = _view(scene), shown.values / shown.top
    figure = Plot(1.25 + np.clip(WIDTH * _tallness(scene), 1.2, 4.6))
    figure.set_dpi(DPI)
    axes = figure.subplots()
    colours = np.vstack([SCALE(shares), to_rgba(GUIDE)])
    _draw(axes, scene, scene.points, colours, np.append(shares > STRONG, False))
    key: dict[str, Line2D | Patch] = {}
    if len(scene.sensor_points):
        at, along = scene.sensor_points @ view[:, :2], scene.sensor_axes @ view[:, :2]
        stems = np.stack([at, at + 0.045 * scene.geometry.size * along], 1)
        axes.add_collection(LineCollection(list(stems), colors=BLUE, linewidths=1.3, zorder=4))
        key["Sensor"] = axes.plot(*at.T, "o", color=BLUE, ms=4.5, mec="white", mew=0.6, zorder=5)[0]
    if any(part < 0 for _, part in (*scene.faces, *scene.members)):
        key["In no substructure"] = Patch(color=GUIDE)
    if key:
        figure.key(list(key.values()), list(key), 2)
    _name_parts(axes, scene, shown, [j for j in largest(shares, MOST_LABELS) if shares[j] > STRONG])
    scale = ScalarMappable(Normalize(0, shown.top), SCALE)
    bar = figure.colorbar(scale, ax=axes, location="bottom", shrink=0.6, aspect=35, pad=0.02)
    bar.ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    label = shown.label
    if scene.undrawn:
        worst = sorted(scene.undrawn, key=lambda name: -shares[scene.model.names.index(name)])
        label += (
            f"\nNot drawn: {text.listing([*map(short, worst[:3]), *['more'] * (len(worst) > 3)])}"
        )
    bar.set_label(label, parse_math=False)
    return figure


def plot_shapes(scene: Scene, modes: Sequence[Mode]) -> Figure:
    """The model in each mode, with the measured motion of each sensor."""
    view, tallness = _view(scene), _tallness(scene)
    columns = min(len(modes), 2 if tallness < 0.7 else 3)
    rows = -(-len(modes) // columns)
    figure = Plot(0.4 + rows * (0.5 + np.clip(WIDTH / columns * (tallness + 0.05), 0.8, 2.3)))
    figure.set_dpi(DPI)
    colours = np.tile(to_rgba("#a9bfd9"), (len(scene.model.names) + 1, 1))
    for place, mode in enumerate(modes):
        axes = figure.add_subplot(rows, columns, place + 1)
        _draw(axes, scene, scene.points + mode.motion, colours, np.zeros(len(colours), bool), 0.5)
        modelled, measured = (x @ view[:, :2] for x in scene.sensors_in(mode))
        key = [
            *axes.plot(*measured.T, "o", color=RUST, fillstyle="none", ms=6, mew=1.2, zorder=4),
            *axes.plot(*modelled.T, "x", color=BLUE, ms=3.5, zorder=5),
        ]
        axes.set_title(mode.title.replace(", ", "\n", 1), fontsize="small")
    if any(np.isfinite(mode.measured).any() for mode in modes):
        figure.key(key, ["Measured", "Model"], 2)
    return figure


def _view(scene: Scene) -> np.ndarray:
    """Columns: to the right, up the page, and towards the viewer."""
    right = np.cross([0, 0, 1], scene.eye)
    right /= np.linalg.norm(right)
    return np.column_stack([right, np.cross(scene.eye, right), scene.eye])


def _tallness(scene: Scene) -> float:
    width, height, _ = np.ptp(scene.points @ _view(scene), axis=0)
    return height / (width + 0.05 * scene.geometry.size)


def _draw(
    axes: Axes,
    scene: Scene,
    points: np.ndarray,
    colours: np.ndarray,
    strong: np.ndarray,
    weight: float = 1.0,
) -> None:
    """From back to front. `colours` and `strong` end with an entry for what is in no part."""
    seen = points @ _view(scene)
    pieces = [*scene.faces, *scene.members]
    parts = np.array([part for _, part in pieces], int)
    face = (np.arange(len(pieces)) < len(scene.faces))[:, None]
    fill = colours[parts].copy()
    if scene.faces:
        corners = seen[[nodes[:: len(nodes) // 3][:3] for nodes, _ in scene.faces]]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        lit = abs(normals @ [-0.2, 0.8, 0.55]) / (np.linalg.norm(normals, axis=1) + 1e-300)
        fill[: len(lit), :3] *= 0.85 + 0.15 * np.minimum(lit, 1)[:, None]
    # A pale member needs a darker shade than a pale surface, to show on white.
    edge = np.where(
        face, to_rgba(GREY, 0.4), fill * np.where(strong[parts, None], 1, [0.88] * 3 + [1])
    )
    fill[:, 3] = np.where(strong[parts], 1, 0.55)
    width = np.where(strong[parts], 3.4, np.where(parts < 0, 1.1, 1.9)) * weight
    width = np.where(face[:, 0], min(0.3, 15 / np.sqrt(len(pieces) + 1)), width)
    # What stands out comes last, so that no slab hides a damaged girder.
    order = np.lexsort(([seen[nodes, 2].mean() for nodes, _ in pieces], strong[parts]))
    drawing = PolyCollection(
        [seen[pieces[n][0], :2] for n in order],
        facecolors=fill[order],
        edgecolors=edge[order],
        linewidths=width[order],
        joinstyle="round",
        rasterized=len(pieces) > MOST_VECTORS,
    )
    axes.add_collection(drawing)
    if scene.dots:
        nodes, own = np.array([(nodes[0], part) for nodes, part in scene.dots]).T
        sizes = np.where(strong[own], 70, 30) * weight
        axes.scatter(
            seen[nodes, 0],
            seen[nodes, 1],
            sizes,
            colours[own],
            marker="s",
            edgecolors=GREY,
            zorder=3,
        )
    axes.margins(0.03)
    axes.autoscale_view()
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


def _name_parts(axes: Axes, scene: Scene, shown: Field, parts: Sequence[int]) -> None:
    seen, anchors = scene.points @ _view(scene)[:, :2], []
    for part in parts:
        pieces = (*scene.faces, *scene.members, *scene.dots)
        if centres := [seen[nodes].mean(0) for nodes, own in pieces if own == part]:
            anchors.append((centres[len(centres) // 2], part))
    # Labels stand at the right edge, in the order of their parts, so that none overlap.
    line = 0.25 / (axes.figure.get_figheight() - 1.1)  # type: ignore[union-attr]
    low, rise = seen[:, 1].min(), np.ptp(seen[:, 1]) or 1.0
    level = -line
    for place, (anchor, part) in enumerate(sorted(anchors, key=lambda x: x[0][1])):
        wanted = (anchor[1] - low) / rise - 0.1 if _tallness(scene) > 0.7 else 0
        level = min(max(wanted, level + line, 0.03), 1 - (len(anchors) - place) * line)
        value = shown.values[part]
        axes.annotate(
            f"{short(scene.model.names[part])}: {f'{value:.0%}' if value <= 0.99 else '>99%'}",
            tuple(anchor),
            (1.0, level),
            textcoords="axes fraction",
            ha="right",
            fontsize="small",
            parse_math=False,
            bbox={"facecolor": "white", "edgecolor": GUIDE, "boxstyle": "round,pad=0.25"},
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.7, "relpos": (0, 0.5)},
            zorder=6,
        )
