"""Automatic readahead over a slow backing."""

import nbd
import pytest

from support import KiB, MiB
from support.data import noise, patch_file
from support.process import wait_for

SIZE = 16 * MiB


@pytest.fixture
def slow_http(lab, http):
    content = lab.make_backing(SIZE)
    plugin = [*http.plugin(), "delay-read=20ms"]
    return lambda **settings: lab.serve_model(content, options=["-r"], plugin=plugin,
                                              below=["delay"], **settings)[1]


def stream(disk, length, step=64 * KiB):
    for offset in range(0, length, step):
        disk.read(step, offset)


def test_a_stream_is_fetched_once_in_large_parallel_requests(http, slow_http):
    stream(slow_http(), SIZE)
    fetches = http.requests("GET")
    assert len(fetches) <= SIZE // (64 * KiB) // 4
    assert len({fetch.connection for fetch in fetches}) > 1
    assert sum(fetch.sent for fetch in fetches) <= SIZE * 1.05


def test_backing_connections_bounds_the_connections(lab, slow_http):
    stream(slow_http(backing_connections=2, logged=True), SIZE)
    # A parallel plugin needs only one, and has connections of its own behind that.
    assert 1 <= len({request.connection for request in lab.backing_log.requests("Read")}) <= 2


def test_readahead_runs_ahead_of_a_stream(http, slow_http):
    stream(slow_http(), MiB)
    wait_for(lambda: sum(fetch.sent for fetch in http.requests("GET")) >= 2 * MiB, "readahead")


def test_readahead_backs_off_when_what_it_fetches_goes_unused(lab):
    lab.make_backing(64 * 1024 * MiB, sparse=True)
    handle = lab.serve("delay-read=5ms", below=["noextents", "delay"], logged=True).connect()

    def fetched_by(reads):
        lab.backing_log.mark()
        for index in reads:
            handle.pread(4 * KiB, index * 7919 % 8192 * 8 * MiB)
        return lab.backing_log.bytes("Read") / len(reads)

    fetched_by(range(300))
    assert fetched_by(range(300, 400)) <= 16 * KiB


def test_a_miss_fetches_both_sides_in_one_request_where_that_has_paid(lab):
    lab.make_backing(64 * 1024 * MiB, sparse=True)
    handle = lab.serve("delay-read=1ms", below=["noextents", "delay"], logged=True).connect()

    def read_files(numbers):
        lab.backing_log.mark()
        for number in numbers:
            for block in (3, 0, 6, 1):
                handle.pread(4 * KiB, number * 7919 % 8192 * 8 * MiB + block * 4 * KiB)
        return lab.backing_log.requests("Read")

    read_files(range(200))
    fetches = read_files(range(200, 300))
    assert len(fetches) <= 110
    assert sum(fetch.count for fetch in fetches) <= 100 * 40 * KiB


def test_known_holes_are_neither_fetched_nor_given_cache_space(lab):
    lab.make_backing(256 * MiB, sparse=True)
    data = noise(MiB)
    patch_file(lab.backing, data)
    handle = lab.serve("delay-read=20ms", below=["delay"], logged=True).connect()
    assert handle.pread(MiB, 0) == data
    for offset in range(MiB, 256 * MiB, MiB):
        assert nbd.Buffer.from_bytearray(handle.pread(MiB, offset)).is_zero()
    assert lab.backing_log.bytes("Read") <= 8 * MiB
    assert lab.status()["written"] <= 8 * MiB
