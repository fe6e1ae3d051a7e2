"""The charts of the manual. The same results always give the same files."""
from collections.abc import Mapping
from itertools import cycle
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from ..units import format_size
from .results import BCACHE, EARLIER, Figure, Spread
from .tables import number

OURS, OTHERS, INK = "#1f6fb2", "#b4bac1", "#30343a"
STYLE = {"font.size": 9, "axes.titlesize": 9, "axes.spines.top": False,
         "axes.spines.right": False, "svg.fonttype": "none", "svg.hashsalt": "bcache"}
SERIES = (OURS, "#d9730d", "#2e8b57")
WIDTH = 9  # Inches.


def draw_bars(figures: list[Figure], path: Path) -> None:
    """A panel for each figure: a bar for each contender's median, and a line for its spread."""
    rows = (len(figures) + 1) // 2
    bars = max(len(figure.samples) for figure in figures)
    with matplotlib.rc_context(STYLE):
        canvas = Canvas(figsize=(WIDTH, rows * (0.55 + 0.24 * bars)), layout="constrained")
        for position, figure in enumerate(figures, start=1):
            _draw_panel(canvas.add_subplot(rows, 2, position), figure, bars)
        _save(canvas, path)


def _draw_panel(axes: Axes, figure: Figure, bars: int) -> None:
    spreads = [Spread.of(samples) for samples in figure.samples.values()]
    ours = {BCACHE, *(comparison.subject for comparison in figure.comparisons)} - {EARLIER}
    axes.barh(list(figure.samples), [spread.median for spread in spreads], height=0.7,
              color=[OURS if name in ours else OTHERS for name in figure.samples])
    for row, spread in enumerate(spreads):
        axes.plot([spread.low, spread.high], [row, row], color=INK, linewidth=1)
        axes.annotate(number(spread.median), (spread.high, row), xytext=(4, 0),
                      textcoords="offset points", va="center")
    axes.set_title(f"{figure.title}\n({figure.unit})", loc="left")
    axes.set_xlim(0, 1.25 * max(spread.high for spread in spreads) or 1)
    axes.set_ylim(bars - 0.5, -0.5)
    axes.set_xticks([])
    axes.tick_params(left=False)
    axes.spines["bottom"].set_visible(False)


def draw_by_size(series: Mapping[str, list[Figure]], path: Path) -> None:
    """A line for each series: its ratio to the baseline. An earlier build's line is dotted."""
    figures = [figure for line in series.values() for figure in line]
    sizes = sorted({figure.request_size for figure in figures})
    with matplotlib.rc_context(STYLE):
        canvas = Canvas(figsize=(WIDTH, 3.6), layout="constrained")
        axes = canvas.add_subplot()
        axes.axhline(1, color=INK, linewidth=0.8)
        for (name, line), color in zip(series.items(), cycle(SERIES)):
            places = [sizes.index(figure.request_size) for figure in line]
            for index, comparison in enumerate(line[0].comparisons):
                ratios = [figure.outcome(figure.comparisons[index]).median for figure in line]
                if comparison.subject == EARLIER:
                    axes.plot(places, ratios, ":", color=color, label=f"{name}, {EARLIER}")
                else:
                    axes.plot(places, ratios, "o-", color=color, label=name)
        axes.set_xticks(range(len(sizes)), [format_size(size) for size in sizes])
        axes.set(xlabel="request size", ylabel=f"× {figures[0].comparisons[0].baseline}",
                 ylim=(0, None))
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        _save(canvas, path)


def draw_timeline(timeline: Mapping[str, list[float]], path: Path) -> None:
    """The filter's progress in each second, over the median second of each other contender."""
    with matplotlib.rc_context(STYLE):
        canvas = Canvas(figsize=(WIDTH, 2.6), layout="constrained")
        axes = canvas.add_subplot()
        for name, rates in timeline.items():
            if name == BCACHE:
                axes.stairs(rates, baseline=None, color=OURS, linewidth=1.5, label=name)
            else:
                axes.axhline(Spread.of(rates).median, color=INK, linestyle=":", label=name)
        axes.set(xlabel="seconds", ylabel="requests a second", xlim=(0, None), ylim=(0, None))
        axes.legend(frameon=False)
        _save(canvas, path)


def _save(canvas: Canvas, path: Path) -> None:
    canvas.savefig(path, metadata={"Date": None, "Creator": None})
