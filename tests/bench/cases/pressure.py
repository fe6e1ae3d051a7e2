"""What clients feel while the cache is full, collecting garbage or draining."""
import contextlib
import itertools
import statistics
import subprocess
import time
from collections import Counter

from ..errors import BenchError
from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig import fio
from ..rig.process import background, run, wait_until
from ..units import GIB, KIB, MIB
from .contenders import CACHE_STREAMS, NO_CACHE, Contenders
from .evidence import Interval
from .plan import Case, Plan

IDLE, COLLECTING, DRAINING = "idle", "during GC", "during a drain"
LONGEST_SUSTAINED_RUN = 180  # Seconds; over three times what the bare backing needs.


def per_second(completions: list[fio.Completion]) -> list[float]:
    """The requests answered in each whole second; for a shorter run, its rate."""
    start = completions[0].time - completions[0].latency
    duration = completions[-1].time - start
    counts = Counter(int(completion.time - start) for completion in completions)
    return [counts[second] for second in range(int(duration))] or [len(completions) / duration]


def sustained(plan: Plan) -> Result:
    """One long run, with the bare backing measured before and after it."""
    contenders = Contenders(plan, plan.sized(GIB, 64 * MIB), plan.sized(64 * MIB, 16 * MIB))
    job = fio.Job("randwrite", contenders.disk_size, depth=16)
    amount = contenders.cache_size * plan.sized(10, 1)

    def write(name: str, limit: float) -> list[fio.Completion]:
        with contenders.start(name) as server:
            return fio.record(plan.lab, server, job, amount, limit)

    bare = per_second(write(NO_CACHE, 2.1 * plan.seconds))
    completions = write(BCACHE, LONGEST_SUSTAINED_RUN)
    bare += per_second(write(NO_CACHE, 2.1 * plan.seconds))
    if len(completions) * job.block < amount:
        raise BenchError(f"the writes were not done after {LONGEST_SUSTAINED_RUN} seconds")

    timeline = {BCACHE: per_second(completions), NO_CACHE: bare}
    pause = max(later.time - earlier.time for earlier, later in itertools.pairwise(completions))
    no_slower = [Comparison(NO_CACHE, at_least=1)]
    return Result([
        Figure("4 KiB writes, ten times the cache's size", "requests/s",
               {name: [statistics.mean(rates)] for name, rates in timeline.items()}, no_slower),
        Figure("The slowest second of those writes", "requests/s",
               {name: [min(rates)] for name, rates in timeline.items()}, no_slower),
        Figure("The longest pause in those writes", "ms", {BCACHE: [pause * 1000]},
               [Comparison(at_most=1000)]),
    ], timeline=timeline)


def _tail_round(contenders: Contenders, seed: int) -> dict[str, list[float]]:
    """The latencies of one stream of hits, by what else the filter was doing at the time."""
    plan, lab = contenders.plan, contenders.plan.lab
    clean = contenders.disk_size // 2
    reads = fio.Job("randread", clean)
    # Overwrites leave garbage, and the gaps keep a drain from merging its writes.
    writes = fio.Job("randwrite", clean // 2, depth=16, offset=clean, stride=8 * KIB)

    with contenders.start(BCACHE) as server:
        contenders.warm(BCACHE, server, clean)
        fio.transfer(server, writes, writes.span, seed)
        with server.connect() as client:
            client.flush()
        before = contenders.status()
        with fio.recording(lab, server, reads, seed) as completions:
            wait_until(lambda: Interval(before, contenders.status()).hit_share, "hits", 0.1)
            marks = [time.time()]
            time.sleep(plan.seconds)
            marks.append(time.time())
            run([lab.bcachectl, "gc", contenders.cache])
            marks.append(time.time())
            log = lab.new_path("drain.log")
            with (background([lab.bcachectl, "drain", contenders.cache], log) as drain,
                  contextlib.suppress(subprocess.TimeoutExpired)):
                if drain.wait(max(plan.seconds, 1)) != 0:
                    raise BenchError(f"the drain failed: {log.read_text()}")
            marks.append(time.time())
        interval = Interval(before, contenders.status())

    interval.require_hits(from_ssd=True)
    if not interval.count("backing_writes"):
        raise BenchError("the drain wrote nothing back")
    return {name: [latency for end, latency in completions if first <= end < last + latency]
            for name, (first, last) in zip((IDLE, COLLECTING, DRAINING), itertools.pairwise(marks))}


def tail_latency(plan: Plan) -> Result:
    disk = plan.sized(GIB, 128 * MIB)
    settings = {"memory": f"{plan.sized(32, 4)}M", "writeback-running": "false"}
    contenders = Contenders(plan, disk, 2 * disk, CACHE_STREAMS | settings)
    rounds = [_tail_round(contenders, seed) for seed in range(plan.rounds)]
    fewest = {phase: min(len(latencies[phase]) for latencies in rounds) for phase in rounds[0]}
    if min(fewest.values()) < 2:
        raise BenchError(f"too few reads ended in some phase: {fewest}")
    samples = {phase: [statistics.quantiles(latencies[phase], n=100, method="inclusive")[98] * 1e6
                       for latencies in rounds] for phase in fewest}
    return Result(
        [Figure("99th percentile of hits", "µs", samples,
                [Comparison(IDLE, at_most=2, subject=phase) for phase in (COLLECTING, DRAINING)])],
        ["The fewest reads in a round: "
         + ", ".join(f"{count:,} {phase}" for phase, count in fewest.items()) + "."])


CASES: dict[str, Case] = {"sustained": sustained, "tail-latency": tail_latency}
