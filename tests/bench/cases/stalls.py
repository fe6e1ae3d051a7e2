"""What a running VM notices of a restart, a snapshot and a handover."""
import json
import os
import statistics
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..errors import BenchError
from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig import fio
from ..rig.lab import open_lab, settle
from ..rig.origins import s3_store
from ..rig.process import run, wait_until
from ..rig.server import Server, Stack, serve
from ..rig.writer import writing
from ..units import MIB, format_size
from .contenders import BACKING_DELAY_MS, CACHE_STREAMS
from .evidence import Interval
from .journaled import DEFAULT_JOURNAL
from .plan import Case, Plan

NO_SNAPSHOT = "no snapshot"


def _disk_size(plan: Plan) -> int:
    return plan.sized(256 * MIB, 8 * MIB)


def _cache_size(plan: Plan) -> int:
    return plan.sized(1024 * MIB, 128 * MIB)


def _ctl(plan: Plan, command: str, cache: Path, *arguments: str) -> str:
    return run([plan.lab.bcachectl, *command.split(), cache, *arguments])


@contextmanager
def _slow_file(plan: Plan) -> Iterator[Stack]:
    file = plan.lab.written_file("stalls.img", _disk_size(plan))
    yield Stack("file", (f"file={file}",)).delayed(BACKING_DELAY_MS)
    settle(file)


@contextmanager
def _served(plan: Plan, backing: Stack,
            settings: Mapping[str, str]) -> Iterator[tuple[Server, Path]]:
    cache = plan.lab.empty_cache(_cache_size(plan))
    with serve(plan.lab, plan.cached(backing, cache, settings)) as server:
        yield server, cache


@contextmanager
def _dirty(plan: Plan, backing: Stack,
           settings: Mapping[str, str]) -> Iterator[tuple[Server, Path]]:
    """A server whose whole disk is dirty, in 4 KiB extents."""
    disk = _disk_size(plan)
    with _served(plan, backing, {"writeback-running": "false", **settings}) as (server, cache):
        fio.transfer(server, fio.Job("randwrite", disk, depth=16, each_once=True), disk)
        if (dirty := plan.lab.status(cache)["dirty_data"]) < 0.9 * disk:
            raise BenchError(f"only {dirty / disk:.0%} of the disk became dirty")
        yield server, cache


def _stall(plan: Plan, title: str, seconds: list[float], target: float) -> Figure:
    return Figure(f"{title}, {format_size(_disk_size(plan))} dirty", "s", {BCACHE: seconds},
                  [Comparison(at_most=target)])


def _restart_gap(plan: Plan, backing: Stack, writing_back: bool) -> float:
    with _dirty(plan, backing, {}) as (server, cache), writing(server, _disk_size(plan)) as writer:
        if writing_back:
            _ctl(plan, "set", cache, "writeback-running=true", "writeback-delay=0",
                 "writeback-percent=0")
            wait_until(lambda: plan.lab.status(cache)["written_back"], "writeback to begin")
        _ctl(plan, "restart", cache)
    if writer.answers[-1].connection == 0:
        raise BenchError("the restart left the client's connection open")
    return next(answer.waited for answer in writer.answers if answer.connection > 0)


def _restart_figure(plan: Plan, where: str, gaps: list[float], writing_back: bool) -> Figure:
    return _stall(plan, f"Restart over {where}" + (" during writeback" if writing_back else ""),
                  gaps, 0.25)


def restart_over_a_file(plan: Plan) -> Result:
    def turn(writing_back: bool) -> float:
        with _slow_file(plan) as backing:
            return _restart_gap(plan, backing, writing_back)

    return Result([_restart_figure(plan, "a file", [turn(busy) for _ in range(plan.rounds)], busy)
                   for busy in (False, True)])


def restart_over_s3(plan: Plan) -> Result:
    with s3_store(plan.lab, _disk_size(plan)) as origin:
        result = Result([_restart_figure(plan, "S3", [_restart_gap(plan, origin.plugin(), busy)
                                                      for _ in range(plan.rounds)], busy)
                         for busy in (False, True)])
        began = time.monotonic()
        with serve(plan.lab, origin.plugin()):
            alone = time.monotonic() - began
    result.notes.append(f"Without the filter, nbdkit takes {alone:.2f} s to load the S3 plugin.")
    return result


