"""bcachectl restart: what the new server keeps, and when the old one goes on instead."""

import contextlib
import os
import shutil
import signal
import socket
from pathlib import Path

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused, start
from support.data import digest
from support.lab import need_root
from support.model import Model
from support.process import BCACHECTL, FILTER, run, wait_for
from support.qemu import QemuIo
from support.remote import HOST, HttpServer
from support.server import wait_for_hang_up


def restart(lab, server, disk):
    lab.ctl("restart")
    wait_for_hang_up(disk.handle)
    disk.handle = server.connect()


def assert_refused(lab, disk, reason):
    message = refused(lab, 1, "restart")
    assert "was not restarted" in message and reason in message
    disk.verify()  # On the connection that it had.


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_qemu_sees_no_error_through_restarts(lab, mode):
    content = lab.make_backing(MiB)
    server = lab.serve(mode=mode)
    qemu = QemuIo(lab, server.socket, content)
    for _ in range(2):
        with qemu.writing():
            lab.ctl("restart")
    qemu.verify()
    qemu.close()
    server.stop()
    assert "error: bcache" not in server.stderr
    lab.assert_backing_is(content)


@pytest.mark.parametrize("is_remote", [False, True], ids=["file", "remote-without-id"])
def test_dirty_and_clean_data_are_kept_and_nothing_is_drained(lab, is_remote):
    content = lab.make_backing(2 * MiB)
    plugin = ("nbd", f"socket={lab.nbdkit('file', lab.backing).socket}") if is_remote else None
    # Writeback to a plain remote needs an id.
    settings = {"mode": "writethrough"} if is_remote else KEEP_DIRTY
    server, disk = lab.serve_model(content, plugin=plugin, id=None, **settings)
    disk.verify()
    disk.write(64 * KiB, 0)
    before = digest(lab.backing)
    restart(lab, server, disk)
    disk.verify()
    status = lab.status()
    assert (status["pid"], status["cache_misses"]) == (server.pid, 0) and status["cache_hits"]
    assert status["dirty_data"] == (0 if is_remote else 64 * KiB)
    assert digest(lab.backing) == before
    server.stop()
    lab.assert_backing_is(content)


def test_a_server_can_be_named_by_its_process(lab):
    server, disk = lab.serve_model(lab.make_backing(MiB))
    run(BCACHECTL, "restart", "--pid", server.pid)
    wait_for_hang_up(disk.handle)
    assert lab.status()["pid"] == server.pid
    assert str(os.getpid()) in run(BCACHECTL, "restart", "--pid", os.getpid(), check=False).stderr
    server.stop()
    assert "no server" in refused(lab, 3, "restart")


@pytest.mark.parametrize("how", ["tcp", "activated", "daemon"])
def test_the_address_and_the_process_stay(lab, how):
    content = lab.make_backing(MiB)
    arguments = lab.arguments(plugin=("file", lab.backing.name), cache=lab.cache.name, **KEEP_DIRTY)
    ours = lab.cleanup.enter_context(socket.socket())
    ours.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    ours.bind((HOST, 0))
    port = ours.getsockname()[1]
    uri = f"nbd://{HOST}:{port}"
    if how == "tcp":
        lab.spawn("nbdkit", "-f", "-P", "pid", "-i", HOST, "-p", port, *arguments, cwd=lab.dir)
    elif how == "activated":
        ours.listen()
        lab.spawn("sh", "-c", 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null', "sh",
                  "nbdkit", "-P", "pid", *arguments, cwd=lab.dir, stdin=ours)
    else:
        uri = f"nbd+unix:///?socket={lab.dir}/nbd.sock"
        assert lab.spawn("nbdkit", "-P", "pid", "-U", "nbd.sock", *arguments,
                         cwd=lab.dir).wait() == 0
    pid_file = lab.dir / "pid"
    pid = int(wait_for(lambda: pid_file.exists() and pid_file.read_text(), "the pid file"))
    process = os.pidfd_open(pid)

    @lab.cleanup.callback
    def kill():
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(process, signal.SIGKILL)
        os.close(process)

    for seed in range(3):
        disk = Model(nbd.NBD(), content, seed)
        disk.handle.connect_uri(uri)
        disk.verify()
        disk.write(4 * KiB, seed * 64 * KiB)
        assert lab.status()["pid"] == int(pid_file.read_text()) == pid
        lab.ctl("restart" if seed < 2 else "stop")
        wait_for_hang_up(disk.handle)
    lab.assert_backing_is(content)


