"""What all plots share: a figure that needs no pyplot, colours, and users' names as labels."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hsbl_jax.core.text import printable

BLUE, RUST, GREY, GUIDE = "#1f5fa8", "#b3541e", "#79828f", "#c9ced6"
COLOURS = (RUST, BLUE, "#1b8a6b", "#8e4fa8", "#c79a00", "#3aa6d0", "#d1588f", "#222222")
WIDTH = 6.6  # inches
LONGEST_NAME = 28
Curves = dict[int | None, Line2D]  # by substructure; None stands for all that are not named


class Plot(Figure):
    """A notebook shows a plain `Figure` only once pyplot has set up its back end."""

    def __init__(self, height: float, width: float = WIDTH):
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        return render(self, "png")

    def key(self, handles: Sequence[Artist], labels: Sequence[str], columns: int) -> None:
        """A legend above the axes."""
        # The labels are set afterwards, since Matplotlib may drop one that begins with "_".
        legend = self.legend(
            handles, ["-"] * len(handles), loc="outside upper left", ncols=columns, frameon=False
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)

    def name_curves(self, curves: Curves, names: Sequence[str], more: Mapping[str, Artist]) -> None:
        others = f"{len(names) - len(curves) + 1} more"
        labels = [others if j is None else short(names[j]) for j in curves] + list(more)
        columns = 5 if max(map(len, labels)) <= 9 else 3 if max(map(len, labels)) <= 18 else 2
        self.set_figheight(self.get_figheight() + 0.22 * ((len(labels) - 1) // columns))
        self.key([*curves.values(), *more.values()], labels, columns)


def draw_curves(
    axes: Axes, x: np.ndarray, values: np.ndarray, rank: np.ndarray, marker: str = ""
) -> Curves:
    """A curve for each row of `values`. Those of the highest rank get the strongest styles."""
    named = np.argsort(-rank, kind="stable")[: len(COLOURS)]
    curves: Curves = {}
    for place, j in sorted(enumerate(named.tolist()), key=lambda pair: pair[1]):
        style, order = ("-", "--", "-.", ":")[place % 4], 3 - place / 10
        curves[j] = axes.plot(x, values[j], marker + style, color=COLOURS[place], zorder=order)[0]
    if len(others := np.delete(values, named, 0)):
        curves[None] = axes.plot(x, others.T, marker + "-", color=GUIDE, linewidth=0.8)[0]
    return curves


def render(figure: Figure, format: Literal["png", "svg"]) -> bytes:
    """Equal figures give equal bytes. In an SVG, text stays text, for the viewer's own fonts."""
    image = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "hsbl"}), warnings.catch_warnings():
        if format == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure.savefig(image, format=format, metadata={"Date": None, "Creator": None})
    return image.getvalue()


def short(name: str, longest: int = LONGEST_NAME) -> str:
    """A long name loses its middle, because similar names tend to differ at their ends."""
    name, half = printable(name), longest // 2
    return name if len(name) <= longest else f"{name[: half - 1]}…{name[-half:]}"


def largest(values: np.ndarray, count: int) -> np.ndarray:
    """Where the largest values are, in their original order."""
    return np.sort(np.argsort(-values, kind="stable")[:count])
