"""A running nbdkit."""

import contextlib
import signal
import subprocess

import nbd

from support.process import PATIENCE, wait_for, words


def connect(socket, export=""):
    """A libnbd handle that can ask for block status, and leaves refusals to the server."""
    handle = nbd.NBD()
    handle.add_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
    handle.set_strict_mode(0)
    handle.set_export_name(export)
    handle.connect_unix(str(socket))
    return handle


def disconnect(handle):
    with contextlib.suppress(nbd.Error):
        handle.shutdown()


def wait_for_hang_up(handle):
    """Waits until the server has closed an idle connection."""
    def is_closed():
        with contextlib.suppress(nbd.Error):
            handle.poll(0)
        return handle.aio_is_closed() or handle.aio_is_dead()

    wait_for(is_closed, "the server to hang up")


def is_listening(socket):
    """True once the server greets clients. Opens no export, so it attaches no backing."""
    handle = nbd.NBD()
    handle.set_opt_mode(True)
    try:
        handle.connect_unix(str(socket))
        handle.opt_abort()
    except nbd.Error:
        return False
    return True


class Server:
    """A foreground nbdkit on a Unix socket. `Lab.serve` makes one."""

    def __init__(self, command, socket, stderr_path, **options):
        self.socket = socket
        self.uri = f"nbd+unix:///?socket={socket}"
        self._stderr_path = stderr_path
        self._handles = []
        with open(stderr_path, "wb") as stderr:
            self.process = subprocess.Popen(words(command), stdin=subprocess.DEVNULL,
                                            stdout=stderr, stderr=stderr, **options)

    @property
    def pid(self):
        return self.process.pid

    @property
    def running(self):
        return self.process.poll() is None

    @property
    def stderr(self):
        return self._stderr_path.read_text(errors="replace")

    def wait_until_ready(self):
        wait_for(lambda: not self.running or is_listening(self.socket), "nbdkit to listen")
        assert self.running, f"nbdkit exited with {self.process.returncode}:\n{self.stderr}"

    def connect(self, export=""):
        self._handles.append(connect(self.socket, export))
        return self._handles[-1]

    def disconnect_all(self):
        while self._handles:
            disconnect(self._handles.pop())

    def terminate(self):
        """Closes this side's handles, and sends SIGTERM."""
        self.disconnect_all()
        self.process.send_signal(signal.SIGTERM)

    def wait(self, timeout=PATIENCE):
        return self.process.wait(timeout)

    def stop(self, timeout=PATIENCE, status=0):
        """Stops the server as an operator would, and requires it to exit with `status`."""
        self.terminate()
        code = self.wait(timeout)
        assert code == status, f"nbdkit exited with {code}:\n{self.stderr}"

    def kill(self):
        """kill -9."""
        self.process.kill()
        self.wait()
        self._handles.clear()
