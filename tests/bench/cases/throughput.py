"""Requests a second: read hits, absorbed writes, and streams that go around the cache."""
import math
from dataclasses import replace
from functools import partial

from ..errors import BenchError
from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig import fio
from ..units import GIB, KIB, MIB, format_size
from .contenders import BARE_SSD, CACHE_FILTER, CACHE_STREAMS, NO_CACHE, NULL, Contenders
from .plan import Case, Plan
from .races import Race, warm_servers

EVERYONE = (BARE_SSD, CACHE_FILTER, NO_CACHE, NULL)
# The share of the requests that each size has.
MIXED_BLOCKS = "4k/50:16k/20:64k/20:256k/7:1m/3"


def disk_size(plan: Plan) -> int:
    return plan.sized(GIB, 64 * MIB)


def little_memory(plan: Plan) -> dict[str, str]:
    """So that hits come from the SSD."""
    return {"memory": f"{plan.sized(32, 4)}M"}


def hits_from_the_ssd(race: Race) -> Figure:
    """For streams. What is read ahead passes through RAM, so the kernel says where it came from."""
    with warm_servers(race.contenders, race.names, race.contenders.disk_size) as servers:
        before = servers[BCACHE].read_from_disks()
        figure, interval = race.run_on(servers)
        share = (servers[BCACHE].read_from_disks() - before) / interval.count("read_bytes")
    interval.require_hits(from_ssd=False)
    if share < 0.85:
        raise BenchError(f"only {share:.0%} of the hits were read from the SSD")
    return figure


def cached_writes(race: Race) -> Figure:
    figure, _, bypassed = race.run_afresh()
    if bypassed > 0.01:
        raise BenchError(f"{figure.title}: {bypassed:.0%} went around the cache")
    return figure


def _read_hits(plan: Plan, depth: int, from_ssd: bool) -> Result:
    disk = disk_size(plan)
    if from_ssd:
        title, baseline, span = "4 KiB hits from the SSD", BARE_SSD, disk
    else:
        title, baseline, span = "4 KiB hits within memory", NULL, disk // 16
    settings = CACHE_STREAMS | (little_memory(plan) if from_ssd else {})
    job = fio.Job("randread", span, depth=depth)
    race = Race(Contenders(plan, disk, 2 * disk, settings), f"{title}, depth {depth}", job,
                Comparison(baseline, at_least=0.95), EVERYONE)
    with warm_servers(race.contenders, race.names, span) as servers:
        for name in () if from_ssd else {CACHE_FILTER, *plan.builds}.intersection(servers):
            fio.transfer(servers[name], replace(job, each_once=True), 2 * span)
        figure, interval = race.run_on(servers)

    interval.require_hits(from_ssd)
    return Result([figure], [f"{interval.hit_share:.2%} of the reads were hits; "
                             f"{interval.memory_share:.0%} came from RAM."])


def _hits_in_sequence(plan: Plan, block: int) -> Result:
    disk = disk_size(plan)
    contenders = Contenders(plan, disk, 2 * disk, CACHE_STREAMS | little_memory(plan))
    race = Race(contenders, f"{format_size(block)} hits from the SSD in sequence, depth 1",
                fio.Job("read", disk, block), Comparison(BARE_SSD, at_least=1.5))
    return Result([hits_from_the_ssd(race)])


def _writes(plan: Plan, title: str, ratio: float, depth: int = 1, flush_every: int = 0,
            connections: int = 1, in_new_file: bool = False) -> Result:
    disk = disk_size(plan)
    contenders = Contenders(plan, disk, 2 * disk * math.ceil(plan.seconds / 2),
                            in_new_file=in_new_file)
    job = fio.Job("randwrite", disk, depth=depth, flush_every=flush_every, connections=connections)
    others = EVERYONE if connections == 1 and not in_new_file else (NULL,)
    race = Race(contenders, title, job, Comparison(BARE_SSD, at_least=ratio), others)
    figure, last, bypassed = race.run_afresh()
    note = f"{bypassed:.1%} of the bytes went around the cache"
    if last.flushes:
        note += f"; fio sent a flush for every {last.requests / last.flushes:.3g} writes"
    return Result([figure], [note + "."])


