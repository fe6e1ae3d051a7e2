"""A loop device, a FUSE server's file, and an ext4 filesystem on an export."""
import os
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..errors import BenchError, Unavailable
from ..units import KIB
from .lab import Lab
from .process import Command, background, require, run, wait_until
from .server import Server


@contextmanager
def fuse_file(lab: Lab, command: Command, file: Path,
              environment: Mapping[str, str]) -> Iterator[Path]:
    """Runs a FUSE server in the foreground, which must mount the folder of `file` and make it."""
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        raise Unavailable("needs /dev/fuse")
    require("fusermount3")
    file.parent.mkdir()
    log = lab.new_path("fuse.log")
    with background(command, log, env={**os.environ, **environment}) as process:
        try:
            wait_until(lambda: file.exists() or process.poll() is not None, "a mount")
            if process.poll() is not None:
                raise BenchError(f"{command[0]} did not start: {log.read_text()[-2000:]}")
            yield file
        finally:
            # This fails only if nothing was mounted.
            subprocess.run(["fusermount3", "-uz", file.parent], stderr=subprocess.DEVNULL)
        wait_until(lambda: process.poll() is not None, f"{command[0]} to finish")


@contextmanager
def loop_device(file: Path) -> Iterator[Path]:
    if os.geteuid() != 0:
        raise Unavailable("needs root, to make a loop device")
    device = Path(run(["losetup", "--find", "--show", file]).strip())
    try:
        yield device
    finally:
        run(["losetup", "--detach", device])


@contextmanager
def ext4(lab: Lab, server: Server, size: int) -> Iterator[Path]:
    """A new filesystem, through nbdfuse and a loop device, which both pass flushes on."""
    if os.geteuid() != 0:
        raise Unavailable("needs root, to mount a filesystem")
    fuse, mount_point = lab.new_path("fuse"), lab.new_path("ext4")
    mount_point.mkdir()
    with ExitStack() as stack:
        disk = stack.enter_context(fuse_file(lab, ["nbdfuse", fuse, server.uri], fuse / "nbd", {}))
        # Left lazy, the kernel would be zeroing inode tables during the measurement.
        run(["mkfs.ext4", "-q", "-F", "-b4096", "-N1024", "-E",
             "nodiscard,lazy_itable_init=0,lazy_journal_init=0", disk, f"{size // KIB}k"])
        run(["mount", "-o", "loop", disk, mount_point])
        stack.callback(run, ["umount", mount_point])
        yield mount_point
