"""A backing that is down, silent or changed in size, and what the cache does without it."""

import os
import re

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import block_status, errno_of, noise, read_file
from support.hanging import HangingDisks
from support.model import Model
from support.process import run, wait_for
from support.remote import NbdServer, SshServer

NO_ANSWER = re.compile(r"does not answer, since \d{4}-\d\d-\d\d \d\d:\d\d:\d\d")


def begin(outage, site):
    site.stop() if outage == "down" else site.freeze()


def end(outage, site):
    site.start() if outage == "down" else site.freeze(False)


def stream(disk, offset):
    """Long enough to go around the cache."""
    for at in range(offset, offset + 8 * MiB, MiB):
        disk.write(MiB, at)


@pytest.mark.parametrize("first", ["stream", "trim", "status"])
@pytest.mark.parametrize("outage", ["down", "silent"])
def test_writeback_mode_serves_every_kind_of_request_without_its_backing(lab, remote, outage,
                                                                         first):
    content = lab.make_backing(32 * MiB)
    site = remote(NbdServer)
    lab.cache_size = 64 * MiB
    server, disk = lab.serve_model(content, plugin=site.plugin(), mode="writeback", readahead=0,
                                   backing_timeout="1s")
    disk.read(MiB, 0)
    disk.write(64 * KiB, 2 * MiB)
    begin(outage, site)

    requests = {"stream": lambda: stream(disk, 8 * MiB),
                "trim": lambda: disk.trim(64 * KiB, 512 * KiB),
                "status": lambda: block_status(disk.handle, 32 * MiB)}
    for request in [requests[first], *requests.values()]:
        request()
        disk.handle.flush()
    disk.trim(64 * KiB, 2 * MiB)
    disk.zero(MiB, 20 * MiB, nbd.CMD_FLAG_FUA)
    disk.read(MiB, 0)
    disk.handle.cache(64 * KiB, 0)
    Model(server.connect(), content).read(8 * MiB, 8 * MiB)
    assert errno_of(disk.handle.pread, 4 * KiB, 30 * MiB) == "EIO"
    disk.handle.flush()

    end(outage, site)
    lab.wait_for_status(backing_answers=True)
    lab.ctl("drain")
    lab.assert_backing_is(content)
    disk.verify()
    assert "lost" not in server.stderr


