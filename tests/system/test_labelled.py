"""bcache-backing=labelled: Linux bcache's superblock on the backing, made and read by its tools."""

import shutil

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import drain_as_advised
from support.data import assert_same, digest, read_file
from support.model import Model
from support.process import run, wait_for

LABELLED = {"backing": "labelled"}


def make_labelled(lab, offset=8 * KiB):
    """Returns the data behind the label."""
    lab.make_backing(4 * MiB)
    run("make-bcache", "-B", "--wipe-bcache", "--data-offset", offset // 512, lab.backing)
    return bytearray(read_file(lab.backing, 4 * MiB, offset))


@pytest.fixture
def content(lab):
    return make_labelled(lab)


def label(lab):
    lines = run("bcache-super-show", lab.backing).stdout.splitlines()
    return dict(line.split(None, 1) for line in lines if line.strip())


def state(lab):
    return label(lab)["dev.data.cache_state"].split("[")[1].rstrip("]")


def leave_dirty(lab, content):
    server, disk = lab.serve_model(content, **LABELLED, **KEEP_DIRTY)
    disk.write(64 * KiB, 0)
    assert state(lab) == "dirty"
    disk.handle.flush()
    server.kill()


@pytest.mark.parametrize("offset", [8 * KiB, MiB])
def test_the_label_is_hidden_and_follows_the_state_of_the_cache(lab, offset):
    content = make_labelled(lab, offset)
    server, disk = lab.serve_model(content, **LABELLED, **KEEP_DIRTY)
    disk.verify()
    disk.exercise(100)
    disk.write(KiB, 0)
    assert (state(lab), label(lab)["cset.uuid"]) == ("dirty", lab.status()["uuid"])
    lab.ctl("drain")
    assert state(lab) == "dirty"  # It may take the next write without asking the backing.
    lab.ctl("set", "mode=writethrough")
    lab.ctl("drain")
    assert state(lab) == "clean" and "in use" in lab.ctl("show", cache=lab.backing).stdout
    lab.ctl("set", "mode=writeback")
    disk.write(KiB, 0)
    assert state(lab) == "dirty"
    server.stop()
    assert state(lab) == "clean"
    assert 'TYPE="bcache"' in run("blkid", "-p", lab.backing).stdout
    assert_same(read_file(lab.backing, 4 * MiB, offset), content)


def test_a_label_that_was_not_asked_for_is_refused(lab, content):
    assert "give bcache-backing=labelled" in lab.refused()
    lab.serve_model(bytearray(lab.backing.read_bytes()), backing="plain")[1].verify()


def test_a_backing_without_a_label_is_refused_before_a_cache_is_made(lab):
    lab.make_backing(MiB)
    assert "no bcache label" in lab.refused(**LABELLED)
    assert not lab.cache.exists()


def test_a_read_only_server_leaves_the_label_alone(lab, content):
    before = digest(lab.backing)
    server, disk = lab.serve_model(content, options=["-r"], **LABELLED)
    disk.verify()
    server.stop()
    assert digest(lab.backing) == before


def test_a_dirty_backing_finds_its_cache_after_a_move(lab, content):
    leave_dirty(lab, content)
    lab.backing = lab.backing.rename(lab.dir / "moved")
    lab.serve(**LABELLED)
    lab.ctl("drain")
    assert state(lab) == "clean"
    assert_same(read_file(lab.backing, 4 * MiB, 8 * KiB), content)


@pytest.mark.parametrize("way", ["drain", "salvage"])
def test_dirty_data_goes_out_behind_the_label(lab, content, way):
    leave_dirty(lab, content)
    if way == "drain":
        drain_as_advised(lab)
    else:
        lab.ctl("salvage", lab.backing)
    assert_same(read_file(lab.backing, 4 * MiB, 8 * KiB), content)


def test_a_dirty_backing_is_refused_by_a_new_cache_and_by_another(lab, content):
    leave_dirty(lab, content)
    before = digest(lab.backing)
    other = lab.dir / "other"
    assert "bcache-force-run" in lab.refused(cache=other, **LABELLED)
    assert not other.exists()
    lab.ctl("format", "--size=16M", cache=other)
    assert "bcache-force-run" in lab.refused(cache=other, **LABELLED)

    # Behind another plugin, the label shows only when a client connects.
    server = lab.serve(plugin=["split", lab.backing], cache=other, **LABELLED)
    with pytest.raises(nbd.Error):
        server.connect()
    assert "bcache-force-run" in server.stderr
    assert digest(lab.backing) == before


def test_a_dirty_cache_refuses_its_backing_as_a_plain_one(lab, content):
    leave_dirty(lab, content)
    before = digest(lab.backing)
    assert "bcache-backing=labelled" in lab.refused()
    lab.ctl("attach", "--force")
    assert "bcache-backing=labelled" in lab.refused()
    assert digest(lab.backing) == before


def test_a_forced_run_makes_the_backing_inconsistent_and_the_old_cache_refused(lab, content):
    stale = bytearray(content)
    leave_dirty(lab, content)
    server, disk = lab.serve_model(stale, cache=lab.dir / "other", force_run=True, **LABELLED)
    disk.verify()
    disk.write(4 * KiB, 8 * KiB)
    assert lab.status(lab.dir / "other")["state"] == "inconsistent"
    server.stop()
    assert state(lab) == "inconsistent"

    assert "dirty data is refused" in lab.refused(**LABELLED)
    server, disk = lab.serve_model(stale, force_run=True, **LABELLED)
    disk.verify()
    assert "invalidating" in server.stderr
    server.stop()
    assert_same(read_file(lab.backing, 4 * MiB, 8 * KiB), stale)


def test_what_is_written_after_a_forced_run_outlives_a_kill(lab, content):
    leave_dirty(lab, bytearray(content))
    lab.cache = lab.dir / "other"
    lab.serve_model(content, force_run=True, **LABELLED)[0].stop()
    leave_dirty(lab, content)
    server, disk = lab.serve_model(content, **LABELLED)
    disk.verify()
    server.stop()
    assert state(lab) == lab.status()["state"] == "inconsistent"
    assert_same(read_file(lab.backing, 4 * MiB, 8 * KiB), content)


def test_detach_frees_the_label_without_a_client(lab, content):
    lab.serve_model(content, **LABELLED)[0].stop()
    assert state(lab) == "clean"
    lab.serve(**LABELLED)
    lab.ctl("detach")
    assert state(lab) == "detached"


def test_each_export_has_its_own_label_and_a_copy_is_the_same_disk(lab):
    folder = lab.dir / "disks"
    folder.mkdir()
    server = lab.serve(plugin=["file", f"dir={folder}"], exports="per-name", **LABELLED,
                       **KEEP_DIRTY)
    for name in "ab":
        lab.backing = folder / name
        content = make_labelled(lab)
        disk = Model(server.connect(name), content)
        disk.write(4 * KiB, 0)
        assert state(lab) == "dirty"
        disk.handle.shutdown()
        wait_for(lambda: state(lab) == "clean", "the drain")
        assert_same(read_file(lab.backing, 4 * MiB, 8 * KiB), disk.content)
    shutil.copy(folder / "a", folder / "copy")
    with pytest.raises(nbd.Error):
        server.connect("copy")
    assert "cached already" in server.stderr
