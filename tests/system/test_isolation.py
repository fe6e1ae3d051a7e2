"""Exports that hang, idle or come and go, beside one that has work."""

import os

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import start
from support.data import noise
from support.hanging import HangingDisks
from support.model import Model
from support.process import run, wait_for
from support.remote import NbdServer
from support.server import connect, disconnect

HUNG = [f"hung{number}" for number in range(10)]


def uri(server, name):
    return f"nbd+unix:///{name}?socket={server.socket}"


def assert_works(lab, disks, server, name):
    disk = disks.open(server, name)
    disk.exercise(30)
    disk.verify()
    lab.ctl("set", "writeback-percent=5")
    lab.ctl("volume create", "scratch", "1M")
    lab.ctl("drain", "--export", name)
    assert disks.is_complete(name)
    disk.write(4 * KiB, 0)
    disconnect(disk.handle)
    wait_for(lambda: disks.is_complete(name), "the drain after the last client")


def serve(lab, disks, **settings):
    return lab.serve(plugin=disks.plugin, exports="per-name", mode="writeback",
                     backing_timeout="off", **settings)


@pytest.mark.parametrize("kind", ["open", "read", "flush"])
def test_exports_that_hang_as_they_attach_hold_up_no_other(lab, kind):
    disks = HangingDisks(lab, [*HUNG, "well"])
    server = serve(lab, disks)
    clients = []
    for name in HUNG:
        disks.hang(name, kind)
        clients.append(lab.spawn("nbdinfo", "--can", "write", uri(server, name)))
    for name in HUNG:
        disks.wait_until_hung(name, kind)
    assert_works(lab, disks, server, "well")
    for name in HUNG:
        disks.release(name, kind)
    assert [client.wait() for client in clients] == [0] * len(HUNG)


@pytest.mark.parametrize("leaving", [False, True])
@pytest.mark.parametrize("kind", ["write", "flush"])
def test_exports_that_hang_in_writeback_hold_up_no_other(lab, kind, leaving):
    disks = HangingDisks(lab, [*HUNG, "well"])
    server = serve(lab, disks, writeback_delay=0, writeback_percent=0, writeback_threads=16)
    for name in HUNG:
        disk = disks.open(server, name)
        disks.hang(name, kind)
        for extent in disk.scattered(40):
            disk.write(*extent)
        disks.wait_until_hung(name, kind)
        if leaving:
            disk.handle.aio_disconnect(0)
    disk = disks.open(server, "well")
    disk.write(4 * KiB, 0)
    wait_for(lambda: disks.is_complete("well"), "writeback")
    disconnect(disk.handle)
    assert_works(lab, disks, server, "well")


def test_a_drain_of_everything_does_not_wait_for_a_hung_export_before_the_next(lab):
    disks = HangingDisks(lab, "az")
    server = serve(lab, disks, writeback_running=False)
    for name in "az":
        disks.open(server, name).write(4 * KiB, 0)
    disks.hang("a", "write")
    drain = start(lab, "drain")
    wait_for(lambda: disks.is_complete("z"), "the second export's drain")
    disks.release("a", "write")
    assert drain.wait() == 0 and disks.is_complete("a")


def test_a_second_client_of_a_server_that_takes_one_gets_its_turn(lab, remote):
    content = lab.make_backing(MiB)
    server = lab.serve(plugin=remote(NbdServer).plugin(), exports="per-name", **KEEP_DIRTY)
    first = Model(server.connect(), content)
    first.write(4 * KiB, 0)
    threads = len(os.listdir(f"/proc/{server.pid}/task"))
    second = lab.spawn("nbdcopy", server.uri, lab.dir / "copy")
    wait_for(lambda: len(os.listdir(f"/proc/{server.pid}/task")) > threads, "the second client")
    first.read(4 * KiB, 64 * KiB)
    server.disconnect_all()
    assert second.wait() == 0 and (lab.dir / "copy").read_bytes() == content
    server.stop()


def test_idle_clean_volumes_make_way_for_new_names_and_the_others_never(lab):
    folder = lab.dir / "disks"
    folder.mkdir()
    server = lab.serve(options=["-t1"], plugin=["file", f"dir={folder}"], exports="per-name",
                       on_exit="keep", **KEEP_DIRTY)

    def visit(name):
        (folder / name).write_bytes(noise(4 * KiB))
        return connect(server.socket, name)

    for name, use in [("dirty", lambda handle: handle.pwrite(b"data".ljust(512), 0)),
                      ("read", lambda handle: handle.pread(512, 0))]:
        use(handle := visit(name))
        handle.shutdown()
    in_use = visit("in use")
    for number in range(1030):
        visit(f"{number}").shutdown()
    names = {volume["name"] for volume in lab.status()["volumes"]}
    assert len(names) == 1024 and {"dirty", "read", "in use", "1029"} <= names
    assert in_use.pread(512, 0) == noise(4 * KiB)[:512]
    assert connect(server.socket, "dirty").pread(4, 0) == b"data"
    assert run("nbdinfo", "--size", uri(server, "0")).stdout == "4096\n"
