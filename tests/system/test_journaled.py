"""Journaled backings: their first use, handing them over and taking them over.

Another host is another cache and another state directory.
"""

import os
import re
import shutil

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import assert_same, digest, errno_of, patch_file, read_all, read_file
from support.model import Model
from support.process import wait_for
from support.remote import NbdServer

SIZE = 8 * MiB
RESERVED = 4 * MiB
JOURNALED = {"backing": "journaled", "backing_journal": RESERVED}
# With this below the cache, an epoch is sealed and then cannot be written in place.
UNWRITABLE = (f"protect=0-{SIZE - 1}",)


class Hosts:
    def __init__(self, lab, monkeypatch):
        self.lab = lab
        self._monkeypatch = monkeypatch
        self.content = lab.make_backing(SIZE)
        os.truncate(lab.backing, SIZE + RESERVED)
        self.go_to("a")

    def go_to(self, host):
        self.lab.cache = self.lab.dir / f"{host}.cache"
        self._monkeypatch.setenv("BCACHE_STATE_DIR", str(self.lab.dir / f"{host}.state"))

    def serve(self, *parameters, **settings):
        return self.lab.serve_model(self.content, *parameters,
                                    **JOURNALED | KEEP_DIRTY | settings)

    def refused(self, **settings):
        before = digest(self.lab.backing)
        message = self.lab.refused(**JOURNALED | settings)
        assert digest(self.lab.backing) == before
        return message

    def crash_behind(self):
        """Leaves dirty data in this host's cache, which `content` then lacks."""
        server, model = self.serve()
        model.content = bytearray(self.content)
        model.write(MiB, 0, nbd.CMD_FLAG_FUA)
        server.kill()
        return model.content

    def crash_sealed(self):
        """Leaves an epoch that is only in the journal, and later writes that are not."""
        server, model = self.serve(*UNWRITABLE, below=["protect"])
        model.write(2 * MiB, 100)
        model.zero(MiB, 3 * MiB)
        assert self.lab.ctl("drain", check=False).returncode != 0
        model.content = bytearray(self.content)
        model.write(MiB, MiB, nbd.CMD_FLAG_FUA)
        server.kill()
        return model.content

    def assert_backing_is(self, content):
        assert_same(read_file(self.lab.backing, SIZE), content)


@pytest.fixture
def hosts(lab, monkeypatch):
    return Hosts(lab, monkeypatch)


def test_the_journal_is_hidden_and_a_drain_leaves_a_raw_image(lab, hosts):
    _, model = hosts.serve()
    assert model.handle.get_size() == SIZE
    for _ in range(3):
        model.write(SIZE, 0)
        model.zero(MiB + 7, 5)
        model.trim(MiB, 4 * MiB)
    status = lab.status()
    assert status["epochs_waiting"] > 3 and status["bypassed"] == 0
    assert status["volumes"][0]["journaled"] and status["backing_journal_size"] == RESERVED
    model.verify()
    lab.ctl("drain")
    hosts.assert_backing_is(model.content)
    status = lab.status()
    assert (status["epochs_waiting"], status["backing_age"]) == (0, 0)


def test_256_mib_are_reserved_by_default(lab):
    lab.make_backing(257 * MiB, sparse=True)
    server = lab.serve(backing="journalled")
    assert server.connect().get_size() == MiB
    assert "its last 256 MiB are reserved for one, which leaves a disk of 1 MiB" in server.stderr


