"""Commands that did a part say so, waits say why, and slips get the real reason."""

import json
import os
import signal

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import DIRTY, all_commands, help_of, refused, serve_dirty, start
from support.lab import need_root
from support.process import BCACHECTL, run, wait_for
from support.remote import NbdServer
from support.server import Server


def test_warming_more_than_fits_loads_the_start_says_how_much_and_fails(lab):
    lab.make_backing(100 * MiB)
    handle = lab.serve(size="64M").connect()
    message = refused(lab, 1, "warm")
    assert "of the 100 MiB is cached" in message and "fits" in message
    handle.pread(4 * MiB, 0)
    assert lab.status()["cache_misses"] == 0
    lab.ctl("warm", "60M", "32M")


def test_warming_a_large_disk_with_little_data_succeeds(lab):
    lab.make_backing(1024 * MiB, sparse=True)
    lab.serve().connect().pwrite(b"x" * MiB, 500 * MiB)
    lab.ctl("warm")


@pytest.mark.parametrize("options, drains", [([], True), (["-r"], False), (["-fr"], False),
                                             (["--readonly"], False)])
def test_stop_drains_what_a_crash_left_unless_the_server_is_read_only(lab, options, drains):
    server, model = serve_dirty(lab)
    server.kill()
    before = lab.backing.read_bytes()
    lab.serve(options=options)
    assert lab.ctl("stop", check=False).returncode == (0 if drains else 1)
    lab.assert_backing_is(model.content if drains else before)


