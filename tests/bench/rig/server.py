"""An nbdkit server."""
import os
import re
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import nbd

from ..errors import BenchError
from .allocations import Allocations
from .lab import Lab
from .process import background, wait_until


@dataclass(frozen=True)
class Stack:
    """A plugin and the filters over it, outermost first."""
    plugin: str
    parameters: tuple[str, ...] = ()
    filters: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    environment: Mapping[str, str] = field(default_factory=dict)

    def under(self, filter_name: str, *parameters: str) -> "Stack":
        return Stack(self.plugin, self.parameters + parameters, (filter_name, *self.filters),
                     self.options, self.environment)

    def delayed(self, milliseconds: int) -> "Stack":
        if not milliseconds:
            return self
        return self.under("delay", *(f"delay-{request}={milliseconds}ms"
                                     for request in ("read", "write", "zero", "trim")))

    def under_bcache(self, lab: Lab, cache: Path, settings: Mapping[str, str]) -> "Stack":
        """In writeback mode, and with no drain at exit, unless `settings` says otherwise."""
        settings = {"mode": "writeback", "on-exit": "keep", **settings}
        if self.plugin != "file":
            settings = {"id": "bench", **settings}
        return self.under(lab.filter, f"cache={cache}",
                          *(f"bcache-{name}={value}" for name, value in settings.items()))


def bottomless_disk(size: int) -> Stack:
    """A backing that stores nothing. It must not say so, since holes are never fetched."""
    return Stack("null", (f"size={size}",)).under("noextents")


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[bytes]
    socket: Path
    allocations: Allocations | None = None

    @property
    def uri(self) -> str:
        return f"nbd+unix:///?socket={self.socket}"

    @contextmanager
    def connect(self) -> Iterator[nbd.NBD]:
        client = nbd.NBD()
        client.connect_unix(str(self.socket))
        yield client
        client.shutdown()

    def stop(self) -> None:
        """A clean stop."""
        self.process.terminate()
        wait_until(lambda: self.process.poll() is not None, "nbdkit to stop")

    def cpu_seconds(self) -> float:
        """Of all its threads, ended ones included. This is the clock of clock_getcpuclockid(3)."""
        return time.clock_gettime(~self.process.pid << 3 | 2)

    def read_from_disks(self) -> int:
        """In bytes. What the page cache supplied does not count."""
        counts = Path(f"/proc/{self.process.pid}/io").read_text()
        return int(re.findall(r"read_bytes: (\d+)", counts)[0])

    def peak_memory(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) * 1024


@contextmanager
def serve(lab: Lab, stack: Stack, allocations: Allocations | None = None) -> Iterator[Server]:
    """The server is killed when the block ends. An error in the block gains its messages."""
    socket, pid_file, log = lab.new_socket(), lab.new_path("pid"), lab.new_path("nbdkit.log")
    command = ["nbdkit", "--exit-with-parent", f"--unix={socket}", f"--pidfile={pid_file}",
               *stack.options, *(f"--filter={name}" for name in stack.filters), stack.plugin,
               *stack.parameters]
    # TMPDIR is where nbdkit's cache filter keeps its data.
    environment = {**os.environ, **stack.environment, "TMPDIR": str(lab.scratch),
                   "BCACHE_STATE_DIR": str(lab.state),
                   **(allocations.environment if allocations else {})}
    with background(command, log, env=environment) as process:
        try:
            wait_until(lambda: pid_file.exists() or process.poll() is not None, "nbdkit", 0.001)
            if process.poll() is not None:
                raise BenchError("nbdkit did not start")
            yield Server(process, socket, allocations)
        except (BenchError, nbd.Error) as error:
            if messages := log.read_text(errors="replace").strip()[-2000:]:
                raise BenchError(f"{error}\n{messages}") from error
            raise
