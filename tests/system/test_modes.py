"""What each mode, durability level and exit policy sends to the cache and to the backing."""

import nbd
import pytest

from support import KEEP_DIRTY, MODES, KiB, MiB
from support.data import assert_same, digest, read_file
from support.process import wait_for

EXTENT = (64 * KiB, MiB)


def is_cached(lab, disk, extent=EXTENT):
    """Reads the extent, and says whether that spared the backing."""
    lab.backing_log.mark()
    disk.read(*extent)
    return not lab.backing_log.requests("Read")


def is_on_backing(lab, disk, extent=EXTENT):
    length, offset = extent
    return read_file(lab.backing, length, offset) == disk.content[offset:offset + length]


@pytest.mark.parametrize("mode, cached, on_backing", [
    ("writethrough", True, True),
    ("writeback", True, False),
    ("writearound", False, True),
    ("none", False, True),
])
def test_where_a_write_goes(lab, mode, cached, on_backing):
    _, disk = lab.serve_model(lab.make_backing(), logged=True, mode=mode, writeback_running=False)
    disk.write(*EXTENT)
    status = lab.status()
    assert status["cache_mode"] == mode
    assert status["dirty_data"] == (0 if on_backing else EXTENT[0])
    assert is_on_backing(lab, disk) == on_backing
    assert is_cached(lab, disk) == cached


@pytest.mark.parametrize("mode", MODES)
def test_a_read_fills_the_cache_in_every_mode_but_none(lab, mode):
    _, disk = lab.serve_model(lab.make_backing(), logged=True, mode=mode)
    assert not is_cached(lab, disk)
    assert is_cached(lab, disk) == (mode != "none")


def test_the_default_mode_is_writethrough(lab):
    lab.make_backing()
    lab.serve().connect()
    assert lab.status()["cache_mode"] == "writethrough"


def test_write_only_caches_writes_but_not_reads(lab):
    _, disk = lab.serve_model(lab.make_backing(), logged=True, mode="writeback", write_only=True)
    assert not is_cached(lab, disk)
    assert not is_cached(lab, disk)
    disk.write(*EXTENT)
    assert is_cached(lab, disk)


def test_a_partial_hit_is_a_miss_that_fetches_only_what_is_missing(lab):
    _, disk = lab.serve_model(lab.make_backing(), logged=True, readahead=0)
    disk.read(64 * KiB, MiB)
    lab.backing_log.mark()
    disk.read(128 * KiB, MiB)
    assert lab.backing_log.bytes("Read") == 64 * KiB
    disk.read(128 * KiB, MiB)
    status = lab.status()
    assert (status["cache_hits"], status["cache_misses"]) == (1, 2)


@pytest.mark.parametrize("mode", ["writethrough", "writearound", "none"])
@pytest.mark.parametrize("how", ["flush", "fua"])
def test_a_durable_write_flushes_the_backing_that_took_it(lab, mode, how):
    _, disk = lab.serve_model(lab.make_backing(), logged=True, mode=mode)
    disk.write(*EXTENT, nbd.CMD_FLAG_FUA if how == "fua" else 0)
    if how == "flush":
        disk.handle.flush()
    last = lab.backing_log.requests("Write", "Flush")[-1]
    assert last.kind == "Flush" or last.fua


def test_a_flush_in_writeback_mode_does_not_wait_for_the_backing(lab):
    _, disk = lab.serve_model(lab.make_backing(), logged=True, **KEEP_DIRTY)
    disk.read(*EXTENT)
    lab.backing_log.mark()
    disk.write(*EXTENT)
    disk.handle.flush()
    assert lab.backing_log.requests() == []


def test_durability_write_needs_no_flush(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, durability="write", journal_delay="10s", **KEEP_DIRTY)
    for extent in disk.scattered(20):
        disk.write(*extent)
    server.kill()
    lab.serve_model(content)[1].verify()


def test_an_unflushed_write_is_committed_after_the_journal_delay(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, journal_delay="20ms", **KEEP_DIRTY)
    disk.write(4 * KiB, 0, nbd.CMD_FLAG_FUA)
    commits = lab.status()["journal_commits"]
    disk.write(*EXTENT)
    wait_for(lambda: lab.status()["journal_commits"] > commits, "a commit")
    server.kill()
    lab.serve_model(content)[1].verify()


@pytest.mark.parametrize("end, warm", [("stop", True), ("kill", False)])
def test_durability_none_keeps_the_index_over_a_clean_stop_only(lab, end, warm):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, durability="none")
    disk.write(*EXTENT)
    disk.handle.flush()
    getattr(server, end)()

    _, disk = lab.serve_model(content, logged=True, durability="none")
    assert is_cached(lab, disk) == warm
    disk.verify()


def test_durability_none_never_revives_an_index_saved_before_a_crash(lab):
    content = lab.make_backing(2 * MiB)
    server, disk = lab.serve_model(content, durability="none")
    disk.verify()
    server.stop()
    server, disk = lab.serve_model(content, durability="none")
    disk.write(*EXTENT)
    server.kill()
    lab.serve_model(content, durability="none")[1].verify()


def test_a_stop_drains_even_a_paused_cache_and_leaves_it_warm(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.write(*EXTENT)
    server.stop()
    lab.assert_backing_is(content)
    assert lab.status()["state"] == "clean"
    assert is_cached(lab, lab.serve_model(content, logged=True)[1])


def test_on_exit_keep_leaves_dirty_data_for_the_next_server(lab):
    content = lab.make_backing()
    before = digest(lab.backing)
    server, disk = lab.serve_model(content, on_exit="keep", **KEEP_DIRTY)
    disk.write(*EXTENT)
    server.stop()
    assert digest(lab.backing) == before
    status = lab.status()
    assert (status["state"], status["dirty_data"]) == ("dirty", EXTENT[0])

    server, disk = lab.serve_model(content)
    disk.verify()
    server.stop()
    lab.assert_backing_is(content)


@pytest.mark.parametrize("next_mode", MODES)
def test_odd_dirty_extents_drain_exactly_after_a_crash_and_a_change_of_mode(lab, next_mode):
    size = 8 * MiB + 77
    content = lab.make_backing(size)
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    for extent in [(1, 0), (1, size - 1), (3, 511), (4097, 4095), (MiB + 1, MiB - 1), (700, 5000)]:
        disk.write(*extent)
    disk.zero(100 * KiB + 3, 4 * MiB + 1)
    disk.handle.flush()
    server.kill()

    _, disk = lab.serve_model(content, mode=next_mode, writeback_running=False)
    disk.write(1000, MiB + 100)
    lab.ctl("drain")
    status = lab.status()
    assert (status["state"], status["dirty_data"]) == ("clean", 0)
    lab.assert_backing_is(content)
    disk.verify()


def test_a_drain_merges_neighbours_and_ends_with_a_flush(lab):
    _, disk = lab.serve_model(lab.make_backing(), logged=True, **KEEP_DIRTY)
    for offset in disk.random.sample(range(0, MiB, 4 * KiB), 256):
        disk.write(4 * KiB, offset)
    lab.backing_log.mark()
    lab.ctl("drain")
    requests = lab.backing_log.requests("Write", "Flush")
    assert len(requests) <= 16
    assert requests[-1].kind == "Flush"
    assert_same(read_file(lab.backing, MiB), disk.content[:MiB])