def test_a_drain_says_that_it_waits_for_the_backing(lab, remote):
    content = lab.make_backing()
    origin = remote(NbdServer)
    _, disk = lab.serve_model(content, plugin=origin.plugin(), **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    origin.freeze()
    drain = start(lab, "drain")
    assert drain.stderr.readline() == "bcachectl: waiting for the backing, which does not answer\n"
    origin.freeze(False)
    assert drain.wait() == 0


def test_a_stop_says_that_it_waits_for_the_backing_to_be_closed(lab, remote):
    content = lab.make_backing()
    origin = remote(NbdServer)
    server, _ = lab.serve_model(content, plugin=origin.plugin(), **KEEP_DIRTY,
                                on_exit="keep")
    server.disconnect_all()
    origin.freeze()
    stop = start(lab, "stop", "--timeout=20")
    assert "waiting for the server to close its backing" in stop.stderr.readline()
    origin.freeze(False)
    assert stop.wait() == 0


def test_a_drain_says_that_it_waits_for_the_server(lab):
    server, _ = serve_dirty(lab)
    server.process.send_signal(signal.SIGSTOP)
    drain = start(lab, "drain", "--timeout=20")
    said = drain.stderr.readline()
    server.process.send_signal(signal.SIGCONT)
    assert said == "bcachectl: waiting for the server, which does not answer\n"
    assert drain.wait() == 0


@pytest.mark.parametrize("size, expected", [("100MB", 100 * MiB), ("100 MiB", 100 * MiB),
                                            ("0.1G", 26214 * 4 * KiB), ("20 M", 20 * MiB)])
def test_sizes_mean_the_same_to_the_filter_and_the_tool(lab, size, expected):
    lab.make_backing()
    lab.ctl("format", "--size", size)
    assert lab.cache.stat().st_size == expected
    lab.serve(size=size)


def test_values_are_taken_as_people_type_them(lab):
    lab.backing = lab.dir / "labelled.img"
    lab.ctl("format", "-B", "--size", "8 MiB", cache=lab.backing)
    lab.serve(backing="labeled", mode="write-back", writeback_percent="20%",
              writeback_max_age="off", writeback_rate="1.5 MiB/s", writeback_delay="2 min 5 s")
    lab.ctl("set", "readahead", "=", "off")
    assert lab.ctl("get", "backing", "mode", "writeback-percent", "writeback-max-age", "readahead",
                   "writeback-rate", "writeback-delay").stdout.split() == [
        "backing=labelled", "mode=writeback", "writeback-percent=20", "writeback-max-age=0",
        "readahead=0", "writeback-rate=1536K", "writeback-delay=125s"]


@pytest.mark.parametrize("parameter, reason", [
    ("bcache-size=8M", "at least 16M"),
    ("bcache-size=10 gigs", "a size such as"),
    ("bcache-mdoe=writeback", "did you mean 'bcache-mode'?"),
    ("mode=writeback", "did you mean 'bcache-mode'?"),
    ("bache-size=1G", "did you mean 'bcache-size'?"),
])
def test_a_refused_parameter_gets_its_reason(lab, parameter, reason):
    lab.make_backing()
    assert reason in lab.refused(parameter)


@pytest.mark.parametrize("words, nearest", [
    (["stats"], "status"), (["volume craete"], "create"), (["status", "--jsno"], "--json"),
    (["set", "writeback-pct=5"], "writeback-percent"), (["get", "dirty"], "dirty_data"),
])
def test_an_unknown_word_gets_the_nearest(lab, words, nearest):
    lab.make_backing()
    lab.serve()
    result = lab.ctl(*words, check=False)
    assert result.returncode != 0 and f"did you mean '{nearest}'?" in result.stderr


@pytest.mark.parametrize("command", [["resize", "16M"], ["mirror add", "half", "--size", "16M"]])
def test_a_size_that_cannot_be_is_not_blamed_on_a_setting_that_was_never_given(lab, command):
    lab.ctl("format", "--size", "2G")
    message = refused(lab, 1, *command, cwd=lab.dir)
    assert "this cache needs at least" in message and "journal" not in message


def test_help_describes_every_command():
    assert run(BCACHECTL, "help").stdout == help_of()
    for command in all_commands():
        assert run(BCACHECTL, "help", *command).stdout == help_of(*command)


def test_a_server_that_has_dropped_its_privileges_can_grow_its_cache(lab):
    need_root("nbdkit -u")
    lab.make_backing()
    lab.serve(options=["-u", "nobody", "-g", "nogroup"])
    lab.ctl("resize", "64M")
    assert lab.status()["cache_size"] == 64 * MiB


def test_a_qcow2_file_as_the_backing_draws_a_notice(lab):
    run("qemu-img", "create", "-f", "qcow2", lab.backing, "1G")
    server = lab.serve()
    assert "A qcow2 image" in server.stderr
    server.stop()
    assert "qcow2" not in lab.serve(options=["-r"]).stderr


def test_identify_names_a_cache_even_while_it_is_in_use(lab):
    serve_dirty(lab, label="a b\n=c")
    lines = dict(line.split("=", 1) for line in lab.ctl("identify").stdout.splitlines())
    assert (lines["ID_FS_TYPE"], lines["ID_FS_UUID"]) == ("nbdkit_bcache", lab.status()["uuid"])
    assert (lines["ID_FS_LABEL"], lines["ID_FS_LABEL_ENC"]) == ("a_b_=c", r"a\x20b\x0a=c")
    assert "not a cache" in refused(lab, 1, "identify", cache=lab.backing)


class OwnNetwork:
    """A network namespace, in which `list` sees no other test's servers."""

    def __init__(self, lab):
        need_root("a network namespace")
        self._lab = lab
        holder = lab.spawn("unshare", "--net", "sleep", "infinity")
        path = f"/proc/{holder.pid}/ns/net"
        wait_for(lambda: os.readlink(path) != os.readlink("/proc/self/ns/net"), "the namespace")
        self._enter = ["nsenter", f"--net={path}"]

    def serve(self, name, *parameters, **settings):
        socket = self._lab.dir / f"{name}.sock"
        arguments = self._lab.arguments(*parameters, cache=self._lab.dir / name, **settings)
        server = Server([*self._enter, "nbdkit", "--exit-with-parent", "-U", socket, *arguments],
                        socket, self._lab.dir / f"{name}.err")
        self._lab.cleanup.callback(server.kill)
        server.wait_until_ready()
        return server

    def list(self, *options):
        return run(*self._enter, BCACHECTL, "list", *options, check=False)


def test_list_shows_the_running_caches_with_their_backings_and_dirty_data(lab):
    host = OwnNetwork(lab)
    assert (host.list().stdout, host.list("--json").stdout) == (
        "No cache has a running server.\n", "[]\n")
    lab.make_backing()
    mirror = host.serve("a", f"cache={lab.dir}/a2", **KEEP_DIRTY)
    mirror.connect().pwrite(b"x" * DIRTY, 0)
    idle = host.serve("b\x1b[2J", plugin=["null", "1G"])

    first, second = json.loads(host.list("--json").stdout)
    assert (first["pid"], len(first["paths"]), first["dirty_data"]) == (mirror.pid, 2, DIRTY)
    assert first["volumes"][0]["backing"] == f"file file={lab.backing}"
    assert (second["pid"], second["volumes"]) == (idle.pid, [])
    text = host.list().stdout
    assert f"dirty  1 MiB  file file={lab.backing}\n" in text and "\x1b" not in text

    idle.process.send_signal(signal.SIGSTOP)
    result = host.list()
    assert result.returncode == 1 and "does not answer" in result.stderr
    assert str(lab.backing) in result.stdout


def test_list_names_a_cache_that_is_in_trouble(lab):
    host = OwnNetwork(lab)
    lab.make_backing()
    lab.ctl("format", lab.dir / "lost", "--size", "32M", cache=lab.dir / "a")
    host.serve("a").connect()
    assert "clean, DEGRADED" in host.list().stdout
    [cache] = json.loads(host.list("--json").stdout)
    assert (cache["degraded"], cache["retired"], cache["offline"]) == (True, False, False)


def test_a_size_with_a_plus_does_not_shrink_anything(lab):
    lab.ctl("format", "--size", "64M")
    lab.ctl("volume create", "thin", "1G")
    for command in (["resize", "+20M"], ["volume resize", "thin", "+100M"]):
        result = lab.ctl(*command, check=False)
        assert result.returncode == 2 and "the whole new size" in result.stderr
    assert lab.cache.stat().st_size == 64 * MiB
    assert lab.status()["volumes"][0]["size"] == 1024 * MiB


def test_status_says_that_a_server_is_stopping(lab):
    server, _ = serve_dirty(lab, "delay-write=60", below=["delay"])
    server.process.terminate()
    lab.wait_for_status(stopping=True)
    assert "stopping, with 1 client" in lab.ctl("status").stdout
    server.kill()