@pytest.mark.parametrize("offset", [SIZE, SIZE + RESERVED // 2 + 1, SIZE + RESERVED - 1])
def test_an_end_that_is_not_blank_is_refused(lab, hosts, offset):
    patch_file(lab.backing, b"x", offset)
    assert f"offset {offset} has data" in hosts.refused(force_run=True)
    assert not lab.cache.exists()


def test_bad_sizes_are_explained(lab, hosts):
    assert "leaves no disk" in hosts.refused(backing_journal=None)
    assert "at least 4M" in hosts.refused(backing_journal="1M")
    assert "bcache-backing=journaled too" in hosts.refused(backing=None)
    assert "at least 8 MiB" in hosts.refused(backing_block="2M")


def test_an_export_without_room_for_a_journal_is_named(lab):
    folder = lab.dir / "disks"
    folder.mkdir()
    (folder / "tiny").write_bytes(bytes(MiB))
    server = lab.serve(plugin=["file", f"dir={folder}"], exports="per-name", **JOURNALED)
    with pytest.raises(nbd.Error):
        server.connect("tiny")
    assert re.search('export "tiny".*leaves no disk', server.stderr)


def test_the_journal_keeps_the_size_of_its_first_use(lab, hosts):
    hosts.serve()[0].stop()
    assert f"has {RESERVED} bytes" in hosts.refused(backing_journal="5M")
    assert hosts.serve(backing_journal=None)[1].handle.get_size() == SIZE


def test_a_journal_is_never_guessed(lab, hosts):
    hosts.serve()[0].stop()
    assert lab.serve().connect().get_size() == SIZE + RESERVED


def test_a_read_only_server_writes_no_header(lab, hosts):
    before = digest(lab.backing)
    server, model = hosts.serve(options=["-r"])
    model.verify()
    server.stop()
    assert digest(lab.backing) == before


def test_status_and_the_metrics_give_the_age_with_a_server_or_without(lab, hosts):
    server, model = hosts.serve()
    model.write(4 * KiB, 0, nbd.CMD_FLAG_FUA)
    wait_for(lambda: lab.status()["backing_age"] > 0.2, "the backing to age")
    metric = re.search(r"^bcache_backing_age_seconds\S* (\S+)$",
                       lab.ctl("status", "--prometheus").stdout, re.M)
    assert float(metric[1]) > 0.2
    server.kill()
    assert lab.status()["backing_age"] > float(metric[1])
    screen = lab.ctl("status").stdout
    assert re.search(r"^Journal: .* as it was .* ago; 1 epoch to go out$", screen, re.M)
    assert "bcache-backing=journaled" in screen


def test_a_plain_backing_has_no_age(lab):
    lab.make_backing()
    lab.serve().connect()
    assert lab.status()["backing_age"] is None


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
    lab.serve(cache=lab.dir / "plain.cache").connect()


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


def test_a_read_only_server_leaves_a_clean_disk_to_its_running_owner(lab, hosts):
    _, owner = hosts.serve(mode="writethrough")
    before = digest(lab.backing)
    hosts.go_to("b")
    hosts.serve(options=["-r"])
    assert "read-only server" in refused(lab, 1, "drain")
    assert digest(lab.backing) == before
    owner.write(4 * KiB, 0)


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
    assert "dirty data is refused: the backing has been taken over" in hosts.refused()
    assert "no drain is possible" in lab.ctl("status").stdout
    lab.ctl("attach", "--force")
    assert "dirty data is refused" in hosts.refused()
    if way_out == "detach":
        lab.ctl("detach", "--force")
    _, model = hosts.serve(force_run=way_out == "force-run")
    model.verify()
    lab.ctl("drain")
    hosts.assert_backing_is(model.content)


def test_a_server_that_is_still_running_stops_writing(lab, hosts):
    old = hosts.serve()[0]
    handle = old.connect()
    handle.pwrite(b"old" * KiB, 0, nbd.CMD_FLAG_FUA)
    hosts.go_to("b")
    new, model = hosts.serve(force_run=True)
    model.write(4 * KiB, 0)
    new.stop()
    before = digest(lab.backing)

    hosts.go_to("a")
    for command in "drain", "attach":
        assert "now belongs to" in refused(lab, 1, command)
    assert errno_of(handle.pwrite, b"old", 0) == errno_of(handle.pread, 3, 0) == "EIO"
    assert "now belongs to" in lab.status()["writeback_warning"]
    old.stop()
    assert digest(lab.backing) == before
    assert "no drain is possible" in lab.ctl("status").stdout


@pytest.mark.parametrize("options", [[], ["-r"]])
def test_a_server_that_was_left_running_turns_its_next_client_away(lab, hosts, options):
    hosts.serve()[0].stop()
    old, model = hosts.serve(options=options)
    model.verify()
    hosts.go_to("b")
    hosts.serve()[0].stop()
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
    origin = remote(NbdServer)
    setup = dict(plugin=origin.plugin(), **JOURNALED, **KEEP_DIRTY)
    old = lab.serve(**setup)
    old.connect().pwrite(b"old", 0, nbd.CMD_FLAG_FUA)
    if sees_it == "at a start":
        old.kill()
    shutil.copy(lab.backing, lab.dir / "before.img")
    if taker == "a copy":
        shutil.copy(lab.cache, lab.dir / "b.cache")
    hosts.go_to("b")
    hosts.serve(force_run=True)[0].stop()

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


def test_a_change_to_the_drained_file_is_noticed(lab, hosts):
    server, model = hosts.serve(sequential_cutoff=0)
    model.write(SIZE, 0)
    server.stop()
    patch_file(lab.backing, b"edit", 5 * MiB)
    hosts.content[5 * MiB:5 * MiB + 4] = b"edit"
    server, model = hosts.serve()
    model.verify()
    assert "it has been modified" in server.stderr


def test_making_room_a_second_time_does_not_hide_that_it_is_behind(lab, hosts):
    hosts.crash_behind()
    os.truncate(lab.backing, SIZE + 2 * RESERVED)
    hosts.go_to("b")
    assert f"Cut it back to {SIZE + RESERVED} bytes" in hosts.refused(force_run=True)


def test_salvage_does_not_write_under_an_epoch_that_would_be_replayed(lab, hosts):
    newest = hosts.crash_sealed()
    assert "would be replayed" in refused(lab, 1, "salvage", lab.backing, "--force")
    patch_file(lab.backing, bytes(RESERVED), SIZE)
    lab.ctl("salvage", lab.backing, "--force")
    hosts.assert_backing_is(newest)


def test_dirty_data_waits_for_a_backing_that_was_grown_to_be_cut_back(lab, hosts):
    newest = hosts.crash_behind()
    os.truncate(lab.backing, 2 * SIZE + RESERVED)
    assert f"no longer has {SIZE + RESERVED} bytes" in hosts.refused()
    os.truncate(lab.backing, SIZE + RESERVED)
    hosts.serve()[0].stop()
    hosts.assert_backing_is(newest)

    # As the manual has it.
    os.truncate(lab.backing, SIZE)
    os.truncate(lab.backing, SIZE + MiB + RESERVED)
    Model(hosts.serve()[1].handle, newest + bytes(MiB)).verify()


def test_dirty_data_is_not_served_as_another_kind(lab, hosts):
    hosts.crash_behind()
    assert "give bcache-backing=journaled" in hosts.refused(backing=None, backing_journal=None)


def test_a_cache_that_served_it_as_plain_is_missed(lab, hosts):
    hosts.serve()[0].stop()
    plain = lab.serve(cache=lab.dir / "plain.cache", **KEEP_DIRTY)
    plain.connect().pwrite(b"x", 0, nbd.CMD_FLAG_FUA)
    plain.kill()
    assert "plain.cache" in hosts.refused()


def test_check_and_salvage_take_the_newest_of_several_epochs(lab, hosts):
    server, model = hosts.serve()
    for _ in range(2):
        model.write(SIZE, 0, nbd.CMD_FLAG_FUA)
    server.kill()
    lab.ctl("check")
    lab.ctl("salvage", lab.dir / "salvaged.img")
    assert_same((lab.dir / "salvaged.img").read_bytes(), model.content)


def test_a_damaged_older_version_stops_writeback_until_it_is_repaired(lab, hosts):
    server, model = hosts.serve(on_exit="keep")
    model.handle.pwrite(b"an older version" * 256, 0)
    model.write(SIZE - MiB, MiB)
    model.write(4 * KiB, 0)
    server.stop()
    patch_file(lab.cache, b"damage", lab.cache.read_bytes().index(b"an older version"))
    server, model = hosts.serve(on_exit="keep")
    assert "no later write can go out before it" in refused(lab, 1, "drain")
    model.verify()
    server.stop()
    assert lab.ctl("check", "--repair", check=False).returncode != 0
    assert "an older version of offset 0" in lab.ctl("check", "--repair", "--force").stdout
    hosts.serve()[0].stop()
    hosts.assert_backing_is(model.content)
