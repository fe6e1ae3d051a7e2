"""A stop, with clients that stay and plugin calls that never return."""

import signal

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import start
from support.hanging import HangingDisks
from support.process import PATIENCE, run, wait_for
from support.qemu import QemuIo
from support.remote import NbdServer
from support.server import wait_for_hang_up


def test_a_stop_gives_up_on_a_silent_backing_and_keeps_the_dirty_data(lab, remote):
    content = lab.make_backing(4 * MiB)
    site = remote(NbdServer)
    server, disk = lab.serve_model(content, plugin=site.plugin(), backing_timeout="1s",
                                   **KEEP_DIRTY)
    disk.write(MiB, 0)
    site.freeze()
    server.stop(status=1)
    assert "does not answer, since" in server.stderr and "1 MiB of dirty data" in server.stderr
    assert lab.status()["stopped_cleanly"]

    site.freeze(False)
    server, disk = lab.serve_model(content, plugin=site.plugin())
    server.stop()
    lab.assert_backing_is(content)


def test_no_setting_and_no_hung_call_keeps_a_stop_from_ending(lab):
    disks = HangingDisks(lab, "abc")
    setup = dict(plugin=disks.plugin, exports="per-name", backing_timeout="off", **KEEP_DIRTY)
    server = lab.serve(**setup)
    for name in "ab":
        disks.open(server, name).write(64 * KiB, 0)
    disks.hang("a", "write")
    disks.hang("c", "open")
    lab.spawn("nbdinfo", f"nbd+unix:///c?socket={server.socket}")
    disks.wait_until_hung("c", "open")
    server.process.terminate()
    assert server.wait() == 1
    assert "does not answer, since" in server.stderr and "64 KiB of dirty data" in server.stderr
    assert "may yet arrive" in server.stderr
    assert disks.is_complete("b")

    disks.release("a", "write")
    server = lab.serve(**setup)
    disks.open(server, "a").verify()
    server.stop()
    assert disks.is_complete("a")


def begin_stop(lab, server, how):
    """Returns the process whose success is that of the stop."""
    if how == "stop":
        return start(lab, "stop")
    server.process.send_signal(getattr(signal, how))
    return server.process


@pytest.mark.parametrize("exports", ["single", "per-name"])
@pytest.mark.parametrize("how", ["SIGTERM", "SIGINT", "stop"])
def test_a_stop_drains_beside_a_client_and_then_hangs_up_on_it(lab, exports, how):
    disks = HangingDisks(lab, "a")
    server = lab.serve(plugin=disks.plugin + ["only=a"] * (exports == "single"), exports=exports,
                       **KEEP_DIRTY)
    disk = disks.open(server, "a", single=exports == "single")
    disk.write(64 * KiB, 0)
    disks.hang("a", "write")
    stop = begin_stop(lab, server, how)
    disks.wait_until_hung("a", "write")
    disk.read(64 * KiB, 0)
    disk.write(64 * KiB, 512 * KiB)
    disks.release("a", "write")
    assert (stop.wait(PATIENCE), server.wait()) == (0, 0) and "error" not in server.stderr
    wait_for_hang_up(disk.handle)
    assert disks.is_complete("a")


def test_a_second_signal_hangs_up_on_clients_without_waiting_for_the_drain(lab):
    disks = HangingDisks(lab, "a")
    server = lab.serve(plugin=[*disks.plugin, "only=a"], **KEEP_DIRTY)
    disk = disks.open(server, "a", single=True)
    disk.write(64 * KiB, 0)
    disks.hang("a", "write")
    server.process.terminate()
    disks.wait_until_hung("a", "write")
    disk.read(64 * KiB, 0)
    server.process.terminate()
    wait_for_hang_up(disk.handle)
    disks.release("a", "write")
    assert server.wait() == 0 and disks.is_complete("a")


@pytest.mark.parametrize("how", ["SIGTERM", "stop"])
def test_qemu_sees_no_error_through_a_stop_and_a_start(lab, how):
    content = lab.make_backing(MiB)
    socket = lab.dir / "steady.sock"
    server = lab.serve(**KEEP_DIRTY)
    socket.symlink_to(server.socket)
    qemu = QemuIo(lab, socket, content)
    with qemu.writing():
        assert (begin_stop(lab, server, how).wait(PATIENCE), server.wait()) == (0, 0)
        assert lab.status()["dirty_data"] == 0
        server = lab.serve(**KEEP_DIRTY)
        socket.unlink()
        socket.symlink_to(server.socket)
    qemu.verify()
    qemu.close()
    server.stop()
    lab.assert_backing_is(content)


def test_a_miss_that_hangs_does_not_keep_the_dirty_data_from_draining_at_a_stop(lab):
    disks = HangingDisks(lab, "a")
    server = lab.serve(plugin=[*disks.plugin, "only=a"], backing_timeout="1s", **KEEP_DIRTY)
    disk = disks.open(server, "a", single=True)
    disk.write(64 * KiB, 0)
    disks.hang("a", "one-read")
    disk.handle.aio_pread(nbd.Buffer(4 * KiB), 512 * KiB)
    disks.wait_until_hung("a", "one-read")
    server.stop()
    assert disks.is_complete("a")


def test_a_last_drain_that_fails_after_a_signal_shows_in_the_exit_status(lab):
    server, disk = lab.serve_model(lab.make_backing(), "delay-write=1", below=["delay"],
                                   **KEEP_DIRTY)
    disk.write(64 * KiB, 0)
    server.stop(status=1)
    assert lab.status()["dirty_data"] == 64 * KiB


@pytest.mark.parametrize("then, settings, status", [
    ("true", {}, 1), ("exit 7", {}, 7), ("rm full", {}, 0), ("true", {"on_exit": "keep"}, 0),
    ("kill -9 $(cat pid)", {}, (1, 128 + 9)),
])
def test_under_run_the_exit_status_tells_whether_the_last_drain_was_done(lab, then, settings,
                                                                         status):
    lab.make_backing()
    (lab.dir / "full").touch()
    arguments = lab.arguments("error=ENOSPC", "error-pwrite-rate=100%",
                              f"error-pwrite-file={lab.dir}/full", below=["error"],
                              **KEEP_DIRTY | settings)
    result = run("nbdkit", "-U", "-", "-P", "pid", *arguments, "--run",
                 f'qemu-io -f raw -c "write 0 64k" "$uri" && {then}', cwd=lab.dir, check=False)
    assert result.returncode in (status if isinstance(status, tuple) else (status,)), result
    wait_for(lambda: not lab.status()["running"], "the server to end")
    assert bool(lab.status()["dirty_data"]) == (then != "rm full")


def test_a_server_that_was_not_to_drain_exits_with_0(lab):
    server, disk = lab.serve_model(lab.make_backing(), on_exit="keep", **KEEP_DIRTY)
    disk.write(64 * KiB, 0)
    server.stop()
    lab.serve().stop()
    reader = lab.serve(options=["-r"])
    reader.connect()
    reader.stop()
    assert lab.status()["dirty_data"] == 64 * KiB
