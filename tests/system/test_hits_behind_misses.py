"""Over curl and ssh, nbdkit takes one request at a time from each connection.

So a hit waits behind a miss. The way around that is a relay: one nbdkit serves the plugin, and a
second has the filter over the nbd plugin, which takes requests in parallel.
"""

import contextlib
import socket

import nbd
import pytest

from support import KiB, MiB
from support.data import assert_same, errno_of, read_all
from support.process import wait_for
from support.remote import HttpServer, SshServer
from support.request_log import RequestLog

SIZE = 16 * MiB
BLOCK = 4 * KiB
HIT, MISS = MiB + 64 * KiB, 9 * MiB + 64 * KiB

over_curl_and_ssh = pytest.mark.parametrize("kind", [HttpServer, SshServer])


class Read:
    """A read that is sent at once, and answered as the handle is polled."""

    def __init__(self, handle, offset):
        self._handle, self._buffer, self._done = handle, nbd.Buffer(BLOCK), False
        self._cookie = handle.aio_pread(self._buffer, offset)

    def is_answered(self):
        if self._handle.aio_in_flight():
            self._handle.poll(0)
        self._done = self._done or self._handle.aio_command_completed(self._cookie)
        return self._done

    def data(self):
        wait_for(self.is_answered, "a read to be answered")
        return self._buffer.to_bytearray()


@contextlib.contextmanager
def paused(control_socket):
    """Has nbdkit's pause filter hold requests."""
    with socket.socket(socket.AF_UNIX) as control:
        control.connect(str(control_socket))
        control.sendall(b"p")
        assert control.recv(1) == b"P"
        yield
        control.sendall(b"r")
        assert control.recv(1) == b"R"


def serve_through(lab, relay, *parameters, options=("-r",), **settings):
    return lab.serve(*parameters, plugin=["nbd", f"socket={relay.socket}"], options=options,
                     backing_connections=8, id="v1", **settings)


def wait_until_logged(log, offset):
    wait_for(lambda: any(0 <= offset - read.offset < read.count for read in log.requests("Read")),
             f"the read at {offset} to reach the plugin")


def hold_a_miss(lab, origin, handle):
    """Caches HIT, freezes the origin, and returns a read of MISS that has reached the plugin."""
    handle.pread(BLOCK, HIT)
    origin.freeze()
    lab.backing_log.mark()
    miss = Read(handle, MISS)
    wait_until_logged(lab.backing_log, MISS)
    return miss


@over_curl_and_ssh
def test_without_a_relay_a_hit_waits_for_the_miss_before_it(lab, remote, kind):
    content = lab.make_backing(SIZE)
    origin = remote(kind)
    server = lab.serve(plugin=origin.plugin(), options=["-r"], readahead=0, logged=True)
    guest, other = server.connect(), server.connect()
    miss = hold_a_miss(lab, origin, guest)

    hit = Read(guest, HIT)
    # The same read, sent later on another connection, overtakes it.
    assert other.pread(BLOCK, HIT) == content[HIT:HIT + BLOCK]
    assert lab.status()["cache_hits"] == 1
    assert not hit.is_answered()

    origin.freeze(False)
    assert hit.data() == content[HIT:HIT + BLOCK]
    assert miss.is_answered()


@over_curl_and_ssh
def test_through_a_relay_a_hit_overtakes_the_miss_before_it(lab, remote, kind):
    content = lab.make_backing(SIZE)
    origin = remote(kind)
    relay = lab.nbdkit("-r", *origin.plugin())
    guest = serve_through(lab, relay, readahead=0, logged=True).connect()
    miss = hold_a_miss(lab, origin, guest)

    assert Read(guest, HIT).data() == content[HIT:HIT + BLOCK]
    assert not miss.is_answered()

    origin.freeze(False)
    assert miss.data() == content[MISS:MISS + BLOCK]