@pytest.mark.parametrize("then, status", [("rm full", 0), ("true", 1), ("exit 7", 7)])
def test_under_run_the_uri_stays_and_the_exit_status_tells_of_the_last_drain(lab, then, status):
    lab.make_backing(MiB)
    (lab.dir / "full").touch()
    arguments = lab.arguments("error=ENOSPC", "error-pwrite-rate=100%",
                              f"error-pwrite-file={lab.dir}/full", below=["error"], **KEEP_DIRTY)
    result = run("nbdkit", "-U", "-", *arguments, "--run",
                 f'qemu-io -f raw -c "write -P 5 0 64k" "$uri" && {BCACHECTL} restart {lab.cache} '
                 f'&& qemu-io -r -f raw -c "read -P 5 0 64k" "$uri" && echo "$unixsocket" >socket '
                 f'&& {then}', cwd=lab.dir, check=False)
    assert result.returncode == status, result
    wait_for(lambda: not lab.status()["running"], "the server to end")
    assert bool(lab.status()["dirty_data"]) == (status != 0)
    folder = Path((lab.dir / "socket").read_text().strip()).parent
    wait_for(lambda: not folder.exists(), "the socket's folder to go")


def test_changed_settings_and_devices_are_kept(lab):
    server, disk = lab.serve_model(lab.make_backing(MiB), mode="writethrough")
    lab.ctl("set", "mode=writeback", "writeback_running=0", "sequential_cutoff=3M")
    disk.write(64 * KiB, 0)
    half = lab.dir / "half.img"
    for change in [("resize", "40M"), ("mirror add", half, "--size", "40M"),
                   ("mirror remove", lab.cache)]:
        lab.ctl(*change)
        if change[0] == "mirror remove":
            lab.cache = half
        before = lab.status()
        restart(lab, server, disk)
        after = lab.status()
        assert after["cache_size"] == before["cache_size"] == 40 * MiB and not after["degraded"]
        assert ([each["path"] for each in after["devices"]]
                == [each["path"] for each in before["devices"]])
        assert (after["cache_mode"], after["dirty_data"]) == ("writeback", 64 * KiB)
        disk.verify()
    assert lab.ctl("get", "sequential_cutoff").stdout == "3M\n"


def test_per_name_exports_keep_their_modes_and_their_dirty_data(lab):
    (lab.dir / "disks").mkdir()
    files = {name: lab.make_file(f"disks/{name}", MiB) for name in "ab"}
    server = lab.serve(plugin=("file", f"dir={lab.dir}/disks"), exports="per-name", **KEEP_DIRTY)
    disks = {name: Model(server.connect(name), bytearray(MiB), name) for name in files}
    lab.ctl("set", "mode=writearound", "--export", "b")
    for disk in disks.values():
        disk.write(64 * KiB, 0)
    lab.ctl("restart")
    assert files["a"].read_bytes() == bytes(MiB)
    for name, disk in disks.items():
        wait_for_hang_up(disk.handle)
        disk.handle = server.connect(name)
        disk.verify()
    assert [(each["cache_mode"], each["dirty_data"]) for each in lab.status()["volumes"]] == [
        ("writeback", 64 * KiB), ("writearound", 0)]
    lab.ctl("stop")
    assert all(files[name].read_bytes() == disk.content for name, disk in disks.items())


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_a_journaled_disk_stays_in_use(lab, hosts, mode):
    plugin = "nbd", f"socket={lab.nbdkit('file', lab.backing).socket}"
    server, disk = hosts.serve(plugin=plugin, mode=mode)
    disk.write(64 * KiB, 0)
    lab.ctl("restart")
    hosts.go_to("b")
    with pytest.raises(nbd.Error):
        hosts.serve(plugin=plugin)
    hosts.go_to("a")
    disk.handle = server.connect()
    disk.write(64 * KiB, MiB)
    disk.verify()
    server.stop()
    hosts.assert_backing_is(disk.content)


