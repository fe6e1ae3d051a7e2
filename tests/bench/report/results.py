"""What a case measured, and the JSON file that keeps the latest result of each."""
import dataclasses
import json
import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import BenchError

BCACHE = "bcache"
EARLIER = "earlier build"  # The filter as another build tree has it.


@dataclass(frozen=True)
class Comparison:
    """The subject's samples over the baseline's, round by round; without one, as they are."""
    baseline: str | None = None
    at_least: float | None = None
    at_most: float | None = None
    subject: str = BCACHE

    def accepts(self, value: float) -> bool | None:
        """None if there is no target."""
        if self.at_least is not None:
            return value >= self.at_least
        return None if self.at_most is None else value <= self.at_most


@dataclass(frozen=True)
class Spread:
    median: float
    low: float
    high: float

    @staticmethod
    def of(values: list[float]) -> "Spread":
        return Spread(statistics.median(values), min(values), max(values))


@dataclass
class Figure:
    """One quantity, for each contender and round."""
    title: str
    unit: str
    samples: dict[str, list[float]]
    comparisons: list[Comparison] = field(default_factory=list)
    # For each contender, what a request cost its server.
    costs: dict[str, dict[str, float]] = field(default_factory=dict)
    request_size: int = 0  # If the figure is one of a series that differs in nothing else.

    def outcome(self, comparison: Comparison) -> Spread:
        values = self.samples[comparison.subject]
        if comparison.baseline is not None:
            baseline = self.samples[comparison.baseline]
            values = [value / base for value, base in zip(values, baseline, strict=True)]
        return Spread.of(values)


@dataclass
class Result:
    figures: list[Figure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # For each contender, the requests answered in each second.
    timeline: dict[str, list[float]] = field(default_factory=dict)
    # Why there are no figures.
    skipped: str = ""
    failed: str = ""
    # How it was taken.
    command: str = ""
    machine: str = ""
    quick: bool = False


Results = dict[str, Result]


def load(path: Path) -> Results:
    if not path.exists():
        return {}
    try:
        return {name: _result(fields) for name, fields in json.loads(path.read_text()).items()}
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise BenchError(f"{path} does not hold this benchmark's results ({error}): "
                         "remove it, or name another with --json") from None


def save(path: Path, results: Results) -> None:
    draft = path.with_name(path.name + ".new")
    content = {name: dataclasses.asdict(result) for name, result in results.items()}
    draft.write_text(json.dumps(content, indent=1) + "\n")
    draft.replace(path)


def _result(fields: dict[str, Any]) -> Result:
    figures = [Figure(**figure | {"comparisons": [Comparison(**c) for c in figure["comparisons"]]})
               for figure in fields["figures"]]
    return dataclasses.replace(Result(**fields), figures=figures)
