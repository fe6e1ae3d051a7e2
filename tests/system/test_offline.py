"""Serving the cache when the backing is out of reach at the first connection."""

import os

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import block_status, errno_of, noise, patch_file
from support.model import Model
from support.process import run, wait_for
from support.remote import HttpServer, NbdServer, SshServer

SIZE = 16 * MiB
CACHED = MiB
BLOCK = 4 * KiB
MISS = 5 * MiB


class Laptop:
    """A cache with the first megabyte of a remote disk, whose server has then been stopped."""

    def __init__(self, lab, origin, plugin=None, content=None, **setup):
        self.lab, self.origin = lab, origin
        self.content = content or lab.make_backing(SIZE)
        self.setup = dict(plugin=plugin or origin.plugin(), readahead=0) | setup
        server, disk = self.serve()
        disk.read(CACHED, 0)
        server.stop()
        origin.stop()

    def serve(self, *parameters, **setup):
        return self.lab.serve_model(self.content, *parameters, **(self.setup | setup))

    def republish(self):
        """Changes a block that is cached and one that is not, and returns the new content."""
        for offset in (64 * KiB, MISS):
            patch_file(self.lab.backing, noise(BLOCK, "new"), offset)
        os.utime(self.lab.backing, (0, 1000))
        return bytearray(self.lab.backing.read_bytes())


@pytest.fixture
def nbd_server(lab, remote):
    lab.make_backing(SIZE)
    return remote(NbdServer)


def assert_goes_offline_and_back(laptop):
    lab = laptop.lab
    server, disk = laptop.serve()
    disk.read(CACHED, 0)
    assert errno_of(disk.handle.pread, BLOCK, MISS) == "EIO"
    assert block_status(disk.handle, SIZE)[-1][2] == 0
    assert "offline" in server.stderr and "OFFLINE" in lab.ctl("status").stdout
    laptop.origin.start()
    lab.wait_for_status(offline=False, backing_answers=True)
    misses = lab.status()["cache_misses"]
    disk.read(CACHED, 0)
    assert lab.status()["cache_misses"] == misses
    disk.verify()
    server.stop()


@pytest.mark.parametrize("kind", [HttpServer, NbdServer, SshServer])
def test_hits_are_served_and_the_client_goes_on_when_the_backing_returns(lab, remote, kind):
    lab.make_backing(SIZE)
    assert_goes_offline_and_back(Laptop(lab, remote(kind), options=["-r"]))


def test_so_they_are_from_s3_which_connects_only_to_read(lab, s3):
    plugin = s3.plugin("disk", SIZE, 64 * KiB)
    content = bytearray(noise(CACHED) + bytes(SIZE - CACHED))
    bare = lab.nbdkit(*plugin)
    bare.connect().pwrite(content[:CACHED], 0)
    bare.stop()
    assert_goes_offline_and_back(Laptop(lab, s3, plugin, content))


def test_so_they_are_from_a_labelled_backing(lab, remote):
    lab.ctl("format", "-B", "--size", SIZE + 8 * KiB, cache=lab.backing)
    patch_file(lab.backing, noise(SIZE), 8 * KiB)
    assert_goes_offline_and_back(
        Laptop(lab, remote(NbdServer), content=bytearray(noise(SIZE)), backing="labelled"))


def test_so_they_are_when_the_backing_is_silent(lab, http):
    laptop = Laptop(lab, http, options=["-r"], backing_timeout="1s")
    http.start()
    http.freeze()
    server, disk = laptop.serve()
    disk.read(CACHED, 0)
    Model(server.connect(), laptop.content).read(CACHED, 0)
    assert lab.status()["offline"]
    http.freeze(False)
    lab.wait_for_status(offline=False)
    disk.verify()


def test_a_miss_is_served_as_soon_as_the_backing_is_back(lab, http):
    _, disk = Laptop(lab, http, options=["-r"]).serve()
    assert errno_of(disk.handle.pread, BLOCK, MISS) == "EIO"
    http.start()
    disk.read(BLOCK, MISS)


