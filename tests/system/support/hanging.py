"""The test's side of hanging_plugin.py."""

import itertools
from pathlib import Path

from support import MiB
from support.data import noise
from support.model import Model
from support.process import wait_for


class HangingDisks:
    def __init__(self, lab, names):
        self._flags, self._images = lab.dir / "flags", lab.dir / "images"
        self._seeds = itertools.count()
        self._flags.mkdir()
        self._images.mkdir()
        self.plugin = ["python", Path(__file__).with_name("hanging_plugin.py"),
                       f"images={self._images}", f"flags={self._flags}"]
        self.content = {name: bytearray(noise(MiB, name)) for name in names}
        for name, content in self.content.items():
            (self._images / name).write_bytes(content)

    def open(self, server, name, single=False):
        return Model(server.connect("" if single else name), self.content[name], next(self._seeds))

    def hang(self, name, kind):
        (self._flags / f"{name}.{kind}").touch()

    def wait_until_hung(self, name, kind):
        wait_for((self._flags / f"{name}.{kind}.reached").exists, f"{name} to hang in {kind}")

    def release(self, name, kind):
        (self._flags / f"{name}.{kind}").unlink()

    def is_complete(self, name):
        return (self._images / name).read_bytes() == self.content[name]
