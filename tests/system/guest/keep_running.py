"""A guest runs a database while its disk is restarted, copied, grown and moved.

Run by `make check-guest`.
"""

import os
import time
from contextlib import contextmanager

from database_guest import Guest, file_node, nbd_node
from machine import find_kernel, make_root_disk, make_virtio_initramfs
from support import MiB
from support.process import BCACHECTL, run, wait_for
from support.server import Server

SIZE, GROWN_SIZE = 128 * MiB, 256 * MiB
JOURNAL = 16 * MiB


class Host:
    """A cache, a state directory and an address. Every start has the same command."""

    def __init__(self, lab, name, remote):
        self.lab, self.remote = lab, remote
        self.cache, self.socket = lab.dir / f"{name}.cache", lab.dir / f"{name}.sock"
        self.environment = os.environ | {"BCACHE_STATE_DIR": str(lab.dir / f"{name}.state")}
        self.server = None
        run(BCACHECTL, "format", "--size", "256M", self.cache, env=self.environment)

    def start(self):
        self.socket.unlink(missing_ok=True)  # nbdkit refuses the one that a kill leaves.
        arguments = self.lab.arguments(
            plugin=("nbd", f"socket={self.remote.socket}"), cache=self.cache, mode="writeback",
            backing="journaled", backing_journal=JOURNAL)
        server = Server(["nbdkit", "--exit-with-parent", "-U", self.socket, *arguments],
                        self.socket, self.lab.dir / f"{time.monotonic_ns()}.err",
                        env=self.environment)
        self.lab.cleanup.callback(lambda: print(f"--- {self.cache.stem}\n{server.stderr}"))
        self.lab.cleanup.callback(server.kill)
        server.wait_until_ready()
        self.server = server

    def stop(self):
        self.ctl("stop")
        assert self.server.wait() == 0, self.server.stderr

    def ctl(self, command, *arguments):
        return self.lab.ctl(command, *arguments, cache=self.cache, env=self.environment)

    def is_dirty(self):
        return self.lab.status(self.cache)["state"] == "dirty"


class Story:
    def __init__(self, lab):
        self.lab = lab
        self.kernel = find_kernel(lab.dir)
        self.initramfs = make_virtio_initramfs(lab, self.kernel)
        make_root_disk(lab, "init-database", f"{SIZE // MiB}M", programs=["sqlite3", "resize2fs"])
        self.remote_file = lab.make_file("remote.img", SIZE + JOURNAL)
        remote = lab.nbdkit("file", self.remote_file)
        self.host, self.other_host = Host(lab, "a", remote), Host(lab, "b", remote)
        self.host.start()
        run("qemu-img", "convert", "-n", "--target-is-zero", "-f", "raw", "-O", "raw", lab.backing,
            self.host.server.uri)
        self.guest = self.qemu(nbd_node(self.host.socket))
        self.guest.sh("start_load")
        self.guest.await_commits()

    def qemu(self, node, console="console", incoming=False):
        return Guest(self.lab, self.kernel, self.initramfs, node, self.lab.dir / console, incoming)

    @contextmanager
    def step(self, title):
        """Afterwards the database must go on, and have all that it has acknowledged."""
        began = time.monotonic()
        yield
        self.guest.await_commits()
        seconds = time.monotonic() - began
        commits = self.guest.check_database(at_least=self.guest.acknowledged())
        print(f"{title}: {seconds:.1f} s, {commits} transactions so far")

    def check_image(self, image, at_least):
        """Boots a disk that was left as by a power cut."""
        guest = self.qemu(file_node(image), f"{image.stem}-console")
        guest.check_database(at_least)
        guest.shut_down()
        run("e2fsck", "-fn", image)

    def grow(self):
        os.truncate(self.remote_file, GROWN_SIZE + JOURNAL)
        self.host.ctl("restart")
        # qemu learns the size when it reconnects, which it does for the guest's next request.
        self.guest.await_commits()
        self.guest.qmp("block_resize", node_name="disk", size=GROWN_SIZE)
        self.guest.sh(f"until [ $(blockdev --getsize64 /dev/vda) = {GROWN_SIZE} ]; do :; done")
        self.guest.sh("resize2fs /dev/vda")
        # More than the old disk could hold, so some of the copies are beyond its end.
        self.guest.sh(f"fallocate -l {SIZE} /filler && for n in 0 1 2 3 4 5 6 7; do dd "
                      "if=/bin/sqlite3 of=/filler bs=1M seek=$((n * 16)) conv=notrunc,fsync "
                      "status=none; done")

    def migrate(self, name):
        source, destination = self.host, self.other_host
        source.ctl("handover")
        destination.start()
        arrival = self.qemu(nbd_node(destination.socket), incoming=True)
        self.guest.migrate_to(arrival, self.lab.dir / f"{name}.migration")
        # With the source still there, only its first write gives the destination the disk.
        arrival.await_commits()
        self.guest.quit()
        source.stop()
        self.guest, self.host, self.other_host = arrival, destination, source

    def mirror_to(self, image):
        def await_job(status):
            wait_for(lambda: self.guest.qmp("query-jobs")[0]["status"] in (status, "concluded"),
                     "the mirror job")
            job, = self.guest.qmp("query-jobs")
            assert job["status"] == status and "error" not in job, job

        self.guest.qmp("blockdev-add", driver="file", filename=str(image), node_name="local")
        self.guest.qmp("blockdev-mirror", job_id="leave", device="disk", target="local",
                       sync="full", copy_mode="write-blocking", auto_dismiss=False)
        await_job("ready")
        self.guest.qmp("job-complete", id="leave")
        await_job("concluded")
        self.guest.qmp("job-dismiss", id="leave")
        self.guest.qmp("blockdev-del", node_name="disk")


def test_a_database_runs_through_everything_without_an_error(lab):
    story = Story(lab)

    with story.step("restart"):
        assert story.host.is_dirty()
        story.host.ctl("restart")

    with story.step("kill"):
        assert story.host.is_dirty()
        story.host.server.kill()
        story.host.start()

    with story.step("stop"):
        story.host.stop()
        story.host.start()

    with story.step("snapshot"):
        before_snapshot = story.guest.acknowledged()
        story.host.ctl("snapshot create", "--run",
                       f'qemu-img convert -f raw -O raw "$uri" {lab.dir}/copy.img')

    with story.step("growth"):
        story.grow()
    filler = story.guest.sh("md5sum /filler")

    for name in ["there", "back"]:
        with story.step(f"migration {name}"):
            story.migrate(name)

    local = lab.make_file("local.img", GROWN_SIZE)
    with story.step("mirror"):
        before_leaving = story.guest.acknowledged()
        story.mirror_to(local)
        story.host.stop()

    assert story.guest.sh("md5sum /filler") == filler
    story.guest.sh("stop_load")
    acknowledged = story.guest.acknowledged()
    assert story.guest.check_database(acknowledged) == acknowledged
    story.guest.shut_down()
    run("e2fsck", "-fn", local)

    story.check_image(lab.dir / "copy.img", before_snapshot)
    story.check_image(story.remote_file, before_leaving)
