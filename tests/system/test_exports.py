"""bcache-exports=per-name: a volume for each export, reached through its clients' contexts."""

import os
import socket

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import drain_as_advised
from support.data import assert_same, noise
from support.model import Model
from support.probe import Probe
from support.process import BCACHECTL, run, wait_for
from support.server import disconnect


class Disks:
    """A folder of images, served by the file plugin."""

    def __init__(self, lab):
        self.lab = lab
        self.dir = lab.dir / "disks"
        self.dir.mkdir()
        self.plugin = ["file", f"dir={self.dir}"]
        self.content = {}
        for seed, name in enumerate("ab"):
            self.content[name] = bytearray(noise(2 * MiB, seed))
            (self.dir / name).write_bytes(self.content[name])

    def serve(self, *parameters, **settings):
        settings.setdefault("plugin", self.plugin)
        self.server = self.lab.serve(*parameters, exports="per-name", **KEEP_DIRTY, **settings)
        return self.server

    def open(self, name, seed=0):
        return Model(self.server.connect(name), self.content[name], seed)

    def is_complete(self, name):
        return (self.dir / name).read_bytes() == self.content[name]


@pytest.fixture
def disks(lab):
    return Disks(lab)


def volume_names(lab):
    return sorted(volume["name"] for volume in lab.status()["volumes"])


def assert_turned_away(server, name, phrase):
    with pytest.raises(nbd.Error):
        server.connect(name)
    assert phrase in server.stderr


def test_each_export_keeps_its_own_data_through_a_kill(lab, disks):
    server = disks.serve()
    for seed, name in enumerate("ab"):
        disk = disks.open(name, seed)
        disk.exercise(150)
        disk.handle.flush()
    server.kill()
    server = disks.serve()
    for name in "ab":
        disks.open(name).verify()
    server.stop()
    assert disks.is_complete("a") and disks.is_complete("b")


def test_a_volume_is_drained_when_its_last_client_leaves(lab, disks):
    disks.serve("delay-write=1ms", below=["delay"])
    first, second, other = disks.open("a"), disks.open("a", seed=1), disks.open("b")
    for disk in first, second, other:
        disk.write(4 * KiB, 0)
    disconnect(second.handle)
    first.verify()
    assert not disks.is_complete("a")
    disconnect(first.handle)
    wait_for(lambda: disks.is_complete("a"), "the drain")
    assert not disks.is_complete("b")


def test_kept_dirty_data_is_out_of_reach_until_the_next_client(lab, disks):
    server = disks.serve(on_exit="keep")
    disks.open("a").write(4 * KiB, 0)
    server.disconnect_all()
    failed = lab.ctl("drain", check=False)
    assert failed.returncode != 0 and '"a"' in failed.stderr
    disks.open("a").verify()
    lab.ctl("drain")
    assert disks.is_complete("a")


def test_a_name_that_the_plugin_rejects_creates_nothing(lab, disks):
    server = disks.serve()
    disks.open("a")
    for name in ["missing", "../backing.img", ""]:
        assert_turned_away(server, name, "failed to open")
    assert volume_names(lab) == ["a"]


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_a_second_name_for_a_file_is_refused_even_while_the_first_is_idle(lab, disks, link):
    getattr(disks.dir / "alias", link)(disks.dir / "a")
    server = disks.serve(on_exit="keep")
    disks.open("a").write(4 * KiB, 0)
    assert_turned_away(server, "alias", "one disk")
    server.stop()
    assert_turned_away(disks.serve(), "alias", "one disk")
    assert volume_names(lab) == ["a"]


def test_a_file_renamed_while_dirty_is_refused_and_once_clean_is_served(lab, disks):
    server = disks.serve(on_exit="keep")
    disks.open("a").write(4 * KiB, 0)
    server.stop()
    (disks.dir / "a").rename(disks.dir / "c")
    server = disks.serve()
    assert_turned_away(server, "c", 'as export "a"')
    (disks.dir / "c").rename(disks.dir / "a")
    disks.open("a").verify()
    server.stop()

    (disks.dir / "a").rename(disks.dir / "c")
    disks.content["c"] = disks.content["a"]
    disks.serve()
    disks.open("c").verify()
    assert volume_names(lab) == ["c"]


def test_a_dirty_export_is_not_served_as_the_single_one_and_drains_as_advised(lab, disks):
    server = disks.serve(on_exit="keep")
    for name in "ab":
        disks.open(name).write(4 * KiB, 0)
    server.stop()
    assert "bcache-exports=per-name" in lab.refused(plugin=["file", disks.dir / "a"])
    drain_as_advised(lab, plugin=disks.plugin)
    assert disks.is_complete("a") and disks.is_complete("b")


