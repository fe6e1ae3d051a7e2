"""Who owns a journaled backing: handing it over, taking it over, and the old cache's return."""

import os
import re
import shutil

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import assert_same, digest, errno_of, patch_file, read_all
from support.hosts import JOURNALED, RESERVED, SIZE
from support.process import run, wait_for
from support.remote import NbdServer, SharedNbdServer


@pytest.fixture
def shared(lab, hosts):
    """The plugin by which servers reach the backing at the same time, as from several hosts."""
    return "nbd", f"socket={lab.nbdkit('file', lab.backing).socket}"


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_a_disk_goes_to_another_host_and_back_with_no_id(lab, hosts, mode):
    for host in "abab":
        hosts.go_to(host)
        server, model = hosts.serve(mode=mode, sequential_cutoff=0)
        model.verify()
        # Too little for any sample to show.
        model.write(512, 5 * MiB + 512 * ord(host))
        server.stop()
    server, model = hosts.serve(mode=mode)
    model.verify()
    assert lab.status()["cache_misses"] == 0


@pytest.mark.parametrize("host", ["a", "b"])
def test_a_backing_that_is_behind_is_refused_without_its_cache(lab, hosts, host):
    newest = hosts.crash_behind()
    hosts.go_to(host)
    lab.cache = lab.dir / "new.cache"
    message = hosts.refused()
    assert "is behind" in message and os.uname().nodename in message
    assert re.search(r"bcache-force-run=true .* as it was at \d{4}-", message)
    hosts.go_to("a")
    assert_same(read_all(hosts.serve()[1].handle), newest)


@pytest.mark.parametrize("host", ["a", "b"])
def test_a_takeover_completes_the_journal_and_is_clean(lab, hosts, host):
    hosts.crash_sealed()
    hosts.go_to(host)
    lab.cache = lab.dir / "new.cache"
    server, model = hosts.serve(force_run=True)
    assert re.search(r"taking over .* the disk is as it was at \d{4}-", server.stderr)
    model.verify()
    hosts.assert_backing_is(model.content)
    assert lab.status()["state"] == "clean" and "\nTakeover:" in lab.ctl("status").stdout
    server.stop()
    # Nothing on the host holds it back any longer.
    lab.serve(cache=lab.dir / "plain.cache", backing="plain").connect()


def test_a_drain_alone_completes_a_takeover_or_fails(lab, hosts):
    hosts.crash_sealed()
    assert re.search(r"state +behind.*\nmoment +\d{4}-", lab.ctl("show", cache=lab.backing).stdout)
    hosts.go_to("b")
    remote = ("nbd", f"socket={lab.nbdkit('file', lab.backing).socket}")
    server = lab.serve(plugin=remote, **JOURNALED)
    assert "is behind" in refused(lab, 1, "drain")
    server.stop()
    lab.serve(plugin=remote, force_run=True, **JOURNALED)
    lab.ctl("drain")
    hosts.assert_backing_is(hosts.content)
    assert re.search(r"state +clean", lab.ctl("show", cache=lab.backing).stdout)


def test_a_read_only_takeover_shows_the_disk_and_leaves_it_to_its_cache(lab, hosts):
    newest = hosts.crash_sealed()
    before = digest(lab.backing)
    hosts.go_to("b")
    server, model = hosts.serve(force_run=True, options=["-r"])
    model.verify()
    assert "has not been written" in lab.ctl("status").stdout
    for command in "drain", "detach":
        assert "read-only server" in refused(lab, 1, command)
    server.stop()
    assert digest(lab.backing) == before
    hosts.go_to("a")
    hosts.serve()
    lab.ctl("drain")
    hosts.assert_backing_is(newest)


@pytest.mark.parametrize("options", [[], ["-r"]])
@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_connecting_on_a_second_host_leaves_the_disk_to_the_first(lab, hosts, shared, mode,
                                                                  options):
    first, owner = hosts.serve(plugin=shared, mode=mode)
    owner.write(4 * KiB, 0)
    lab.ctl("drain")
    before = digest(lab.backing)
    hosts.go_to("b")
    second = lab.serve(plugin=shared, options=options, **JOURNALED)
    assert run("nbdinfo", second.uri, check=False).returncode != 0
    assert "in use" in second.stderr and digest(lab.backing) == before
    owner.write(4 * KiB, MiB)
    first.stop()
    assert_same(read_all(second.connect()), owner.content)


def test_a_reader_on_another_host_is_cut_off_by_a_writer(lab, hosts, shared):
    hosts.serve(plugin=shared)[0].stop()
    hosts.go_to("b")
    _, reader = hosts.serve(plugin=shared, options=["-r"], sequential_cutoff=0)
    reader.verify()
    assert "read-only server" in refused(lab, 1, "drain")
    hosts.go_to("c")
    hosts.serve(plugin=shared, mode="writethrough")[1].write(4 * KiB, 0)
    assert errno_of(reader.handle.pread, 4 * KiB, 0) == "EIO"


