"""The commands of bcachectl that change what a server or a cache does."""

import re
import shutil
import signal

import pytest

from support import KiB, MiB
from support.control import (DIRTY, drain_as_advised, on_terminal, refused, serve_dirty, start,
                             wait_for_commands)
from support.data import digest, read_all
from support.probe import Probe
from support.process import wait_for

# A second value for every setting that can change.
LIVE = """mode=writearound write-only=true durability=write journal-delay=5ms on-exit=keep
    memory=8M replacement=fifo sequential-cutoff=64K sequential-merge=false sequential-average=false
    congested-read=1s congested-write=2s readahead=128K writeback-percent=0 writeback-delay=1s
    writeback-rate=64M writeback-running=false writeback-threads=3 writeback-max-age=2s
    backing-block=64K backing-connections=2 discard=true freelist-percent=20 error-limit=3
    error-halflife=1000 backing-timeout=2min""".split()


def failing_backing(lab):
    """Parameters and keywords for a backing whose writes fail while the returned file exists."""
    switch = lab.dir / "failing"
    return switch, ("error-pwrite-rate=1", f"error-pwrite-file={switch}"), {"below": ["error"]}


def serve_slowly(lab):
    """A server whose drain takes seconds."""
    return serve_dirty(lab, "delay-write=100ms", below=["delay"], writeback_threads=1,
                       on_exit="keep")


def test_every_setting_but_geometry_and_identity_changes_under_load(lab):
    _, model = lab.serve_model(lab.make_backing(), mode="writeback")
    original = dict(line.split("=", 1) for line in lab.ctl("get").stdout.splitlines())
    for assignment in LIVE:
        name, value = assignment.split("=")
        assert original[name] != value
        setter = start(lab, "set", assignment)
        while setter.poll() is None:
            model.exercise(3)
        assert setter.returncode == 0, setter.stderr.read()
        assert lab.ctl("get", name).stdout == value + "\n"
        model.exercise(10)
        lab.ctl("set", name, original.pop(name))
    model.verify()
    assert set(original) == {"size", "bucket-size", "block-size", "journal-size", "id", "label",
                             "backing", "backing-journal", "force-run", "exports", "warm",
                             "trust-filter", "disk-size", "http-validator"}
    assert "cannot change while the server runs" in refused(lab, 1, "set", "bucket-size=1M")


def test_a_setting_takes_effect_and_lasts_until_exit(lab):
    server, model = lab.serve_model(lab.make_backing())
    lab.ctl("set", "cache_mode=writeback", "writeback_running=0")
    model.write(4 * KiB, 0)
    assert lab.status()["dirty_data"] == 4 * KiB
    server.stop()
    lab.serve()
    assert lab.ctl("get", "mode").stdout == "writethrough\n"


@pytest.mark.parametrize("bad, message", [
    ("readahead=lots", "readahead=lots: expected a size"),
    ("moed=none", "unknown setting 'moed'"),
    ("discard", "not NAME=VALUE"),
    ("durability=none", "durability"),
])
def test_one_bad_assignment_changes_nothing(lab, bad, message):
    serve_dirty(lab)
    before = lab.ctl("get").stdout
    assert message in refused(lab, 1, "set", "memory=8M", bad)
    assert lab.ctl("get").stdout == before


def test_drain_completes_the_backing_quietly_and_leaves_the_cache_warm(lab):
    _, model = serve_dirty(lab, logged=True)
    result = lab.ctl("drain")
    assert result.stdout + result.stderr == ""
    lab.assert_backing_is(model.content)
    assert lab.backing_log.requests("Write", "Flush")[-1].kind == "Flush"
    assert lab.status()["cached_data"] >= DIRTY


def test_drain_flushes_the_backing_in_writethrough_mode_too(lab):
    _, model = lab.serve_model(lab.make_backing(), logged=True)
    model.write(4 * KiB, 0)
    lab.ctl("drain")
    assert lab.backing_log.requests("Write", "Flush")[-1].kind == "Flush"


def test_drain_flushes_what_a_killed_server_wrote_through(lab):
    lab.make_backing(MiB)
    server = lab.serve()
    server.connect().pwrite(b"data", 0)
    server.kill()
    lab.serve(logged=True)
    lab.ctl("drain")
    assert lab.backing_log.requests("Flush")


def test_drain_of_a_read_only_backing_has_nothing_to_do(lab):
    lab.serve(plugin=("pattern", "8M"), options=["-r"]).connect().pread(512, 0)
    lab.ctl("drain")


def test_drain_ends_while_a_client_keeps_writing(lab):
    server, model = serve_dirty(lab, "delay-write=2ms", below=["delay"])
    half = len(model.content) // 2
    writer = server.connect()
    drain = start(lab, "drain")
    while drain.poll() is None:
        writer.pwrite(b"x" * 512, half + model.random.randrange(half - 512))
    assert drain.returncode == 0
    assert lab.backing.read_bytes()[:half] == model.content[:half]


