"""Snapshots: the disk at one instant, as a read-only export, while its clients go on."""

import json
import subprocess

import nbd
import pytest

from support import KEEP_DIRTY, MODES, KiB, MiB
from support.control import refused, start
from support.data import assert_same, block_status, errno_of, noise, patch_file, read_all
from support.model import Model
from support.process import run, wait_for
from support.qemu import QemuIo
from support.server import Server

COPY = 'qemu-img convert -f raw "$uri" copy.img'


def snapshots(lab):
    return json.loads(lab.ctl("snapshot list", "--json").stdout)


def take(lab, server, disk, name="s", export=None):
    """Returns a Model of the new snapshot."""
    lab.ctl("snapshot create", name, *(["--export", export] if export else []))
    handle = server.connect(f"@{name}/{export}" if export else f"@{name}")
    return Model(handle, bytes(disk.content))


def assert_missing(server, export):
    with pytest.raises(nbd.Error):
        server.connect(export)


def test_qemu_copies_a_snapshot_while_another_writes(lab):
    content = lab.make_backing(2 * MiB)
    server = lab.serve(mode="writeback", writeback_delay=0)
    qemu = QemuIo(lab, server.socket, content)
    qemu.write(0)
    lab.ctl("snapshot create", "s")
    then = bytes(content)
    with qemu.writing():
        lab.ctl("drain")
        run("qemu-img", "convert", "-f", "raw", snapshots(lab)[0]["uri"], lab.dir / "copy.img")
        lab.ctl("snapshot remove", "s")
    assert_same((lab.dir / "copy.img").read_bytes(), then)
    qemu.verify()
    qemu.close()


@pytest.mark.parametrize("mode, backing", [*((mode, "plain") for mode in MODES),
                                           ("writeback", "journaled")])
def test_no_request_and_no_drain_changes_a_snapshot(lab, hosts, mode, backing):
    if backing == "plain":
        server, disk = lab.serve_model(lab.make_backing(2 * MiB), mode=mode)
    else:
        server, disk = hosts.serve()
    taken = []
    for name in "first", "second":
        disk.exercise(30)
        taken.append(take(lab, server, disk, name))
        disk.write(100 * KiB + 1, 7)
        disk.zero(256 * KiB, 64 * KiB)
        disk.trim(256 * KiB, MiB)
    if mode != "writeback":
        lab.assert_backing_is(disk.content)
    for _ in range(2):
        for each in *taken, disk:
            each.read(5000, 3)
            each.verify()
        lab.ctl("drain")
    lab.ctl("snapshot remove", "first")
    disk.exercise(30)
    taken[1].verify()
    server.stop()
    assert_same(lab.backing.read_bytes()[:len(disk.content)], disk.content)


def test_per_name_exports_and_thin_volumes_have_their_own(lab):
    (lab.dir / "disks").mkdir()
    for name in "ab":
        lab.make_file(f"disks/{name}", MiB)
    server = lab.serve(plugin=("file", f"dir={lab.dir}/disks"), exports="per-name", **KEEP_DIRTY)
    lab.ctl("volume create", "thin", "1M")
    disks = {name: Model(server.connect(name), bytearray(MiB), name) for name in ("a", "thin")}
    server.connect("b")
    assert "--export" in refused(lab, 1, "snapshot create", "s")
    taken = []
    for name, disk in disks.items():
        disk.write(300 * KiB, 0)
        taken.append(take(lab, server, disk, export=name))
        disk.exercise(30)
    lab.ctl("drain")
    for each in *taken, *disks.values():
        each.verify()
    assert [each["export"] for each in snapshots(lab)] == ["@s/a", "@s/thin"]
    assert_missing(server, "@s/b")
    lab.ctl("snapshot remove", "s", "--export", "a")
    assert_missing(server, "@s/a")
    taken[1].verify()


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_block_status_is_that_of_the_instant(lab, mode):
    lab.make_backing(4 * MiB, sparse=True)
    patch_file(lab.backing, noise(MiB))
    server, disk = lab.serve_model(bytearray(lab.backing.read_bytes()),
                                   **KEEP_DIRTY | {"mode": mode})
    disk.write(MiB, 2 * MiB)
    snapshot = take(lab, server, disk)

    def assert_as_it_was():
        for index in range(4):
            runs = block_status(snapshot.handle, MiB, index * MiB)
            assert {bool(flags & nbd.STATE_ZERO) for *_, flags in runs} == {index % 2 == 1}

    assert_as_it_was()
    for offset in 0, 2 * MiB:
        disk.zero(MiB, offset)
        disk.write(MiB, offset + MiB)
    assert_as_it_was()
    lab.ctl("drain")
    assert_as_it_was()
    snapshot.verify()


