"""Counting a server's system calls and context switches, where perf is installed and allowed."""
import functools
from collections import Counter
from pathlib import Path

from ..errors import BenchError
from .process import Command, run

EVENTS = {"raw_syscalls:sys_enter": "system calls", "context-switches": "context switches",
          "syscalls:sys_enter_fdatasync": "flushes", "syscalls:sys_enter_fsync": "flushes"}
_STAT = ["perf", "stat", "--field-separator=,", "--event", ",".join(EVENTS)]


@functools.cache
def available() -> bool:
    try:
        run([*_STAT, "true"])
    except BenchError:
        return False
    return True


def wrapper(pid: int, output: Path) -> Command:
    """Goes before a command, to count what process `pid` does while that runs."""
    return [*_STAT, f"--output={output}", f"--pid={pid}", "--"]


def counts(output: str) -> Counter[str]:
    totals: Counter[str] = Counter()
    for row in (line.split(",") for line in output.splitlines()):
        if row[0].isdigit() and row[2] in EVENTS:
            totals[EVENTS[row[2]]] += int(row[0])
    return totals