def test_the_installed_filter_is_loaded_if_it_can_be(lab):
    content = lab.make_backing(MiB)
    installed = Path(shutil.copy(FILTER, lab.dir))
    server = lab.nbdkit(f"--filter={installed}", *lab.arguments(**KEEP_DIRTY)[1:])
    disk = Model(server.connect(), content)
    disk.write(64 * KiB, 0)

    def loaded():
        lines = Path(f"/proc/{server.pid}/maps").read_text().splitlines()
        return {line.split(maxsplit=5)[5] for line in lines if installed.name in line}

    installed.unlink()
    assert_refused(lab, disk, installed.name)
    installed.write_bytes(b"half an upgrade")
    assert_refused(lab, disk, installed.name)
    assert loaded() == {f"{installed.resolve()} (deleted)"}
    shutil.copy(FILTER, installed)
    restart(lab, server, disk)
    assert loaded() == {str(installed.resolve())}
    disk.verify()


def test_writes_that_only_the_process_has_prevent_it(lab):
    _, disk = lab.serve_model(lab.make_backing(MiB), above=["cow"])
    disk.write(4 * KiB, 0)
    assert_refused(lab, disk, "cow")

    lab.cache = lab.dir / "second.img"
    _, disk = lab.serve_model(bytearray(MiB), plugin=("memory", "1M"), id=None)
    disk.write(4 * KiB, 0)
    assert_refused(lab, disk, "memory plugin")


def test_rights_that_were_given_up_prevent_it(lab):
    need_root("-u")
    content = lab.make_backing(MiB)
    lab.dir.chmod(0o755)
    lab.backing.chmod(0o666)
    _, disk = lab.serve_model(content, options=["-u", "nobody"])
    assert_refused(lab, disk, "-u")


def test_a_password_from_a_descriptor_prevents_it(lab, remote):
    content = lab.make_backing(MiB)
    (lab.dir / "password").write_text("hush\n")
    with open(lab.dir / "password") as file:
        arguments = lab.arguments(f"password=-{file.fileno()}", plugin=remote(HttpServer).plugin())
        server = lab.nbdkit("-r", *arguments, pass_fds=[file.fileno()])
    assert_refused(lab, Model(server.connect(), content), "descriptor")


@pytest.mark.parametrize("which, settings, reason", [
    ("backing", {"mode": "writethrough"}, "another file"), ("cache", KEEP_DIRTY, "no longer"),
], ids=["backing", "cache"])
def test_a_file_that_has_been_replaced_prevents_it(lab, which, settings, reason):
    server, disk = lab.serve_model(lab.make_backing(MiB), **settings)
    disk.write(64 * KiB, 0)
    path = getattr(lab, which)
    moved = path.rename(lab.dir / "moved.img")
    lab.make_file(path.name, MiB)
    if which == "cache":
        lab.cache = moved
    assert_refused(lab, disk, reason)
    moved.rename(path)
    setattr(lab, which, path)
    restart(lab, server, disk)
    disk.verify()


def test_a_file_that_was_cut_short_under_dirty_data_prevents_it(lab):
    server, model = lab.serve_model(lab.make_backing(8 * MiB), **KEEP_DIRTY)
    model.write(4 * KiB, 8 * MiB - 4 * KiB, nbd.CMD_FLAG_FUA)
    os.truncate(lab.backing, 7 * MiB)
    assert "would be refused" in refused(lab, 1, "restart")
    assert lab.status()["dirty_data"] == 4 * KiB
    server.kill()


def test_a_signal_to_the_successor_before_it_is_ready_still_drains(lab):
    server, model = lab.serve_model(lab.make_backing(), **KEEP_DIRTY)
    model.write(64 * KiB, 0, nbd.CMD_FLAG_FUA)
    restart = start(lab, "restart")
    wait_for_hang_up(model.handle)
    server.process.terminate()
    assert server.process.wait() == 0
    restart.communicate()
    lab.assert_backing_is(model.content)