def test_writes_are_absorbed_in_an_outage_although_writeback_had_caught_up(lab, hosts, remote):
    origin = remote(NbdServer)
    server, model = hosts.serve(plugin=origin.plugin())
    model.write(4 * KiB, 0)
    lab.ctl("drain")
    origin.stop()
    model.write(4 * KiB, MiB, nbd.CMD_FLAG_FUA)
    origin.start()
    wait_for(lambda: lab.ctl("drain", check=False).returncode == 0, "the backing to return")
    hosts.assert_backing_is(model.content)


def test_a_cache_that_was_emptied_does_not_take_a_snapshot_that_is_behind(lab, hosts, shared):
    server, model = hosts.serve(plugin=shared)
    model.write(4 * KiB, 0, nbd.CMD_FLAG_FUA)
    snapshot = lab.backing.read_bytes()
    server.stop()
    for _ in range(2):
        server, model = hosts.serve(plugin=shared, mode="writethrough", durability="none")
        model.verify()
        server.kill()
    hosts.serve(plugin=shared, mode="writethrough")[0].stop()
    hosts.serve(plugin=shared, mode="writethrough", durability="none")[0].stop()
    server = lab.serve(mode="writethrough", durability="none", plugin=("null", "size=1M"))
    server.connect()
    server.kill()
    patch_file(lab.backing, snapshot)
    assert "is behind" in hosts.refused()


def test_a_read_only_server_drains_its_own_dirty_data(lab, hosts):
    newest = hosts.crash_behind()
    lab.serve(options=["-r"], id="new", **JOURNALED)
    lab.ctl("drain")
    lab.ctl("detach")
    hosts.assert_backing_is(newest)


def test_a_read_only_owner_detaches_although_its_clean_data_was_dropped(lab, hosts):
    hosts.serve()[0].stop()
    patch_file(lab.backing, b"edit", 0)
    lab.serve(options=["-r"], **JOURNALED)
    lab.ctl("detach")


@pytest.mark.parametrize("offset", [SIZE + MiB + 4 * KiB, SIZE + RESERVED - 400])
def test_a_damaged_journal_is_not_taken_over_until_it_is_given_up(lab, hosts, offset):
    hosts.crash_sealed()
    patch_file(lab.backing, b"damage", offset)
    hosts.go_to("b")
    assert "A damaged journal" in hosts.refused(force_run=True)
    patch_file(lab.backing, bytes(RESERVED), SIZE)
    assert hosts.serve()[1].handle.get_size() == SIZE


@pytest.mark.parametrize("way_out", ["detach", "force-run"])
def test_the_old_caches_dirty_data_is_refused_after_a_takeover(lab, hosts, way_out):
    hosts.crash_behind()
    hosts.go_to("b")
    server, model = hosts.serve(force_run=True)
    model.write(4 * KiB, 0)
    server.stop()

    hosts.go_to("a")
    assert re.search("taken over .* dirty data is refused", hosts.refused())
    assert "no drain is possible" in lab.ctl("status").stdout
    lab.ctl("attach", "--force")
    assert "dirty data is refused" in hosts.refused()
    if way_out == "detach":
        lab.ctl("detach", "--force")
    _, model = hosts.serve(force_run=way_out == "force-run")
    model.verify()
    lab.ctl("drain")
    hosts.assert_backing_is(model.content)


def test_a_server_that_is_still_running_stops_writing(lab, hosts, shared):
    old = hosts.serve(plugin=shared)[0]
    handle = old.connect()
    handle.pwrite(b"old" * KiB, 0, nbd.CMD_FLAG_FUA)
    hosts.go_to("b")
    new, model = hosts.serve(plugin=shared, force_run=True)
    model.write(4 * KiB, 0)
    new.stop()
    before = digest(lab.backing)

    hosts.go_to("a")
    for command in "drain", "attach":
        assert "now belongs to" in refused(lab, 1, command)
    assert errno_of(handle.pwrite, b"old", 0) == errno_of(handle.pread, 3, 0) == "EIO"
    assert "now belongs to" in lab.status()["writeback_warning"]
    old.stop(status=1)
    assert digest(lab.backing) == before
    assert "no drain is possible" in lab.ctl("status").stdout


@pytest.mark.parametrize("options", [[], ["-r"]])
def test_a_server_that_was_left_running_turns_its_next_client_away(lab, hosts, shared, options):
    hosts.serve(plugin=shared)[0].stop()
    old, model = hosts.serve(plugin=shared, options=options)
    model.verify()
    hosts.go_to("b")
    hosts.serve(plugin=shared, force_run=True)[0].stop()
    with pytest.raises(nbd.Error):
        old.connect()
    assert "now belongs to" in old.stderr


