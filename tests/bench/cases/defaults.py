"""What the default settings cost over a backing as fast as the cache, where they cannot help."""
from functools import partial

from ..report.results import Comparison, Result
from ..rig import fio
from ..rig.copiers import Copy
from ..rig.lab import read_afresh
from ..units import MIB
from .contenders import NO_CACHE, Contenders
from .plan import Case, Plan
from .races import Race
from .throughput import disk_size


def against_no_cache(plan: Plan, title: str, job: fio.Job | Copy, ratio: float | None = None,
                     one_pass: bool = False) -> Result:
    disk = disk_size(plan)
    contenders = Contenders(plan, disk, 2 * disk, {"mode": "writethrough"}, delay_ms=0)
    is_small = isinstance(job, fio.Job) and job.block < MIB
    for build in plan.builds:
        read_afresh(contenders.file(build), small_pages=is_small)
    race = Race(contenders, title, job, Comparison(NO_CACHE, at_least=ratio), one_pass=one_pass)
    figure, _, bypassed = race.run_afresh()
    return Result([figure], [f"{bypassed:.1%} of the bytes went around the cache."])


def _writes(plan: Plan, title: str, ratio: float, depth: int = 1, flush_every: int = 0) -> Result:
    job = fio.Job("randwrite", disk_size(plan), depth=depth, flush_every=flush_every)
    return against_no_cache(plan, title, job, ratio)


def _stream(plan: Plan, pattern: str, ratio: float) -> Result:
    """One pass, since by default a stream that comes back is cached."""
    job = fio.Job(pattern, disk_size(plan), block=MIB, depth=4)
    return against_no_cache(plan, f"A stream of 1 MiB {pattern}s, depth 4", job, ratio,
                            one_pass=True)


CASES: dict[str, Case] = {
    "default-write-d16": partial(_writes, title="4 KiB random writes, depth 16", ratio=0.7,
                                 depth=16),
    "default-write-flush": partial(_writes, title="4 KiB writes, each flushed, depth 1", ratio=0.5,
                                   flush_every=1),
    "default-stream-write": partial(_stream, pattern="write", ratio=0.85),
    "default-stream-read": partial(_stream, pattern="read", ratio=0.9),
}
