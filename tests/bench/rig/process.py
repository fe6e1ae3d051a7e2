"""Running other programs, and waiting for conditions."""
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import BenchError, Unavailable

Command = Sequence[str | Path]


def installed(program: str) -> bool:
    return any(shutil.which(program, path=path) for path in (None, "/usr/sbin"))


def require(*programs: str) -> None:
    if missing := [program for program in programs if not installed(program)]:
        raise Unavailable(f"needs {' and '.join(missing)}")


def run(command: Command) -> str:
    """The program's standard output. Raises BenchError, with its message, if it fails."""
    require(str(command[0]))
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode != 0:
        message = (done.stderr or done.stdout).strip()[-2000:]
        raise BenchError(f"{Path(command[0]).name} failed with status {done.returncode}: {message}")
    return done.stdout


@contextmanager
def background(command: Command, log: Path, **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """A program that is killed, if it still runs, when the block ends."""
    require(str(command[0]))
    with log.open("wb") as output, subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition: Callable[[], object], what: str, interval: float = 0.01,
               timeout: float = 120) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise BenchError(f"gave up waiting for {what}")
        time.sleep(interval)