def test_drain_without_a_server_names_a_command_that_works(lab):
    lab.cache = lab.dir / "it's a cache"
    server, model = serve_dirty(lab)
    server.kill()
    drain_as_advised(lab)
    lab.assert_backing_is(model.content)


def test_drain_fails_while_the_backing_does(lab):
    switch, parameters, keywords = failing_backing(lab)
    _, model = serve_dirty(lab, *parameters, **keywords)
    switch.touch()
    assert "cannot drain" in refused(lab, 1, "drain")
    assert "writeback is failing" in lab.ctl("status").stdout
    switch.unlink()
    lab.ctl("drain")
    lab.assert_backing_is(model.content)


def test_a_terminal_gets_a_bar_with_rate_and_time_left(lab):
    serve_slowly(lab)
    text = on_terminal(lab, "drain")
    assert re.search(r"drain \[#+\.+\] +\d+% .* of 1 MiB .*iB/s +\d+ s left", text), text
    assert text.endswith("\r\x1b[K")


@pytest.mark.parametrize("ending", ["timeout", "interrupt", "kill"])
def test_a_drain_cut_short_ends_in_the_server_too_and_loses_nothing(lab, ending):
    probe = Probe(lab)
    server, model = serve_dirty(lab, plugin=probe.plugin, writeback_threads=1)
    probe.hold_next("write")
    drain = start(lab, "drain", *(["--timeout", "1s"] if ending == "timeout" else []))
    probe.wait_until_held("write")
    if ending != "timeout":
        drain.send_signal(signal.SIGINT if ending == "interrupt" else signal.SIGKILL)
    assert drain.wait() == {"timeout": 124, "interrupt": 130, "kill": -9}[ending]
    probe.release("write")
    wait_for_commands(server, 0)
    model.verify()
    lab.ctl("drain")
    lab.assert_backing_is(model.content)


def test_a_drain_fails_if_the_server_is_killed(lab):
    probe = Probe(lab)
    server, _ = serve_dirty(lab, plugin=probe.plugin)
    probe.hold_next("write")
    drain = start(lab, "drain")
    probe.wait_until_held("write")
    server.kill()
    assert drain.wait() == 1 and "went away" in drain.stderr.read()


def test_a_long_command_does_not_hold_up_the_servers_exit(lab):
    server = lab.serve("delay-read=100ms", below=["delay"], plugin=("pattern", "1T"), size="2G")
    warm = start(lab, "warm")
    wait_for_commands(server, 1)
    server.stop()
    assert warm.wait() == 1


def test_warm_shows_its_progress_and_keeps_to_a_timeout(lab):
    lab.serve("delay-read=100ms", below=["delay"], plugin=("pattern", "1T"), size="2G")
    assert "warm [" in on_terminal(lab, "warm", "0", "8M")
    assert "timed out" in refused(lab, 124, "warm", "--timeout", "0.2")


def test_warm_loads_a_range_whatever_the_cutoff_and_invalidate_forgets_it(lab):
    content = lab.make_backing()
    server = lab.serve(logged=True, sequential_cutoff="64K", readahead=0)
    lab.ctl("warm", "2M", "8M")
    handle = server.connect()
    lab.backing_log.mark()
    assert handle.pread(8 * MiB, 2 * MiB) == content[2 * MiB:10 * MiB]
    assert lab.backing_log.bytes("Read") == 0
    lab.ctl("invalidate", "3M", "1M")
    assert handle.pread(8 * MiB, 2 * MiB) == content[2 * MiB:10 * MiB]
    assert lab.backing_log.bytes("Read") == MiB


def test_invalidate_and_gc_keep_dirty_data(lab):
    _, model = serve_dirty(lab)
    runs = lab.status()["gc_runs"]
    lab.ctl("invalidate")
    lab.ctl("gc")
    status = lab.status()
    assert status["dirty_data"] == DIRTY and status["gc_runs"] > runs
    model.verify()


def test_a_range_must_be_whole_and_within_the_export(lab):
    lab.make_backing(MiB)
    lab.serve()
    assert "has only 1048576" in refused(lab, 1, "warm", "1M", 1)
    assert "LENGTH" in refused(lab, 2, "pin", 0)
    assert "expected a size" in refused(lab, 2, "unpin", 0, "lots")


