"""The way to a backing that fails, is slow or busy, refuses, or comes back as another disk."""

import signal
from pathlib import Path

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused, start
from support.data import errno_of, noise
from support.model import Model
from support.process import wait_for
from support.relay import Relay
from support.remote import HOST

BLOCK = 4 * KiB


class Flaky:
    """The test's side of support/flaky_plugin.py, which serves the lab's backing."""

    def __init__(self, lab):
        self._dir = lab.dir
        self.plugin = ["python", Path(__file__).parent / "support/flaky_plugin.py",
                       f"image={lab.backing}", f"flags={lab.dir}"]

    def set(self, flag, text):
        (self._dir / "new").write_text(str(text))
        (self._dir / "new").rename(self._dir / flag)

    def mend(self, flag="error"):
        (self._dir / flag).unlink()

    def take_requests(self):
        log = self._dir / "requests"
        requests = log.read_text().splitlines()
        log.write_text("")
        return requests


def test_a_disk_that_could_not_be_read_in_an_outage_has_not_been_verified(lab):
    flaky = Flaky(lab)
    _, disk = lab.serve_model(lab.make_backing(8 * MiB), plugin=flaky.plugin, **KEEP_DIRTY)
    disk.write(64 * KiB, MiB)
    flaky.set("error", "down")
    for _ in range(3):
        assert errno_of(disk.handle.pread, 4 * KiB, 5 * MiB) == "EIO"
    other = lab.make_backing(8 * MiB, seed=1)
    flaky.mend()
    assert "another disk" in refused(lab, 1, "drain")
    lab.assert_backing_is(other)


def test_nor_has_one_that_answers_after_a_silence(lab):
    flaky = Flaky(lab)
    _, disk = lab.serve_model(lab.make_backing(8 * MiB), plugin=flaky.plugin, **KEEP_DIRTY)
    disk.write(BLOCK, MiB)
    flaky.set("hang", True)
    drain = start(lab, "drain")
    lab.wait_for_status(backing_state="silent")
    other = lab.make_backing(8 * MiB, seed=1)
    flaky.mend("hang")
    assert drain.wait() == 1
    disk.write(BLOCK, 5 * MiB)
    assert "another disk" in refused(lab, 1, "drain")
    assert lab.status()["dirty_data"] == 2 * BLOCK
    assert lab.backing.read_bytes()[2 * MiB:] == other[2 * MiB:]


def test_nor_one_that_has_once_said_that_it_is_busy(lab):
    flaky = Flaky(lab)
    _, disk = lab.serve_model(lab.make_backing(8 * MiB), plugin=flaky.plugin, **KEEP_DIRTY)
    flaky.set("error", "An error occurred (503)")
    read = disk.handle.aio_pread(nbd.Buffer(BLOCK), 5 * MiB)
    wait_for(lambda: lab.status()["backing_state"] == "busy", "the first answer")
    lab.make_backing(8 * MiB, seed=1)
    flaky.mend()
    while disk.handle.aio_in_flight():  # A reply may come in pieces.
        disk.handle.poll(-1)
    assert errno_of(disk.handle.aio_command_completed, read) == "EIO"


def test_a_larger_disk_that_is_refused_does_not_lock_the_right_one_out(lab):
    content = lab.make_backing(8 * MiB)
    socket = lab.dir / "remote.sock"

    def serve_remote(image):
        server = lab.nbdkit("file", image)
        socket.unlink(missing_ok=True)
        socket.symlink_to(server.socket)
        return server

    right = serve_remote(lab.backing)
    server, disk = lab.serve_model(content, plugin=["nbd", f"socket={socket}"], **KEEP_DIRTY)
    disk.write(64 * KiB, 0)
    right.kill()
    (lab.dir / "other").write_bytes(noise(12 * MiB, "other"))
    other = serve_remote(lab.dir / "other")
    for _ in range(2):
        with pytest.raises(nbd.Error):
            server.connect()
    other.kill()
    serve_remote(lab.backing)
    lab.ctl("drain")
    lab.assert_backing_is(content)


def test_a_bad_first_sector_is_no_outage(lab):
    flaky = Flaky(lab)
    content = lab.make_backing(8 * MiB)
    _, disk = lab.serve_model(content, plugin=flaky.plugin, readahead=0, **KEEP_DIRTY)
    disk.write(BLOCK, MiB)
    flaky.set("bad", 0)
    assert errno_of(disk.handle.pread, BLOCK, 0) == "EIO"
    disk.read(BLOCK, 5 * MiB)
    lab.ctl("drain")
    lab.assert_backing_is(content)


