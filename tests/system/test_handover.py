"""Passing a journaled backing to another host while both have it open."""

import time

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import digest, errno_of
from support.hosts import JOURNALED
from support.model import Model
from support.process import BCACHECTL, run, wait_for
from support.qemu import QemuIo


@pytest.fixture(params=["remote", "file"])
def plugin(request, lab, hosts):
    """How both hosts reach the backing."""
    if request.param == "file":
        return "file", lab.backing
    return "nbd", f"socket={lab.nbdkit('file', lab.backing).socket}"


def part(lab):
    return lab.status()["volumes"][0]["handover"]


def wait_for_part(lab, expected):
    wait_for(lambda: part(lab) == expected, f"the handover to be '{expected}'")


def offer(lab, hosts, plugin):
    """Leaves the disk on offer by host a, and goes to b. Returns a's server and its client."""
    source, disk = hosts.serve(plugin=plugin)
    disk.write(64 * KiB, 0)
    lab.ctl("handover")
    assert part(lab) == "offered"
    hosts.assert_backing_is(disk.content)
    hosts.go_to("b")
    return source, disk


def assert_is_refused(lab, plugin):
    """Starts a server of the current host. A local file is judged at once, a remote later."""
    before = digest(lab.backing)
    result = run("nbdkit", "-U", "-", *lab.arguments(plugin=plugin, **JOURNALED | KEEP_DIRTY),
                 "--run", 'nbdinfo "$uri"', check=False)
    assert result.returncode == 1 and digest(lab.backing) == before, result
    assert any(reason in result.stderr for reason in ("in use", "is behind")), result


def test_qemu_moves_there_and_back_between_the_same_servers(lab, hosts, plugin):
    servers = {"a": lab.serve(plugin=plugin, **JOURNALED | KEEP_DIRTY)}
    old = QemuIo(lab, servers["a"].socket, hosts.content)
    for source, destination in "ab", "ba":
        with old.writing():
            lab.ctl("handover")
        hosts.go_to(destination)
        if destination not in servers:
            servers[destination] = lab.serve(plugin=plugin, **JOURNALED | KEEP_DIRTY)
        with old.writing():
            new = QemuIo(lab, servers[destination].socket, hosts.content)
        old.flush()
        new.verify(old)
        new.write(MiB + 4 * KiB * ord(source))
        old.close()
        old = new
    old.verify()
    old.close()
    Model(servers["a"].connect(), hosts.content).verify()
    for server in servers.values():
        server.stop()
    hosts.assert_backing_is(hosts.content)


def test_the_destination_follows_the_source_until_its_own_first_write(lab, hosts, plugin):
    source, old = offer(lab, hosts, plugin)
    destination, new = hosts.serve(plugin=plugin)
    for _ in range(3):
        new.read(128 * KiB, 0)
        old.write(4 * KiB, 8 * KiB)
        old.handle.flush()
    new.verify()
    assert part(lab) == "waiting" and "\nHandover:" in lab.ctl("status").stdout
    assert "another host's" in refused(lab, 1, "handover")

    began = time.monotonic()
    new.write(4 * KiB, MiB)
    assert errno_of(old.handle.pwrite, b"late", 0) in ("EIO", "EPERM")
    # That state lasts two seconds, which a busy machine may miss.
    assert part(lab) == "arriving" or time.monotonic() - began > 2
    hosts.go_to("a")
    assert part(lab) == "handed over"
    assert "handed over" in refused(lab, 1, "handover", "--cancel")
    source.stop()
    hosts.go_to("b")
    new.write(4 * KiB, 2 * MiB)
    new.verify()
    destination.stop()
    hosts.assert_backing_is(new.content)


