"""The charts of the manual. The same results always give the same files."""
import re
from collections.abc import Mapping
from pathlib import Path

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..units import format_size
from . import words
from .results import BCACHE, EARLIER, Figure, Spread
from .tables import number, outcome_text

OURS, OTHERS, INK = "#1f6fb2", "#b4bac1", "#30343a"
STYLE = {"font.size": 9, "axes.titlesize": 9, "axes.spines.top": False,
         "axes.spines.right": False, "svg.fonttype": "none", "svg.hashsalt": "bcache",
         "hatch.linewidth": 0.6}
WIDTH = 10  # Inches.

# Each kind of bar: its entry in the legend, its colour and its hatching.
OWN_BAR = ("this filter", OURS, "")
OTHER_BAR = ("others", OTHERS, "")
MODEL_BAR = ("a model: computed, not run", "white", "////")


def draw_bars(figures: list[Figure], path: Path) -> None:
    """A panel for each figure: a bar for each contender's median, and a line for its spread."""
    rows = [figures[first:first + 2] for first in range(0, len(figures), 2)]
    bars = [max(len(figure.samples) for figure in row) for row in rows]
    with matplotlib.rc_context(STYLE):
        canvas = Canvas(figsize=(WIDTH, 0.4 + 0.6 * len(rows) + 0.25 * sum(bars)),
                        layout="constrained")
        grid = canvas.add_gridspec(len(rows), len(rows[0]), height_ratios=bars, hspace=0.03)
        for index, figure in enumerate(figures):
            _draw_panel(canvas.add_subplot(grid[divmod(index, 2)]), figure, bars[index // 2])
        keys = _legend(figures)
        canvas.legend(handles=keys, loc="upper center", ncols=len(keys), frameon=False)
        # Leaves the legend its strip at the top.
        canvas.set_layout_engine("constrained", rect=(0, 0, 1, 1 - 0.4 / canvas.get_figheight()))
        _save(canvas, path)


def _kind(figure: Figure, name: str) -> tuple[str, str, str]:
    if name in words.MODELS:
        return MODEL_BAR
    subjects = {comparison.subject for comparison in figure.comparisons} - {EARLIER}
    is_ours = name in {BCACHE, *subjects, *words.VARIANTS, *words.OPPOSITES, *words.CONDITIONS}
    return OWN_BAR if is_ours else OTHER_BAR


def _legend(figures: list[Figure]) -> list[Artist]:
    shown = {_kind(figure, name) for figure in figures for name in figure.samples}
    keys: list[Artist] = [
        Patch(label=label, facecolor=color, hatch=hatch, edgecolor=INK if hatch else color)
        for label, color, hatch in (OWN_BAR, OTHER_BAR, MODEL_BAR)
        if (label, color, hatch) in shown]
    if any(len(set(samples)) > 1 for figure in figures for samples in figure.samples.values()):
        keys.append(Line2D([], [], color=INK, linewidth=1, label="range of the rounds"))
        keys.append(Patch(visible=False, label="Bars are medians. (Ratios) are the table's: "
                                               "the median of each round's ratio."))
    return keys


def _bar_text(figure: Figure, name: str) -> str:
    """The median, and the first ratio that the table gives for this contender."""
    text = number(Spread.of(figure.samples[name]).median)
    ratios = [outcome_text(figure, comparison) for comparison in figure.comparisons
              if comparison.subject == name and comparison.baseline is not None]
    return f"{text}  ({ratios[0]})" if ratios and name != EARLIER else text


def _draw_panel(axes: Axes, figure: Figure, bars: int) -> None:
    for row, (name, samples) in enumerate(figure.samples.items()):
        spread = Spread.of(samples)
        _, color, hatch = _kind(figure, name)
        axes.barh(row, spread.median, height=0.7, color=color, hatch=hatch, linewidth=0.6,
                  edgecolor=INK if hatch else color)
        if spread.low != spread.high:
            axes.plot([spread.low, spread.high], [row, row], color=INK, linewidth=1)
        axes.annotate(_bar_text(figure, name), (spread.high, row), xytext=(4, 0),
                      textcoords="offset points", va="center")
    axes.set_title(f"{words.title(figure)}\n{words.scale(figure)}", loc="left")
    axes.set_yticks(range(len(figure.samples)),
                    [words.contender(figure, name) for name in figure.samples])
    # The right half is for the bars' texts.
    axes.set_xlim(0, 2.4 * max(max(samples) for samples in figure.samples.values()) or 1)
    axes.set_ylim(bars - 0.5, -0.5)
    axes.set_xticks([])
    axes.tick_params(left=False)
    axes.spines["bottom"].set_visible(False)


def draw_by_size(series: list[list[Figure]], path: Path) -> None:
    """A panel for each series: its ratio to the baseline, and an earlier build's as dots."""
    with matplotlib.rc_context(STYLE):
        canvas = Canvas(figsize=(WIDTH, 3.6), layout="constrained")
        panels = canvas.subplots(1, len(series), sharey=True, squeeze=False)[0]
        for axes, figures in zip(panels, series):
            _draw_series(axes, figures)
        baseline = series[0][0].comparisons[0].baseline
        panels[0].set(ylabel=f"speed, × {baseline} (higher is better)", ylim=(0, None))
        panels[0].legend(frameon=False, loc="upper left")
        _save(canvas, path)


def _draw_series(axes: Axes, figures: list[Figure]) -> None:
    places = range(len(figures))
    axes.axhline(1, color=INK, linewidth=0.8, label=figures[0].comparisons[0].baseline)
    for index, comparison in enumerate(figures[0].comparisons):
        spreads = [figure.outcome(figure.comparisons[index]) for figure in figures]
        medians = [spread.median for spread in spreads]
        if comparison.subject == EARLIER:
            axes.plot(places, medians, ":", color=INK, label=EARLIER)
            continue
        axes.plot(places, medians, "o-", color=OURS, label="this filter")
        axes.vlines(places, [spread.low for spread in spreads], [spread.high for spread in spreads],
                    color=OURS, alpha=0.35, linewidth=3, label="range of its rounds")
        for place, spread in zip(places, spreads):
            axes.annotate(number(spread.median), (place, spread.low), xytext=(0, -3),
                          textcoords="offset points", ha="center", va="top", color=OURS)
    # A title is such as "4 KiB random writes, depth 16", and the size and the depth vary.
    axes.set_title(re.sub(r"^\d+ \w+B |, depth \d+$", "", figures[0].title), loc="left")
    axes.set_xticks(places, [format_size(figure.request_size) for figure in figures])
    axes.set(xlabel="request size", xlim=(-0.4, len(figures) - 0.6))


def draw_timeline(timeline: Mapping[str, list[float]], path: Path) -> None:
    """The filter's progress in each second, over the median and slowest of each rival."""
    with matplotlib.rc_context(STYLE):
        canvas = Canvas(figsize=(WIDTH, 2.6), layout="constrained")
        axes = canvas.add_subplot()
        for name, rates in timeline.items():
            if name == BCACHE:
                axes.stairs(rates, baseline=None, color=OURS, linewidth=1.5, label="this filter")
            else:
                axes.axhline(Spread.of(rates).median, color=INK, linestyle=":",
                             label=f"{name}, in its median second")
                axes.axhline(min(rates), color=OTHERS, label=f"{name}, in its slowest second")
        axes.set_title("Requests answered in each second, higher is better", loc="left")
        axes.set(xlabel="seconds", ylabel="requests a second", xlim=(0, None), ylim=(0, None))
        axes.legend(frameon=False)
        _save(canvas, path)


def _save(canvas: Canvas, path: Path) -> None:
    canvas.savefig(path, metadata={"Date": None, "Creator": None})