def test_a_server_that_was_cut_off_learns_of_the_takeover_when_it_reconnects(lab, hosts):
    link = lab.dir / "remote.sock"
    remote = lab.nbdkit("file", lab.backing)
    link.symlink_to(remote.socket)
    old, model = hosts.serve(plugin=("nbd", f"socket={link}"))
    model.handle.pwrite(b"old", 0, nbd.CMD_FLAG_FUA)
    remote.kill()
    hosts.go_to("b")
    new, model = hosts.serve(force_run=True)
    model.write(SIZE, 0)
    new.stop()

    hosts.go_to("a")
    link.unlink()
    link.symlink_to(lab.nbdkit("file", lab.backing).socket)
    refused(lab, 1, "drain")
    assert "now belongs to" in old.stderr


@pytest.mark.parametrize("taker", ["a new cache", "a copy"])
@pytest.mark.parametrize("sees_it", ["while serving", "at a start"])
def test_a_cache_that_has_seen_a_takeover_is_not_served_offline(lab, hosts, remote, sees_it, taker):
    origin = remote(SharedNbdServer)
    setup = dict(plugin=origin.plugin(), **JOURNALED, **KEEP_DIRTY)
    old = lab.serve(**setup)
    old.connect().pwrite(b"old", 0, nbd.CMD_FLAG_FUA)
    if sees_it == "at a start":
        old.kill()
    shutil.copy(lab.backing, lab.dir / "before.img")
    if taker == "a copy":
        shutil.copy(lab.cache, lab.dir / "b.cache")
    hosts.go_to("b")
    hosts.serve(plugin=origin.plugin(), force_run=True)[0].stop()

    hosts.go_to("a")
    if sees_it == "at a start":
        old = lab.serve(**setup)
    refused(lab, 1, "drain")
    old.kill()
    origin.stop()
    old = lab.serve(**setup)
    with pytest.raises(nbd.Error):
        old.connect()
    assert "another owner" in old.stderr

    # It was only a copy that was taken over.
    old.kill()
    shutil.copy(lab.dir / "before.img", lab.backing)
    origin.start()
    old = lab.serve(**setup)
    assert old.connect().pread(3, 0) == b"old"
    old.kill()
    origin.stop()
    assert lab.serve(**setup).connect().pread(3, 0) == b"old"


def test_a_look_at_a_takeover_does_not_let_the_disk_be_served_offline(lab, hosts, remote):
    hosts.crash_behind()
    hosts.go_to("b")
    origin = remote(NbdServer)
    look, model = hosts.serve(plugin=origin.plugin(), force_run=True, options=["-r"])
    model.verify()
    look.stop()
    origin.stop()
    server = lab.serve(plugin=origin.plugin(), **JOURNALED)
    with pytest.raises(nbd.Error):
        server.connect()
    assert "has not claimed" in server.stderr


def test_a_clean_owner_is_served_offline(lab, hosts, remote):
    origin = remote(NbdServer)
    server, model = hosts.serve(plugin=origin.plugin(), sequential_cutoff=0)
    model.verify()
    server.stop()
    origin.stop()
    assert lab.serve(plugin=origin.plugin(), **JOURNALED).connect().pread(9, 0) == hosts.content[:9]


def test_a_look_with_the_old_cache_keeps_its_dirty_data(lab, hosts):
    hosts.crash_behind()
    hosts.go_to("b")
    hosts.serve(force_run=True)[0].stop()
    hosts.go_to("a")
    assert "dirty data is refused" in hosts.refused(force_run=True, options=["-r"])
    assert lab.status()["dirty_data"] == MiB


def test_a_clean_cache_warns_that_its_disk_has_another_owner(lab, hosts):
    hosts.serve()[0].stop()
    hosts.go_to("b")
    hosts.crash_behind()
    hosts.go_to("a")
    assert "is behind" in hosts.refused()
    assert re.search("WARNING.*another owner", lab.ctl("status").stdout)


def per_name(lab):
    """Moves the backing into a folder, as "disk", and returns the keywords that serve that."""
    folder = lab.dir / "disks"
    folder.mkdir()
    lab.backing = lab.backing.rename(folder / "disk")
    return dict(plugin=["file", f"dir={folder}"], exports="per-name", **JOURNALED, **KEEP_DIRTY)


def test_an_idle_export_that_was_taken_over_is_named(lab, hosts):
    setup = per_name(lab)
    old = lab.serve(**setup)
    old.connect("disk").pwrite(b"old", 0, nbd.CMD_FLAG_FUA)
    old.kill()
    hosts.go_to("b")
    hosts.serve(force_run=True)[0].stop()

    hosts.go_to("a")
    old = lab.serve(**setup)
    with pytest.raises(nbd.Error):
        old.connect("disk")
    assert re.search("WARNING.*'disk'.*another owner", lab.ctl("status").stdout)
    assert "another owner" in lab.ctl("drain", check=False).stderr


def test_a_look_at_an_export_refuses_a_drain_and_a_detach(lab, hosts):
    setup = per_name(lab)
    hosts.crash_sealed()
    hosts.go_to("b")
    handle = lab.serve(options=["-r"], force_run=True, **setup).connect("disk")
    for command in "drain", "detach":
        assert "read-only server" in refused(lab, 1, command, "--export=disk")
    assert handle.pread(SIZE, 0) == hosts.content
