"""A host whose power can be cut: its cache devices and its backing forget what was not flushed.

Each is a volatile_plugin.py. The backing is the plugin of the server under test. A cache device
is served by an nbdkit of its own, and nbdfuse shows it as a file and turns fdatasync into a flush.
"""

import os
import signal
from pathlib import Path

from support import MiB
from support.lab import need_root
from support.process import run, wait_for


def volatile_plugin(medium, barrier="flush"):
    return ("python", Path(__file__).with_name("volatile_plugin.py"), f"medium={medium}",
            f"barrier={barrier}")


class VolatileDevice:
    """A blank cache device, which is at `path` whenever it has power."""

    def __init__(self, lab, name, size=16 * MiB):
        need_root("nbdfuse")
        self._lab = lab
        self.medium = lab.make_file(f"{name}.medium", size)
        self.path = lab.dir / name / "disk"
        self.path.parent.mkdir()
        lab.cleanup.callback(run, "umount", "--lazy", self.path.parent, check=False)

    def power_on(self):
        self.server = self._lab.nbdkit(*volatile_plugin(self.medium))
        self._fuse = self._lab.spawn("nbdfuse", self.path, self.server.uri)
        wait_for(self.path.exists, "nbdfuse to mount")

    def power_off(self):
        self.server.kill()
        self._fuse.kill()
        self._fuse.wait()
        run("umount", "--lazy", self.path.parent)

    def replace(self):
        """Puts a blank device in its place, while the power is off."""
        size = self.medium.stat().st_size
        os.truncate(self.medium, 0)
        os.truncate(self.medium, size)


class VolatileHost:
    """Serves the lab's backing with the same command line at every boot. See `Lab.arguments`."""

    def __init__(self, lab, mirror=False, barrier="flush", **settings):
        self._lab = lab
        self.devices = [VolatileDevice(lab, name) for name in ["ssd", "mirror"][:1 + mirror]]
        lab.cache = self.devices[0].path
        # With this delay, the journal is committed only when a request needs it.
        self._arguments = lab.arguments(
            *(f"cache={device.path}" for device in self.devices), cache=None,
            plugin=volatile_plugin(lab.backing, barrier), journal_delay="3600s", **settings)

    def boot(self):
        for device in self.devices:
            device.power_on()
        self.server = self._lab.nbdkit(*self._arguments)
        return self.server

    def freeze(self):
        """Stops the server where it is, so that it flushes nothing more."""
        self.server.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.server.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self):
        self.server.process.send_signal(signal.SIGCONT)

    def cut_power(self):
        # The devices go before the server, because nbdfuse flushes a file that is closed. The
        # server is frozen meanwhile, or it would see them fail and note that on the host.
        self.freeze()
        for device in self.devices:
            device.power_off()
        self.server.kill()
        self._lab.remove_stages()
