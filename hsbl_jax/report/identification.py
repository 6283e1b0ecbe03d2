"""The plot by which an automatic identification is checked."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hsbl_jax.identification.ambient import Identification
from hsbl_jax.report.figure import BLUE, GUIDE, RUST, Plot, short

KEPT, DROPPED = BLUE, RUST
SHAPES_A_ROW = 4
MOST_NAMES = 16  # more channels than this are numbered


def plot_identification(result: Identification) -> Figure:
    """The spectrum, each segment's stable poles below it, and each mode's shapes."""
    hz = np.nanmean(result.modes.frequencies_hz, 0)
    rows = -(-len(hz) // SHAPES_A_ROW)
    heights = [5, 0.6 + 1.7 * rows]
    figure = Plot(sum(heights), 10)
    grid = figure.add_gridspec(2, height_ratios=heights)
    upper, lower = map(figure.add_subfigure, (grid[0], grid[1]))
    spectrum, poles = upper.subplots(2, sharex=True)
    _plot_spectrum(spectrum, result, hz)
    _plot_poles(poles, result)
    for axes in (spectrum, poles):
        axes.vlines(hz, 0, 1, GUIDE, transform=axes.get_xaxis_transform(), linewidth=1, zorder=0)
    lower.suptitle("Mode shapes, with a line for each segment", fontsize="medium")
    for mode in range(len(hz)):
        axes = lower.add_subplot(rows, min(len(hz), SHAPES_A_ROW), mode + 1)
        _plot_shapes(axes, result, mode, named=mode + SHAPES_A_ROW >= len(hz))
        axes.set_title(f"{mode + 1}: {hz[mode]:.4g} Hz", fontsize="medium")
    return figure


def _plot_spectrum(axes: Axes, result: Identification, hz: np.ndarray) -> None:
    lines, power = result.spectrum
    shown = (lines >= result.band_hz[0]) & (lines <= result.band_hz[1])
    axes.semilogy(lines[shown], power[shown], color="black", linewidth=0.9)
    axes.set(xlim=result.band_hz, ylabel="Mean spectral density (1/Hz)")
    numbers = axes.secondary_xaxis("top")
    # Close modes share a label, since two numbers that touch read as one.
    gaps = np.flatnonzero(np.diff(hz) > 0.025 * np.ptp(result.band_hz))
    groups = np.split(np.arange(len(hz)), gaps + 1)
    labels = [f"{x[0] + 1}–{x[-1] + 1}" if len(x) > 1 else f"{x[0] + 1}" for x in groups]
    numbers.set_xticks([hz[group].mean() for group in groups], labels, color=KEPT)
    numbers.set_xlabel("Mode")


def _plot_poles(axes: Axes, result: Identification) -> None:
    hz, _, segment, mode = result.poles
    kept = mode >= 0
    axes.plot(hz[kept], segment[kept] + 1, "o", color=KEPT, markersize=4, label="Kept")
    axes.plot(hz[~kept], segment[~kept] + 1, "x", color=DROPPED, label="Not kept")
    axes.set(xlabel="Frequency (Hz)", ylabel="Segment", ylim=(0.3, result.segments + 0.7))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)


def _plot_shapes(axes: Axes, result: Identification, mode: int, named: bool) -> None:
    shapes = result.modes.shapes[:, mode]
    # Every segment is put on the scale of the channel that moves most.
    shapes = (shapes / shapes[:, [np.nansum(abs(shapes), 0).argmax()]]).real
    places = np.arange(1, shapes.shape[1] + 1)
    axes.axhline(0, color=GUIDE, linewidth=1)
    axes.plot(places, shapes.T, ".-", color=KEPT, alpha=0.4, linewidth=0.8)
    axes.set(ylim=(-1.25, 1.25), yticks=[-1, 0, 1])
    if len(places) <= MOST_NAMES:
        names = [short(name, 20) for name in result.modes.channels]
        axes.set_xticks(places, names, rotation=90, fontsize="small", parse_math=False)
    axes.tick_params(labelbottom=named)
