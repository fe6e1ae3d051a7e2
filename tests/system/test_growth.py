"""A backing that is given a larger size."""

import os

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import assert_same, read_file
from support.hosts import JOURNALED, RESERVED, SIZE
from support.model import Model
from support.qemu import QemuIo


def grow(lab, content, by):
    os.truncate(lab.backing, lab.backing.stat().st_size + by)
    content += bytes(by)


@pytest.mark.parametrize("id", ["disk", None])
def test_a_resized_file_keeps_its_dirty_data_and_with_an_id_its_clean_data(lab, id):
    content = lab.make_backing(2 * MiB)
    settings = dict(id=id, on_exit="keep", readahead=0, **KEEP_DIRTY)
    server, disk = lab.serve_model(content, **settings)
    disk.verify()
    disk.write(64 * KiB, 0)
    server.stop()
    grow(lab, content, MiB)
    _, disk = lab.serve_model(content, **settings)
    disk.read(MiB, MiB)
    status = lab.status()
    assert (status["dirty_data"], status["cache_misses"]) == (64 * KiB, 0 if id else 1)
    disk.write(4 * KiB, 3 * MiB - 4 * KiB)
    disk.verify()
    lab.ctl("drain")
    lab.assert_backing_is(content)


def test_qemu_goes_on_while_a_journaled_disk_grows(lab, hosts):
    server = lab.serve(mode="writeback", writeback_delay=0, **JOURNALED)
    qemu = QemuIo(lab, server.socket, hosts.content)
    with qemu.writing():
        grow(lab, hosts.content, 8 * MiB)
        assert server.connect().get_size() == SIZE + 8 * MiB
    with qemu.writing():
        lab.ctl("restart")
    qemu.verify()
    qemu.close()
    Model(server.connect(), hosts.content).verify()
    server.stop()
    assert_same(read_file(lab.backing, len(hosts.content)), hosts.content)


# By less than the journal's size, its new place overlaps the old.
@pytest.mark.parametrize("state, by", [("served", MiB), ("stopped", 8 * MiB), ("killed", MiB)])
def test_a_journal_moves_to_the_new_end_with_dirty_data(lab, hosts, state, by):
    # Only an id vouches for a file that was resized with no server to watch it.
    settings = dict(id=None if state == "served" else "disk", on_exit="keep", readahead=0)
    server, disk = hosts.serve(**settings)
    disk.write(2 * MiB, 0)
    lab.ctl("drain")  # Which leaves an epoch in the journal's slots.
    disk.read(64 * KiB, 4 * MiB)
    disk.write(64 * KiB, SIZE - 64 * KiB)
    disk.handle.flush()
    if state != "served":
        server.stop() if state == "stopped" else server.kill()
    grow(lab, disk.content, by)
    if state != "served":
        server = lab.serve(**JOURNALED | KEEP_DIRTY | settings)
    disk.handle = server.connect()
    assert disk.handle.get_size() == SIZE + by
    lab.ctl("clear-stats")
    disk.read(64 * KiB, 4 * MiB)
    assert lab.status()["cache_misses"] == 0
    disk.verify()
    disk.write(4 * KiB, SIZE + by - 4 * KiB)
    lab.ctl("drain")
    server.stop()
    assert_same(read_file(lab.backing, SIZE + by), disk.content)
    lab.ctl("check")
    hosts.go_to("b")
    hosts.serve(disk_size=None, options=["-r"])[1].verify()


def test_a_new_cache_finds_the_journal_of_a_grown_backing(lab, hosts):
    server, disk = hosts.serve()
    disk.write(2 * MiB, 0)
    server.stop()
    before = bytes(hosts.content)
    grow(lab, hosts.content, 6 * MiB)
    hosts.go_to("b")
    # A reader cannot move the journal, so its disk keeps its size.
    reader = lab.serve(options=["-r"], **JOURNALED)
    Model(reader.connect(), before).verify()
    reader.stop()
    hosts.go_to("c")
    server, disk = hosts.serve(disk_size=None)
    disk.verify()
    server.stop()
    assert_same(read_file(lab.backing, len(disk.content)), disk.content)


def test_a_restart_gives_a_disk_on_s3_a_larger_size(lab, s3):
    content = bytearray(4 * MiB)
    server, disk = lab.serve_model(content, plugin=s3.plugin("disk", 4 * MiB + RESERVED, MiB),
                                   **JOURNALED | KEEP_DIRTY | {"disk_size": None})
    disk.write(MiB, 0)
    lab.ctl("drain")
    disk.write(64 * KiB, 3 * MiB)
    assert "can only grow" in refused(lab, 1, "restart", "--size", "6M")
    lab.ctl("restart", "--size", 10 * MiB + RESERVED)
    content += bytes(6 * MiB)
    disk.handle = server.connect()
    disk.read(MiB, 0)
    assert lab.status()["cache_misses"] == 0
    disk.verify()
    disk.write(4 * KiB, 9 * MiB)
    server.stop()
    assert_same(s3.content("disk", 10 * MiB, MiB), content)


def test_only_a_plugin_with_a_size_can_be_given_another(lab):
    _, disk = lab.serve_model(lab.make_backing(MiB))
    assert "Make the backing itself larger" in refused(lab, 1, "restart", "--size", "2M")
    disk.verify()


def test_a_journaled_backing_may_grow_by_less_than_a_sector(lab, hosts):
    newest = hosts.crash_behind()
    os.truncate(lab.backing, SIZE + RESERVED + 1)
    server, model = hosts.serve(id="vm1")
    assert model.handle.pread(SIZE, 0) == newest
    server.stop()
    hosts.assert_backing_is(newest)