def test_a_snapshot_is_read_only_and_never_the_live_disk(lab):
    server, disk = lab.serve_model(lab.make_backing(MiB), **KEEP_DIRTY)
    assert_missing(server, "@s")
    snapshot = take(lab, server, disk)
    handle = snapshot.handle
    assert handle.is_read_only()
    assert errno_of(handle.pwrite, b"x", 0) == errno_of(handle.zero, 512, 0) == "EPERM"
    disk.verify()
    assert "exists already" in refused(lab, 1, "snapshot create", "s")
    assert "no slash" in refused(lab, 1, "snapshot create", "a/b")
    assert "NAME or --run is required" in refused(lab, 2, "snapshot create")

    lab.ctl("snapshot remove", "s")
    assert_missing(server, "@s")
    assert "no snapshot" in refused(lab, 1, "snapshot remove", "s")
    disk.write(4 * KiB, 0)
    take(lab, server, disk).verify()
    assert errno_of(handle.pread, 512, 0) == "EIO"
    lab.ctl("restart")
    assert_missing(server, "@s")


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_without_room_the_reader_gets_errors_and_the_writer_none(lab, mode):
    server, disk = lab.serve_model(lab.make_backing(16 * MiB), mode=mode, size="16M")
    snapshot = take(lab, server, disk)
    for offset in range(0, 16 * MiB, MiB):
        disk.write(MiB, offset)
    lab.ctl("drain")
    assert errno_of(snapshot.handle.pread, 512, 0) == "EIO"
    assert errno_of(block_status, snapshot.handle, 512) == "EIO"
    assert_missing(server, "@s")
    [listed] = snapshots(lab)
    assert listed["given_up"] and "room" in listed["problem"] and "room" in server.stderr
    wait_for(lambda: snapshots(lab)[0]["used"] == 0, "its room to be freed")
    disk.verify()
    lab.assert_backing_is(disk.content)


def test_the_list_shows_names_as_text_and_the_room_that_is_used(lab):
    server, disk = lab.serve_model(lab.make_backing(MiB), mode="writethrough")
    assert (snapshots(lab), lab.ctl("snapshot list").stdout) == ([], "")
    name = 'é "\x1b[2J'
    take(lab, server, disk, name)
    assert snapshots(lab)[0]["used"] == 0
    disk.write(64 * KiB, 0)
    expected = dict(name=name, export=f"@{name}", size=MiB, used=64 * KiB, given_up=False)
    assert expected.items() <= snapshots(lab)[0].items()
    _, row = lab.ctl("snapshot list").stdout.splitlines()
    assert "64 KiB" in row and "\x1b" not in row


def test_reading_a_snapshot_caches_nothing_and_stays_out_of_the_profile(lab):
    server, disk = lab.serve_model(lab.make_backing(2 * MiB), readahead=0)
    disk.read(4 * KiB, MiB)
    snapshot = take(lab, server, disk)
    snapshot.handle.cache(MiB, 0)
    snapshot.verify()
    assert lab.ctl("profile").stdout == f"R {MiB} {4 * KiB}\n"
    server.stop()
    assert lab.status()["cached_data"] == 4 * KiB


@pytest.mark.parametrize("name", [[], ["é $(x) '%41?&#"]], ids=["unnamed", "odd"])
def test_run_gives_a_command_the_uri_and_passes_its_status_on(lab, name):
    content = lab.make_backing(MiB)
    socket = lab.dir / "a b&%41#.sock"
    server = Server(["nbdkit", "--exit-with-parent", "-U", socket, *lab.arguments(**KEEP_DIRTY)],
                    socket, lab.dir / "errors")
    lab.cleanup.callback(server.kill)
    server.wait_until_ready()
    Model(server.connect(), content).write(64 * KiB, 0)
    for then, status in ("true", 0), ("exit 7", 7), ("kill -9 $$", 128 + 9):
        result = lab.ctl("snapshot create", *name, "--run", f"{COPY} && {then}", cwd=lab.dir,
                         check=False)
        assert (result.returncode, result.stderr, snapshots(lab)) == (status, "", [])
        assert_same((lab.dir / "copy.img").read_bytes(), content)
        (lab.dir / "copy.img").unlink()


def test_the_snapshot_of_a_killed_run_is_removed(lab):
    lab.make_backing(MiB)
    lab.serve()
    tool = start(lab, "snapshot create", "--run", "echo running; read line",
                 stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with tool.stdin:  # Which ends the command.
        assert tool.stdout.readline() == "running\n" and len(snapshots(lab)) == 1
        tool.kill()
        wait_for(lambda: not snapshots(lab), "the snapshot to go")


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_a_kill_ends_a_snapshot_and_frees_its_room(lab, mode):
    settings = KEEP_DIRTY | {"mode": mode}
    server, disk = lab.serve_model(lab.make_backing(4 * MiB), **settings)
    disk.write(MiB, 0)
    take(lab, server, disk)
    disk.write(2 * MiB, 0)
    lab.ctl("drain")
    disk.write(64 * KiB, 3 * MiB, nbd.CMD_FLAG_FUA)
    assert snapshots(lab)[0]["used"] >= 2 * MiB
    server.kill()
    lab.ctl("check")
    assert lab.status()["dirty_data"] == (64 * KiB if mode == "writeback" else 0)

    server = lab.serve(**settings)
    assert snapshots(lab) == []
    assert_missing(server, "@s")
    assert_same(read_all(server.connect()), disk.content)
    server.stop()
    lab.assert_backing_is(disk.content)
    lab.ctl("check")
    assert lab.status()["buckets_by_content"]["held"] == 0


def test_a_filter_above_that_keeps_writes_prevents_snapshots(lab):
    _, disk = lab.serve_model(lab.make_backing(MiB), above=["cow"])
    disk.write(4 * KiB, 0)
    assert "cow" in refused(lab, 1, "snapshot create", "s")
    assert snapshots(lab) == []
    disk.verify()