def test_looking_draining_and_stopping_leave_the_disk_to_the_source(lab, hosts, plugin):
    source, old = offer(lab, hosts, plugin)
    before = digest(lab.backing)
    destination, new = hosts.serve(plugin=plugin)
    run("nbdinfo", destination.uri)
    run("nbdinfo", "--map", destination.uri)
    new.handle.flush()
    lab.ctl("drain")
    lab.ctl("stop")
    assert destination.wait() == 0 and digest(lab.backing) == before
    hosts.go_to("a")
    old.write(4 * KiB, 0)
    assert part(lab) == "offered"
    source.stop()
    hosts.assert_backing_is(old.content)


@pytest.mark.parametrize("plugin", ["remote"], indirect=True)
def test_once_the_source_has_stopped_the_destination_takes_the_disk_and_warms(lab, hosts, plugin):
    source, old = hosts.serve(plugin=plugin, readahead=0)
    hot = old.scattered(20, 16 * KiB)
    for extent in hot:
        old.read(*extent)
    lab.ctl("handover")
    hosts.go_to("b")
    _, new = hosts.serve(plugin=plugin, readahead=0)
    old.write(*hot[0])
    source.stop()
    wait_for_part(lab, "")
    wait_for(lambda: lab.status()["cached_data"] >= 20 * 16 * KiB, "the hot data")
    for extent in hot:
        new.read(*extent)
    status = lab.status()
    assert (status["cache_hits"], status["cache_misses"]) == (20, 0)
    assert status["cached_data"] < 2 * MiB
    new.write(4 * KiB, 0)
    assert lab.status()["dirty_data"] == 4 * KiB
    hosts.go_to("a")
    assert_is_refused(lab, plugin)


def test_without_an_offer_the_destination_is_refused(lab, hosts, plugin):
    source, disk = hosts.serve(plugin=plugin)
    disk.write(4 * KiB, 0)
    lab.ctl("drain")
    hosts.go_to("b")
    assert_is_refused(lab, plugin)
    disk.write(4 * KiB, MiB)
    source.stop()
    assert "error" not in source.stderr
    hosts.assert_backing_is(disk.content)


@pytest.mark.parametrize("plugin", ["file"], indirect=True)
def test_a_cancelled_offer_ends_the_visit_and_brings_writeback_back(lab, hosts, plugin):
    source, old = offer(lab, hosts, plugin)
    destination, new = hosts.serve(plugin=plugin)
    new.read(4 * KiB, 0)
    hosts.go_to("a")
    lab.ctl("handover", "--cancel")
    old.write(4 * KiB, 0, nbd.CMD_FLAG_FUA)
    assert (part(lab), lab.status()["dirty_data"]) == ("", 4 * KiB)
    assert errno_of(new.handle.pread, 4 * KiB, 0) == "EIO"
    assert errno_of(new.handle.pwrite, b"late", MiB) in ("EIO", "EPERM")
    destination.stop()
    hosts.go_to("b")
    assert_is_refused(lab, plugin)
    source.stop()
    hosts.assert_backing_is(old.content)


def test_a_plain_backing_cannot_be_offered(lab):
    _, disk = lab.serve_model(lab.make_backing(MiB), **KEEP_DIRTY)
    assert "only a journaled backing" in refused(lab, 1, "handover")
    disk.write(4 * KiB, 0)
    assert lab.status()["dirty_data"] == 4 * KiB


def test_an_offer_outlasts_a_kill_and_the_source_a_restart_once_it_is_taken(lab, hosts):
    plugin = "file", lab.backing
    source, old = offer(lab, hosts, plugin)
    hosts.go_to("a")
    source.kill()
    source = lab.serve(**JOURNALED | KEEP_DIRTY)
    lab.ctl("drain")
    hosts.go_to("b")
    _, new = hosts.serve()
    new.content = old.content
    assert "in use" in run(BCACHECTL, "show", lab.backing).stdout
    new.write(4 * KiB, MiB)
    hosts.go_to("a")
    lab.ctl("restart")
    hosts.go_to("b")
    lab.ctl("stop")
    Model(source.connect(), new.content).verify()
