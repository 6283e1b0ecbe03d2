"""What all plots share: a figure that needs no pyplot, colours, and users' names as labels."""

import io
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from hsbl_jax.assessment.text import printable

BLUE, RUST, GREY, GUIDE = "#1f5fa8", "#b3541e", "#79828f", "#c9ced6"
COLOURS = (RUST, BLUE, "#1b8a6b", "#8e4fa8", "#c79a00", "#3aa6d0", "#d1588f", "#222222")
WIDTH = 7.0  # inches
LONGEST_NAME = 28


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
