"""Every type of NBD request, at any offset and length."""

import nbd
import pytest

from support import KEEP_DIRTY, MODES, GiB, KiB, MiB, TiB
from support.data import assert_same, block_status, digest, errno_of, noise, patch_file, read_file


@pytest.mark.parametrize("mode", MODES)
def test_random_requests_read_back_and_reach_the_backing(lab, mode):
    content = lab.make_backing(8 * MiB + 123)
    server, disk = lab.serve_model(content, mode=mode)
    disk.exercise(500)
    disk.verify()
    server.stop()
    lab.assert_backing_is(content)

    server, disk = lab.serve_model(content, mode=mode)
    disk.verify()


@pytest.mark.parametrize("size", [1, 511, 513, 4097])
def test_a_backing_may_end_inside_a_sector(lab, size):
    content = lab.make_backing(size)
    server, disk = lab.serve_model(content, mode="writeback")
    assert disk.handle.get_size() == size
    disk.verify()
    disk.write(1, size - 1)
    disk.exercise(30)
    server.stop()
    lab.assert_backing_is(content)


def test_an_empty_backing_is_served(lab):
    lab.make_backing(0)
    server = lab.serve(mode="writeback")
    handle = server.connect()
    assert handle.get_size() == 0
    handle.flush()
    server.stop()


@pytest.mark.parametrize("ability", ["flush", "fua", "trim", "zero", "cache", "multi_conn"])
def test_the_export_advertises(lab, ability):
    lab.make_backing(MiB)
    assert getattr(lab.serve().connect(), f"can_{ability}")()


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_requests_of_32_and_64_mib_outgrow_the_cache_and_its_memory(lab, mode):
    content = lab.make_backing(66 * MiB)
    server, disk = lab.serve_model(content, mode=mode, sequential_cutoff=0, memory="8M")
    disk.read(64 * MiB, 1)
    disk.write(64 * MiB, 513)
    disk.write(32 * MiB, 34 * MiB)
    disk.read(64 * MiB, 2 * MiB)
    server.stop()
    lab.assert_backing_is(content)