def test_a_server_that_ignores_ranges_gives_no_wrong_data(lab, http):
    _, disk = lab.serve_model(lab.make_backing(8 * MiB), options=["-r"], plugin=http.plugin())
    http.ignore_ranges(True)
    assert errno_of(disk.handle.pread, BLOCK, 5 * MiB) == "EIO"
    http.ignore_ranges(False)
    disk.verify()


def test_an_image_that_has_become_shorter_does_not_abort_the_plugin(lab, http):
    server, disk = lab.serve_model(lab.make_backing(8 * MiB), options=["-r"], plugin=http.plugin())
    lab.make_backing(5 * MiB + 512)
    assert errno_of(disk.handle.pread, BLOCK, 5 * MiB) == "EIO" and server.running


@pytest.mark.parametrize("noticed_by", ["a miss", "a new client"])
def test_a_maintenance_page_costs_a_running_server_nothing(lab, http, noticed_by):
    content = lab.make_backing(8 * MiB)
    server, disk = lab.serve_model(content, options=["-r"], plugin=http.plugin(), readahead=0)
    disk.read(MiB, 0)
    http.show_page(True)
    if noticed_by == "a miss":
        assert errno_of(disk.handle.pread, BLOCK, 5 * MiB) == "EIO"
    Model(server.connect(), content).read(MiB, 0)
    disk.read(MiB, 0)
    http.show_page(False)
    lab.wait_for_status(backing_answers=True)
    misses = lab.status()["cache_misses"]
    disk.read(MiB, 0)
    assert lab.status()["cache_misses"] == misses
    disk.verify()


def test_a_write_that_takes_longer_than_the_time_limit_is_sent_once_and_is_no_outage(lab):
    flaky = Flaky(lab)
    content = lab.make_backing(8 * MiB)
    server, disk = lab.serve_model(content, plugin=flaky.plugin, backing_timeout="1s",
                                   sequential_cutoff=0, **KEEP_DIRTY)
    disk.write(MiB, 0)
    flaky.set("rate", 400 * KiB)
    flaky.take_requests()
    lab.ctl("drain")
    writes = [line.split()[1] for line in flaky.take_requests() if line.startswith("write")]
    assert sum(map(int, writes)) == MiB
    assert "does not answer" not in server.stderr
    lab.assert_backing_is(content)


def test_a_server_with_a_rate_limit_fails_no_client(lab, http):
    content = lab.make_backing(8 * MiB)
    url = f"{http.url}/limited/{lab.backing.name}"
    for _ in ["cold", "warm"]:
        server, disk = lab.serve_model(content, options=["-r"], plugin=["curl", f"url={url}"])
        disk.verify()
        server.stop()


def test_a_backing_that_asks_to_slow_down_gets_no_more_than_twice_the_requests(lab):
    flaky = Flaky(lab)
    _, disk = lab.serve_model(lab.make_backing(8 * MiB), plugin=flaky.plugin)
    flaky.set("error", "An error occurred (SlowDown) when calling the GetObject operation")
    flaky.take_requests()
    assert errno_of(disk.handle.pread, BLOCK, 5 * MiB) == "EIO"
    assert len(flaky.take_requests()) <= 2
    assert lab.status()["backing_state"] == "busy"
    flaky.mend()
    disk.read(BLOCK, 5 * MiB)


def test_a_new_connection_is_tried_when_the_open_ones_fall_silent(lab, http):
    relay = lab.cleanup.enter_context(Relay(http.port))
    url = f"http://{HOST}:{relay.port}/{lab.backing.name}"
    _, disk = lab.serve_model(lab.make_backing(8 * MiB), options=["-r"],
                              plugin=["curl", f"url={url}"], readahead=0)
    disk.read(BLOCK, 0)
    relay.silence_open_connections()
    disk.read(BLOCK, 5 * MiB)


