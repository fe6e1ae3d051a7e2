"""qemu's block layer as the client of a server whose disk is a qcow2 file."""
import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import BenchError
from .lab import Lab
from .process import background, require, run, wait_until
from .server import Server


def new_overlay(lab: Lab, server: Server) -> Path:
    path = lab.new_path("overlay.qcow2")
    run(["qemu-img", "create", "-f", "qcow2", "-F", "qcow2", "-b", server.uri, path])
    return path


@contextmanager
def guest_disk(lab: Lab, overlay: Path) -> Iterator[Server]:
    """Serves what a guest would see."""
    socket, pid_file = lab.new_socket(), lab.new_path("pid")
    command = ["qemu-nbd", "--format=qcow2", f"--socket={socket}", f"--pid-file={pid_file}",
               str(overlay)]
    with background(command, lab.new_path("qemu-nbd.log")) as process:
        wait_until(lambda: pid_file.exists() or process.poll() is not None, "qemu-nbd", 0.001)
        yield Server(process, socket)


def block_stream(overlay: Path) -> None:
    """Copies the backing file into the overlay, which then has none."""
    require("qemu-storage-daemon")
    command = ["qemu-storage-daemon", "--chardev=stdio,id=qmp", "--monitor=chardev=qmp",
               f"--blockdev=qcow2,node-name=disk,file.driver=file,file.filename={overlay}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as daemon:
        assert daemon.stdin and daemon.stdout
        try:
            for request in ({"execute": "qmp_capabilities"},
                            {"execute": "block-stream",
                             "arguments": {"job-id": "stream", "device": "disk"}}):
                daemon.stdin.write(json.dumps(request).encode())
            daemon.stdin.flush()
            for message in map(json.loads, daemon.stdout):
                if error := message.get("error") or message.get("data", {}).get("error"):
                    raise BenchError(f"block-stream failed: {error}")
                if message.get("event") == "BLOCK_JOB_COMPLETED":
                    return
            raise BenchError("qemu-storage-daemon ended before its job")
        finally:
            daemon.terminate()
