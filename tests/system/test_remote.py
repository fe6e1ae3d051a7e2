"""Real plugins against real servers, which go away and come back."""

import os

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import digest, errno_of
from support.process import run
from support.remote import NbdServer, S3Server, SshServer

SIZE = 4 * MiB
S3_DISK = ("disk", SIZE, 256 * KiB)
# At most what is read again at a start, to see that the backing is the same.
IDENTITY_SAMPLE = 2 * MiB


class Site:
    """A server that takes writes, and the disk on it."""

    def __init__(self, lab, server):
        self.server = server
        if isinstance(server, S3Server):
            self.content = bytearray(SIZE)
            self.plugin = server.plugin(*S3_DISK)
            self.stored = lambda: server.content(*S3_DISK)
        else:
            self.content = lab.make_backing(SIZE)
            self.plugin = server.plugin()
            self.stored = lab.backing.read_bytes


def make_site(lab, remote, kind):
    lab.make_backing(SIZE)
    return Site(lab, remote(kind))


def scribble(disk):
    for extent in disk.scattered(20, 5000):
        disk.write(*extent)


@pytest.mark.parametrize("kind", [NbdServer, SshServer, S3Server])
def test_writeback_rides_out_a_server_that_stops_and_starts(lab, remote, kind):
    site = make_site(lab, remote, kind)
    server, disk = lab.serve_model(site.content, plugin=site.plugin, readahead=0, **KEEP_DIRTY)
    disk.read(64 * KiB, 0)
    disk.write(100 * KiB, MiB)

    site.server.stop()
    disk.read(64 * KiB, 0)
    disk.write(8 * KiB, 2 * MiB)
    disk.handle.flush()
    assert errno_of(disk.handle.pread, 4 * KiB, 3 * MiB) == "EIO"
    assert lab.ctl("drain", check=False).returncode != 0
    assert lab.status()["dirty_data"] == 108 * KiB

    site.server.start()
    disk.read(4 * KiB, 3 * MiB)
    scribble(disk)
    lab.ctl("drain")
    assert site.stored() == site.content
    disk.verify()
    server.stop()


@pytest.mark.parametrize("kind", [NbdServer, SshServer])
def test_a_restart_between_requests_fails_only_a_flush_of_unflushed_writes(lab, remote, kind):
    site = make_site(lab, remote, kind)
    _, disk = lab.serve_model(site.content, plugin=site.plugin, readahead=0)
    disk.write(4 * KiB, 0)
    disk.handle.flush()
    site.server.stop()
    site.server.start()
    disk.read(4 * KiB, MiB)
    disk.write(4 * KiB, 0)
    disk.handle.flush()

    disk.write(4 * KiB, 0)
    site.server.stop()
    site.server.start()
    disk.read(4 * KiB, 2 * MiB)
    assert errno_of(disk.handle.flush) == "EIO"
    disk.write(4 * KiB, 0)
    disk.handle.flush()
    assert site.stored() == site.content


def return_from_an_outage(lab, remote, change):
    site = make_site(lab, remote, NbdServer)
    server, disk = lab.serve_model(site.content, plugin=site.plugin, **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    site.server.stop()
    change()
    site.server.start()
    return server, disk


@pytest.mark.parametrize("sizes, reason", [([SIZE // 2], f"from {SIZE} to {SIZE // 2} bytes"),
                                           ([0, 2 * SIZE], "another disk")])
def test_a_server_that_returns_smaller_or_with_a_larger_other_disk_is_not_used(lab, remote, sizes,
                                                                               reason):
    server, disk = return_from_an_outage(
        lab, remote, lambda: [os.truncate(lab.backing, size) for size in sizes])
    before = digest(lab.backing)
    assert errno_of(disk.handle.pread, 4 * KiB, MiB) == "EIO"
    assert lab.ctl("drain", check=False).returncode != 0
    assert reason in server.stderr
    assert digest(lab.backing) == before


def test_a_client_goes_on_if_its_server_returns_with_the_disk_grown(lab, remote):
    server, disk = return_from_an_outage(lab, remote, lambda: os.truncate(lab.backing, 2 * SIZE))
    disk.verify()
    assert server.connect().get_size() == 2 * SIZE
    lab.ctl("drain")
    lab.assert_backing_is(disk.content + bytes(SIZE))


def test_an_http_image_serves_hits_while_its_server_is_down(lab, http):
    content = lab.make_backing(SIZE)
    _, disk = lab.serve_model(content, options=["-r"], plugin=http.plugin(), readahead=0)
    disk.read(64 * KiB, 0)
    http.stop()
    assert errno_of(disk.handle.pread, 4 * KiB, MiB) == "EIO"
    disk.read(64 * KiB, 0)
    http.start()
    disk.verify()


def test_a_server_that_is_down_at_the_start_fails_clients_until_it_is_up(lab, http):
    content = lab.make_backing(SIZE)
    http.stop()
    server = lab.serve(options=["-r"], plugin=http.plugin())
    assert run("nbdinfo", server.uri, check=False).returncode != 0
    http.start()
    assert server.connect().pread(KiB, 0) == content[:KiB]


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_an_http_image_is_warm_after_a_restart(lab, http, end):
    content = lab.make_backing(16 * MiB)
    # Slow, so that the whole image is cached though it is read as one stream.
    setup = dict(options=["-r"], plugin=[*http.plugin(), "delay-read=10ms"], below=["delay"])
    server, disk = lab.serve_model(content, **setup)
    disk.verify()
    disk.handle.flush()
    getattr(server, end)()

    http.mark()
    _, disk = lab.serve_model(content, **setup)
    assert sum(request.sent for request in http.requests("GET")) <= IDENTITY_SAMPLE
    http.mark()
    disk.verify()
    assert http.requests() == []


def test_cow_above_gives_a_writable_disk_over_a_shared_http_image(lab, http):
    content = lab.make_backing(SIZE)
    setup = dict(plugin=http.plugin(), above=["cow"])
    server, disk = lab.serve_model(bytearray(content), **setup)
    disk.verify()
    scribble(disk)
    disk.verify()
    server.stop()
    assert {request.method for request in http.requests()} == {"HEAD", "GET"}

    _, disk = lab.serve_model(content, **setup)
    http.stop()
    disk.verify()
