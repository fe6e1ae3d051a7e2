"""Copying a whole disk to or from a server, with each program's own defaults."""
import time
from dataclasses import dataclass
from pathlib import Path

from ..units import MIB
from .fio import Totals
from .process import Command, run
from .server import Server

QEMU_IMG, NBDCOPY = "qemu-img", "nbdcopy"


@dataclass(frozen=True)
class Copy:
    program: str
    size: int
    source: Path | None  # To write to the server. Without one, the server is read, to nowhere.

    def command(self, uri: str) -> Command:
        if self.program == NBDCOPY:
            return [NBDCOPY, self.source, uri] if self.source else [NBDCOPY, uri, "null:"]
        convert = [QEMU_IMG, "convert", "-n", "-f", "raw"]
        if self.source:
            return [*convert, "-O", "raw", self.source, uri]
        return [*convert, uri, "--target-image-opts", f"driver=null-co,size={self.size}"]

    def run(self, server: Server, wrapper: Command = ()) -> Totals:
        """The programs choose their own request sizes, so each MiB counts as one."""
        start = time.monotonic()
        run([*wrapper, *self.command(server.uri)])
        return Totals(self.size // MIB, 0, self.size, time.monotonic() - start)
