"""bcache-warm=all: copying a whole disk into the cache in the background."""

import os

import pytest

from support import MODES, KiB, MiB
from support.data import assert_same, noise, patch_file, read_all
from support.model import Model
from support.process import wait_for


def assert_all_hits(lab, server, content):
    before = lab.status()
    assert_same(read_all(server.connect()), content)
    after = lab.status()
    assert after["hit_bytes"] - before["hit_bytes"] == len(content)


def make_sparse(lab):
    """256 MiB, of which two have data."""
    lab.make_backing(256 * MiB, sparse=True)
    for offset in (3 * MiB, 200 * MiB):
        patch_file(lab.backing, noise(MiB, offset), offset)
    return lab.backing.read_bytes()


def test_a_disk_becomes_wholly_local_without_a_client(lab):
    content = lab.make_backing(16 * MiB + 100)
    server = lab.serve(warm="all")
    lab.wait_for_status(wholly_local=True, fill_state="complete", fill_left=0, fill_percent=100)
    assert "wholly local" in lab.ctl("status").stdout
    assert_all_hits(lab, server, content)
    server.stop()
    lab.serve().connect()
    assert lab.status()["wholly_local"] is None and "Filling" not in lab.ctl("status").stdout


def test_holes_are_not_read(lab):
    content = make_sparse(lab)
    server = lab.serve(warm="all", logged=True)
    lab.wait_for_status(wholly_local=True)
    assert lab.backing_log.bytes("Read") < 3 * MiB and "not fit" not in server.stderr
    assert_all_hits(lab, server, content)


def test_zeroes_from_a_web_server_take_no_room(lab, http):
    content = make_sparse(lab)
    server = lab.serve(plugin=http.plugin(), options=["-r"], warm="all")
    lab.wait_for_status(wholly_local=True, cached_data=2 * MiB)
    assert_all_hits(lab, server, content)


def test_status_shows_progress_and_a_kill_loses_none(lab):
    content = lab.make_backing(24 * MiB)
    server = lab.serve("rate=32M", "burstiness=0.1", below=["rate"], warm="all")
    wait_for(lambda: (lab.status()["fill_percent"] or 0) > 25, "a quarter to be local")
    wait_for(lambda: " left at " in lab.ctl("status").stdout, "the time left")
    left = lab.status()["fill_left"]
    server.connect().flush()
    server.kill()

    server = lab.serve(warm="all", logged=True)
    lab.wait_for_status(wholly_local=True)
    assert lab.backing_log.bytes("Read") <= left + 256 * KiB
    assert_all_hits(lab, server, content)


def test_a_disk_that_cannot_fit_is_announced_evicts_nothing_and_goes_on_after_a_resize(lab):
    content = lab.make_backing(64 * MiB)
    server, disk = lab.serve_model(content, sequential_cutoff=0)
    disk.read(12 * MiB, 50 * MiB)
    server.stop()

    server, disk = lab.serve_model(content, warm="all")
    lab.wait_for_status(fill_state="no room", wholly_local=False)
    assert "will not fit" in server.stderr and "no unused space" in lab.ctl("status").stdout
    disk.read(12 * MiB, 50 * MiB)
    status = lab.status()
    assert (status["evicted_buckets"], status["hit_bytes"]) == (0, 12 * MiB)
    lab.ctl("resize", "80M")
    lab.wait_for_status(wholly_local=True)
    assert_all_hits(lab, server, content)


def test_a_new_version_of_the_image_takes_the_place_of_the_old(lab, http):
    for version in range(3):
        content = lab.make_backing(24 * MiB, seed=version)
        os.utime(lab.backing, (version, 1000 + version))
        server = lab.serve(plugin=http.plugin(), options=["-r"], warm="all")
        lab.wait_for_status(wholly_local=True)
        assert_all_hits(lab, server, content)
        server.stop()


def test_an_image_that_is_republished_meanwhile_is_not_called_local_as_a_blend(lab, http):
    lab.make_backing(8 * MiB)
    setup = dict(plugin=http.plugin(), options=["-r"], warm="all")
    server = lab.serve("rate=32M", "burstiness=0.1", below=["rate"], **setup)
    wait_for(lambda: lab.status()["cached_data"], "the filling to begin")
    content = noise(8 * MiB, "new")
    (lab.dir / "new.img").write_bytes(content)
    os.utime(lab.dir / "new.img", (0, 1000))
    (lab.dir / "new.img").rename(lab.backing)
    lab.wait_for_status(wholly_local=True)
    server.kill()
    http.stop()
    assert_same(read_all(lab.serve(**setup).connect()), content)


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "none"])
def test_the_filling_loses_no_write_and_takes_up_what_leaves_the_cache(lab, mode):
    server, disk = lab.serve_model(lab.make_backing(8 * MiB), "rdelay=5ms", below=["delay"],
                                   warm="all", mode=mode, size="256M")
    disk.exercise(200)
    lab.ctl("invalidate", "1M", "1M")
    lab.wait_for_status(wholly_local=True)
    misses = lab.status()["cache_misses"]
    disk.verify()
    assert lab.status()["cache_misses"] == misses
    lab.ctl("drain")
    lab.assert_backing_is(disk.content)


def test_the_filling_waits_while_nothing_is_cached(lab):
    lab.make_backing()
    lab.serve(warm="all", mode="none")
    lab.wait_for_status(fill_state="paused", cached_data=0)
    lab.ctl("set", "mode=writethrough")
    lab.wait_for_status(wholly_local=True)


def test_it_begins_when_a_backing_that_was_away_at_the_start_returns(lab, http):
    lab.make_backing()
    http.stop()
    (lab.dir / "profile").write_text("R 0 1M")
    lab.serve(f"bcache-warm={lab.dir}/profile", plugin=http.plugin(), options=["-r"], warm="all")
    lab.wait_for_status(backing_answers=False, fill_state="waiting", profile_left=MiB)
    http.start()
    lab.wait_for_status(wholly_local=True, backing_answers=True)


def test_each_named_export_is_filled_while_it_has_a_client(lab):
    folder = lab.dir / "images"
    folder.mkdir()
    for name in "ab":
        (folder / name).write_bytes(noise(4 * MiB, name))
    server = lab.serve(plugin=["file", f"dir={folder}"], exports="per-name", warm="all")
    disks = [Model(server.connect(name), bytearray(noise(4 * MiB, name))) for name in "ab"]
    lab.wait_for_status(wholly_local=True, cached_data=8 * MiB)
    for disk in disks:
        disk.verify()
    assert lab.status()["cache_misses"] == 0
