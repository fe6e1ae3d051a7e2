"""What background work adds to a client's miss on a narrow link, and how well it fills the link."""
import math
import random
import statistics
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import nbd

from ..errors import BenchError
from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig import image
from ..rig.origins import DELAY, http_file
from ..rig.process import run, wait_until
from ..rig.proxy import Link
from ..rig.relay import delaying_relay
from ..rig.server import Server, Stack, bottomless_disk, serve
from ..units import KIB, MIB, round_up
from .evidence import Interval
from .plan import Case, Plan

PROFILE, FILL, WRITEBACK = "a profile", "a fill", "writeback"
IS_DONE: dict[str, Callable[[Mapping[str, Any]], bool]] = {
    PROFILE: lambda status: not status["profile_left"],
    FILL: lambda status: status["wholly_local"],
    WRITEBACK: lambda status: not status["dirty_data"]}

DISK_SIZE = 256 * MIB
# Profiles and dirty data are pieces of 1 MiB, too far apart to be joined.
STRIDE = 3 * MIB
# More than a narrow link carries in a turn, and more than writeback leaves dirty. It lies in the
# disk's first half, and the misses in the second.
ENDLESS = 40 * MIB
BLOCK = 4 * KIB
# The seconds before each miss. After the long ones, the client counts as idle.
PAUSES = (0, 0.5, 0.1, 3, 0.1, 1, 0.3, 2, 0.1)
# A miss that takes longer, or fails, counts as this. A turn ends once its misses add up to it.
TIMEOUT = 10
# What may cross the link beside a job's own bytes, chiefly the identity sample. More is waste.
OVERHEAD = 384 * KIB
BURST_SECONDS = 2  # What the rate filter's bucket holds.


@dataclass(frozen=True)
class Bottleneck:
    title: str
    rate: int  # Bytes a second.
    is_rate_filter: bool = False

    def new_link(self) -> Link:
        return Link(math.inf if self.is_rate_filter else 8 * self.rate)

    def over(self, backing: Stack) -> Stack:
        return backing.under("rate", f"rate={8 * self.rate}") if self.is_rate_filter else backing

    def capacity(self, seconds: float) -> float:
        """The most bytes that can pass in that time, after a rest."""
        return self.rate * (seconds + BURST_SECONDS * self.is_rate_filter)


@dataclass(frozen=True)
class Job:
    """A server whose background work has just begun."""
    server: Server
    cache: Path
    link: Link  # In the direction of the work's data.


@contextmanager
def _fetching(plan: Plan, bottleneck: Bottleneck, disk: Path, warm: str) -> Iterator[Job]:
    link, cache = bottleneck.new_link(), plan.lab.new_path("cache")
    settings = {"size": "320M", "warm": warm}
    with (http_file(plan.lab, disk, link) as origin,
          serve(plan.lab,
                plan.cached(bottleneck.over(origin.plugin()), cache, settings)) as server):
        yield Job(server, cache, link)
    cache.unlink()


