"""How long and how often to measure."""
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ..report.results import BCACHE, EARLIER, Comparison, Result
from ..rig.lab import Lab
from ..rig.server import Stack

T = TypeVar("T")


@dataclass(frozen=True)
class Plan:
    lab: Lab
    seconds: float  # Of one contender's turn.
    rounds: int
    quick: bool
    lean: bool  # Leave out the contenders that no target refers to.
    settings: Mapping[str, str]  # The user's, which override a case's.
    earlier: Lab | None = None  # Another build, to measure beside this one where a case can.

    def sized(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def contenders(self, baselines: Iterable[str], others: Iterable[str]) -> list[str]:
        return list(dict.fromkeys([BCACHE, *baselines, *([] if self.lean else others)]))

    @property
    def builds(self) -> dict[str, Lab]:
        return {BCACHE: self.lab} | ({EARLIER: self.earlier} if self.earlier else {})

    def for_each_build(self, target: Comparison) -> list[Comparison]:
        """The target, and the same comparison for an earlier build, which need not meet it."""
        return [target] + ([Comparison(target.baseline, subject=EARLIER)] if self.earlier else [])

    def cached(self, backing: Stack, cache: Path, settings: Mapping[str, str],
               build: str = BCACHE) -> Stack:
        return backing.under_bcache(self.builds[build], cache, {**settings, **self.settings})

    def interleave(self, names: list[str], turn: Callable[[str, int], T]) -> dict[str, list[T]]:
        """Calls turn(name, round). Each round runs the other way, so that drift favours nobody."""
        samples: dict[str, list[T]] = {name: [] for name in names}
        for number in range(self.rounds):
            for name in reversed(names) if number % 2 else names:
                samples[name].append(turn(name, number))
        return samples


Case = Callable[[Plan], Result]