def test_a_drain_says_if_it_cannot_connect(lab, disks):
    disks.serve()
    result = lab.ctl("drain", f"--connect=nbd+unix://?socket={lab.dir}/none", check=False)
    assert result.returncode == 1 and "--connect: connecting" in result.stderr
    with socket.socket(socket.AF_UNIX) as mute:
        mute.bind(str(lab.dir / "mute"))
        mute.listen()
        result = lab.ctl("drain", "--timeout=1", f"--connect=nbd+unix://?socket={lab.dir}/mute",
                         check=False)
    assert result.returncode == 124


def test_an_empty_export_name_does_not_swallow_the_next_word(lab):
    lab.make_backing()
    lab.serve()
    lab.ctl("pin", "--export=", "0", "1M")
    assert lab.status()["pinned_data"] == MiB


def test_a_dirty_single_export_is_not_served_under_a_name(lab, disks):
    server = lab.serve(plugin=["file", disks.dir / "a"], on_exit="keep", **KEEP_DIRTY)
    server.connect().pwrite(b"data", 0)
    server.stop()
    assert_turned_away(disks.serve(), "a", "bcache-exports=single")


def test_dirty_volumes_share_the_dirty_target(lab, disks):
    def targets():
        return [volume["dirty_target"] for volume in lab.status()["volumes"]]

    disks.serve()
    disks.open("a").write(4 * KiB, 0)
    [alone] = targets()
    disks.open("b").write(4 * KiB, 0)
    assert alone > 0 and targets() == [pytest.approx(alone / 2, rel=0.05)] * 2


def test_one_export_is_detached_and_attached_while_another_stays_dirty(lab, disks):
    disks.serve()
    disk, other = disks.open("a"), disks.open("b")
    disk.write(4 * KiB, 0)
    other.write(4 * KiB, 0)
    lab.ctl("detach", "--export=a")
    disconnect(disk.handle)
    disk = disks.open("a")
    disk.write(4 * KiB, MiB)
    assert disks.is_complete("a") and not disks.is_complete("b")
    lab.ctl("attach", "--export=a")
    disk.write(4 * KiB, 0)
    assert not disks.is_complete("a")
    disk.verify()


def test_a_plugin_that_ignores_names_is_served_under_one(lab, disks):
    server = disks.serve(plugin=["file", disks.dir / "a"])
    disks.open("a").verify()
    assert_turned_away(server, "b", "one disk")


def test_the_cache_is_no_export_even_in_the_plugins_folder(lab, disks):
    lab.cache = disks.dir / "cache"
    assert_turned_away(disks.serve(), "cache", "is the backing")


def test_a_file_replaced_under_a_client_is_not_mixed_with_the_old_one(lab, disks):
    server = disks.serve()
    disk = disks.open("a")
    (disks.dir / "b").replace(disks.dir / "a")
    assert_turned_away(server, "a", "replaced")
    disk.verify()


def test_a_folder_needs_per_name(lab, disks):
    assert "bcache-exports=per-name" in lab.refused(plugin=disks.plugin)
    assert not lab.cache.exists()


def test_the_nbd_plugins_dynamic_exports_are_listed_and_served(lab, disks):
    upstream = lab.nbdkit(*disks.plugin)
    server = disks.serve(plugin=["nbd", f"socket={upstream.socket}", "dynamic-export=true"])
    listing = run("nbdinfo", "--list", "--no-content", server.uri).stdout
    assert 'export="a"' in listing and 'export="b"' in listing
    for name in "ab":
        disks.open(name).exercise(50)
    server.stop()
    assert disks.is_complete("a") and disks.is_complete("b")


@pytest.mark.parametrize("thread_model", ["serialize_all_requests", "serialize_requests"])
def test_clients_come_and_go_during_writeback_within_the_thread_model(lab, thread_model):
    content = lab.make_backing(2 * MiB)
    probe = Probe(lab, thread_model)
    server = lab.serve(plugin=probe.plugin, exports="per-name", mode="writeback",
                       writeback_delay=0, writeback_percent=0)
    disk = Model(server.connect("a"), content)
    for _ in range(20):
        previous, disk.handle = disk.handle, server.connect("a")
        for extent in disk.scattered(20):
            disk.write(*extent)
        disconnect(previous)
    disk.verify()
    server.stop()
    assert_same(lab.backing.read_bytes(), content)
    assert probe.violations() == set()


def test_a_command_does_not_keep_the_last_client_from_leaving(lab, disks):
    os.truncate(disks.dir / "a", 256 * MiB)
    server = disks.serve("delay-read=200ms", below=["noextents", "delay"], size="512M")
    server.connect("a")
    warm = lab.spawn(BCACHECTL, "warm", "--export=a", lab.cache)
    wait_for(lambda: lab.status()["cached_data"] > 0, "the command to begin")
    server.disconnect_all()
    lab.wait_for_status(clients=0)
    assert warm.poll() is None
    disks.open("a").read(MiB, 0)
