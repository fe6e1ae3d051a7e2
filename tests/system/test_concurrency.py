"""Requests that meet, and the plugins' thread models."""

from concurrent.futures import ThreadPoolExecutor

import nbd
import pytest

from support import MODES, KiB, MiB
from support.data import assert_same
from support.model import Model
from support.probe import Probe
from support.process import run, wait_for


def start(request, buffer, offset):
    """Sends an asynchronous request, and returns a function that waits for it."""
    handle = request.__self__
    cookie = request(buffer, offset)
    while handle.aio_get_direction() & nbd.AIO_DIRECTION_WRITE:
        handle.poll(-1)

    def finish():
        while not handle.aio_command_completed(cookie):
            handle.poll(-1)
        return buffer.to_bytearray()

    return finish


@pytest.mark.parametrize("piece", [1, 1024], ids=["bytes", "sectors"])
@pytest.mark.parametrize("mode", MODES)
def test_writes_into_a_block_that_a_slow_miss_is_filling_are_all_kept(lab, mode, piece):
    content = lab.make_backing(4 * MiB)
    probe = Probe(lab)
    server, disk = lab.serve_model(content, plugin=probe.plugin, mode=mode, readahead=0)
    probe.hold_next("read")
    waiting = [start(server.connect().aio_pread, nbd.Buffer(4 * KiB), MiB)]
    probe.wait_until_held("read")

    for index in range(4):
        offset = MiB + index * piece
        data = bytearray(byte ^ 0xff for byte in content[offset:offset + piece])
        content[offset:offset + piece] = data
        waiting.append(start(server.connect().aio_pwrite, nbd.Buffer.from_bytearray(data), offset))
    wait_for(lambda: lab.status()["writes"] == 4, "the writes to arrive")
    probe.release("read")
    for finish in waiting:
        finish()

    disk.verify()
    server.stop()
    lab.assert_backing_is(content)


def test_concurrent_misses_on_one_range_fetch_it_once(lab):
    content = lab.make_backing(4 * MiB)
    probe = Probe(lab)
    server = lab.serve(plugin=probe.plugin, logged=True, readahead=0)
    handles = [server.connect() for _ in range(4)]
    lab.backing_log.mark()
    probe.hold_next("read")
    waiting = [start(handle.aio_pread, nbd.Buffer(64 * KiB), MiB) for handle in handles]
    probe.wait_until_held("read")
    wait_for(lambda: lab.status()["reads"] == 4, "the reads to arrive")
    probe.release("read")
    for finish in waiting:
        assert_same(finish(), content[MiB:MiB + 64 * KiB])
    assert lab.backing_log.bytes("Read") == 64 * KiB


def test_hits_and_writes_go_on_while_a_miss_waits(lab):
    probe = Probe(lab)
    server, disk = lab.serve_model(lab.make_backing(4 * MiB), plugin=probe.plugin,
                                   mode="writeback", readahead=0)
    disk.read(64 * KiB, 0)
    probe.hold_next("read")
    finish = start(server.connect().aio_pread, nbd.Buffer(4 * KiB), MiB)
    probe.wait_until_held("read")
    disk.read(64 * KiB, 0)
    disk.write(64 * KiB, 2 * MiB, nbd.CMD_FLAG_FUA)
    probe.release("read")
    assert_same(finish(), disk.content[MiB:MiB + 4 * KiB])


@pytest.mark.parametrize("change", ["write", "zero"])
def test_a_change_during_writeback_of_its_range_is_not_lost(lab, change):
    content = lab.make_backing(4 * MiB)
    probe = Probe(lab)
    probe.hold_next("write")
    _, disk = lab.serve_model(content, plugin=probe.plugin, mode="writeback", writeback_delay=0)
    disk.write(64 * KiB, MiB)
    probe.wait_until_held("write")
    getattr(disk, change)(8 * KiB, MiB + 4 * KiB)
    probe.release("write")
    lab.ctl("drain")
    lab.assert_backing_is(content)
    disk.verify()


@pytest.mark.parametrize("thread_model", ["serialize_connections", "serialize_all_requests",
                                          "serialize_requests", "parallel"])
def test_the_filters_own_threads_keep_to_the_plugins_thread_model(lab, thread_model):
    content = lab.make_backing(8 * MiB)
    probe = Probe(lab, thread_model)
    server = lab.serve(plugin=probe.plugin, mode="writeback", writeback_delay=0,
                       writeback_percent=0, writeback_threads=4, readahead="128K")

    def exercise(index):
        # Each client has a quarter of the disk, behind an offset filter of its own.
        begin, end = index * 2 * MiB, (index + 1) * 2 * MiB
        disk = Model(nbd.NBD(), content[begin:end], seed=index)
        disk.handle.connect_command(["nbdkit", "-s", "--filter=offset", "nbd",
                                     f"socket={server.socket}", f"offset={begin}", "range=2M"])
        disk.exercise(80)
        disk.verify()
        disk.handle.shutdown()
        return disk.content

    with ThreadPoolExecutor(4) as pool:
        expected = b"".join(pool.map(exercise, range(4)))
    run("nbdcopy", server.uri, lab.dir / "copy")
    assert_same((lab.dir / "copy").read_bytes(), expected)
    server.stop()
    lab.assert_backing_is(expected)
    assert probe.violations() == set()
