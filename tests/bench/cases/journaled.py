"""What a journaled backing costs, beside plain writeback."""
import os
import statistics
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ..errors import BenchError
from ..replay.request import Op
from ..replay.traces import parse_trace
from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig import fio
from ..rig.lab import settle
from ..rig.origins import OBJECT_SIZE, s3_store
from ..rig.process import run, wait_until
from ..rig.server import Server, Stack, serve
from ..units import MIB, format_size
from .contenders import BACKING_DELAY_MS
from .evidence import Interval
from .plan import Case, Plan
from .throughput import disk_size

PLAIN = "plain writeback"
CONTENDERS = [BCACHE, PLAIN]
DEFAULT_JOURNAL = 256 * MIB
EAGER_WRITEBACK = {"writeback-delay": "0", "writeback-max-age": "1s"}


def _journaled(journal: int) -> dict[str, str]:
    return {"backing": "journaled", "backing-journal": str(journal)}


@contextmanager
def _over_a_file(plan: Plan, name: str, disk: int, journal: int, settings: Mapping[str, str],
                 log: Path | None = None) -> Iterator[tuple[Server, Path]]:
    """A server and its empty cache. The backing is either logged or delayed."""
    file = plan.lab.written_file("journaled.img", disk)
    os.truncate(file, disk)
    if name == BCACHE:
        os.truncate(file, disk + journal)
        settings = {**settings, **_journaled(journal), "disk-size": str(disk)}
    backing = Stack("file", (f"file={file}",))
    backing = backing.under("log", f"logfile={log}") if log else backing.delayed(BACKING_DELAY_MS)
    cache = plan.lab.empty_cache(max(2 * disk, 512 * MIB))
    with serve(plan.lab, plan.cached(backing, cache, settings)) as server:
        yield server, cache
    settle(file)


def _drain(plan: Plan, server: Server, cache: Path) -> None:
    with server.connect() as client:
        client.flush()
    run([plan.lab.bcachectl, "drain", cache])


def _flushed_writes(plan: Plan, writing_back: bool) -> tuple[Figure, str]:
    job = fio.Job("randwrite", disk_size(plan), flush_every=1)
    settings = EAGER_WRITEBACK if writing_back else {}
    # Long enough to hold a whole epoch.
    seconds = max(plan.seconds, 2) if writing_back else plan.seconds

    def turn(name: str, number: int) -> tuple[float, float]:
        with _over_a_file(plan, name, job.span, DEFAULT_JOURNAL, settings) as (server, cache):
            if writing_back:
                with fio.recording(plan.lab, server, job, seed=plan.rounds + number):
                    wait_until(lambda: plan.lab.status(cache)["backing_write_bytes"] >= MIB // 4,
                               "writeback to begin", interval=0.1)
            before = plan.lab.status(cache)
            totals = fio.run_for(server, job, seconds, seed=number)
            interval = Interval(before, plan.lab.status(cache))
        if interval.bypassed_share > 0.01:
            raise BenchError(f"{interval.bypassed_share:.0%} of the writes went around the cache")
        if writing_back and not interval.count("written_back"):
            raise BenchError(f"{name} wrote nothing back during its turn")
        return totals.rate, interval.count("written_back") / totals.transferred

    turns = plan.interleave(CONTENDERS, turn)
    title = "4 KiB writes, each flushed" + (", during writeback" if writing_back else "")
    rates = {name: [rate for rate, _ in turns[name]] for name in CONTENDERS}
    figure = Figure(title, "requests/s", rates, [Comparison(PLAIN, at_least=0.9)])
    ours, plain = (statistics.median(share for _, share in turns[name]) for name in CONTENDERS)
    return figure, f"{ours:.0%} of what the client wrote, and plain writeback {plain:.0%}"


def flushed_writes(plan: Plan) -> Result:
    at_rest, _ = _flushed_writes(plan, writing_back=False)
    busy, shares = _flushed_writes(plan, writing_back=True)
    return Result([at_rest, busy], [f"During writeback, the journaled disk wrote back {shares}."])


def _bytes_written(plan: Plan, job: fio.Job, *journals: int) -> list[Figure]:
    def turn(name: str, journal: int = 0) -> float:
        log = plan.lab.new_path("backing.log")
        with _over_a_file(plan, name, job.span, journal, {}, log) as (server, cache):
            fio.transfer(server, job, job.span)
            _drain(plan, server, cache)
            server.stop()
        disks = parse_trace(log.read_text().splitlines(), log.name)
        return sum(request.length for requests in disks.values() for request in requests
                   if request.op is Op.WRITE) / MIB

    work = "shuffled writes" if job.each_once else "writes and overwrites"
    plain = turn(PLAIN)
    return [Figure(f"Sent for {format_size(job.span)} of {work}, {format_size(journal)} journal",
                   "MiB", {BCACHE: [turn(BCACHE, journal)], PLAIN: [plain]},
                   [Comparison(PLAIN, at_most=2.2)]) for journal in journals]


def bytes_written(plan: Plan) -> Result:
    """One round, since nothing is timed."""
    job = fio.Job("randwrite", plan.sized(64 * MIB, 8 * MIB), depth=16, flush_every=32)
    small = plan.sized(16 * MIB, 4 * MIB)
    return Result(_bytes_written(plan, job, DEFAULT_JOURNAL, small)
                  + _bytes_written(plan, replace(job, each_once=True), small))


def shuffled_writes_to_s3(plan: Plan) -> Result:
    """The work of `s3-shuffled`. One round."""
    size, journal = plan.sized(64 * MIB, 4 * MIB), plan.sized(DEFAULT_JOURNAL, 16 * MIB)
    with s3_store(plan.lab, size + journal) as origin:
        cache = plan.lab.empty_cache(256 * MIB)
        with serve(plan.lab, plan.cached(origin.plugin(), cache, _journaled(journal))) as server:
            fio.transfer(server, fio.Job("randwrite", size, depth=16, each_once=True), size)
            _drain(plan, server, cache)
        puts, gets = (len(origin.server.requests(method)) for method in ("PUT", "GET"))
    return Result([Figure(f"{format_size(size)} of shuffled 4 KiB writes to S3, drained", "PUTs",
                          {BCACHE: [puts]}, [Comparison(at_most=2 * size // OBJECT_SIZE + 12)])],
                  [f"There were {gets} GETs, counting those that found the journal blank."])


CASES: dict[str, Case] = {"journaled-flushed": flushed_writes, "journaled-bytes": bytes_written,
                          "journaled-s3": shuffled_writes_to_s3}
