"""A remote nbdkit with its cache filter, whose block status calls unflushed data a hole."""

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import assert_same, block_status, noise

SIZE = 16 * MiB
WRITTEN = (256 * KiB, 4 * MiB)


@pytest.fixture
def remote_cache(lab):
    lab.make_backing(SIZE, sparse=True)
    return lab.nbdkit("--filter=cache", "file", lab.backing)


def plugin_for(remote_cache):
    return ["nbd", f"socket={remote_cache.socket}"]


def data_in(handle):
    """The (length, offset) of each run that block status does not call zero."""
    return [(length, offset) for offset, length, state in block_status(handle, SIZE)
            if not state & nbd.STATE_ZERO]


@pytest.mark.parametrize("mode", ["writearound", "writethrough", "none"])
def test_a_write_that_the_backing_has_not_flushed_is_data_among_holes(lab, remote_cache, mode):
    _, disk = lab.serve_model(bytearray(SIZE), plugin=plugin_for(remote_cache), mode=mode)
    disk.write(*WRITTEN)
    assert data_in(disk.handle) == [WRITTEN]
    disk.verify()

    disk.handle.flush()
    assert data_in(disk.handle) == [WRITTEN]


def test_a_warm_copies_an_unflushed_write_and_skips_the_holes(lab, remote_cache):
    _, disk = lab.serve_model(bytearray(SIZE), plugin=plugin_for(remote_cache), mode="writearound")
    disk.write(*WRITTEN)
    before = lab.status()["backing_read_bytes"]
    lab.ctl("warm")
    assert lab.status()["backing_read_bytes"] - before < SIZE // 4
    disk.verify()


def test_writeback_fills_no_block_with_zeroes_over_an_unflushed_write(lab, remote_cache):
    _, disk = lab.serve_model(bytearray(SIZE), plugin=plugin_for(remote_cache), backing_block="1M",
                              **KEEP_DIRTY | {"mode": "writearound"})
    disk.write(*WRITTEN)
    block_status(disk.handle, SIZE)
    lab.ctl("set", "mode", "writeback")
    disk.write(4 * KiB, WRITTEN[1])
    lab.ctl("drain")
    lab.assert_backing_is(disk.content)


@pytest.mark.parametrize("options", [[], ["-r"]])
def test_what_a_killed_server_left_unflushed_is_data(lab, remote_cache, options):
    server, disk = lab.serve_model(bytearray(SIZE), plugin=plugin_for(remote_cache),
                                   mode="writearound")
    disk.write(*WRITTEN)
    server.kill()
    assert data_in(remote_cache.connect()) == []

    disk.handle = lab.serve(plugin=plugin_for(remote_cache), options=options).connect()
    assert data_in(disk.handle) == [WRITTEN]
    disk.verify()


def test_no_journal_is_put_over_unflushed_data(lab, remote_cache):
    data, offset = b"x" + noise(4 * KiB - 1), SIZE - MiB
    other = remote_cache.connect()
    other.pwrite(data, offset)
    server = lab.serve(plugin=plugin_for(remote_cache), backing="journaled", backing_journal="4M",
                       mode="writeback")
    with pytest.raises(nbd.Error):
        server.connect()
    assert f"offset {offset} has data" in server.stderr
    assert_same(other.pread(len(data), offset), data)
