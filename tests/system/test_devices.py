"""The kinds of device and filesystem that a cache can live on."""

import os

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import assert_same, read_file
from support.process import run


def exercise_kill_and_drain(lab, content, *parameters, **keywords):
    """Returns the second of the two servers that it ran, stopped."""
    server, disk = lab.serve_model(content, *parameters, **keywords, **KEEP_DIRTY)
    disk.exercise(150)
    disk.handle.flush()
    assert lab.status()["state"] == "dirty"
    server.kill()

    server, disk = lab.serve_model(content, *parameters, **keywords)
    disk.verify()
    server.stop()
    assert_same(read_file(lab.backing, len(content)), content)
    return server


@pytest.mark.parametrize("backing_sector", [512, 4096])
@pytest.mark.parametrize("cache_sector", [512, 4096])
def test_loop_devices_work_in_every_pairing_of_sector_sizes(lab, cache_sector, backing_sector):
    content = lab.make_backing(8 * MiB)
    lab.backing = lab.loop_device(lab.backing, backing_sector)
    lab.cache = lab.loop_device(lab.make_file("device", 32 * MiB), cache_sector)
    # The file plugin would hide the backing's sectors behind the page cache.
    exercise_kill_and_drain(lab, content, f"blocksize-minimum={backing_sector}",
                            "blocksize-error-policy=error", below=["blocksize-policy"])
    assert lab.status()["block_size"] == cache_sector


def test_a_block_smaller_than_the_devices_sector_is_refused(lab):
    lab.make_backing()
    file = lab.make_file("device", 32 * MiB)
    assert "block" in lab.refused(cache=lab.loop_device(file, 4096), block_size=512)
    assert_same(file.read_bytes(), bytes(32 * MiB))


def test_a_block_device_in_use_is_refused_naming_its_holder(lab):
    lab.make_backing()
    lab.cache = lab.loop_device(lab.make_file("device", 32 * MiB))
    server = lab.serve()
    assert str(server.pid) in lab.refused()
    assert run("mkfs.ext4", "-q", "-F", lab.cache, check=False).returncode != 0


def test_cache_io_bypasses_the_page_cache(lab):
    lab.cache = small_filesystem(lab, 48 * MiB) / "cache"
    server, disk = lab.serve_model(lab.make_backing(), sequential_cutoff=0, **KEEP_DIRTY)
    disk.write(8 * MiB, 0)
    disk.handle.flush()
    resident = run("fincore", "--bytes", "--noheadings", "--output=RES", lab.cache).stdout
    assert int(resident) < 4 * MiB
    assert "O_DIRECT" not in server.stderr


def test_a_filesystem_without_o_direct_works_with_a_notice(lab):
    ramfs = lab.mount("ramfs", "-t", "ramfs")
    lab.cache, lab.backing = ramfs / "cache", ramfs / "backing"
    server = exercise_kill_and_drain(lab, lab.make_backing(8 * MiB))
    assert "O_DIRECT" in server.stderr


def small_filesystem(lab, size):
    image = lab.make_file("filesystem", size)
    run("mkfs.ext4", "-q", "-m0", "-b4096", image)
    return lab.mount(image, "-o", "loop")


def fill(directory):
    with pytest.raises(OSError, match="No space left"), open(directory / "filler", "wb", 0) as file:
        while True:
            file.write(bytes(MiB))
    return directory / "filler"


def test_a_cache_too_big_for_its_filesystem_is_refused_and_leaves_no_file(lab):
    lab.make_backing()
    lab.cache = small_filesystem(lab, 24 * MiB) / "cache"
    assert "No space left" in lab.refused(size="32M")
    assert not lab.cache.exists()


def test_a_preallocated_cache_works_on_a_full_filesystem(lab):
    lab.cache = small_filesystem(lab, 48 * MiB) / "cache"
    content = lab.make_backing(8 * MiB)
    lab.serve().stop()
    fill(lab.cache.parent)
    exercise_kill_and_drain(lab, content)
    assert lab.status()["io_errors"] == 0


def test_a_new_cache_file_is_primed_for_small_flushed_writes_alone(lab):
    lab.cache = small_filesystem(lab, 48 * MiB) / "cache"
    content = lab.make_backing(8 * MiB)
    server, disk = lab.serve_model(content, sequential_cutoff=0, **KEEP_DIRTY)
    disk.write(MiB, 0)
    disk.handle.flush()
    assert lab.status()["primed"] == 0
    for block in range(100):
        disk.write(4 * KiB, 2 * MiB + block * 8 * KiB)
        disk.handle.flush()
    assert 0 < lab.status()["primed"] <= MiB
    server.kill()
    lab.serve_model(content)[1].verify()


def test_a_sparse_cache_whose_filesystem_fills_loses_no_flushed_write(lab):
    lab.cache = small_filesystem(lab, 48 * MiB) / "cache"
    content = lab.make_backing()
    lab.serve().stop()
    run("fallocate", "--dig-holes", lab.cache)
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.write(MiB, 0, nbd.CMD_FLAG_FUA)

    filler = fill(lab.cache.parent)
    for extent in disk.scattered(60, 64 * KiB):
        disk.write(*extent, nbd.CMD_FLAG_FUA)
    assert "No space left" in server.stderr
    disk.verify()
    server.kill()

    filler.unlink()
    server, disk = lab.serve_model(content)
    disk.verify()
    server.stop()
    lab.assert_backing_is(content)


def test_a_cache_truncated_under_the_server_never_yields_wrong_data(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, on_exit="keep", readahead=0, **KEEP_DIRTY)
    clean, dirty = (MiB, 0), (MiB, 4 * MiB)
    disk.read(*clean)
    disk.write(*dirty)
    server.stop()  # So that nothing is left in memory.

    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.read(512, 8 * MiB)  # This loads the index.
    os.truncate(lab.cache, MiB)
    disk.read(*clean)
    with pytest.raises(nbd.Error, match="Input/output error"):
        disk.read(*dirty)
    assert "truncated" in server.stderr
