"""Counting a server's system calls and context switches, where perf is installed and allowed."""
import functools

from ..errors import BenchError
from . import fio
from .lab import Lab
from .process import run
from .server import Server

EVENTS = {"raw_syscalls:sys_enter": "system calls", "context-switches": "context switches"}
UNUSED_SEED = 1_000_000
_STAT = ["perf", "stat", "--field-separator=,", "--event", ",".join(EVENTS)]


@functools.cache
def available() -> bool:
    try:
        run([*_STAT, "true"])
    except BenchError:
        return False
    return True


def per_request(lab: Lab, server: Server, job: fio.Job, seconds: float) -> dict[str, float]:
    """Counting slows every system call, so this run's speed is not reported."""
    output = lab.new_path("perf.csv")
    wrapper = [*_STAT, f"--output={output}", f"--pid={server.process.pid}", "--"]
    # The offsets of an earlier round would still be in RAM.
    requests = fio.run_for(server, job, seconds, UNUSED_SEED, wrapper).requests
    rows = [line.split(",") for line in output.read_text().splitlines()]
    return {EVENTS[row[2]]: int(row[0]) / requests
            for row in rows if row[0].isdigit() and row[2] in EVENTS}
