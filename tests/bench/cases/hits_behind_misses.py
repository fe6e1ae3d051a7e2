"""Hits on a connection that also has misses in flight, as a guest's one connection does."""
import random
import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import nbd

from ..errors import BenchError
from ..report.results import Comparison, Figure, Result
from ..rig.origins import Origin, http_file
from ..rig.server import Server, Stack, serve
from ..units import KIB, MIB
from .evidence import Interval
from .plan import Case, Plan

DIRECT, RELAYED = "one nbdkit", "two nbdkits"
BLOCK = 4 * KIB
HOT_SIZE = MIB
MISSES_IN_FLIGHT = (0, 1, 4)


@contextmanager
def _start(plan: Plan, origin: Origin, name: str, cache: Path) -> Iterator[Server]:
    # Readahead would turn some of the misses into hits.
    backing, settings = origin.plugin(), {"readahead": "0"}
    with ExitStack() as cleanup:
        if name == RELAYED:
            relay = cleanup.enter_context(serve(plan.lab, backing))
            backing = Stack("nbd", (f"socket={relay.socket}",), options=backing.options)
            settings |= {"backing-connections": "8", "id": "v1"}
        yield cleanup.enter_context(serve(plan.lab, plan.cached(backing, cache, settings)))


@dataclass
class Reader:
    """Keeps `depth` reads in flight, and times them."""
    offsets: Iterator[int]
    depth: int
    latencies: list[float] = field(default_factory=list)
    _sent_at: dict[int, float] = field(default_factory=dict)

    def send(self, client: nbd.NBD) -> None:
        while len(self._sent_at) < self.depth:
            now = time.monotonic()
            self._sent_at[client.aio_pread(nbd.Buffer(BLOCK), next(self.offsets))] = now

    def collect(self, client: nbd.NBD) -> None:
        for cookie in list(filter(client.aio_command_completed, self._sent_at)):
            self.latencies.append(time.monotonic() - self._sent_at.pop(cookie))


def _read_together(client: nbd.NBD, readers: list[Reader], seconds: float) -> float:
    """Returns how long it took, with the wait for the last answers."""
    start = time.monotonic()
    while (sending := time.monotonic() < start + seconds) or client.aio_in_flight():
        for reader in readers if sending else []:
            reader.send(client)
        client.poll(-1)
        for reader in readers:
            reader.collect(client)
    return time.monotonic() - start


@dataclass(frozen=True)
class Turn:
    hit_latency: float  # The median, in seconds.
    hit_rate: float
    miss_rate: float


def _turn(plan: Plan, origin: Origin, name: str, depth: int, seed: int) -> Turn:
    generator = random.Random(seed)
    hot = iter(lambda: generator.randrange(0, HOT_SIZE, BLOCK), None)
    # No two are neighbours, so that none looks like part of a stream.
    cold_blocks = range(HOT_SIZE + BLOCK, origin.size, 2 * BLOCK)
    cold = iter(generator.sample(cold_blocks, len(cold_blocks)))
    cache = plan.lab.empty_cache(64 * MIB)
    with _start(plan, origin, name, cache) as server, server.connect() as client:
        client.pread(HOT_SIZE, 0)
        # Untimed, while the connections to the origin are opened.
        _read_together(client, [Reader(cold, depth), Reader(hot, 1)], plan.seconds / 2)
        before = plan.lab.status(cache)
        misses, hits = Reader(cold, depth), Reader(hot, 1)
        seconds = _read_together(client, [misses, hits], plan.seconds)
        interval = Interval(before, plan.lab.status(cache))
    meant = len(hits.latencies), len(misses.latencies)
    counted = (interval.count("cache_hits", "cache_bypass_hits"),
               interval.count("cache_misses", "cache_bypass_misses"))
    if counted != meant:
        raise BenchError(f"the filter counted {counted} hits and misses, not {meant}")
    return Turn(statistics.median(hits.latencies), meant[0] / seconds, meant[1] / seconds)


def hits_behind_misses(plan: Plan) -> Result:
    def figure(title: str, unit: str, samples: dict[str, list[float]]) -> Figure:
        return Figure(title, unit, samples, [Comparison(subject=name) for name in samples])

    figures, notes = [], []
    with http_file(plan.lab, plan.lab.written_file("image.img", 256 * MIB)) as origin:
        for depth in MISSES_IN_FLIGHT:
            turns = plan.interleave([DIRECT, RELAYED],
                                    lambda name, seed: _turn(plan, origin, name, depth, seed))
            beside = f"beside {depth or 'no'} {'miss' if depth == 1 else 'misses'}"
            figures += [
                figure(f"A hit's latency {beside}", "ms",
                       {name: [turn.hit_latency * 1e3 for turn in turns[name]] for name in turns}),
                figure(f"Hits {beside}", "requests/s",
                       {name: [turn.hit_rate for turn in turns[name]] for name in turns})]
            if depth:
                rates = (f"{statistics.median(turn.miss_rate for turn in turns[name]):.0f} "
                         f"with {name}" for name in turns)
                notes.append(f"Misses a second, with {depth} in flight: {', '.join(rates)}.")
    return Result(figures, notes)


CASES: dict[str, Case] = {"hits-behind-misses": hits_behind_misses}
