"""Several hosts that share a journaled backing. Each is a cache and a state directory."""

import os

import nbd
import pytest

from support import KEEP_DIRTY, MiB
from support.data import assert_same, digest, read_file
from support.neighbours import disguised

SIZE = 8 * MiB
RESERVED = 4 * MiB
JOURNALED = {"backing": "journaled", "backing_journal": RESERVED, "disk_size": SIZE}


class Hosts:
    def __init__(self, lab, monkeypatch):
        self.lab = lab
        self._monkeypatch = monkeypatch
        self.content = lab.make_backing(SIZE)
        os.truncate(lab.backing, SIZE + RESERVED)
        self.go_to("a")

    def go_to(self, host):
        self.lab.cache = self.lab.dir / f"{host}.cache"
        self._monkeypatch.setenv("BCACHE_STATE_DIR", str(self.lab.dir / f"{host}.state"))

    def serve(self, *parameters, **settings):
        return self.lab.serve_model(self.content, *parameters,
                                    **JOURNALED | KEEP_DIRTY | settings)

    def refused(self, **settings):
        before = digest(self.lab.backing)
        message = self.lab.refused(**JOURNALED | settings)
        assert digest(self.lab.backing) == before
        return message

    def crash_behind(self):
        """Leaves dirty data in this host's cache, which `content` then lacks."""
        server, model = self.serve()
        model.content = bytearray(self.content)
        model.write(MiB, 0, nbd.CMD_FLAG_FUA)
        server.kill()
        return model.content

    def crash_sealed(self):
        """Leaves an epoch that is only in the journal, and later writes that are not."""
        server, model = self.serve(f"protect=0-{SIZE - 1}", trust_filter="own",
                                   below=[disguised(self.lab, "protect")])
        model.write(2 * MiB, 100)
        model.zero(MiB, 3 * MiB)
        assert self.lab.ctl("drain", check=False).returncode != 0
        model.content = bytearray(self.content)
        model.write(MiB, MiB, nbd.CMD_FLAG_FUA)
        server.kill()
        return model.content

    def assert_backing_is(self, content):
        assert_same(read_file(self.lab.backing, SIZE), content)


@pytest.fixture
def hosts(lab, monkeypatch):
    return Hosts(lab, monkeypatch)
