"""Requests a second: read hits, absorbed writes, and streams that go around the cache."""
import math
import os
import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from functools import partial

from ..errors import BenchError
from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig import fio, perf
from ..rig.server import Server
from ..units import GIB, MIB
from .contenders import BARE_SSD, CACHE_FILTER, CACHE_STREAMS, NO_CACHE, NULL, Contenders
from .evidence import Interval
from .plan import Case, Plan

EVERYONE = [BARE_SSD, CACHE_FILTER, NO_CACHE, NULL]


def _disk_size(plan: Plan) -> int:
    return plan.sized(GIB, 64 * MIB)


def _race(plan: Plan, title: str, job: fio.Job, target: Comparison, names: list[str],
          server_for: Callable[[str], AbstractContextManager[Server]]) -> tuple[Figure, fio.Totals]:
    """The figure, and the filter's last turn."""
    def turn(name: str, number: int) -> tuple[fio.Totals, float]:
        with server_for(name) as server:
            before = server.cpu_seconds()
            totals = fio.run_for(server, job, plan.seconds, seed=number)
            return totals, (server.cpu_seconds() - before) / totals.requests

    turns = plan.interleave(names, turn)
    figure = Figure(title, "requests/s", {}, [target])
    for name in names:
        figure.samples[name] = [totals.rate for totals, _ in turns[name]]
        figure.costs[name] = {"CPU µs": statistics.median(cpu for _, cpu in turns[name]) * 1e6}
        if name in (BCACHE, target.baseline) and perf.available():
            with server_for(name) as server:
                figure.costs[name] |= perf.per_request(plan.lab, server, job, plan.seconds / 3)
    return figure, turns[BCACHE][-1][0]


def _read_hits(plan: Plan, depth: int, from_ssd: bool) -> Result:
    """The servers stay up from round to round, since they are idle between their turns."""
    disk = _disk_size(plan)
    if from_ssd:
        title, target = "4 KiB hits from the SSD", Comparison(BARE_SSD, at_least=0.95)
        span, settings = disk, {"memory": f"{plan.sized(32, 4)}M"}
    else:
        title, target = "4 KiB hits within memory", Comparison(CACHE_FILTER, at_least=1.05)
        span, settings = disk // 16, {}
    job = fio.Job("randread", span, depth=depth)
    contenders = Contenders(plan, disk, 2 * disk, CACHE_STREAMS | settings)
    names = plan.contenders([str(target.baseline)], EVERYONE)

    with ExitStack() as stack:
        servers = {name: stack.enter_context(contenders.start(name)) for name in names}
        for name in {BCACHE, CACHE_FILTER}.intersection(names):
            contenders.warm(name, servers[name], span)
            if not from_ssd:
                fio.transfer(servers[name], replace(job, each_once=True), 2 * span)
        os.sync()  # The cache filter has left its data dirty in the page cache.
        before = contenders.status()
        figure, _ = _race(plan, f"{title}, depth {depth}", job, target, names,
                          lambda name: nullcontext(servers[name]))
        interval = Interval(before, contenders.status())

    interval.require_hits(from_ssd)
    return Result([figure], [f"{interval.hit_share:.2%} of the reads were hits; "
                             f"{interval.memory_share:.0%} came from RAM."])


def _restarting_race(contenders: Contenders, title: str, job: fio.Job, target: Comparison,
                     others: list[str]) -> tuple[Figure, fio.Totals, float]:
    """Each turn has a new server, so nobody's writeback runs in another's time.

    Also gives the share of the filter's bytes that went around the cache.
    """
    plan = contenders.plan
    turns: list[Interval] = []

    def server_for(name: str) -> AbstractContextManager[Server]:
        return contenders.watched(turns) if name == BCACHE else contenders.start(name)

    names = plan.contenders([str(target.baseline)], others)
    figure, last = _race(plan, title, job, target, names, server_for)
    return figure, last, statistics.median(turn.bypassed_share for turn in turns)


def _writes(plan: Plan, title: str, depth: int, flush_every: int, ratio: float) -> Result:
    disk = _disk_size(plan)
    contenders = Contenders(plan, disk, 2 * disk * math.ceil(plan.seconds / 2))
    job = fio.Job("randwrite", disk, depth=depth, flush_every=flush_every)
    figure, last, bypassed = _restarting_race(contenders, title, job,
                                              Comparison(BARE_SSD, at_least=ratio), EVERYONE)
    note = f"{bypassed:.1%} of the bytes went around the cache"
    if last.flushes:
        note += f"; fio sent a flush for every {last.requests / last.flushes:.3g} writes"
    return Result([figure], [note + "."])


def _bypass(plan: Plan, pattern: str) -> Result:
    disk = _disk_size(plan)
    contenders = Contenders(plan, disk, 2 * disk, delay_ms=0)
    job = fio.Job(pattern, disk, block=MIB, depth=4)
    with contenders.start(NO_CACHE) as server:  # Nobody should be first to fill the page cache.
        fio.transfer(server, job, disk)
    figure, _, bypassed = _restarting_race(contenders, f"1 MiB {pattern}s that bypass, depth 4",
                                           job, Comparison(NO_CACHE, at_least=0.95), [])
    if bypassed < 0.75:
        raise BenchError(f"only {bypassed:.0%} of the stream went around the cache")
    return Result([figure], [f"{bypassed:.1%} of the bytes went around the cache."])


CASES: dict[str, Case] = {
    "read-ssd-d1": partial(_read_hits, depth=1, from_ssd=True),
    "read-ssd-d16": partial(_read_hits, depth=16, from_ssd=True),
    "read-hot-d16": partial(_read_hits, depth=16, from_ssd=False),
    "write-d16": partial(_writes, title="4 KiB random writes, depth 16",
                         depth=16, flush_every=0, ratio=1.5),
    "write-flush-d1": partial(_writes, title="4 KiB writes, each flushed, depth 1",
                              depth=1, flush_every=1, ratio=0.9),
    "write-flush32-d16": partial(_writes, title="4 KiB writes, flush every 32, depth 16",
                                 depth=16, flush_every=32, ratio=1.3),
    "bypass-read": partial(_bypass, pattern="read"),
    "bypass-write": partial(_bypass, pattern="write"),
}
