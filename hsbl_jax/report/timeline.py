"""A tracker's history, as a plot and as a table."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hsbl_jax.assessment.findings import FLAG_ABOVE, POSSIBLE_ABOVE
from hsbl_jax.core import text
from hsbl_jax.errors import InputError
from hsbl_jax.report.figure import GREY, GUIDE, Plot, draw_curves
from hsbl_jax.tracking.state import FIGURES, Record

MOST_MARKERS = 40
RECENT = 12


def plot_timeline(history: Sequence[Record], names: Sequence[str]) -> Figure:
    """Each probability of damage, and each median loss with its 90% interval, over the surveys."""
    used = np.array([record.set_aside is None for record in history], bool)
    if not used.any():
        raise InputError("No survey has been used yet, so there is no timeline. Add one first.")
    probability, median, low, high = (
        np.array([getattr(record, name) for record in history])[used].T for name in FIGURES
    )
    figure = Plot(5.2)
    upper, lower = figure.subplots(2, sharex=True)
    times = _time_axis(lower, history)
    when, marker = times[used], "." if used.sum() <= MOST_MARKERS else ""
    rank = probability.max(1)
    lines = draw_curves(upper, when, probability, rank, marker)
    for j, line in draw_curves(lower, when, median, rank, marker).items():
        if j is None or rank[j] <= POSSIBLE_ABOVE:
            continue
        # A band needs two surveys.
        band = lower.fill_between if len(when) > 1 else lower.vlines
        band(when, low[j], high[j], color=line.get_color(), alpha=0.2)
    more: dict[str, Artist] = {}
    if len(aside := times[~used & np.isfinite(times)]):
        more["set aside"] = upper.plot(aside, np.full(len(aside), 1.07), "x", color=GREY)[0]
    figure.name_curves(lines, names, more)
    upper.axhline(FLAG_ABOVE, color=GUIDE, linewidth=1, zorder=0)
    upper.set(ylabel="Probability of damage", ylim=(-0.04, 1.14), yticks=[0, 0.5, FLAG_ABOVE])
    lower.set(ylabel="Loss of stiffness", ylim=(None, max(lower.get_ylim()[1], 0.05)))
    lower.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    lower.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


def _time_axis(axes: Axes, history: Sequence[Record]) -> np.ndarray:
    """Each survey's place: its date if those that were used have different ones, or its number."""
    dates = [record.date for record in history if record.set_aside is None]
    if None in dates or len(set(dates)) < max(len(dates), 2):
        axes.set_xlabel("Survey, in order")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return np.arange(1.0, len(history) + 1)
    locator = AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    axes.set_xlabel("Date (UTC)")
    return np.array([date2num(record.date) if record.date else np.nan for record in history])


def recent_surveys(
    history: Sequence[Record], names: Sequence[str]
) -> tuple[list[str], list[list[str]]]:
    """The last few surveys, each with the substructure that is likeliest to be damaged."""
    rows = []
    for record in history[-RECENT:]:
        j = int(record.probability.argmax())
        figures = [text.chance(record.probability[j]), text.percent(record.median[j])]
        if record.set_aside is not None:
            rows.append([record.name, record.verdict, "(set aside)", "-", "-"])
        elif record.probability[j] < 0.05:
            rows.append([record.name, record.verdict, "-", figures[0], "-"])
        else:
            rows.append([record.name, record.verdict, names[j], *figures])
    return ["survey", "verdict", "likeliest damage", "probability", "median loss"], rows


def tally(history: Sequence[Record]) -> str:
    aside = sum(record.set_aside is not None for record in history)
    listed = f" The last {RECENT} are listed." if len(history) > RECENT else ""
    return f"Surveys so far: {len(history) - aside} used, {aside} set aside.{listed}"


def set_aside(record: Record) -> str:
    return f"Survey {record.name} was set aside. {record.set_aside}"