def test_pins_outlast_eviction_and_restarts_and_must_fit(lab):
    lab.make_backing(32 * MiB)
    lab.cache_size = 16 * MiB
    settings = {"logged": True, "sequential_cutoff": 0, "readahead": 0, "replacement": "fifo"}
    server = lab.serve(**settings)
    lab.ctl("pin", "1M", "2M")
    refused(lab, 1, "pin")
    server.kill()
    handle = lab.serve(**settings).connect()
    assert lab.status()["pinned_data"] == 2 * MiB

    def fetched_after_eviction():
        read_all(handle)
        lab.backing_log.mark()
        handle.pread(2 * MiB, MiB)
        return lab.backing_log.bytes("Read")

    assert fetched_after_eviction() == 0
    lab.ctl("unpin")
    assert lab.status()["pinned_data"] == 0
    assert fetched_after_eviction() > 0


def test_detach_drains_forgets_and_passes_through(lab):
    _, model = serve_dirty(lab)
    lab.ctl("detach")
    model.write(4 * KiB, 0)
    lab.assert_backing_is(model.content)
    model.verify()
    status = lab.status()
    assert (status["state"], status["cached_data"]) == ("no cache", 0)
    assert "not being cached" in refused(lab, 1, "warm")
    lab.ctl("attach")
    model.write(4 * KiB, 0)
    assert lab.status()["dirty_data"] == 4 * KiB
    model.verify()


def test_without_a_server_only_force_detaches_dirty_data(lab):
    serve_dirty(lab)[0].kill()
    before = digest(lab.cache)
    assert "--force" in refused(lab, 3, "detach")
    assert digest(lab.cache) == before
    assert "dropped 1 MiB" in lab.ctl("detach", "--force").stderr
    assert read_all(lab.serve().connect()) == lab.backing.read_bytes()


def test_attach_force_accepts_a_backing_that_moved(lab):
    server, model = serve_dirty(lab, on_exit="keep")
    server.stop()
    lab.backing = type(lab.dir)(shutil.copy(lab.backing, lab.dir / "moved.img"))
    assert "attach --force" in lab.refused()
    assert "--force" in refused(lab, 3, "attach")
    lab.ctl("attach", "--force")
    lab.serve()
    lab.ctl("drain")
    lab.assert_backing_is(model.content)


@pytest.mark.parametrize("on_exit", ["drain", "keep"])
def test_stop_returns_once_the_cache_is_free(lab, on_exit):
    server, model = serve_dirty(lab, on_exit=on_exit)
    server.disconnect_all()
    assert ("1 MiB still dirty" in lab.ctl("stop").stdout) == (on_exit == "keep")
    lab.serve()
    assert server.wait() == 0
    assert (lab.backing.read_bytes() == model.content) == (on_exit == "drain")


def test_stop_fails_if_the_last_drain_does(lab):
    switch, parameters, keywords = failing_backing(lab)
    server, _ = serve_dirty(lab, *parameters, **keywords)
    switch.touch()
    server.disconnect_all()
    assert "1 MiB still dirty" in refused(lab, 1, "stop")


def test_stop_drains_through_a_filter_that_fails_requests_at_exit(lab):
    server, model = serve_dirty(lab, "delay-write=1ms", below=["delay"])
    server.disconnect_all()
    lab.ctl("stop")
    lab.assert_backing_is(model.content)


@pytest.mark.parametrize("command", ["gc", "warm", "pin", "stop", "top", "clear-stats"])
def test_a_command_that_needs_a_server_says_so(lab, command):
    lab.ctl("format", "--size", "16M")
    assert "no server is running" in refused(lab, 3, command)


def test_export_picks_a_volume_and_drain_names_those_out_of_reach(lab):
    disks = lab.dir / "disks"
    disks.mkdir()
    for name in "a", "b":
        lab.make_file(f"disks/{name}", 4 * MiB)
    server = lab.serve(plugin=("file", f"dir={disks}"), exports="per-name", mode="writeback",
                       writeback_running=False, on_exit="keep")
    first, second = server.connect("a"), server.connect("b")
    first.pwrite(b"a" * 512, 0)
    second.pwrite(b"b" * 1024, 0)
    assert lab.ctl("get", "dirty_data", "--export", "b").stdout == "1024\n"
    lab.ctl("set", "mode=writearound", "--export", "b")
    assert [each["cache_mode"] for each in lab.status()["volumes"]] == ["writeback", "writearound"]
    lab.ctl("set", "mode=default", "--export", "b")
    assert lab.ctl("get", "mode", "--export", "b").stdout == "writeback\n"
    assert "only the mode" in refused(lab, 1, "set", "discard=on", "--export", "b")
    assert "--export; it has 'a', 'b'" in refused(lab, 1, "warm")
    assert "no volume named 'c'" in refused(lab, 1, "drain", "--export", "c")

    first.shutdown()
    wait_for(lambda: lab.ctl("get", "attached", "-e", "a").stdout == "false\n", "a's release")
    assert "cannot drain export 'a'" in refused(lab, 1, "drain")
    assert (disks / "b").read_bytes()[:1024] == b"b" * 1024
    lab.ctl("detach", "--export", "a", "--force")
    lab.ctl("drain")