@pytest.mark.parametrize("outage", ["down", "silent"])
@pytest.mark.parametrize("kind", [NbdServer, SshServer])
def test_status_and_the_log_say_since_when_and_notice_the_return(lab, remote, kind, outage):
    content = lab.make_backing(4 * MiB)
    site = remote(kind)
    server, disk = lab.serve_model(content, plugin=site.plugin(), backing_timeout="1s",
                                   **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    assert lab.status()["backing_answers"]
    begin(outage, site)
    assert errno_of(disk.handle.pread, 4 * KiB, MiB) == "EIO"
    lab.wait_for_status(backing_answers=False)
    summary = lab.ctl("status").stdout
    assert NO_ANSWER.search(summary) and "resting" not in summary
    assert NO_ANSWER.search(server.stderr)
    assert lab.ctl("drain", check=False).returncode == 1

    assert "answers again" not in server.stderr
    end(outage, site)
    wait_for(lambda: "answers again" in server.stderr, "the return to be logged")
    assert lab.status()["backing_outage"] == 0
    lab.ctl("drain")
    lab.assert_backing_is(content)


@pytest.mark.parametrize("outage", ["down", "silent"])
def test_status_tells_of_a_backing_that_has_never_answered(lab, remote, outage):
    content = lab.make_backing(MiB)
    site = remote(SshServer)
    server = lab.serve(plugin=site.plugin(), backing_timeout="2s")
    begin(outage, site)
    assert run("nbdinfo", "--size", server.uri, check=False).returncode != 0
    assert not lab.status()["backing_answers"]
    assert NO_ANSWER.search(lab.ctl("status").stdout)

    end(outage, site)
    wait_for(lambda: run("nbdinfo", "--size", server.uri, check=False).returncode == 0, "a client")
    assert lab.status()["backing_answers"]
    Model(server.connect(), content).verify()


def test_a_client_is_refused_and_not_left_waiting_behind_the_one_call_that_a_plugin_takes(lab):
    disks = HangingDisks(lab, "a")
    server = lab.serve(plugin=[*disks.plugin, "only=a", "serial=true"], mode="writeback",
                       writeback_delay=0, writeback_percent=0, backing_timeout="500ms")
    disk = disks.open(server, "a", single=True)
    disks.hang("a", "write")
    disk.write(4 * KiB, 0)
    disks.wait_until_hung("a", "write")
    assert run("nbdinfo", "--size", server.uri, check=False).returncode != 0
    assert "one call at a time" in server.stderr
    disk.read(4 * KiB, 0)
    disks.release("a", "write")
    lab.wait_for_status(dirty_data=0)
    disks.open(server, "a", single=True).verify()


def test_a_write_that_failed_is_no_loss_and_one_that_was_answered_is_reported_once(lab, remote):
    content = lab.make_backing(4 * MiB)
    site = remote(NbdServer)
    _, disk = lab.serve_model(content, plugin=site.plugin(), mode="writearound")
    site.stop()
    assert errno_of(disk.handle.pwrite, bytes(512), 0) == "EIO"
    disk.handle.flush()

    site.start()
    wait_for(lambda: lab.status()["backing_answers"], "the return")
    disk.write(512, 0)
    site.stop()
    assert errno_of(disk.handle.flush) == "EIO"
    disk.handle.flush()


def test_a_write_that_was_given_up_on_never_lands_on_a_later_one(lab):
    disks = HangingDisks(lab, "a")
    server = lab.serve(plugin=[*disks.plugin, "only=a"], mode="writeback", writeback_delay=0,
                       sequential_cutoff="64K", backing_timeout="200ms")
    disk = disks.open(server, "a", single=True)
    disks.hang("a", "write")
    disk.write(256 * KiB, 0)
    disks.wait_until_hung("a", "write")
    disk.write(256 * KiB, 0)
    disk.handle.flush()
    disks.release("a", "write")
    lab.wait_for_status(dirty_data=0)
    assert disks.is_complete("a")


def test_misses_that_hang_do_not_use_up_the_threads_that_serve_hits(lab):
    disks = HangingDisks(lab, "a")
    server = lab.serve(plugin=[*disks.plugin, "only=a"], readahead=0, backing_timeout="500ms")
    disk = disks.open(server, "a", single=True)
    disk.read(4 * KiB, 0)
    disks.hang("a", "read")
    for block in range(1, 200):
        disk.handle.aio_pread(nbd.Buffer(4 * KiB), block * 4 * KiB)
    disk.read(4 * KiB, 0)
    assert len(os.listdir(f"/proc/{server.pid}/task")) < 100


@pytest.mark.parametrize("length", [1000, 4096])
def test_an_error_page_at_the_first_connection_costs_the_cache_nothing(lab, http, length):
    content = lab.make_backing(4 * MiB)
    setup = dict(options=["-r"], plugin=http.plugin(), sequential_cutoff=0)
    server, disk = lab.serve_model(content, **setup)
    disk.verify()
    server.stop()

    image = lab.backing.rename(lab.dir / "kept.img")
    lab.backing.write_bytes(b"<html>".ljust(length))
    server = lab.serve(**setup)
    Model(server.connect(), content).verify()
    assert "error page" in server.stderr and lab.status()["offline"]
    image.rename(lab.backing)
    Model(server.connect(), content).verify()
    assert lab.status()["cache_misses"] == 0 and not lab.status()["offline"]

    # Nor does one that comes later.
    server.disconnect_all()
    lab.backing.write_bytes(b"<html>".ljust(1000))
    Model(server.connect(), content).verify()


def test_an_error_page_that_a_new_cache_took_for_the_disk_does_not_stay(lab, http):
    lab.backing.write_bytes(b"<html>".ljust(1000))
    server = lab.serve(options=["-r"], plugin=http.plugin())
    run("nbdcopy", server.uri, "null:")
    content = lab.make_backing(4 * MiB)
    wait_for(lambda: run("nbdinfo", "--size", server.uri, check=False).stdout.strip()
             == str(4 * MiB), "the disk's own size")
    Model(server.connect(), content).verify()
    assert "another disk" not in server.stderr


@pytest.mark.parametrize("way", ["file", "nbd", "per-name"])
def test_a_new_client_sees_a_backing_that_has_grown_and_an_old_one_goes_on(lab, way):
    old_size = MiB + 100
    content = lab.make_backing(old_size)
    name = lab.backing.name if way == "per-name" else ""
    setup = {}
    if way == "per-name":
        setup = dict(plugin=["file", f"dir={lab.dir}"], exports="per-name")
    elif way == "nbd":
        setup = dict(plugin=["nbd", f"socket={lab.nbdkit('file', lab.backing).socket}"])
    server = lab.serve(**setup, **KEEP_DIRTY)
    old = Model(server.connect(name), content)
    old.read(64 * KiB, 0)
    old.write(50, old_size - 50)
    with lab.backing.open("ab") as file:
        file.write(noise(MiB, 1))
    content += read_file(lab.backing, MiB, old_size)

    new = Model(server.connect(name), content)
    assert new.handle.get_size() == len(content)
    misses = lab.status()["cache_misses"]
    old.read(64 * KiB, 0)
    assert lab.status()["cache_misses"] == misses
    new.write(4 * KiB, old_size + 64 * KiB)
    new.verify()
    new.handle.flush()
    server.kill()

    server = lab.serve(**setup)
    Model(server.connect(name), content).verify()
    lab.ctl("drain")
    lab.assert_backing_is(content)


def test_a_backing_that_has_shrunk_is_taken_as_it_is_once_nobody_uses_it(lab):
    content = lab.make_backing(2 * MiB)
    server, disk = lab.serve_model(content)
    disk.verify()
    os.truncate(lab.backing, MiB)
    assert server.connect().get_size() == 2 * MiB
    server.disconnect_all()
    wait_for(lambda: run("nbdinfo", "--size", server.uri).stdout.strip() == str(MiB), "the size")
    Model(server.connect(), content[:MiB]).verify()
