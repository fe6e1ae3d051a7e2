"""What the cache takes, what it evicts, and when it writes back."""

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import read_file
from support.process import wait_for


def stream(request, start, end, length=256 * KiB):
    for offset in range(start, end, length):
        request(length, offset)


def test_a_stream_of_writes_goes_around_the_cache_after_the_cutoff(lab):
    _, disk = lab.serve_model(lab.make_backing(), sequential_cutoff="1M", **KEEP_DIRTY)
    stream(disk.write, 0, 8 * MiB)
    status = lab.status()
    assert 0 < status["dirty_data"] <= MiB
    assert status["bypassed"] == 8 * MiB - status["dirty_data"]
    disk.verify()


def test_a_stream_of_reads_is_cached_up_to_the_cutoff_only(lab):
    _, disk = lab.serve_model(lab.make_backing(), logged=True, sequential_cutoff="1M", readahead=0)
    stream(disk.read, 0, 8 * MiB)
    lab.backing_log.mark()
    stream(disk.read, 0, 8 * MiB)
    assert 7 * MiB <= lab.backing_log.bytes("Read") < 8 * MiB
    assert lab.status()["cache_bypass_misses"] > 0


def test_a_bypassing_stream_is_still_served_from_the_cache(lab):
    _, disk = lab.serve_model(lab.make_backing(), logged=True, sequential_cutoff="1M")
    disk.handle.cache(8 * MiB, 0)
    lab.backing_log.mark()
    stream(disk.read, 0, 8 * MiB)
    assert lab.backing_log.requests("Read") == []
    assert lab.status()["cache_bypass_hits"] > 0


def test_a_cutoff_of_zero_caches_any_stream(lab):
    _, disk = lab.serve_model(lab.make_backing(), sequential_cutoff=0, **KEEP_DIRTY)
    stream(disk.write, 0, 8 * MiB)
    status = lab.status()
    assert (status["dirty_data"], status["bypassed"]) == (8 * MiB, 0)


def test_a_stream_that_comes_back_is_cached(lab):
    _, disk = lab.serve_model(lab.make_backing(32 * MiB), logged=True, readahead=0)
    fetched = []
    for _ in range(3):
        lab.backing_log.mark()
        stream(disk.read, 0, 12 * MiB)
        fetched.append(lab.backing_log.bytes("Read"))
    assert fetched[2] == 0, fetched


@pytest.mark.parametrize("cutoff, absorbed", [("auto", 24 * MiB), ("4M", 4 * MiB)])
def test_a_burst_to_a_slow_backing_is_absorbed_unless_the_cutoff_is_set(lab, cutoff, absorbed):
    _, disk = lab.serve_model(lab.make_backing(32 * MiB), plugin=["file", lab.backing, "rate=400M"],
                              below=["rate"], size="128M", sequential_cutoff=cutoff, **KEEP_DIRTY)
    stream(disk.write, 0, 24 * MiB)
    assert lab.status()["dirty_data"] == absorbed
    disk.verify()


def test_random_writes_beside_a_backup_on_one_connection_are_cached(lab):
    _, disk = lab.serve_model(lab.make_backing(32 * MiB), sequential_cutoff="1M", **KEEP_DIRTY)
    blocks = disk.random.sample(range(24 * MiB, 32 * MiB, 64 * KiB), 48)
    for step, block in enumerate(blocks):
        stream(disk.read, step * 512 * KiB, (step + 1) * 512 * KiB)
        disk.write(4 * KiB, block)
    assert lab.status()["dirty_data"] == len(blocks) * 4 * KiB