class Folder:
    """An NBD server of two disks, and what serves them per name."""

    def __init__(self, lab):
        self._lab = lab
        self.dir, self._socket = lab.dir / "disks", lab.dir / "remote.sock"
        self.dir.mkdir()
        self.content = {name: bytearray(noise(4 * MiB, name)) for name in "ab"}
        for name, content in self.content.items():
            (self.dir / name).write_bytes(content)
        self.setup = dict(plugin=["nbd", f"socket={self._socket}", "dynamic-export=true"],
                          exports="per-name", readahead=0)
        self.start()

    def start(self):
        self.remote = self._lab.nbdkit("file", f"dir={self.dir}")
        self._socket.unlink(missing_ok=True)
        self._socket.symlink_to(self.remote.socket)


def test_an_export_goes_on_under_its_client_when_its_server_restarts(lab):
    folder = Folder(lab)
    server = lab.serve(**folder.setup, **KEEP_DIRTY)
    disk = Model(server.connect("a"), folder.content["a"])
    disk.write(BLOCK, 0)
    folder.remote.kill()
    folder.start()
    disk.verify()
    lab.ctl("drain")
    assert (folder.dir / "a").read_bytes() == folder.content["a"]


@pytest.mark.parametrize("restarts", [False, True])
def test_an_export_is_served_from_the_cache_while_its_server_is_silent(lab, restarts):
    folder = Folder(lab)
    server = lab.serve(**folder.setup, backing_timeout="1s")
    Model(server.connect("a"), folder.content["a"]).read(MiB, 0)
    if restarts:
        server.stop()
        server = lab.serve(**folder.setup, backing_timeout="1s")
    folder.remote.process.send_signal(signal.SIGSTOP)
    disk = Model(server.connect("a"), folder.content["a"])
    disk.read(MiB, 0)
    assert errno_of(disk.handle.pread, BLOCK, 3 * MiB) == "EIO"
    with pytest.raises(nbd.Error):
        server.connect("b")
    folder.remote.process.send_signal(signal.SIGCONT)
    lab.wait_for_status(offline=False, backing_answers=True)
    disk.verify()


def test_clients_that_come_and_go_in_an_outage_do_not_flood_the_log(lab):
    folder = Folder(lab)
    server = lab.serve(**folder.setup)
    Model(server.connect("a"), folder.content["a"]).read(BLOCK, 0)
    folder.remote.kill()
    for _ in range(60):
        server.disconnect_all()
        lab.wait_for_status(clients=0)
        Model(server.connect("a"), folder.content["a"]).read(BLOCK, 0)
    assert server.stderr.count("bcache:") < 60


def test_a_mount_that_hangs_before_the_first_client_holds_nobody_for_ever(lab):
    content = lab.make_backing(4 * MiB)
    file = lab.as_file(lab.nbdkit("file", lab.backing))
    server = lab.serve(plugin=["file", file], backing_timeout="1s")
    lab.fuse.send_signal(signal.SIGSTOP)
    with pytest.raises(nbd.Error):
        server.connect()
    assert server.running and "does not answer" in server.stderr
    lab.fuse.send_signal(signal.SIGCONT)
    lab.wait_for_status(backing_answers=True)
    Model(server.connect(), content).verify()


def test_the_error_that_a_python_plugin_sets_reaches_the_client(lab):
    flaky = Flaky(lab)
    _, disk = lab.serve_model(lab.make_backing(8 * MiB), plugin=flaky.plugin)
    flaky.set("full", True)
    assert errno_of(disk.handle.pwrite, bytes(BLOCK), MiB) == "ENOSPC"


def test_an_expired_token_is_called_a_refusal_and_logs_a_few_lines(lab):
    flaky = Flaky(lab)
    server, disk = lab.serve_model(lab.make_backing(8 * MiB), plugin=flaky.plugin)
    flaky.set("error", "An error occurred (ExpiredToken) when calling the GetObject operation")
    reads = [disk.handle.aio_pread(nbd.Buffer(BLOCK), n * 128 * KiB) for n in range(64)]
    while disk.handle.aio_in_flight():
        disk.handle.poll(-1)
    assert {errno_of(disk.handle.aio_command_completed, read) for read in reads} == {"EIO"}
    assert lab.status()["backing_state"] == "refusing"
    assert "refuses requests" in lab.ctl("status").stdout
    assert server.stderr.count("refuses requests") == 1 and server.stderr.count("nbdkit:") < 20
    flaky.mend()
    lab.wait_for_status(backing_state="ok")
    disk.verify()
