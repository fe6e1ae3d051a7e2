"""A single export's cache remembers the disks that it has served."""

import os

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import noise, patch_file
from support.process import wait_for
from support.slips import crash_dirty, refusal

SIZE = 2 * MiB


class Images:
    """Files in the lab's folder, served directly or over HTTP."""

    def __init__(self, lab, http=None):
        self.lab = lab
        self.http = http

    def path(self, name, size=SIZE):
        path = self.lab.dir / f"{name}.img"
        if not path.exists():
            path.write_bytes(noise(size, seed=ord(name)))
            os.utime(path, (0, 1000))
        return path

    def serve(self, name, **setup):
        path = self.path(name)
        plugin = ["curl", f"url={self.http.url}/{path.name}"] if self.http else ["file", path]
        return self.lab.serve_model(bytearray(path.read_bytes()), plugin=plugin, options=["-r"],
                                    sequential_cutoff=0, **setup)

    def are_warm(self, names, **setup):
        """Reads each in turn, and returns the names of those that were all hits."""
        warm = ""
        for name in names:
            server, disk = self.serve(name, **setup)
            disk.verify()
            warm += name if self.lab.status()["cache_misses"] == 0 else ""
            server.stop()
        return warm


@pytest.fixture(params=["file", "http"])
def images(request, lab):
    return Images(lab, request.getfixturevalue("http") if request.param == "http" else None)


def test_images_that_take_turns_are_warm(lab, images):
    assert images.are_warm("abcabca") == "abca"
    assert [volume["name"] for volume in lab.status()["volumes"]] == [""]
    lab.ctl("check")
    lab.ctl("salvage", lab.dir / "salvaged")
    lab.ctl("detach")
    assert lab.status()["volumes"] == []
    assert images.are_warm("ba") == "b"


def test_a_new_version_replaces_the_old_even_while_that_is_set_aside(lab, images):
    images.are_warm("ab")
    cached = lab.status()["cached_data"]
    for name in "ba":
        patch_file(images.path(name), b"edited", MiB + 68 * KiB)
        assert images.are_warm(name) == ""
    assert lab.status()["cached_data"] == cached
    assert images.are_warm("ba") == "ba"


def test_an_image_that_was_set_aside_is_served_offline(lab, http):
    images = Images(lab, http)
    images.are_warm("ab")
    http.stop()
    assert images.are_warm("aba") == "aba"


def test_dirty_data_is_not_set_aside(lab):
    images = Images(lab)
    images.are_warm("a")
    content = lab.make_backing(SIZE)
    crash_dirty(lab, content)
    assert "dirty data is refused" in refusal(lab, plugin=["file", images.path("a")])
    lab.serve_model(content)[0].stop()
    lab.assert_backing_is(content)
    assert images.are_warm("a") == "a"


def test_a_volume_that_has_come_back_keeps_its_dirty_data_through_a_kill(lab):
    content = lab.make_backing(SIZE)
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.verify()
    server.stop()
    Images(lab).are_warm("a")
    crash_dirty(lab, content)
    assert lab.status()["state"] == "dirty"
    lab.serve_model(content)[1].verify()
    assert lab.status()["cache_misses"] == 0


@pytest.mark.parametrize("exports", ["single", "per-name"])
def test_a_disk_with_the_same_id_is_the_same_under_any_name(lab, exports):
    content = lab.make_backing(SIZE)
    remotes = [lab.nbdkit("file", lab.backing) for _ in range(2)]
    first, second = (["nbd", f"socket={remote.socket}"] for remote in remotes)
    server, disk = lab.serve_model(content, plugin=first, id="disk", sequential_cutoff=0)
    disk.verify()
    server.stop()
    Images(lab).are_warm("a")
    lab.ctl("detach")
    server = lab.serve(plugin=second, id="disk", exports=exports)
    disk.handle = server.connect("x" if exports == "per-name" else "")
    assert lab.status()["cached_data"] == 0
    disk.write(512, MiB + 68 * KiB)
    server.stop()
    lab.serve_model(content, plugin=first, id="disk")[1].verify()


@pytest.mark.parametrize("other_id", [{}, {"id": "other"}], ids=["no-id", "other-id"])
def test_an_id_vouches_only_until_a_disk_that_may_be_the_same_is_written(lab, other_id):
    content = lab.make_backing(SIZE)
    remotes = [lab.nbdkit("file", lab.backing) for _ in range(2)]
    first, second = (["nbd", f"socket={remote.socket}"] for remote in remotes)

    def is_warm():
        server, disk = lab.serve_model(content, plugin=first, id="disk", sequential_cutoff=0)
        disk.verify()
        misses = lab.status()["cache_misses"]
        server.stop()
        return misses == 0

    assert not is_warm()
    lab.serve_model(content, plugin=second, **other_id)[0].stop()
    assert lab.status()["disks_set_aside"] == 1
    assert is_warm()
    server, disk = lab.serve_model(content, plugin=second, **other_id)
    disk.write(512, MiB + 68 * KiB)
    disk.handle.flush()
    server.kill()
    assert not is_warm()


def test_filling_takes_only_as_much_as_it_needs_from_the_oldest(lab):
    images = Images(lab)
    lab.cache_size = 64 * MiB
    for name, size in ("a", 30 * MiB), ("b", SIZE), ("c", 30 * MiB):
        images.path(name, size)
    images.are_warm("ab")
    for _ in range(2):
        server, _ = images.serve("c", warm="all")
        wait_for(lambda: "is in the cache" in server.stderr or "not fit" in server.stderr,
                 "the filling to end")
        assert "not fit" not in server.stderr
        server.stop()
    assert images.are_warm("cba") == "cb"