def _large_writes(plan: Plan, block: int, depth: int, ratio: float) -> Result:
    disk = disk_size(plan)
    contenders = Contenders(plan, disk, 4 * disk * math.ceil(plan.seconds), CACHE_STREAMS)
    race = Race(contenders, f"{format_size(block)} random writes, depth {depth}",
                fio.Job("randwrite", disk, block, depth), Comparison(BARE_SSD, at_least=ratio))
    return Result([cached_writes(race)])


def _large_durable_writes(plan: Plan) -> Result:
    """The filter flushes unasked, so this has the bare SSD flush too."""
    disk = disk_size(plan)
    contenders = Contenders(plan, disk, 4 * disk * math.ceil(plan.seconds), CACHE_STREAMS)
    job = fio.Job("randwrite", disk, block=MIB, depth=4, flush_every=64)
    race = Race(contenders, "1 MiB random writes, flush every 64, depth 4", job,
                Comparison(BARE_SSD))
    figure, last, _ = race.run_afresh()
    return Result([figure], [f"fio sent {last.flushes} flushes with {last.requests} writes."])


def _mixed(plan: Plan, title: str, pattern: str, depth: int, flush_every: int) -> Result:
    disk = disk_size(plan) // 2
    contenders = Contenders(plan, disk, 8 * disk * math.ceil(plan.seconds),
                            CACHE_STREAMS | little_memory(plan))
    job = fio.Job(pattern, disk, depth=depth, flush_every=flush_every, connections=4,
                  mixed_blocks=MIXED_BLOCKS)
    race = Race(contenders, title, job, Comparison(BARE_SSD, at_least=0.95))
    figure, _, bypassed = race.run_afresh(warm_span=disk)
    return Result([figure], [f"{bypassed:.1%} of the bytes went around the cache."])


def _bypass(plan: Plan, pattern: str) -> Result:
    disk = disk_size(plan)
    # fio goes round and round the disk, and by default a stream that comes back is cached.
    contenders = Contenders(plan, disk, 2 * disk, {"sequential-cutoff": "4M"}, delay_ms=0)
    job = fio.Job(pattern, disk, block=MIB, depth=4)
    race = Race(contenders, f"1 MiB {pattern}s that bypass, depth 4", job,
                Comparison(NO_CACHE, at_least=0.95))
    for name in race.names:  # Nobody's turn should be the first to fill the page cache.
        with contenders.start(name) as server:
            fio.transfer(server, job, disk)
    figure, _, bypassed = race.run_afresh()
    if bypassed < 0.75:
        raise BenchError(f"only {bypassed:.0%} of the stream went around the cache")
    return Result([figure], [f"{bypassed:.1%} of the bytes went around the cache."])


CASES: dict[str, Case] = {
    "read-ssd-d1": partial(_read_hits, depth=1, from_ssd=True),
    "read-ssd-d16": partial(_read_hits, depth=16, from_ssd=True),
    "read-sequence-4k": partial(_hits_in_sequence, block=4 * KIB),
    "read-sequence-128k": partial(_hits_in_sequence, block=128 * KIB),
    "read-hot-d16": partial(_read_hits, depth=16, from_ssd=False),
    "write-d16": partial(_writes, title="4 KiB random writes, depth 16", ratio=2, depth=16),
    "write-64k": partial(_large_writes, block=64 * KIB, depth=16, ratio=0.9),
    "write-1m": partial(_large_writes, block=MIB, depth=4, ratio=0.85),
    "write-flush-d1": partial(_writes, title="4 KiB writes, each flushed, depth 1", ratio=0.9,
                              flush_every=1),
    "write-flush-new": partial(_writes, title="4 KiB writes, each flushed, in a new cache file",
                               ratio=0.9, flush_every=1, in_new_file=True),
    "write-flush-c8": partial(_writes, title="4 KiB writes, each flushed, 8 connections",
                              ratio=1.1, flush_every=1, connections=8),
    "write-flush32-d16": partial(_writes, title="4 KiB writes, flush every 32, depth 16",
                                 ratio=1.3, depth=16, flush_every=32),
    "write-flush64-1m": _large_durable_writes,
    "mixed-d4": partial(_mixed, title="Mixed reads and writes, 4 connections, depth 4",
                        pattern="randrw", depth=4, flush_every=0),
    "mixed-flush": partial(_mixed, title="Mixed reads, writes and flushes, 4 connections",
                           pattern="randrw", depth=1, flush_every=4),
    "bypass-read": partial(_bypass, pattern="read"),
    "bypass-write": partial(_bypass, pattern="write"),
}
