"""The plots of an assessment and of a baseline. Draws are (chain, draw, substructure)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hsbl_jax.core.text import percent
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.report.figure import BLUE, GREY, GUIDE, RUST, Plot, draw_curves, largest, short
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.pairing import ModeFit
from hsbl_jax.structure.survey import Survey

MOST_ROWS = 30
USUAL_PAIRS, MOST_PAIRS = 4, 8
MOST_POINTS = 2000
SHAPES_A_ROW = 3
MOST_NAMES = 12  # more channels than this are numbered


def plot_probability(loss: np.ndarray, names: Sequence[str]) -> Figure:
    """The probability that each loss exceeds a fraction. The likeliest losses are named."""
    loss = np.sort(loss.reshape(-1, len(names)), 0)
    fractions = np.linspace(0, np.clip(1.15 * np.quantile(loss, 0.99, 0).max(), 0.1, 1), 201)
    curves = 1 - np.array([np.searchsorted(x, fractions, "right") for x in loss.T]) / len(loss)
    figure = Plot(3.3)
    axes = figure.subplots()
    figure.name_curves(draw_curves(axes, fractions, curves, curves.sum(1)), names, {})
    axes.set(xlim=(0, fractions[-1]), ylim=(-0.02, 1.02))
    axes.set(xlabel="Loss of stiffness", ylabel="Probability of a larger loss")
    axes.xaxis.set_major_locator(MaxNLocator(steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(color=GUIDE, linewidth=0.4)
    return figure


def plot_loss(
    loss: np.ndarray, names: Sequence[str], smallest_loss: np.ndarray | None = None
) -> Figure:
    """Each median loss with its 90% interval. Of many substructures, those that may be worst."""
    low, median, high = np.quantile(loss, [0.05, 0.5, 0.95], axis=(0, 1))
    shown = largest(high + 1e-3 * loss.mean((0, 1)), MOST_ROWS)
    rows = np.arange(len(shown))
    figure = Plot(1.3 + 0.22 * len(rows))
    axes = figure.subplots()
    axes.axvline(0, color=GUIDE, linewidth=1)
    key: dict[str, Artist] = {
        "Median": axes.plot(median[shown], rows, "o", color=RUST, markersize=5, zorder=3)[0],
        "90% interval": axes.hlines(rows, low[shown], high[shown], RUST, linewidth=3, alpha=0.5),
    }
    if smallest_loss is not None and (seen := smallest_loss[shown] < 1).any():
        key["Smallest detectable"] = axes.plot(
            smallest_loss[shown][seen], rows[seen], "|", color=BLUE, markersize=10, mew=1.5
        )[0]
    figure.key(list(key.values()), list(key), 3)
    label = "Loss of stiffness"
    if len(others := np.delete(high, shown)):
        label += f"\nNot shown: {len(others)} more, whose intervals end by {percent(others.max())}"
    axes.set_yticks(rows, [short(names[j]) for j in shown], parse_math=False)
    axes.set(xlabel=label, ylim=(len(rows) - 0.4, -0.6))
    left, right = axes.get_xlim()
    axes.set_xlim(max(left, min(low.min(), 0) - 0.01), max(right, 0.05))
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(axis="y", color=GUIDE, linewidth=0.4)
    return figure


def plot_pairs(
    draws: np.ndarray, names: Sequence[str], chosen: Sequence[str] | None, label: str
) -> Figure:
    """Each pair of the chosen substructures, or of the least certain, with their histograms."""
    draws = draws.reshape(-1, len(names))
    shown = largest(draws.std(0), USUAL_PAIRS) if chosen is None else _places(names, chosen)
    side = min(1.4 + 1.5 * len(shown), 11)
    figure = Plot(side, side)
    grid = figure.subplots(len(shown), len(shown), sharex="col", squeeze=False)
    points = draws[:: -(-len(draws) // MOST_POINTS)]
    for (row, column), axes in np.ndenumerate(grid):
        x, y = shown[column], shown[row]
        if column > row:
            axes.remove()
            continue
        if column == row:
            # Draws that differ only by round-off leave no room for bins.
            span = draws[:, x].min() - 1e-3, draws[:, x].max() + 1e-3
            axes.hist(draws[:, x], 30, range=span, color=BLUE, histtype="stepfilled")
            axes.set_yticks([])
        else:
            axes.plot(points[:, x], points[:, y], ".", color=BLUE, markersize=3, alpha=0.25)
            axes.locator_params(axis="y", nbins=3)
            axes.tick_params(labelleft=column == 0)
        axes.locator_params(axis="x", nbins=3)
        axes.tick_params(labelsize="small")
        if row == len(shown) - 1:
            axes.set_xlabel(short(names[x], 18), parse_math=False)
        if row > column == 0:
            axes.set_ylabel(short(names[y], 18), parse_math=False)
    figure.suptitle(f"Draws of {label}", fontsize="medium", parse_math=False)
    return figure


def _places(names: Sequence[str], chosen: Sequence[str]) -> np.ndarray:
    chosen = [chosen] if isinstance(chosen, str) else list(chosen)
    for name in (name for name in chosen if name not in names):
        raise InputError(f"There is no substructure {name!r}. {suggest(name, names)}")
    if not 1 <= len(chosen) <= MOST_PAIRS:
        raise InputError(f"{len(chosen)} substructures were named. Name 1 to {MOST_PAIRS}.")
    return np.array([list(names).index(name) for name in chosen])


def plot_modes(survey: Survey, fit: ModeFit) -> Figure:
    """How far each fitted frequency is from the measured one, and each pair of shapes."""
    data = survey.data
    shaped = np.flatnonzero(survey.shape_count.any(1))
    rows = -(-len(shaped) // SHAPES_A_ROW)
    heights = [2.3, 0.7 + 1.5 * rows][: 1 + bool(rows)]
    figure = Plot(sum(heights))
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    axes = figure.add_subfigure(grid[0]).subplots()
    _plot_frequencies(axes, data, survey.hz, fit.hz)
    figure.key(*axes.get_legend_handles_labels(), 2)
    if not rows:
        return figure
    lower = figure.add_subfigure(grid[1])
    for place, mode in enumerate(shaped):
        axes = lower.add_subplot(rows, min(len(shaped), SHAPES_A_ROW), place + 1)
        blank = np.where(survey.shape_count[mode] > 0, 1, np.nan)
        _plot_shapes(axes, data.channels, blank * survey.shapes[mode], blank * fit.shapes[mode])
        axes.set_title(f"Mode {mode + 1}: MAC {fit.mac[mode]:.3f}", fontsize="medium")
        axes.tick_params(labelbottom=place + SHAPES_A_ROW >= len(shaped))
    if len(data.channels) > MOST_NAMES:
        lower.supxlabel("Channel", fontsize="medium")
    return figure


def _plot_frequencies(axes: Axes, data: ModalData, hz: np.ndarray, fitted: np.ndarray) -> None:
    tests, modes = np.nonzero(data.identified)
    scatter = data.frequencies_hz[tests, modes] / hz[modes] - 1
    numbers = np.arange(1, len(hz) + 1)
    axes.axhline(0, color=GUIDE, linewidth=1)
    axes.plot(modes + 1, scatter, "o", color=GREY, fillstyle="none", markersize=5, label="Measured")
    axes.plot(numbers, fitted / hz - 1, "x", color=BLUE, mew=1.8, label="Fitted")
    reach = max(0.005, *np.abs(axes.get_ylim()))
    axes.set(xlim=(0.5, len(hz) + 0.5), ylim=(-1.1 * reach, 1.1 * reach), xlabel="Mode")
    axes.set_ylabel("Difference in\nfrequency")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=1))
    if len(hz) <= 8:
        axes.set_xticks(numbers, [f"{n}\n{x:.4g} Hz" for n, x in zip(numbers, hz, strict=True)])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _plot_shapes(
    axes: Axes, channels: Sequence[str], measured: np.ndarray, fitted: np.ndarray
) -> None:
    places, few = np.arange(1, len(channels) + 1), len(channels) <= MOST_NAMES
    axes.axhline(0, color=GUIDE, linewidth=1)
    axes.plot(places, measured, "o", color=GREY, fillstyle="none", markersize=6 if few else 3)
    axes.plot(places, fitted, "x-" if few else ".-", color=BLUE, linewidth=1, ms=4 if few else 1)
    axes.set_yticks([])
    axes.margins(0.07, 0.12)
    if few:
        labels = [short(name, 14) for name in channels]
        axes.set_xticks(places, labels, rotation=90, fontsize="small", parse_math=False)
