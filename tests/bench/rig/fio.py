"""fio's nbd engine."""
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ..errors import BenchError
from ..units import KIB
from .lab import Lab
from .process import Command, background, run, wait_until
from .server import Server


@dataclass(frozen=True)
class Job:
    pattern: str  # fio's --rw.
    span: int
    block: int = 4 * KIB
    depth: int = 1
    flush_every: int = 0
    offset: int = 0
    stride: int = 0  # Offsets are multiples of it; by default, of the block.
    each_once: bool = False  # Otherwise random offsets may repeat.
    connections: int = 1  # Each has the whole depth.
    mixed_blocks: str = ""  # fio's --bssplit, in place of the block.

    def command(self, server: Server, seed: int) -> list[str]:
        return ["fio", "--name=bench", "--ioengine=nbd", f"--uri={server.uri}", "--thread",
                "--output-format=json", f"--rw={self.pattern}", f"--size={self.span}",
                f"--offset={self.offset}", f"--iodepth={self.depth}",
                f"--bssplit={self.mixed_blocks}" if self.mixed_blocks else f"--bs={self.block}",
                f"--numjobs={self.connections}", "--group_reporting",
                f"--blockalign={self.stride or self.block}", f"--fsync={self.flush_every}",
                f"--norandommap={int(not self.each_once)}", "--randrepeat=0",
                f"--randseed={seed + 1}"]


@dataclass(frozen=True)
class Totals:
    requests: int  # Reads and writes.
    flushes: int
    transferred: int
    seconds: float

    @property
    def rate(self) -> float:
        return self.requests / self.seconds


class Completion(NamedTuple):
    time: float  # As time.time(), to the millisecond.
    latency: float


def run_for(server: Server, job: Job, seconds: float, seed: int = 0,
            wrapper: Command = ()) -> Totals:
    return _totals(run([*wrapper, *job.command(server, seed), "--time_based", _runtime(seconds)]))


def transfer(server: Server, job: Job, amount: int, seed: int = 0, limit: float = 0,
             wrapper: Command = ()) -> Totals:
    """Stops after `amount` bytes, or after `limit` seconds if that is not 0."""
    return _totals(run([*wrapper, *job.command(server, seed), f"--io_size={amount}",
                        _runtime(limit)]))


def record(lab: Lab, server: Server, job: Job, amount: int, limit: float) -> list[Completion]:
    """Like `transfer`, but gives every request."""
    log = lab.new_path("fio")
    run([*job.command(server, 0), f"--io_size={amount}", _runtime(limit), *_logging(log)])
    return _completions(log)


@contextmanager
def recording(lab: Lab, server: Server, job: Job, seed: int) -> Iterator[list[Completion]]:
    """Runs a job for as long as the block does. The list is filled in afterwards."""
    log, output = lab.new_path("fio"), lab.new_path("fio.out")
    completions: list[Completion] = []
    command = [*job.command(server, seed), "--time_based", _runtime(3600), *_logging(log)]
    with background(command, output) as process:
        yield completions
        if process.poll() is not None:
            raise BenchError(f"fio stopped early: {output.read_text()[:500]}")
        process.terminate()
        wait_until(lambda: process.poll() is not None, "fio to stop")
    completions += _completions(log)


def _runtime(seconds: float) -> str:
    return f"--runtime={round(seconds * 1000)}ms"


def _logging(log: Path) -> list[str]:
    return [f"--write_lat_log={log}", "--log_unix_epoch=1", "--log_entries=262144",
            "--disable_slat=1", "--disable_clat=1"]


def _completions(log: Path) -> list[Completion]:
    with open(f"{log}_lat.1.log") as lines:
        rows = (line.split(",") for line in lines)
        return [Completion(int(row[0]) / 1e3, int(row[1]) / 1e9) for row in rows]


def _totals(output: str) -> Totals:
    job = json.loads(output[output.index("{"):])["jobs"][0]
    read, write = job["read"], job["write"]
    if job["error"] or not read["total_ios"] + write["total_ios"]:
        raise BenchError(f"fio completed no request, or met an error ({job['error']})")
    return Totals(read["total_ios"] + write["total_ios"], job["sync"]["total_ios"],
                  read["io_bytes"] + write["io_bytes"],
                  max(read["runtime"], write["runtime"], 1) / 1000)