@pytest.mark.parametrize("above", [[], ["retry"]])
@pytest.mark.parametrize("change", ["content", "size"])
def test_after_a_change_the_old_clients_get_errors_and_new_ones_the_new_disk(lab, http, above,
                                                                             change):
    laptop = Laptop(lab, http, options=["-r"])
    retrying = ["retries=1", "retry-delay=1"] if above else []
    server, old = laptop.serve(*retrying, above=above)
    old.read(CACHED, 0)
    if change == "size":
        os.truncate(lab.backing, SIZE + MiB)
    content = laptop.republish()
    http.start()
    for offset in (MISS, 0, 64 * KiB):
        assert errno_of(old.handle.pread, BLOCK, offset) in ("EIO", "ESHUTDOWN")
    Model(server.connect(), content).verify()
    assert errno_of(old.handle.pread, BLOCK, 0) in ("EIO", "ESHUTDOWN")


@pytest.mark.parametrize("difference", ["url", "id", "filter", "cache"])
def test_another_backing_is_not_served_from_the_cache(lab, http, difference):
    laptop = Laptop(lab, http, options=["-r"], id="v1")
    server = lab.serve(**laptop.setup | {
        "url": {"plugin": ["curl", f"url={http.image_url}2"]},
        "id": {"id": "v2"},
        "filter": {"below": ["swab"]},
        "cache": {"cache": lab.dir / "another.img"},
    }[difference])
    assert run("nbdinfo", server.uri, check=False).returncode != 0
    assert "nothing can be served offline" in server.stderr


def test_a_write_that_needs_the_backing_fails_and_costs_nothing(lab, nbd_server):
    laptop = Laptop(lab, nbd_server)
    _, disk = laptop.serve()
    assert errno_of(disk.handle.pwrite, b"x" * BLOCK, 0) == "EIO"
    disk.handle.flush()
    disk.read(CACHED, 0)
    laptop.origin.start()
    disk.write(BLOCK, 0)
    lab.assert_backing_is(disk.content)


def write_offline(laptop):
    server, disk = laptop.serve(**KEEP_DIRTY)
    disk.write(BLOCK, 0)
    disk.write(6 * MiB, 2 * MiB)
    disk.handle.flush()
    laptop.content = disk.content
    return server, disk


@pytest.mark.parametrize("ending", ["stay", "leave", "kill", "stop"])
def test_what_is_written_offline_reaches_the_backing_when_it_returns(lab, nbd_server, ending):
    laptop = Laptop(lab, nbd_server)
    server, disk = write_offline(laptop)
    assert "cannot drain" in refused(lab, 1, "drain")
    if ending == "leave":
        server.disconnect_all()
    elif ending != "stay":
        server.kill() if ending == "kill" else server.stop(status=1)
        assert "incomplete" in lab.refused(**laptop.setup, cache=lab.dir / "another.img")
        server, disk = laptop.serve(**KEEP_DIRTY)
        disk.read(6 * MiB, 2 * MiB)
    laptop.origin.start()
    server.stop()
    lab.assert_backing_is(laptop.content)


def test_but_never_reaches_another_disk(lab, nbd_server):
    laptop = Laptop(lab, nbd_server)
    server, disk = write_offline(laptop)
    other = lab.make_backing(SIZE, seed=1)
    laptop.origin.start()
    wait_for(lambda: "must connect anew" in server.stderr, "the backing to be judged")
    assert errno_of(disk.handle.pread, BLOCK, 0) == "EIO"
    assert "has changed" in refused(lab, 1, "drain")
    server.stop(status=1)
    lab.assert_backing_is(other)
    assert lab.status()["dirty_data"] == 6 * MiB + BLOCK


def test_a_backing_that_turns_out_to_be_read_only_is_still_read(lab, nbd_server):
    laptop = Laptop(lab, nbd_server)
    _, disk = laptop.serve(mode="writeback")
    laptop.origin.read_only = True
    laptop.origin.start()
    lab.wait_for_status(offline=False)
    assert errno_of(disk.handle.pwrite, b"x" * BLOCK, 0) == "EPERM"
    disk.verify()