def test_trimming_2_tib_costs_what_is_cached_not_the_length(lab):
    lab.make_backing(2 * TiB, sparse=True)
    server = lab.serve(logged=True, **KEEP_DIRTY)
    handle = server.connect()
    offsets = [0, 4 * GiB - 4 * KiB, TiB, 2 * TiB - 64 * KiB]
    for offset in offsets:
        handle.pwrite(noise(64 * KiB), offset)
    handle.flush()
    before = lab.status()["metadata_written"]

    step = 2 * GiB
    for offset in range(0, 2 * TiB, step):
        handle.trim(step, offset)
    handle.flush()

    status = lab.status()
    assert status["dirty_data"] == 0
    assert status["metadata_written"] - before < 32 * KiB * (2 * TiB // step)
    assert lab.backing_log.bytes("Trim") == 2 * TiB
    assert lab.backing_log.bytes("Read", "Write") < MiB
    for offset in offsets:
        assert_same(handle.pread(64 * KiB, offset), bytes(64 * KiB))


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_one_request_zeroes_almost_4_gib(lab, mode):
    length = 4 * GiB - 1
    lab.make_backing(length + 2, sparse=True)
    server = lab.serve(mode=mode)
    handle = server.connect()
    handle.pwrite(b"ab", 0)
    handle.pwrite(b"yz", length)
    handle.zero(length, 1)
    assert handle.pread(2, 0) + handle.pread(2, length) == b"a\0\0z"
    server.stop()
    assert read_file(lab.backing, 2) + read_file(lab.backing, 2, length) == b"a\0\0z"


def test_a_fast_zero_is_taken_by_a_writeback_cache(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, below=["nozero"], mode="writeback")
    disk.zero(4 * MiB, MiB, nbd.CMD_FLAG_FAST_ZERO)
    disk.verify()
    server.stop()
    lab.assert_backing_is(content)


def test_a_fast_zero_that_would_be_slow_is_refused_and_changes_nothing(lab):
    content = lab.make_backing(4 * MiB)
    _, disk = lab.serve_model(content, "fastzeromode=slow", below=["nozero"], mode="writeback")
    lab.ctl("set", "mode=writethrough")
    disk.verify()
    assert errno_of(disk.handle.zero, MiB, 100, nbd.CMD_FLAG_FAST_ZERO) == "ENOTSUP"
    disk.verify()
    lab.assert_backing_is(content)


def test_block_status_shows_the_backings_holes_but_never_over_dirty_data(lab):
    lab.make_backing(8 * MiB, sparse=True)
    patch_file(lab.backing, noise(64 * KiB), 6 * MiB)
    handle = lab.serve(**KEEP_DIRTY).connect()
    handle.pwrite(b"x", MiB + 700)
    handle.pwrite(noise(64 * KiB), 2 * MiB)

    runs = block_status(handle, 8 * MiB)

    def flags_at(offset):
        return next(flags for start, length, flags in runs if start <= offset < start + length)

    for offset in [MiB + 700, 2 * MiB, 2 * MiB + 64 * KiB - 1, 6 * MiB]:
        assert flags_at(offset) == 0
    for offset in [0, 4 * MiB, 8 * MiB - 1]:
        assert flags_at(offset) == nbd.STATE_HOLE | nbd.STATE_ZERO


@pytest.mark.parametrize("mode", MODES)
def test_what_block_status_calls_zero_reads_as_zero(lab, mode):
    lab.make_backing(32 * MiB, sparse=True)
    _, disk = lab.serve_model(bytearray(32 * MiB), mode=mode)
    disk.exercise(200)
    zero_runs = [run for run in block_status(disk.handle, 32 * MiB) if run[2] & nbd.STATE_ZERO]
    assert zero_runs
    for offset, length, _ in zero_runs:
        assert_same(disk.content[offset:offset + length], bytes(length))


def test_a_cache_request_makes_later_reads_hits(lab):
    _, disk = lab.serve_model(lab.make_backing(), logged=True)
    disk.handle.cache(8 * MiB, MiB)
    lab.backing_log.mark()
    disk.read(8 * MiB, MiB)
    assert lab.backing_log.requests("Read") == []


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_clients_need_not_keep_to_the_backings_block_size(lab, mode):
    content = lab.make_backing(4 * MiB)
    server, disk = lab.serve_model(
        content, "blocksize-minimum=16K", "blocksize-preferred=16K",
        "blocksize-error-policy=error", below=["blocksize-policy"], mode=mode)
    assert disk.handle.get_block_size(nbd.SIZE_MINIMUM) == 1
    disk.exercise(200)
    server.stop()
    lab.assert_backing_is(content)


def test_requests_are_split_for_a_backing_that_takes_less_than_a_bucket(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(
        content, "blocksize-maximum=64K", "blocksize-error-policy=error",
        below=["blocksize-policy"], logged=True, mode="writeback", size="128M", bucket_size="2M")
    assert lab.status()["bucket_size"] == 2 * MiB
    disk.read(4 * MiB, 0)
    disk.write(3 * MiB, 5 * MiB)
    disk.write(8 * MiB, 8 * MiB)
    server.stop()
    lab.assert_backing_is(content)
    assert max(request.count for request in lab.backing_log.requests("Read", "Write")) == 64 * KiB


def test_a_read_only_server_caches_reads_and_refuses_writes(lab):
    _, disk = lab.serve_model(lab.make_backing(2 * MiB), options=["-r"], mode="writeback")
    assert disk.handle.is_read_only()
    assert errno_of(disk.handle.pwrite, b"x", 0) == "EPERM"
    disk.verify()
    disk.verify()
    assert lab.status()["cache_hits"] >= 2


def test_a_read_only_server_serves_dirty_data_and_leaves_the_backing_alone(lab):
    content = lab.make_backing()
    before = digest(lab.backing)
    server, disk = lab.serve_model(content, on_exit="keep", **KEEP_DIRTY)
    disk.write(100 * KiB, 12345)
    server.stop()

    server, disk = lab.serve_model(content, options=["-r"], logged=True, mode="writeback",
                                   writeback_delay=0, writeback_percent=0)
    disk.verify()
    server.stop()
    assert lab.backing_log.requests("Write", "Zero", "Trim") == []
    assert digest(lab.backing) == before
    assert lab.status()["state"] == "dirty"