@pytest.mark.parametrize("threshold, bypasses", [("1ms", True), (0, False)])
def test_reads_avoid_a_cache_that_is_slower_than_the_backing(lab, threshold, bypasses):
    slow = lab.nbdkit("--filter=delay", "memory", "32M", "delay-read=20ms")
    lab.cache = lab.as_file(slow)
    content = lab.make_backing()
    server, disk = lab.serve_model(content, readahead=0)
    extents = disk.scattered(80, 64 * KiB)
    for extent in extents[::2]:
        disk.read(*extent)
    server.stop()  # So that the hits below come from the device, not from memory.

    _, disk = lab.serve_model(content, readahead=0, congested_read=threshold)
    for extent in extents:
        disk.read(*extent)
    assert (lab.status()["bypassed"] > 0) == bypasses


@pytest.mark.parametrize("readahead, fetched", [(0, 4 * KiB), ("256K", 256 * KiB)])
def test_a_miss_is_rounded_up_to_the_readahead(lab, readahead, fetched):
    _, disk = lab.serve_model(lab.make_backing(), logged=True, readahead=readahead)
    lab.backing_log.mark()
    disk.read(4 * KiB, MiB)
    wait_for(lambda: lab.backing_log.bytes("Read") >= fetched)
    disk.read(fetched, MiB)
    assert min(request.offset for request in lab.backing_log.requests("Read")) == MiB
    assert lab.backing_log.bytes("Read") == fetched


@pytest.mark.parametrize("replacement", [None, "lru", "fifo", "random"])
def test_a_full_cache_makes_room_for_new_data(lab, replacement):
    content = lab.make_backing(48 * MiB)
    _, disk = lab.serve_model(content, logged=True, size="16M", replacement=replacement,
                              sequential_cutoff=0, readahead=0, memory="4M")
    stream(disk.read, 0, 46 * MiB)
    for _ in range(4):
        lab.backing_log.mark()
        stream(disk.read, 46 * MiB, 48 * MiB)
    assert lab.backing_log.bytes("Read") <= MiB
    disk.exercise(100)
    disk.verify()


@pytest.mark.parametrize("replacement, kept", [("lru", True), ("fifo", False)])
def test_hot_data_outlives_a_scan_unless_replacement_is_fifo(lab, replacement, kept):
    content = lab.make_backing(48 * MiB)
    _, disk = lab.serve_model(content, logged=True, size="16M", replacement=replacement,
                              sequential_cutoff=0, readahead=0, memory="4M")
    disk.read(MiB, 0)
    lab.backing_log.mark()
    for offset in range(MiB, 48 * MiB, MiB):
        disk.read(MiB, 0)
        stream(disk.read, offset, offset + MiB)
    # The scan goes through the cache more than three times over.
    refetched = sum(read.count for read in lab.backing_log.requests("Read") if read.offset < MiB)
    assert refetched <= MiB if kept else refetched >= 3 * MiB, refetched


@pytest.mark.parametrize("discard", [True, False])
def test_buckets_are_discarded_before_reuse_when_asked(lab, discard):
    _, disk = lab.serve_model(lab.make_backing(32 * MiB), size="16M", discard=discard,
                              replacement="fifo", sequential_cutoff=0)
    stream(disk.write, 0, 32 * MiB)
    disk.verify()
    assert (lab.status()["devices"][0]["discarded"] > 0) == discard


def test_an_idle_cache_writes_back_by_itself(lab):
    content = lab.make_backing()
    _, disk = lab.serve_model(content, mode="writeback", writeback_delay="50ms")
    for extent in disk.scattered(100):
        disk.write(*extent)
    lab.wait_for_status(state="clean", dirty_data=0)
    lab.assert_backing_is(content)


def test_old_dirty_data_goes_out_though_reads_never_pause(lab):
    _, disk = lab.serve_model(lab.make_backing(), size="64M", mode="writeback",
                              writeback_delay="60min", writeback_max_age="1s")
    disk.write(MiB, 0)

    def read_and_look():
        for extent in disk.scattered(200):
            disk.read(*extent)
        return read_file(lab.backing, MiB) == disk.content[:MiB]

    assert not read_and_look()
    wait_for(read_and_look, "the old data to reach the backing", pause=0)
