"""Writes into an index of millions of keys."""
import random
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import nbd

from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig import fio
from ..rig.process import run, wait_until
from ..rig.server import Server, bottomless_disk, serve
from ..units import GIB, KIB, MIB
from .contenders import BARE_SSD, Contenders
from .evidence import Interval
from .overheads import EXTENT, EXTENT_STRIDE, KEEP_DIRTY
from .plan import Case, Plan

KEY_BYTES = 26  # Of one of those extents, in a leaf.


def _disk_size(keys: int) -> int:
    return max(GIB, 2 * keys * EXTENT_STRIDE)


@contextmanager
def _served(plan: Plan, keys: int, memory: int,
            journal_size: int = 0) -> Iterator[tuple[Server, Path]]:
    cache, disk = plan.lab.new_path("cache.img"), _disk_size(keys)
    try:
        run([plan.lab.program("make-extents"), cache, str(disk), str(keys), str(journal_size)])
        stack = plan.cached(bottomless_disk(disk), cache, KEEP_DIRTY | {"memory": str(memory)})
        with serve(plan.lab, stack) as server:
            yield server, cache
    finally:
        cache.unlink(missing_ok=True)


def _beyond_memory(plan: Plan) -> Result:
    memory = plan.sized(32 * MIB, 4 * MIB)
    keys = plan.sized(4 * memory // KEY_BYTES, 50_000)
    bare = Contenders(plan, plan.sized(GIB, 64 * MIB), 0)
    with _served(plan, keys, memory) as (server, cache), bare.start(BARE_SSD) as bare_server:
        turns = {BCACHE: (server, keys * EXTENT_STRIDE), BARE_SSD: (bare_server, bare.disk_size)}

        def turn(name: str, number: int) -> float:
            job = fio.Job("randwrite", turns[name][1], depth=16)
            return fio.run_for(turns[name][0], job, plan.seconds, seed=number).rate

        before = plan.lab.status(cache)
        rates = plan.interleave(list(turns), turn)
        interval = Interval(before, plan.lab.status(cache))
    read = interval.count("device_read") / interval.count("writes") / KIB
    return Result([Figure("4 KiB random writes, depth 16, index four times memory", "requests/s",
                          rates, [Comparison(BARE_SSD, at_least=1)])],
                  [f"{keys:,} keys; each write cost {read:.3g} KiB of reads from the index."])


def _fua_times(server: Server, keys: int, goes_on: Callable[[], bool]) -> list[float]:
    """In milliseconds."""
    offsets = random.Random(1)
    times: list[float] = []
    with server.connect() as client:
        while not times or goes_on():
            for _ in range(200):
                offset = offsets.randrange(keys) * EXTENT_STRIDE
                start = time.monotonic()
                client.pwrite(bytes(EXTENT), offset, nbd.CMD_FLAG_FUA)
                times.append((time.monotonic() - start) * 1000)
    return times


def _checkpoints(plan: Plan) -> Result:
    """The index is in memory, so that writers are as far ahead of the checkpoints as can be."""
    keys, wanted = plan.sized(17_000_000, 50_000), plan.sized(4, 0)
    others = fio.Job("randwrite", keys * EXTENT_STRIDE, EXTENT, depth=16, stride=EXTENT_STRIDE)
    result = Result()
    with _served(plan, keys, 2 * GIB, 4 * MIB) as (server, cache):
        run([plan.lab.bcachectl, "gc", cache])  # It reads every leaf.

        def count(name: str) -> int:
            return int(plan.lab.status(cache)[name])

        @contextmanager
        def other_writes() -> Iterator[None]:
            before = count("writes")
            with fio.recording(plan.lab, server, others, 0):
                wait_until(lambda: count("writes") > before, "fio to begin")
                yield

        for title, load in (("alone", nullcontext()), ("beside other writes", other_writes())):
            with load:
                last = count("checkpoints") + wanted
                times = _fua_times(server, keys, lambda: count("checkpoints") < last)
            result.figures.append(Figure(f"The slowest FUA write, {title}", "ms",
                                         {BCACHE: [max(times)]}, [Comparison(at_most=100)]))
            result.notes.append(f"{len(times):,} FUA writes {title}, among {keys:,} keys; their "
                                f"median was {statistics.median(times):.2g} ms.")
    return result


CASES: dict[str, Case] = {"index-writes": _beyond_memory, "index-checkpoints": _checkpoints}
