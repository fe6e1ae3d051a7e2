"""Results as rows of text, for the terminal and the manual alike."""
from . import words
from .columns import Rows
from .results import BCACHE, EARLIER, Comparison, Figure, Results, Spread


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _range(spread: Spread) -> str:
    return "" if spread.low == spread.high else f"{number(spread.low)} to {number(spread.high)}"


def outcome_text(figure: Figure, comparison: Comparison) -> str:
    unit = figure.unit if comparison.baseline is None \
        else f"× {words.contender(figure, comparison.baseline)}"
    return f"{number(figure.outcome(comparison).median)} {unit}"


def verdict_row(figure: Figure, comparison: Comparison) -> list[str]:
    outcome = figure.outcome(comparison)
    target = ""
    if comparison.at_least is not None:
        target = f"≥ {number(comparison.at_least)}"
    elif comparison.at_most is not None:
        target = f"≤ {number(comparison.at_most)}"
    met = {True: "yes", False: "NO", None: ""}[comparison.accepts(outcome.median)]
    title = words.title(figure)
    if comparison.subject != BCACHE:
        title += ", " + words.contender(figure, comparison.subject).removeprefix("this filter, ")
    earlier = [number(figure.outcome(other).median) for other in figure.comparisons
               if (other.subject, other.baseline) == (EARLIER, comparison.baseline)]
    return [title, outcome_text(figure, comparison), _range(outcome), target, met,
            "".join(earlier)]


def verdicts(results: Results) -> Rows:
    """Every comparison, beside its target and beside an earlier build's, if one was measured."""
    rows = [["Case", "Work", "Result", "Spread", "Target", "Met", EARLIER.capitalize()]]
    for name, result in results.items():
        rows += [[name, *verdict_row(figure, comparison)] for figure in result.figures
                 for comparison in figure.comparisons if comparison.subject != EARLIER]
        if result.failed or result.skipped:
            reason = (result.failed or result.skipped).splitlines()[0][:70]
            rows.append([name, reason, "FAILED" if result.failed else "skipped", "", "", "", ""])
    return rows if any(row[-1] for row in rows[1:]) else [row[:-1] for row in rows]


def details(figure: Figure) -> Rows:
    """Each contender's median and spread, and what a request cost it."""
    costs = list(dict.fromkeys(name for cost in figure.costs.values() for name in cost))
    rows = [[words.title(figure), figure.unit, "spread", *costs]]
    for contender, samples in figure.samples.items():
        spread, cost = Spread.of(samples), figure.costs.get(contender, {})
        rows.append([words.contender(figure, contender), number(spread.median), _range(spread),
                     *(number(cost[name]) if name in cost else "" for name in costs)])
    return rows


def has_details(figure: Figure) -> bool:
    return len(figure.samples) > 1