@over_curl_and_ssh
def test_through_a_relay_one_clients_misses_are_fetched_side_by_side(lab, remote, kind):
    content = lab.make_backing(SIZE)
    log = RequestLog(lab.dir / "relay.log")
    relay = lab.nbdkit("-r", "--filter=log", "--filter=pause", *remote(kind).plugin(),
                       f"logfile={log.path}", f"pause-control={lab.dir}/pause.sock")
    guest = serve_through(lab, relay, readahead=0).connect()
    fresh = iter(range(0, MISS, BLOCK))

    def has_four_connections():
        for read in [Read(guest, next(fresh)) for _ in range(8)]:
            read.data()
        return len({read.connection for read in log.requests("Read")}) >= 4

    # Connections are added under load, and each is verified by reads of its own.
    wait_for(has_four_connections, "more connections")
    misses = {}
    with paused(lab.dir / "pause.sock"):
        for offset in range(MISS, MISS + 4 * MiB, MiB):
            misses[offset] = Read(guest, offset)
            wait_until_logged(log, offset)
        assert not any(miss.is_answered() for miss in misses.values())
    assert all(miss.data() == content[at:at + BLOCK] for at, miss in misses.items())


def test_writes_reach_an_ssh_server_through_a_relay(lab, remote):
    content = lab.make_backing(SIZE)
    relay = lab.nbdkit(*remote(SshServer).plugin())
    handle = serve_through(lab, relay, options=(), mode="writeback").connect()
    for offset in range(0, SIZE, MiB):
        content[offset:offset + BLOCK] = b"w" * BLOCK
        handle.pwrite(b"w" * BLOCK, offset)
    lab.ctl("drain")
    lab.assert_backing_is(content)


@over_curl_and_ssh
def test_a_profile_is_loaded_through_a_relay(lab, remote, kind):
    content = lab.make_backing(SIZE)
    relay = lab.nbdkit("-r", *remote(kind).plugin())
    offsets = range(HIT, SIZE, 3 * MiB)
    server = serve_through(lab, relay)
    handle = server.connect()
    for offset in offsets:
        handle.pread(BLOCK, offset)
    profile = lab.dir / "profile"
    profile.write_text(lab.ctl("profile").stdout)
    server.stop()

    lab.cache = lab.dir / "another-cache.img"
    handle = serve_through(lab, relay, warm=profile).connect()
    lab.wait_for_status(profile_left=0)
    assert all(handle.pread(BLOCK, at) == content[at:at + BLOCK] for at in offsets)
    status = lab.status()
    assert (status["cache_hits"], status["cache_misses"]) == (len(offsets), 0)


@over_curl_and_ssh
@pytest.mark.parametrize("relay_runs", [True, False])
def test_a_cache_that_was_filled_through_a_relay_is_served_offline(lab, remote, kind, relay_runs):
    content = lab.make_backing(SIZE)
    origin = remote(kind)
    relay = lab.nbdkit("-r", *origin.plugin())
    server = serve_through(lab, relay, warm="all", size="64M")
    lab.wait_for_status(wholly_local=True)
    server.stop()
    origin.stop()
    if not relay_runs:
        relay.stop()

    assert_same(read_all(serve_through(lab, relay).connect()), content)
    assert lab.status()["offline"]


@over_curl_and_ssh
def test_misses_are_served_again_when_the_origin_returns_behind_a_relay(lab, remote, kind):
    content = lab.make_backing(SIZE)
    origin = remote(kind)
    relay = lab.nbdkit("-r", *origin.plugin())
    server = serve_through(lab, relay, readahead=0)
    server.connect().pread(BLOCK, HIT)
    server.stop()
    origin.stop()

    handle = serve_through(lab, relay, readahead=0).connect()
    assert handle.pread(BLOCK, HIT) == content[HIT:HIT + BLOCK]
    assert errno_of(handle.pread, BLOCK, MISS) == "EIO"
    origin.start()
    lab.wait_for_status(offline=False)
    assert handle.pread(BLOCK, MISS) == content[MISS:MISS + BLOCK]
