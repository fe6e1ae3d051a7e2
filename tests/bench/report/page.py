"""Writing the figures into the manual.

Each group of cases owns the text between `<!-- begin GROUP -->` and `<!-- end GROUP -->`, and the
charts named after it. The group `setup` is the hardware and the commands.
"""
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from ..errors import BenchError
from . import tables
from .columns import markdown
from .results import Results


def write(page: Path, groups: Mapping[str, Results], keep_setup: bool = False) -> None:
    """`keep_setup` is for when the page has other groups, which the setup describes too."""
    everything = {name: result for group in groups.values() for name, result in group.items()}
    if not everything:
        raise BenchError("there are no results to publish: run the benchmark first")
    if quick := [name for name, result in everything.items() if result.quick]:
        raise BenchError(f"figures from --quick mean nothing: run {' '.join(quick)} in full")
    text = page.read_text()
    if not keep_setup:
        text = replace_section(text, "setup", _setup(everything))
    for group, results in groups.items():
        text = replace_section(text, group, _section(page.parent, group, results))
    page.write_text(text)


def replace_section(text: str, name: str, content: str) -> str:
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    text, count = re.subn(f"{begin}.*?{end}", lambda _: f"{begin}\n{content}\n{end}", text,
                          flags=re.DOTALL)
    if count != 1:
        raise BenchError(f"the page must have one {begin}, and one {end} after it")
    return text


def _setup(results: Results) -> str:
    runs: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, result in results.items():
        runs[result.machine][result.command].append(name)
    paragraphs = []
    for machine, commands in runs.items():
        paragraphs.append(f"Measured on {machine}.")
        paragraphs.append(markdown([["Command", "Cases"]] + [
            [f"`{command}`", "all" if len(names) == len(results) else ", ".join(names)]
            for command, names in commands.items()]))
    return "\n\n".join(paragraphs)


def _section(folder: Path, group: str, results: Results) -> str:
    from . import charts  # Only publishing needs matplotlib.

    if not results:
        return "Not measured yet."
    (folder / "charts").mkdir(exist_ok=True)
    parts = [markdown(tables.verdicts(results))]
    if series := [result.figures for result in results.values()
                  if result.figures and all(figure.request_size for figure in result.figures)]:
        charts.draw_by_size(series, folder / f"charts/{group}-ratios.svg")
        parts.insert(0, f"![The ratio at each request size](charts/{group}-ratios.svg)")
    figures = [figure for result in results.values() for figure in result.figures
               if tables.has_details(figure) and not figure.request_size]
    if figures:
        charts.draw_bars(figures, folder / f"charts/{group}.svg")
        parts.append(f"![Each contender's median and spread](charts/{group}.svg)")
    for name, result in results.items():
        if result.timeline:
            charts.draw_timeline(result.timeline, folder / f"charts/{name}-timeline.svg")
            parts.append(f"![Requests answered in each second](charts/{name}-timeline.svg)")
    if notes := [f"- {name}: {note}" for name, result in results.items() for note in result.notes]:
        parts.append("\n".join(notes))
    if costed := [markdown(tables.details(figure)) for figure in figures if figure.costs]:
        parts += ["<details><summary>What a request costs each server</summary>", *costed,
                  "</details>"]
    return "\n\n".join(parts)