@contextmanager
def _writing_back(plan: Plan, bottleneck: Bottleneck, size: int) -> Iterator[Job]:
    lab = plan.lab
    link, cache, socket = bottleneck.new_link(), lab.new_path("cache"), lab.new_socket()
    settings = {"size": "256M", "sequential-cutoff": "0", "congested-write": "0",
                "writeback-running": "false", "writeback-delay": "0"}
    backing = bottleneck.over(Stack("nbd", (f"socket={socket}",)))
    with (serve(lab, bottomless_disk(DISK_SIZE)) as far,
          delaying_relay(socket, far.socket, DELAY, link, bottleneck.new_link()),
          serve(lab, plan.cached(backing, cache, settings)) as server):
        writer = nbd.NBD()  # It stays connected, and may outlive the server.
        writer.connect_unix(str(server.socket))
        for piece in range(size // MIB):
            writer.pwrite(image.TILE, piece * STRIDE)
        writer.flush()
        if lab.status(cache)["dirty_data"] != size:
            raise BenchError("not all of the writes stayed in the cache")
        time.sleep(1)  # For the writer to count as idle.
        run([lab.bcachectl, "set", cache, "writeback-running", "true"])
        yield Job(server, cache, link)
    cache.unlink()


def _start(plan: Plan, bottleneck: Bottleneck, work: str, size: int,
           disk_size: int = DISK_SIZE) -> AbstractContextManager[Job]:
    """With `size` bytes of work, or none. A fill's work is the whole disk."""
    if work == WRITEBACK:
        return _writing_back(plan, bottleneck, size)
    warm = "all" if size else "off"
    if size and work == PROFILE:
        profile = plan.lab.new_path("profile")
        profile.write_text("".join(f"R {piece * STRIDE} {MIB}\n" for piece in range(size // MIB)))
        warm = str(profile)
    return _fetching(plan, bottleneck, plan.lab.written_file("image.img", disk_size), warm)


def _idle_share(plan: Plan, bottleneck: Bottleneck, work: str, size: int) -> float:
    """Times a whole job, since large requests make the progress in any window jump."""
    with _start(plan, bottleneck, work, size, size if work == FILL else DISK_SIZE) as job:
        start, before = time.monotonic(), job.link.carried
        wait_until(lambda: job.link.carried >= size, f"{work} to cross the link")
        wait_until(lambda: IS_DONE[work](plan.lab.status(job.cache)), f"{work} to end", 0.05)
        carried, seconds = job.link.carried - before, job.link.free_at - start
    return min(carried, size + OVERHEAD) / bottleneck.capacity(seconds)


class Misses(NamedTuple):
    latencies: list[float]
    link_share: float  # How much of the link was in use meanwhile.


def _time_misses(server: Server, pauses: Sequence[float], seed: int) -> list[float]:
    """The first includes connecting."""
    offsets = random.Random(seed).sample(range(DISK_SIZE // 2, DISK_SIZE, 4 * MIB), len(pauses))
    client, latencies = nbd.NBD(), list[float]()
    for pause, offset in zip(pauses, offsets):
        time.sleep(pause)
        watchdog = threading.Timer(TIMEOUT, server.process.kill)
        watchdog.start()
        start = time.monotonic()
        try:
            if not latencies:
                client.connect_unix(str(server.socket))
            client.pread(BLOCK, offset)
            latencies.append(time.monotonic() - start)
        except nbd.Error:
            latencies.append(TIMEOUT)
        finally:
            watchdog.cancel()
        if sum(latencies) >= TIMEOUT:
            break
    return latencies


def _misses_beside(plan: Plan, bottleneck: Bottleneck, work: str, size: int, seed: int) -> Misses:
    with _start(plan, bottleneck, work, size) as job:
        start, before = time.monotonic(), plan.lab.status(job.cache)
        latencies = _time_misses(job.server, PAUSES[:3 if plan.quick else None], seed)
        seconds = max(time.monotonic(), job.link.free_at) - start
        share = job.link.carried / bottleneck.capacity(seconds)
        if TIMEOUT not in latencies:
            after = plan.lab.status(job.cache)
            counted = Interval(before, after).count("cache_misses", "cache_bypass_misses")
            if counted != len(latencies):
                raise BenchError(f"the filter counted {counted} misses, not {len(latencies)}")
            if size and IS_DONE[work](after):
                raise BenchError(f"{work} ended before the misses did")
        elif not size:
            raise BenchError("a miss failed or timed out with no background work")
    return Misses(latencies, share)


def added(beside: Sequence[float], alone: Sequence[float]) -> list[float]:
    """What each miss took more than the same one alone, as far as the turn went."""
    return [max(0, round(slow - quick, 3)) for slow, quick in zip(beside, alone)]


def _share_figure(bottleneck: Bottleneck, work: str, shares: list[float]) -> Figure:
    return Figure(f"{bottleneck.title}, idle clients: {work} uses", "of the link",
                  {BCACHE: shares}, [Comparison(at_least=0.9)])


def _job_size(plan: Plan, bottleneck: Bottleneck, seconds: int) -> int:
    return round_up(bottleneck.rate * plan.sized(seconds, 1), MIB)


def _narrow_link(plan: Plan, bottleneck: Bottleneck) -> Result:
    size = _job_size(plan, bottleneck, 8)
    for disk_size in size, DISK_SIZE:  # Before the threads that share them.
        plan.lab.written_file("image.img", disk_size)
    shares: dict[str, list[float]] = {work: [] for work in IS_DONE}
    waits: dict[str, list[list[float]]] = {work: [] for work in IS_DONE}
    busy_shares: dict[str, list[float]] = {work: [] for work in IS_DONE}
    timed_out = set()
    for seed in range(plan.rounds):
        # The turns only wait, each for a link of its own, so those of a round run together.
        with ThreadPoolExecutor(3 * len(IS_DONE)) as pool:
            turns = {work: (pool.submit(_idle_share, plan, bottleneck, work, size),
                            pool.submit(_misses_beside, plan, bottleneck, work, ENDLESS, seed),
                            pool.submit(_misses_beside, plan, bottleneck, work, 0, seed))
                     for work in IS_DONE}
        for work, (idle, beside, alone) in turns.items():
            shares[work].append(idle.result())
            waits[work].append(added(beside.result().latencies, alone.result().latencies))
            busy_shares[work].append(beside.result().link_share)
            if TIMEOUT in beside.result().latencies:
                timed_out.add(work)

    result = Result()
    for work in IS_DONE:
        summaries = {"worst": [max(turn) for turn in waits[work]],
                     "median": [statistics.median(turn) for turn in waits[work]]}
        result.figures += [Figure(f"{bottleneck.title}: {work} adds to the {which} miss", "s",
                                  {BCACHE: seconds}, [Comparison(at_most=1)])
                           for which, seconds in summaries.items()]
        result.figures.append(_share_figure(bottleneck, work, shares[work]))
    kept = (f"{statistics.median(busy_shares[work]):.0%} for {work}" for work in IS_DONE)
    result.notes = [f"Beside the misses, the link's use was {', '.join(kept)}."]
    result.notes += [f"Beside {work}, a miss failed or was given up after {TIMEOUT} s."
                     for work in sorted(timed_out)]
    return result


def _fast_link(plan: Plan) -> Result:
    bottleneck = Bottleneck("100 Mbit/s", 100_000_000 // 8)
    size = _job_size(plan, bottleneck, 4)
    shares = plan.interleave(list(IS_DONE),
                             lambda work, _: _idle_share(plan, bottleneck, work, size))
    return Result([_share_figure(bottleneck, work, shares[work]) for work in shares])


NARROW = {
    "1m": Bottleneck("1 MiB/s", MIB),
    "128k": Bottleneck("128 KiB/s", 128 * KIB),
    "rate-1m": Bottleneck("Limited to 1 MiB/s", MIB, is_rate_filter=True),
    "rate-128k": Bottleneck("Limited to 128 KiB/s", 128 * KIB, is_rate_filter=True)}
CASES: dict[str, Case] = {
    **{f"background-{name}": partial(_narrow_link, bottleneck=bottleneck)
       for name, bottleneck in NARROW.items()},
    "background-100mbit": _fast_link}
