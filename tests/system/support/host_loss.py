"""Losing the host of a journaled backing while SQLite commits to an ext4 filesystem on it."""

import os
import re
import shutil
import subprocess
import sys
import time

import nbd
import pytest

from support import KiB, MiB, ledger
from support.data import assert_same
from support.mounts import unmount
from support.process import PATIENCE, run, wait_for
from support.request_log import RequestLog

DISK = 32 * MiB
JOURNAL = 8 * MiB
BACKING_SIZE = DISK + JOURNAL
EPOCHS = 3
DATABASE = "ledger.db"


def in_the_journal(writes):
    """A moment for the kill: an epoch is being written to the reserved part."""
    return any(write.offset >= DISK and write.count > 64 * KiB for write in writes)


def in_place(writes):
    """A moment for the kill: the disk has a part of an epoch, and is in no state it was ever in."""
    begun = next((n for n, write in enumerate(writes) if in_the_journal([write])), len(writes))
    return sum(write.offset < DISK for write in writes[begun:]) > 4


class HostLoss:
    """The steps, in their order. `plugin` serves a blank backing of BACKING_SIZE."""

    def __init__(self, lab, plugin=None, object_size=None):
        self.lab = lab
        self.object_size = object_size
        self.setup = dict(plugin=plugin, mode="writeback", backing="journaled",
                          backing_journal=JOURNAL)
        self.answers = []  # When each commit was answered.

    def work_until_killed(self, is_time):
        """Kills nbdkit once `is_time` accepts the backing's writes since some epochs were sent."""
        lab = self.lab
        log = RequestLog(lab.dir / "backing.log")
        below, parameters = ["log", "delay"], [f"logfile={log.path}", "delay-write=10ms"]
        if self.object_size:
            # Other filters refuse the S3 plugin's own minimum, which is the size of an object.
            below.append("blocksize-policy")
            parameters += ["blocksize-minimum=512", f"blocksize-preferred={self.object_size}",
                           "blocksize-maximum=32M"]
        server = lab.serve(*parameters, below=below, size=128 * MiB, writeback_max_age="1s",
                           writeback_threads=4, **self.setup)
        disk = lab.as_file(server)
        assert disk.stat().st_size == DISK
        run("mkfs.ext4", "-q", "-F", "-b4096", "-Elazy_itable_init=0,lazy_journal_init=0", disk)
        folder = lab.mount(disk, "-o", "loop,errors=remount-ro")
        output = lab.dir / "commits"
        with output.open("w") as file:
            load = lab.spawn(sys.executable, "-I", ledger.__file__, folder / DATABASE, stdout=file,
                             stderr=subprocess.PIPE, text=True)

        def wait_under_load(condition, what, **pace):
            wait_for(lambda: load.poll() is not None or condition(), what, **pace)
            assert load.poll() is None, load.stderr.read()

        def look_closely():
            time.sleep(0.001)
            return is_time(log.requests("Write"))

        wait_under_load(lambda: ledger.answer_times(output), "a commit")
        status = lab.status()
        enough = status["epochs_sent"] + status["epochs_waiting"] + EPOCHS
        wait_under_load(lambda: lab.status()["epochs_sent"] >= enough, "epochs to be sent")
        log.mark()
        wait_under_load(look_closely, "another epoch", pause=0)
        server.kill()

        load.kill()
        load.communicate(timeout=PATIENCE)
        unmount(folder)
        self.answers = ledger.answer_times(output)
        assert lab.status()["state"] == "dirty"

    def forget_the_host(self):
        self.lab.cache.unlink(missing_ok=True)
        shutil.rmtree(os.environ["BCACHE_STATE_DIR"], ignore_errors=True)

    def see_it_refused(self):
        self.forget_the_host()
        if self.setup["plugin"] is None:
            message = self.lab.refused(**self.setup)
        else:
            server = self.lab.serve(**self.setup)
            with pytest.raises(nbd.Error):
                server.connect()
            server.kill()
            message = server.stderr
        assert "bcache-force-run" in message

    def take_over(self):
        """Returns a copy of the disk, and the second that the log says it is from."""
        self.forget_the_host()
        server = self.lab.serve(force_run=True, **self.setup)
        server.connect()
        image = self._copy(server, "taken-over.img")
        assert self.lab.status()["state"] == "clean"
        server.stop()
        assert "taking over" in server.stderr
        named = re.search(r"the disk is as it was at (\d+-\d+-\d+ \d+:\d+:\d+)", server.stderr)
        assert named, server.stderr

        # The backing itself is now that disk, for any host.
        self.forget_the_host()
        server = self.lab.serve(**self.setup)
        assert_same(self._copy(server, "served-again.img").read_bytes(), image.read_bytes())
        server.stop()
        return image, time.mktime(time.strptime(named[1], "%Y-%m-%d %H:%M:%S"))

    def check(self, image, second):
        # Mounting replays the filesystem's journal, and repairs nothing.
        unmount(self.lab.mount(image, "-o", "loop"))
        report = run("e2fsck", "-fn", image).stdout
        assert "? no" not in report, report

        held = ledger.commits_held(self.lab.mount(image, "-o", "loop") / DATABASE)
        due = sum(answer < second for answer in self.answers)
        # Each commit begins as the one before is answered.
        possible = 1 + sum(answer < second + 1 for answer in self.answers)
        print(f"The database holds {held} of {len(self.answers)} commits; "
              f"the moment named allows {due} to {possible}.")
        assert 0 < due <= held <= possible

    def recover(self):
        """Every step after the kill."""
        self.see_it_refused()
        self.check(*self.take_over())

    def _copy(self, server, name):
        run("nbdcopy", "--connections=1", server.uri, self.lab.dir / name)
        return self.lab.dir / name
