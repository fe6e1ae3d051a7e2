"""What the index costs: bytes written, memory, and time to start."""
import resource
import time
from pathlib import Path

from ..errors import BenchError
from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig import fio
from ..rig.process import run, wait_until
from ..rig.server import Server, Stack, bottomless_disk, serve
from ..units import GIB, KIB, MIB, size
from .plan import Case, Plan

# Everything written stays dirty, so that only the cache is written and nothing is evicted.
KEEP_DIRTY = {"writeback-running": "false", "congested-read": "0", "congested-write": "0"}
# These two match make_extents.cc.
EXTENT, EXTENT_STRIDE = 512, 1024


def _written_by_children() -> int:
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_oublock * 512


def metadata(plan: Plan) -> Result:
    """By the filter's own count while it runs, and by the kernel's once it has saved its index."""
    disk = plan.sized(GIB, 64 * MIB)
    cache = plan.lab.empty_cache(2 * disk)
    job = fio.Job("randwrite", disk, flush_every=32, each_once=True)
    with serve(plan.lab, plan.cached(bottomless_disk(disk), cache, KEEP_DIRTY)) as server:
        data = fio.transfer(server, job, disk // 2).transferred
        status = plan.lab.status(cache)
        before = _written_by_children()
        server.stop()
        total = _written_by_children() - before
    if status["bypassed"] or total < data:
        raise BenchError(f"of {data:,} bytes, {status['bypassed']:,} went around the cache, and "
                         f"the kernel saw {total:,} written")
    counted = status["metadata_written"]
    return Result([
        Figure(title, "% of the data", {BCACHE: [100 * extra / data]}, [Comparison(at_most=10)])
        for title, extra in (("Metadata for 4 KiB writes, flush every 32", counted),
                             ("All but the data, up to a clean stop", total - data))])


def _memory_figure(plan: Plan, title: str, server: Server, cache: Path, budget: str) -> Figure:
    budget = plan.settings.get("memory", budget)
    limit = size(budget) + 32 * MIB + 32 * plan.lab.status(cache)["nbuckets"]
    return Figure(f"Peak memory, {title}, memory={budget}", "MiB",
                  {BCACHE: [server.peak_memory() / MIB]}, [Comparison(at_most=limit / MIB)])


def memory(plan: Plan) -> Result:
    """Fills the cache with small writes, reads some back, and turns it over with larger reads."""
    cache_size = plan.sized(GIB, 32 * MIB)
    disk = 4 * cache_size
    figures = []
    for budget in ("32M", "256M"):
        cache = plan.lab.empty_cache(cache_size)
        stack = plan.cached(bottomless_disk(disk), cache, {"memory": budget})
        with serve(plan.lab, stack) as server:
            fio.transfer(server, fio.Job("randwrite", disk, depth=16), cache_size)
            fio.transfer(server, fio.Job("randread", disk, depth=16), cache_size // 4)
            fio.transfer(server, fio.Job("randread", disk, 64 * KIB, 16), 2 * cache_size, seed=1)
            figures.append(_memory_figure(plan, "full cache", server, cache, budget))
    return Result(figures)


def restart(plan: Plan) -> Result:
    """In each turn a server is killed amid overwrites, and the next is timed to its first read."""
    few = plan.sized(1_000_000, 5000)
    counts = {f"{count:,} extents": count for count in (10 * few, few)}
    large, small = counts
    disk = max(GIB, counts[large] * EXTENT_STRIDE)
    caches = {name: plan.lab.new_path("cache.img") for name in counts}

    def stack(name: str, **settings: str) -> Stack:
        return plan.cached(bottomless_disk(disk), caches[name], KEEP_DIRTY | settings)

    def job(pattern: str, name: str, flush_every: int = 0) -> fio.Job:
        return fio.Job(pattern, counts[name] * EXTENT_STRIDE, EXTENT, depth=16,
                       flush_every=flush_every, stride=EXTENT_STRIDE)

    def turn(name: str, number: int) -> float:
        with serve(plan.lab, stack(name)) as server:
            fio.transfer(server, job("randwrite", name, 256), few // 50 * EXTENT, seed=number)
        start = time.monotonic()
        with serve(plan.lab, stack(name)) as server, server.connect() as client:
            last = client.pread(EXTENT, (counts[name] - 1) * EXTENT_STRIDE)
            elapsed = time.monotonic() - start
            # What the last blind writes replaced is counted for a moment longer.
            wait_until(lambda: plan.lab.status(caches[name])["dirty_data"] == counts[name] * EXTENT,
                       f"exactly {name} to be dirty", 0.1)
        if not any(last):
            raise BenchError(f"the last of {name} has been lost")
        return elapsed * 1000

    try:
        for name, count in counts.items():
            run([plan.lab.program("make-extents"), caches[name], str(disk), str(count)])
        samples = plan.interleave(list(counts), turn)
        with serve(plan.lab, stack(large, memory="32M")) as server:
            fio.run_for(server, job("randrw", large), 2 * plan.seconds)
            peak = _memory_figure(plan, large, server, caches[large], "32M")
    finally:
        for cache in caches.values():
            cache.unlink(missing_ok=True)
    return Result([Figure("Start after a kill", "ms", samples,
                          [Comparison(small, at_most=2, subject=large)]), peak])


CASES: dict[str, Case] = {"metadata": metadata, "memory": memory, "restart": restart}
