"""Every way to run nbdkit, and what a first start does."""

import contextlib
import os
import select
import shutil
import signal

import nbd
import pytest

from support import KEEP_DIRTY, MiB
from support.data import assert_same, noise
from support.lab import need_root
from support.model import Model
from support.process import FILTER, PATIENCE, run, wait_for
from support.server import connect, is_listening


def test_the_filter_exports_only_its_entry_point():
    symbols = run("nm", "--dynamic", "--defined-only", "--format=just-symbols", FILTER)
    assert symbols.stdout.split() == ["filter_init"]


def test_a_daemon_works_with_paths_relative_to_where_it_started(lab):
    content = lab.make_backing()
    socket, pid_file = lab.dir / "socket", lab.dir / "pid"
    run("nbdkit", "-U", socket, "-P", pid_file,
        *lab.arguments(plugin=["file", lab.backing.name], cache=lab.cache.name, **KEEP_DIRTY),
        cwd=lab.dir)
    daemon = os.pidfd_open(int(wait_for(lambda: pid_file.exists() and pid_file.read_text())))

    def end_daemon():
        with contextlib.suppress(ProcessLookupError):
            signal.pidfd_send_signal(daemon, signal.SIGKILL)
        os.close(daemon)

    lab.cleanup.callback(end_daemon)
    wait_for(lambda: is_listening(socket))
    disk = Model(connect(socket), content)
    disk.exercise(100)
    assert lab.status()["state"] == "dirty"
    assert "in use" in lab.refused()

    disk.handle.shutdown()
    signal.pidfd_send_signal(daemon, signal.SIGTERM)
    assert select.select([daemon], [], [], PATIENCE)[0]
    lab.assert_backing_is(content)


def test_a_captive_server_has_drained_when_run_returns(lab):
    lab.make_backing(2 * MiB)
    source = lab.dir / "source"
    source.write_bytes(noise(2 * MiB, seed=1))
    run("nbdkit", "-U", "-", *lab.arguments(**KEEP_DIRTY), "--run", f'nbdcopy {source} "$uri"')
    lab.assert_backing_is(source.read_bytes())


def test_run_passes_on_the_exit_code_of_its_command(lab):
    lab.make_backing(MiB)
    result = run("nbdkit", "-U", "-", *lab.arguments(), "--run", "exit 7", check=False)
    assert result.returncode == 7


def test_a_server_on_standard_input_drains_when_its_client_leaves(lab):
    content = lab.make_backing()
    disk = Model(nbd.NBD(), content)
    disk.handle.connect_command(["nbdkit", "-s", *lab.arguments(**KEEP_DIRTY)])
    disk.exercise(100)
    assert lab.status()["state"] == "dirty"
    disk.handle.shutdown()
    disk.handle = None  # Closing the handle waits for its subprocess.
    lab.assert_backing_is(content)


def test_a_socket_activated_server_drains_when_it_is_stopped(lab):
    content = lab.make_backing()
    disk = Model(nbd.NBD(), content)
    disk.handle.connect_systemd_socket_activation(["nbdkit", *lab.arguments(**KEEP_DIRTY)])
    disk.exercise(100)
    assert lab.status()["state"] == "dirty"
    disk.handle.shutdown()
    disk.handle = None  # Closing the handle sends SIGTERM, and waits.
    lab.assert_backing_is(content)


def test_a_server_that_drops_privileges_keeps_a_cache_that_only_root_may_open(lab):
    need_root("nbdkit -u")
    content = lab.make_backing()
    lab.dir.chmod(0o755)
    shutil.chown(lab.backing, "nobody")
    server, disk = lab.serve_model(content, options=["-u", "nobody", "-g", "nogroup"], **KEEP_DIRTY)
    assert lab.cache.owner() == "root"
    assert run("ps", "-o", "user=", "-p", server.pid).stdout.strip() == "nobody"
    disk.exercise(100)
    server.stop()
    lab.assert_backing_is(content)
    assert lab.status()["state"] == "clean"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGQUIT, signal.SIGHUP],
                         ids=lambda number: number.name)
def test_every_stop_signal_drains(lab, number):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.write(MiB, 0)
    server.disconnect_all()
    server.process.send_signal(number)
    assert server.wait() == 0
    lab.assert_backing_is(content)


def test_a_server_that_no_client_visits_stops_cleanly(lab):
    content = lab.make_backing()
    lab.serve().stop()
    lab.assert_backing_is(content)
    assert lab.status()["dirty_data"] == 0


def test_a_missing_cache_file_is_made_preallocated_and_private(lab):
    lab.make_backing()
    server = lab.serve(size="24M")
    made = lab.cache.stat()
    assert made.st_size == 24 * MiB <= made.st_blocks * 512
    assert made.st_mode & 0o077 == 0
    assert str(lab.cache) in server.stderr


def test_a_blank_file_is_formatted_on_first_use(lab):
    lab.make_file(lab.cache.name, 16 * MiB)
    _, disk = lab.serve_model(lab.make_backing(), mode="writeback")
    disk.exercise(50)
    assert lab.cache.stat().st_size == 16 * MiB
    assert_same(lab.cache.read_bytes()[:4096], b"SnAp" + bytes(4092))


def test_the_command_that_made_a_cache_starts_it_again_warm(lab):
    content = lab.make_backing(2 * MiB)
    for misses in [2, 0]:
        server, disk = lab.serve_model(content, size="32M", bucket_size="256K", readahead=0)
        disk.verify()
        assert lab.status()["cache_misses"] == misses
        server.stop()


@pytest.mark.parametrize("value", ["none", "default"])
def test_the_file_plugins_own_cache_parameter_reaches_it(lab, value):
    server, disk = lab.serve_model(lab.make_backing(MiB), f"cache={value}", options=["-v"])
    disk.verify()
    assert f"file: config key=cache, value={value}" in server.stderr


def test_the_kernels_spellings_work_in_any_case(lab):
    lab.make_backing()
    lab.serve("bcache-Cache_Mode=WriteBack", "bcache-sequential_cutoff=1M").connect()
    assert lab.status()["cache_mode"] == "writeback"