def snapshot_creation(plan: Plan) -> Result:
    seconds = []
    with (_slow_file(plan) as backing, _dirty(plan, backing, {}) as (server, cache),
          writing(server, _disk_size(plan)) as writer):
        for _ in range(plan.rounds):
            began = time.monotonic()
            _ctl(plan, "snapshot create", cache, "bench")
            seconds.append(time.monotonic() - began)
            writer.go_on()
            _ctl(plan, "snapshot remove", cache, "bench")
    return Result([_stall(plan, "Taking a snapshot", seconds, 0.1)])


def _beside_a_snapshot(plan: Plan, mode: str, warm: bool) -> Figure:
    disk = _disk_size(plan)
    job = fio.Job("randwrite", disk, flush_every=1)

    def turn(name: str, number: int) -> float:
        with (_slow_file(plan) as backing,
              _served(plan, backing, {"mode": mode, **CACHE_STREAMS}) as (server, cache)):
            if warm:
                fio.transfer(server, fio.Job("read", disk, MIB, depth=4), disk)
            if name == BCACHE:
                _ctl(plan, "snapshot create", cache, "bench")
            before = plan.lab.status(cache)
            rate = fio.run_for(server, job, plan.seconds, seed=number).rate
            if (bypassed := Interval(before, plan.lab.status(cache)).bypassed_share) > 0.01:
                raise BenchError(f"{bypassed:.0%} of the writes went around the cache")
            for snapshot in json.loads(_ctl(plan, "snapshot list", cache, "--json")):
                if snapshot["given_up"]:
                    raise BenchError(f"the snapshot was given up: {snapshot['problem']}")
        return rate

    return Figure(f"4 KiB writes, each flushed, {mode}, {'warm' if warm else 'cold'} cache",
                  "requests/s", plan.interleave([BCACHE, NO_SNAPSHOT], turn),
                  [Comparison(NO_SNAPSHOT, at_least=0.8)])


def writes_beside_a_snapshot(plan: Plan) -> Result:
    return Result([_beside_a_snapshot(plan, "writeback", warm=False),
                   _beside_a_snapshot(plan, "writethrough", warm=True),
                   _beside_a_snapshot(plan, "writethrough", warm=False)])


def _hand_over(plan: Plan, journal: int) -> tuple[float, float, float]:
    """The longest request on the source, that on the destination, and the command's time."""
    disk = _disk_size(plan)
    settings = {"backing": "journaled", "backing-journal": str(journal)}
    with ExitStack() as stack:
        other_host = stack.enter_context(open_lab(plan.lab.build, plan.lab.scratch))
        other_cache = other_host.empty_cache(_cache_size(plan))
        file = other_host.new_path("remote.img")
        file.touch()
        os.truncate(file, disk + journal)
        remote = stack.enter_context(
            serve(plan.lab, Stack("file", (f"file={file}",)).delayed(BACKING_DELAY_MS)))
        backing = Stack("nbd", (f"socket={remote.socket}",))
        source, cache = stack.enter_context(_dirty(plan, backing, settings))
        with writing(source, disk) as writer:
            began = time.monotonic()
            _ctl(plan, "handover", cache)
            offered = time.monotonic()
            arrival = backing.under_bcache(other_host, other_cache, {**settings, **plan.settings})
            writer.move_to(stack.enter_context(serve(other_host, arrival)))
            # Until the destination has the disk to itself, and is in its own mode again.
            writer.go_on()
            wait_until(lambda: not other_host.status(other_cache)["volumes"][0]["handover"],
                       "the arrival", interval=0.1)
    before, after = (max(answer.waited for answer in writer.answers
                         if answer.time > began and answer.connection == number)
                     for number in (0, 1))
    return before, after, offered - began


def _handovers(plan: Plan, journal: int, rounds: int) -> Result:
    before, after, took = zip(*(_hand_over(plan, journal) for _ in range(rounds)))
    return Result([_stall(plan, f"Longest request on the {host}, {format_size(journal)} journal",
                          list(seconds), 1)
                   for host, seconds in [("source", before), ("destination", after)]],
                  [f"`bcachectl handover` took {statistics.median(took):.1f} s."])


def handover(plan: Plan) -> Result:
    return _handovers(plan, plan.sized(DEFAULT_JOURNAL, 16 * MIB), plan.rounds)


def handover_with_a_small_journal(plan: Plan) -> Result:
    """One round, since its epochs merge few writes, which makes the drain long."""
    return _handovers(plan, plan.sized(64 * MIB, 4 * MIB), 1)


CASES: dict[str, Case] = {
    "stall-restart": restart_over_a_file, "stall-restart-s3": restart_over_s3,
    "stall-snapshot": snapshot_creation, "snapshot-writes": writes_beside_a_snapshot,
    "stall-handover": handover, "stall-handover-small": handover_with_a_small_journal}
