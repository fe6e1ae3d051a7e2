"""What may become a cache, and how it is then kept from other users, programs and btrfs."""

import lzma
import os
import re
import stat
from pathlib import Path

import pytest

from support import KiB, MiB
from support.control import refused, serve_dirty
from support.data import digest, noise, patch_file
from support.lab import need_root
from support.process import run
from support.released import PLUGIN


def is_signed(path):
    return "DM_snapshot_cow" in run("wipefs", path).stdout


@pytest.mark.parametrize("mkfs", ["mkfs.ext4", "mkfs.xfs", "mkfs.btrfs"])
def test_mkfs_asks_or_refuses_on_a_stopped_cache(lab, mkfs):
    lab.cache = lab.loop_device(lab.make_file("ssd", 320 * MiB))
    server, model = serve_dirty(lab)
    server.kill()
    result = run("sh", "-c", f"echo n | script -qec '{mkfs} {lab.cache}' /dev/null", check=False)
    assert result.returncode == 1 and "DM_snapshot_cow" in result.stdout
    lab.serve_model(model.content)[1].verify()


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_a_released_cache_is_signed_when_it_is_opened_for_writing(lab, release):
    packed = Path(__file__).parent / "released" / release / "dirty.img.xz"
    lab.cache.write_bytes(lzma.decompress(packed.read_bytes()))
    lab.ctl("check")
    assert not is_signed(lab.cache)
    lab.serve(plugin=PLUGIN).kill()
    assert is_signed(lab.cache)


def test_half_a_mirror_is_signed_while_it_is_one(lab):
    lab.ctl("format", "--size", "32M")
    half = lab.dir / "half.img"
    lab.ctl("mirror add", half, "--size", "32M")
    assert is_signed(lab.cache) and is_signed(half)
    lab.ctl("mirror remove", half, "--mirror", half)
    assert is_signed(lab.cache) and not is_signed(half)


def test_the_signature_is_not_foreign_to_a_cache_with_a_damaged_superblock(lab):
    server, model = serve_dirty(lab)
    server.kill()
    patch_file(lab.cache, bytes(512), 4 * KiB)
    assert is_signed(lab.cache)
    lab.serve_model(model.content)[1].verify()


def test_a_real_snapshot_store_on_a_former_cache_is_foreign(lab):
    lab.make_backing()
    lab.ctl("format", "--size", "32M")
    patch_file(lab.cache, b"SnAp\1\0\0\0\1\0\0\0\x08", 0)
    assert "DM_snapshot_cow" in lab.refused()


@pytest.mark.parametrize("kind, size, offset", [
    ("file", 32 * MiB, MiB), ("file", 4096 * MiB, 1234567890), ("file", 32 * MiB + 5, 32 * MiB - 1),
    ("device", 32 * MiB, 9 * MiB + 77), ("device", 4096 * MiB, 3072 * MiB),
    ("device", 4096 * MiB, 4096 * MiB - 4)])
def test_data_after_a_blank_start_is_not_formatted_unasked(lab, kind, size, offset):
    lab.make_backing(MiB)
    file = lab.make_file("data", size)
    patch_file(file, b"data", offset)
    lab.cache = file if kind == "file" else lab.loop_device(file)
    blocks = file.stat().st_blocks
    assert "--force" in lab.refused()
    assert "--force" in refused(lab, 1, "format")
    assert "--force" in refused(lab, 1, "format", "--bdev")
    assert file.stat().st_blocks == blocks
    lab.ctl("format", "--force")


@pytest.mark.parametrize("fill", [b"\0", b"\xff"])
def test_a_new_ssd_is_formatted_unasked(lab, fill):
    (lab.dir / "ssd").write_bytes(fill * 32 * MiB)
    lab.cache = lab.loop_device(lab.dir / "ssd")
    server, model = serve_dirty(lab)
    server.kill()
    lab.serve_model(model.content)[1].verify()


def test_an_empty_file_is_given_its_size_unless_the_start_is_refused(lab):
    lab.make_backing(MiB)
    lab.cache.touch()
    lab.refused(size="16M", journal_size="64M")
    assert lab.cache.stat().st_size == 0
    lab.serve(size="32M")
    assert lab.cache.stat().st_size == 32 * MiB


@pytest.mark.parametrize("mode", [0o644, 0o666, 0o640])
def test_a_cache_is_made_private_at_every_start(lab, mode):
    lab.make_backing(MiB)
    lab.make_file(lab.cache.name, 32 * MiB)
    for _ in "new", "copied":
        lab.cache.chmod(mode)
        lab.serve().stop()
        assert stat.S_IMODE(lab.cache.stat().st_mode) == 0o600


def test_a_group_that_was_given_the_cache_keeps_it(lab):
    need_root("chgrp")
    lab.make_backing(MiB)
    os.chown(lab.make_file(lab.cache.name, 32 * MiB), -1, 1234)
    lab.cache.chmod(0o660)
    lab.serve().stop()
    assert stat.S_IMODE(lab.cache.stat().st_mode) == 0o660


@pytest.fixture
def btrfs(lab):
    image = lab.make_file("btrfs.img", 320 * MiB)
    run("mkfs.btrfs", image)
    return lab.mount(lab.loop_device(image))


def is_nocow(path):
    return "C" in run("lsattr", path).stdout.split()[0]


@pytest.mark.parametrize("make", ["true", "touch $0", "truncate -s 180M $0", "fallocate -l 180M $0",
                                  "chattr +c ${0%/*}"])
def test_a_cache_that_takes_most_of_a_btrfs_can_be_overwritten(lab, btrfs, make):
    lab.cache = btrfs / "cache.img"
    run("sh", "-c", make, lab.cache)
    server = lab.serve(plugin=("null", "1G"), size="180M", sequential_cutoff=0)
    handle, data = server.connect(), noise(MiB, 0)
    for offset in range(0, 400 * MiB, MiB):
        handle.pwrite(data, offset)
    handle.flush()
    assert is_nocow(lab.cache) and not re.search("retired|No space|warning", server.stderr)
    assert make.startswith("truncate") or lab.cache.stat().st_blocks * 512 >= 180 * MiB


def test_a_new_half_of_a_mirror_on_btrfs_is_overwritten_in_place(lab, btrfs):
    lab.ctl("format", "--size", "32M")
    lab.ctl("mirror add", btrfs / "half.img", "--size", "32M")
    assert is_nocow(btrfs / "half.img")


def test_a_cache_that_was_copied_to_btrfs_is_served_and_mended_by_a_format(lab, btrfs):
    server, model = serve_dirty(lab)
    server.kill()
    copy = btrfs / "cache.img"
    copy.write_bytes(lab.cache.read_bytes())
    lab.cache = copy
    before = digest(copy)
    refused(lab, 1, "format", "--force", "--journal-size", "64M")
    assert digest(copy) == before
    server, disk = lab.serve_model(model.content)
    disk.verify()
    assert "bcachectl format" in server.stderr
    server.stop()
    lab.assert_backing_is(model.content)
    lab.ctl("format")
    assert is_nocow(copy)
