"""Checking, from the filter's statistics, that a case measured what its title says."""
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import BenchError


@dataclass(frozen=True)
class Interval:
    """The time between two outputs of `bcachectl status --json`."""
    before: Mapping[str, Any]
    after: Mapping[str, Any]

    def count(self, *names: str) -> int:
        return sum(int(self.after[name] - self.before[name]) for name in names)

    @property
    def hit_share(self) -> float:
        hits = self.count("cache_hits", "cache_bypass_hits")
        return hits / max(1, hits + self.count("cache_misses", "cache_bypass_misses"))

    @property
    def memory_share(self) -> float:
        return self.count("memory_hit_bytes") / max(1, self.count("read_bytes"))

    @property
    def bypassed_share(self) -> float:
        return self.count("bypassed") / max(1, self.count("read_bytes", "write_bytes"))

    def require_hits(self, from_ssd: bool) -> None:
        if self.hit_share < 0.999:
            raise BenchError(f"only {self.hit_share:.2%} of the reads were hits")
        if from_ssd and self.memory_share > 0.15:
            raise BenchError(f"{self.memory_share:.0%} of the hits came from RAM, not the SSD")