def test_dirty_data_can_be_given_up_once_the_offline_clients_have_left(lab, nbd_server):
    server, _ = write_offline(Laptop(lab, nbd_server))
    assert "disconnect its clients" in refused(lab, 5, "detach", "--force")
    server.disconnect_all()
    lab.wait_for_status(offline=False)
    lab.ctl("detach", "--force")
    assert lab.status()["dirty_data"] == 0


def test_a_failed_attach_does_not_vouch_for_a_later_disk(lab, nbd_server):
    laptop = Laptop(lab, nbd_server)
    server, _ = write_offline(laptop)
    server.disconnect_all()
    lab.wait_for_status(offline=False)
    refused(lab, 1, "attach", "--force")
    other = lab.make_backing(SIZE, seed=1)
    laptop.origin.start()
    assert "has changed" in refused(lab, 1, "drain")
    lab.assert_backing_is(other)


def test_a_backing_that_goes_away_after_the_filling_is_offline_for_a_writer(lab, nbd_server):
    server = lab.serve(plugin=nbd_server.plugin(), warm="all", mode="writeback")
    lab.wait_for_status(wholly_local=True)
    nbd_server.stop()
    disk = Model(server.connect(), bytearray(lab.backing.read_bytes()))
    disk.write(BLOCK, 0)
    disk.verify()
    nbd_server.start()
    lab.ctl("drain")
    lab.assert_backing_is(disk.content)


def test_a_server_that_gives_no_etag_any_more_does_not_vouch_for_what_was_served_offline(lab, http):
    laptop = Laptop(lab, http, options=["-r"])
    _, disk = laptop.serve()
    laptop.republish()
    http.give_etag(False)
    http.start()
    assert errno_of(disk.handle.pread, BLOCK, MISS) == "EIO"
    lab.wait_for_status(offline=False)
    assert errno_of(disk.handle.pread, BLOCK, 0) == "EIO"


# A disk whose faults are switched on by files.
FLAKY = """
import errno, os, time
API_VERSION = 2
def thread_model():
    import nbdkit
    return nbdkit.THREAD_MODEL_PARALLEL
def open(readonly):
    if os.path.exists(DIR + "/down"):
        raise OSError(errno.EHOSTDOWN, "down")
    if os.path.exists(DIR + "/hang-once"):
        os.unlink(DIR + "/hang-once")
        time.sleep(3600)
    return 1
def get_size(handle):
    return 1 << 24
def pread(handle, buffer, offset, flags):
    while os.path.exists(DIR + "/hang-long-reads") and len(buffer) > 512:
        os.close(os.open(DIR + "/hanging", os.O_CREAT))
        time.sleep(0.05)
    buffer[:] = b"x" * len(buffer)
"""


def serve_flaky(lab, fault, **settings):
    """A server whose cache has the first block, and whose plugin has that fault."""
    script = lab.dir / "flaky.py"
    script.write_text(f"DIR = {str(lab.dir)!r}{FLAKY}")
    setup = dict(plugin=["python", script], options=["-r"], readahead=0, **settings)
    server = lab.serve(**setup)
    server.connect().pread(BLOCK, 0)
    server.stop()
    (lab.dir / fault).touch()
    return lab.serve(**setup)


def test_a_connection_that_hangs_for_ever_is_not_the_last_to_be_tried(lab):
    handle = serve_flaky(lab, "hang-once", backing_timeout="1s").connect()
    assert handle.pread(BLOCK, 0) == b"x" * BLOCK
    lab.wait_for_status(offline=False)
    assert handle.pread(BLOCK, MISS) == b"x" * BLOCK


def test_hits_go_on_when_the_backing_falls_silent_as_it_is_judged(lab):
    handle = serve_flaky(lab, "down", backing_timeout="off").connect()
    (lab.dir / "hang-long-reads").touch()
    (lab.dir / "down").unlink()
    wait_for((lab.dir / "hanging").exists, "the judgement to begin")
    assert handle.pread(BLOCK, 0) == b"x" * BLOCK
