"""The engine alone, without nbdkit, on devices in memory: see drive_engine.cc."""
import shutil

from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig.process import run
from .plan import Case, Plan

ONE_THREAD, ONE_DEVICE = "one thread", "one device"


def _drive(plan: Plan, work: str, threads: int, *options: str) -> float:
    notes = plan.lab.new_path("notes")
    try:
        return float(run([plan.lab.program("drive-engine"), notes, work, str(threads),
                          str(round(plan.seconds * 1000)), *options]))
    finally:
        shutil.rmtree(notes, ignore_errors=True)


def _scaling(plan: Plan, work: str) -> Result:
    threads = {BCACHE: 2, ONE_THREAD: 1}
    rates = plan.interleave(list(threads), lambda name, _: _drive(plan, work, threads[name]))
    held = plan.interleave([BCACHE], lambda _name, _round: _drive(plan, work, 1, "locks"))
    return Result([
        Figure(f"4 KiB {work}, two threads", "requests/s", rates,
               [Comparison(ONE_THREAD, at_least=1.7)]),
        Figure(f"4 KiB {work}: the busiest lock is held for", "ns", held,
               [Comparison(at_most=1000)])])


def _mirror(plan: Plan) -> Result:
    works = {BCACHE: "flushed-mirror", ONE_DEVICE: "flushed"}
    rates = plan.interleave(list(works), lambda name, _: _drive(plan, works[name], 1))
    return Result([Figure("4 KiB FUA writes to a mirror", "requests/s", rates,
                          [Comparison(ONE_DEVICE, at_least=0.8)])])


CASES: dict[str, Case] = {
    "engine-hits": lambda plan: _scaling(plan, "hits"),
    "engine-writes": lambda plan: _scaling(plan, "writes"),
    "engine-mirror": _mirror,
}
