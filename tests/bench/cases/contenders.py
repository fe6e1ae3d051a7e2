"""The servers that are compared over a local backing."""
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import Unavailable
from ..report.results import BCACHE
from ..rig import fio
from ..rig.allocations import Allocations
from ..rig.lab import Lab, settle
from ..rig.server import Server, Stack, serve
from ..units import MIB
from .evidence import Interval
from .plan import Plan

BARE_SSD, CACHE_FILTER, NO_CACHE, NULL = "bare SSD", "cache filter", "no cache", "null plugin"
BACKING_DELAY_MS = 5
WARMING_PASSES = 10
# So that `warm` can fill the cache with a sequential read.
CACHE_STREAMS = {"sequential-cutoff": "0"}


@dataclass(frozen=True)
class Contenders:
    plan: Plan
    disk_size: int
    cache_size: int
    settings: Mapping[str, str] = field(default_factory=dict)
    delay_ms: int = BACKING_DELAY_MS
    in_new_file: bool = False  # Else the cache's file has been written in full, as the bare SSD's.

    @contextmanager
    def start(self, name: str) -> Iterator[Server]:
        """Caches start empty. Nothing of the server's is left to disturb the next one."""
        lab = self.plan.builds.get(name, self.plan.lab)
        with (self.backing(name) as backing,
              serve(lab, self._stack(name, backing), self._allocations()) as server):
            yield server
        settle(self.file(name))
        if name in self.plan.builds:
            settle(self._cache(lab), forget=True)

    def _allocations(self) -> Allocations | None:
        lab = self.plan.lab
        try:
            return Allocations(lab.program(".libs/count-allocations.so"), lab.new_path("count"))
        except Unavailable:
            return None

    @contextmanager
    def backing(self, name: str) -> Iterator[Stack]:
        yield Stack("file", (f"file={self.file(name)}",)).delayed(self.delay_ms)

    @contextmanager
    def watched(self, intervals: list[Interval]) -> Iterator[Server]:
        """Starts the filter, and adds what it did to `intervals`."""
        with self.start(BCACHE) as server:
            before = self.status()
            yield server
            intervals.append(Interval(before, self.status()))

    def warm(self, name: str, server: Server, span: int) -> None:
        """Reads the start of the disk into a cache. A busy one may let some of a pass go by."""
        for _ in range(WARMING_PASSES):
            fio.transfer(server, fio.Job("read", span, block=MIB, depth=4), span)
            with server.connect() as client:
                client.flush()
            if name not in self.plan.builds:
                return
            settle(self._cache(self.plan.builds[name]), forget=True)
            if self.status(name)["cached_data"] >= span:
                return

    @property
    def cache(self) -> Path:
        return self._cache(self.plan.lab)

    def status(self, build: str = BCACHE) -> dict[str, Any]:
        lab = self.plan.builds[build]
        return lab.status(self._cache(lab))

    def _cache(self, lab: Lab) -> Path:
        return lab.new_cache_path if self.in_new_file else lab.written_file("cache.img",
                                                                            self.cache_size)

    def file(self, name: str) -> Path:
        lab = self.plan.builds.get(name, self.plan.lab)
        return lab.written_file("ssd.img" if name == BARE_SSD else "backing.img", self.disk_size)

    def _stack(self, name: str, backing: Stack) -> Stack:
        lab = self.plan.lab
        if name == NULL:
            return Stack("null", (f"size={self.disk_size}",))
        if name == BARE_SSD:
            plugin = lab.program(".libs/bare-ssd-plugin.so")
            return Stack(str(plugin), (f"file={self.file(name)}",))
        if build := self.plan.builds.get(name):
            if not self.in_new_file:
                return self.plan.cached(backing, build.empty_cache(self.cache_size), self.settings,
                                        name)
            build.forget_caches()
            build.new_cache_path.unlink(missing_ok=True)
            return self.plan.cached(backing, build.new_cache_path,
                                    {**self.settings, "size": str(self.cache_size)}, name)
        if name == CACHE_FILTER:
            # With its default of 64 KiB, each first write to a block would wait for a read.
            return backing.under("cache", "cache-on-read=true", "cache-min-block-size=4096")
        assert name == NO_CACHE
        return backing
