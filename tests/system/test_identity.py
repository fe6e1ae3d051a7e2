"""A cache is used only with the backing that filled it."""

import os
import shutil

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import digest, noise, patch_file

SIZE = 2 * MiB


def leave_cache(lab, content, dirty, **setup):
    """Leaves all of `content` cached, and a little of it dirty if asked."""
    server, disk = lab.serve_model(content, on_exit="keep", **KEEP_DIRTY, **setup)
    disk.verify()
    if dirty:
        disk.write(8 * KiB, 64 * KiB)
    server.stop()


def assert_warm(lab, content, **setup):
    server, disk = lab.serve_model(content, **setup)
    disk.verify()
    assert lab.status()["cache_misses"] == 0
    server.stop()


def assert_dropped(lab, content, **setup):
    server, disk = lab.serve_model(content, **setup)
    disk.verify()
    assert lab.status()["cache_misses"] > 0
    assert "dropp" in server.stderr
    server.stop()


def edit_in_place(lab):
    patch_file(lab.backing, b"edited", MiB + 1)


def swap_keeping_the_time(lab):
    other = lab.dir / "other"
    shutil.copy(lab.backing, other)
    patch_file(other, b"swapped", MiB + 1)
    shutil.copystat(lab.backing, other)
    other.replace(lab.backing)


def name_another_file(lab):
    lab.backing = lab.dir / "other.img"
    lab.make_backing(SIZE, seed=1)


def copy_a_larger_image_over_it(lab):
    lab.make_backing(2 * SIZE, seed=1)


CHANGES = [edit_in_place, swap_keeping_the_time, name_another_file, copy_a_larger_image_over_it]


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_file_costs_a_clean_cache_its_data(lab, change):
    leave_cache(lab, lab.make_backing(SIZE), dirty=False)
    change(lab)
    assert_dropped(lab, bytearray(lab.backing.read_bytes()))


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_file_is_refused_by_a_dirty_cache(lab, change):
    leave_cache(lab, lab.make_backing(SIZE), dirty=True)
    change(lab)
    before = digest(lab.backing), digest(lab.cache)
    message = lab.refused()
    assert "dirty" in message and "attach --force" in message
    assert (digest(lab.backing), digest(lab.cache)) == before


def test_a_backing_that_only_moved_takes_its_dirty_data_after_a_forced_attach(lab):
    content = lab.make_backing(SIZE)
    leave_cache(lab, content, dirty=True)
    lab.backing = lab.backing.rename(lab.dir / "moved.img")
    lab.refused()
    lab.ctl("attach", "--force")
    server, disk = lab.serve_model(content)
    disk.verify()
    server.stop()
    lab.assert_backing_is(content)


def test_another_spelling_of_the_path_and_new_tuning_are_no_change(lab):
    content = lab.make_backing(SIZE)
    leave_cache(lab, content, dirty=True)
    (lab.dir / "link").symlink_to(lab.backing)
    assert_warm(lab, content, plugin=["file", f"file={lab.dir}/./link", "fadvise=random"])
    assert_warm(lab, content)


def test_another_offset_into_the_same_file_is_another_backing(lab):
    lab.backing.write_bytes(noise(SIZE) * 2)  # The same data at both, so a sample cannot tell.

    def window(offset):
        return dict(plugin=["file", lab.backing, f"offset={offset}", f"range={SIZE}"],
                    below=["offset"])

    leave_cache(lab, bytearray(noise(SIZE)), dirty=True, **window(0))
    assert "dirty" in lab.refused(**window(SIZE))


def test_a_new_id_is_a_change(lab):
    content = lab.make_backing(SIZE)
    leave_cache(lab, content, dirty=False, id="v1")
    assert_warm(lab, content, id="v1")
    assert_dropped(lab, content, id="v2")


def curl(http, query="", user=""):
    return ["curl", f"url={http.image_url.replace('//', '//' + user)}{query}"]


def test_a_url_is_the_same_under_new_credentials_which_the_cache_does_not_hold(lab, http):
    content = lab.make_backing(SIZE)
    leave_cache(lab, content, dirty=False, plugin=[
        *curl(http, "?v=1&X-Amz-Signature=old-secret&a=b&sig=old-secret", "me:old-secret@"),
        "header=X-Token: old-secret"])
    assert b"old-secret" not in lab.cache.read_bytes()
    assert_warm(lab, content, plugin=[
        *curl(http, "?a=b&access_token=new&v=1&Expires=9#part"), "password=new", "timeout=30"])
    assert_dropped(lab, content, plugin=curl(http, "?v=2&a=b"))


def replace_remote_image(lab):
    """What shows only in the data: the same URL, and the same size."""
    return lab.make_backing(SIZE, seed=1)


def test_a_sample_shows_that_a_remote_image_was_replaced(lab, http):
    leave_cache(lab, lab.make_backing(SIZE), dirty=False, plugin=http.plugin())
    assert_dropped(lab, replace_remote_image(lab), plugin=http.plugin())


def test_a_dirty_cache_refuses_clients_of_a_replaced_remote_image_until_it_is_back(lab, http):
    content = lab.make_backing(SIZE)
    leave_cache(lab, content, dirty=True, plugin=http.plugin())
    shutil.copy2(lab.backing, lab.dir / "original.img")
    replace_remote_image(lab)
    before = digest(lab.cache)
    server = lab.serve(options=["-r"], plugin=http.plugin())
    with pytest.raises(nbd.Error):
        server.connect()
    assert "attach --force" in server.stderr
    assert digest(lab.cache) == before

    (lab.dir / "original.img").rename(lab.backing)
    assert server.connect().pread(SIZE, 0) == content


@pytest.mark.parametrize("looped", ["cache", "backing"])
def test_a_loop_device_does_not_hide_that_the_cache_is_the_backing(lab, looped):
    lab.make_backing(32 * MiB, sparse=True)
    image = lab.cache = lab.backing
    setattr(lab, looped, lab.loop_device(image))
    assert "is the backing" in lab.refused()
    assert os.stat(image).st_blocks == 0
