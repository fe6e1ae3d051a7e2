"""From the paths given as cache= to an open cache."""

import os

import pytest

from support import KiB, MiB
from support.data import digest, patch_file
from support.lab import need_root
from support.process import run
from support.slips import crash_retired


@pytest.fixture
def content(lab):
    return lab.make_backing(2 * MiB)


@pytest.mark.parametrize("setting, value", [
    ("size", "48M"), ("bucket_size", "256K"), ("block_size", "2K"), ("journal_size", "4M")])
def test_geometry_must_be_true_of_an_existing_cache(lab, content, setting, value):
    geometry = dict(size="32M", bucket_size="128K", block_size="4K", journal_size="2M")
    lab.serve(**geometry).stop()
    before = digest(lab.cache)
    assert setting.replace("_", "-") + " of" in lab.refused(**geometry | {setting: value})
    assert digest(lab.cache) == before
    lab.serve(**geometry).stop()


def test_a_cache_that_a_filesystem_has_taken_over_is_refused(lab, content):
    lab.serve().stop()
    run("mkswap", lab.cache)  # Writes the first page only, so both superblocks are still there.
    assert "swap" in lab.refused()


def test_what_looks_like_a_signature_among_cached_data_is_ignored(lab, content):
    lab.serve().stop()
    # Where an md RAID member has its superblock, version 0.90.
    patch_file(lab.cache, (0xa92b4efc).to_bytes(4, "little"), lab.cache_size - 64 * KiB)
    assert "raid" in run("wipefs", lab.cache).stdout
    lab.serve_model(content)[1].verify()


def test_a_forced_format_wipes_signatures_at_both_ends(lab, content):
    run("mkswap", lab.make_file(lab.cache.name, lab.cache_size))
    patch_file(lab.cache, (0xa92b4efc).to_bytes(4, "little"), lab.cache_size - 64 * KiB)
    message = lab.refused()
    assert "swap" in message and "raid" in message
    lab.ctl("format", "--force")
    assert run("wipefs", "--noheadings", "-O", "TYPE", lab.cache).stdout == "DM_snapshot_cow\n"
    lab.serve_model(content)[1].verify()


def test_one_device_is_no_mirror(lab, content):
    lab.serve().stop()
    (lab.dir / "link").symlink_to(lab.cache)
    assert "same device" in lab.refused(f"cache={lab.dir}/link")


def test_a_second_path_does_not_make_a_mirror_of_a_plain_cache(lab, content):
    lab.serve().stop()
    blank = lab.make_file("blank", lab.cache_size)
    assert "mirror add" in lab.refused(f"cache={blank}")
    assert os.stat(blank).st_blocks == 0


def test_no_half_of_a_mirror_is_left_when_the_other_cannot_be_made(lab, content):
    lab.refused(f"cache={lab.dir}/first", cache=lab.dir / "missing/second")
    assert not (lab.dir / "first").exists()


def test_a_retirement_is_noted_after_privileges_are_dropped(lab, content):
    need_root("nbdkit -u")
    lab.dir.chmod(0o755)
    lab.backing.chmod(0o666)
    server, disk = lab.serve_model(content, options=["-u", "nobody", "-g", "nogroup"],
                                   error_limit=1)
    disk.verify()
    crash_retired(lab, server, disk)
    assert (lab.dir / "state/notes").stat().st_size > 0

    server, disk = lab.serve_model(content)
    assert "retired" in server.stderr
    disk.verify()
