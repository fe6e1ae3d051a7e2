"""The S3 plugin: whole objects, and requests that fail without saying so."""

import time

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import errno_of, noise

SMALL_DISK = ("disk", MiB, 64 * KiB)


def written_objects(s3):
    return sorted(int(request.path.rsplit("/")[-1], 16) for request in s3.requests("PUT"))


def test_shuffled_small_writes_go_out_as_one_put_an_object(lab, s3):
    shape = ("disk", 8 * MiB, MiB)
    _, disk = lab.serve_model(bytearray(8 * MiB), plugin=s3.plugin(*shape), mode="writeback")
    assert disk.handle.get_block_size(nbd.SIZE_MINIMUM) == 1
    s3.mark()  # The first connection has looked at the disk, in order to know it again.
    for offset in disk.random.sample(range(0, 8 * MiB, 4 * KiB), 2048):
        disk.write(4 * KiB, offset)
    lab.ctl("drain")
    assert written_objects(s3) == list(range(8))
    assert s3.requests("GET") == []
    assert s3.content(*shape) == disk.content

    # The rest of this object is in the cache, clean.
    s3.mark()
    disk.write(4 * KiB, 3 * MiB + 8 * KiB)
    disk.write(100, 3 * MiB + 500 * KiB)
    lab.ctl("drain")
    assert (written_objects(s3), s3.requests("GET")) == ([3], [])
    assert s3.content(*shape) == disk.content


@pytest.mark.parametrize("policy", [False, True], ids=["alone", "with-blocksize-policy"])
def test_an_object_that_is_not_cached_is_read_once_and_written_once(lab, s3, policy):
    shape = ("disk", 2 * MiB, MiB)
    sizes = ["blocksize-minimum=512", "blocksize-preferred=1M", "blocksize-maximum=1M"]
    setup = dict(plugin=s3.plugin(*shape) + sizes * policy, below=["blocksize-policy"] * policy)
    server, disk = lab.serve_model(bytearray(2 * MiB), mode="writearound", **setup)
    disk.write(2 * MiB, 0)
    server.stop()

    _, disk = lab.serve_model(disk.content, **setup, **KEEP_DIRTY)
    s3.mark()
    for offset in range(MiB + 4 * KiB, 2 * MiB, 64 * KiB):
        disk.write(4 * KiB, offset)
    lab.ctl("drain")
    assert (written_objects(s3), len(s3.requests("GET"))) == ([1], 1)
    assert s3.content(*shape) == disk.content


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_zeroing_deletes_whole_objects_and_clears_parts_of_others(lab, s3, mode):
    shape = ("disk", 2 * MiB, 256 * KiB)
    _, disk = lab.serve_model(bytearray(2 * MiB), plugin=s3.plugin(*shape), mode=mode)
    disk.write(2 * MiB, 0)
    lab.ctl("drain")
    s3.mark()
    disk.zero(MiB, 100 * KiB)
    lab.ctl("drain")
    assert written_objects(s3) == [0, 4]
    assert s3.content(*shape) == disk.content


def test_a_dropped_get_is_an_error_and_is_not_cached(lab, s3):
    server, disk = lab.serve_model(bytearray(MiB), plugin=s3.plugin(*SMALL_DISK),
                                   mode="writearound")
    disk.write(MiB, 0)
    s3.hang_up_on("GET")
    assert errno_of(disk.handle.pread, 4 * KiB, 0) == "EIO"
    assert "timed out" in server.stderr
    s3.hang_up_on()
    disk.verify()


def test_a_dropped_put_fails_a_write_through(lab, s3):
    _, disk = lab.serve_model(bytearray(MiB), plugin=s3.plugin(*SMALL_DISK))
    s3.hang_up_on("PUT")
    assert errno_of(disk.handle.pwrite, noise(64 * KiB), 0) == "EIO"
    disk.verify()


def test_data_whose_put_or_delete_was_dropped_stays_dirty(lab, s3):
    _, disk = lab.serve_model(bytearray(MiB), plugin=s3.plugin(*SMALL_DISK), **KEEP_DIRTY)
    for change, method in [(disk.write, "PUT"), (disk.zero, "POST")]:
        change(128 * KiB, 0)
        s3.hang_up_on(method)
        assert lab.ctl("drain", check=False).returncode != 0
        assert lab.status()["dirty_data"] == 128 * KiB
        s3.hang_up_on()
        lab.ctl("drain")
        assert s3.content(*SMALL_DISK) == disk.content


@pytest.mark.parametrize("name", ["blocksize", "cache", "offset", "nozero"])
def test_a_filter_that_could_hide_a_timeout_is_refused(lab, s3, name):
    message = lab.refused(plugin=s3.plugin(*SMALL_DISK), below=[name, "delay"])
    assert f"the {name} filter cannot be below the cache: over S3" in message
    assert "delay filter" not in message and not lab.cache.exists()


def test_a_journaled_disk_makes_no_object_for_a_trim_and_paces_its_header(lab, s3):
    began = time.monotonic()
    server, disk = lab.serve_model(bytearray(50 * 64 * KiB), backing="journaled",
                                   plugin=s3.plugin("disk", 114 * 64 * KiB, 64 * KiB),
                                   backing_journal="4M", **KEEP_DIRTY)
    for offset in range(4 * KiB, len(disk.content), 64 * KiB):
        disk.handle.trim(8 * KiB, offset)
    disk.write(4 * KiB, 0)
    server.stop()
    written = written_objects(s3)
    assert [number for number in written if number < 50] == [0]
    assert 3 <= written.count(113) <= time.monotonic() - began + 1
