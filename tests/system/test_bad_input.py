"""A start that cannot work says why, exits with 1, and changes nothing on any device."""

import os

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import digest, noise, patch_file, read_file
from support.probe import Probe
from support.mounts import unmount
from support.process import run


def images(lab):
    return {path.name: digest(path) for path in lab.dir.glob("*.img")}


def assert_refused(lab, phrases, *parameters, **keywords):
    before = images(lab)
    message = lab.refused(*parameters, **keywords)
    for phrase in phrases:
        assert str(phrase) in message
    assert images(lab) == before


@pytest.fixture
def content(lab):
    return lab.make_backing(16 * MiB)


def leave_dirty(lab, content, end="stop"):
    """Leaves a stopped cache with dirty data at the end of the backing."""
    server, disk = lab.serve_model(content, size="16M", on_exit="keep", **KEEP_DIRTY)
    disk.write(64 * KiB, len(content) - 64 * KiB)
    disk.handle.flush()
    getattr(server, end)()


def test_no_cache_parameter(lab, content):
    assert_refused(lab, ["cache="], cache=None)


def test_a_mode_given_as_the_cache(lab, content):
    assert_refused(lab, ["bcache-mode=writeback"], "cache=writeback", cache=None)


def test_a_missing_cache_without_a_size(lab, content):
    assert_refused(lab, [lab.cache, "bcache-size"], size=None)


@pytest.mark.parametrize("parameter, phrases", [
    ("bcache-mode=fast", ["bcache-mode", "fast", "writearound"]),
    ("bcache-mode=", ["bcache-mode", "writearound"]),
    ("bcache-memory=lots", ["bcache-memory", "lots"]),
    ("bcache-memory=1K", ["bcache-memory"]),
    ("bcache-writeback-percent=101", ["bcache-writeback-percent"]),
    ("bcache-journal-delay=-1ms", ["bcache-journal-delay"]),
    ("bcache-discard=maybe", ["bcache-discard", "true"]),
    ("bcache-colour=blue", ["bcache-colour"]),
    ("bcache-bucket-size=300K", ["bucket", "power of two"]),
    ("bcache-block-size=100", ["block"]),
    ("bcache-journal-size=1G", ["journal"]),
])
def test_a_bad_setting_creates_no_cache(lab, content, parameter, phrases):
    assert_refused(lab, phrases, parameter)


def test_a_size_below_the_minimum(lab, content):
    assert_refused(lab, ["16"], size="15M")


def test_a_device_below_the_minimum(lab, content):
    lab.make_file(lab.cache.name, 15 * MiB)
    assert_refused(lab, [lab.cache, "16"])


@pytest.mark.parametrize("path", [".", "/dev/null", "missing/cache.img"])
def test_a_path_that_cannot_hold_a_cache(lab, content, path):
    assert_refused(lab, [lab.dir / path], cache=lab.dir / path)


@pytest.mark.parametrize("command, name", [
    (["mkfs.ext4", "-q"], "ext4"),
    (["mkswap"], "swap"),
    (["make-bcache", "-C"], "bcache"),
    (["make-bcache", "-B"], "bcache"),
], ids=["ext4", "swap", "linux-cache", "linux-backing"])
def test_a_device_that_holds_something_else(lab, content, command, name):
    run(*command, lab.make_file(lab.cache.name, 80 * MiB))
    before = digest(lab.cache)
    message = lab.refused().replace(str(lab.dir), "").replace("bcache:", "")
    assert name in message
    assert digest(lab.cache) == before


def test_a_device_with_unknown_data_near_its_start(lab, content):
    patch_file(lab.make_file(lab.cache.name, 32 * MiB), b"x", MiB - 1)
    assert_refused(lab, [lab.cache, "bcachectl format"])


@pytest.mark.parametrize("name", ["same", "symlink", "hardlink"])
def test_the_backing_given_as_its_own_cache(lab, name):
    lab.make_backing(32 * MiB, sparse=True)  # Blank, so that nothing else would refuse it.
    if name == "symlink":
        lab.cache.symlink_to(lab.backing)
    elif name == "hardlink":
        lab.cache.hardlink_to(lab.backing)
    assert_refused(lab, ["backing"], cache=lab.backing if name == "same" else lab.cache)


def test_durability_none_with_writeback(lab, content):
    assert_refused(lab, ["durability", "writeback"], durability="none", mode="writeback")


def test_durability_none_with_dirty_data(lab, content):
    leave_dirty(lab, content)
    assert_refused(lab, ["durability", "dirty"], durability="none")


def test_a_truncated_cache_is_refused_until_it_is_restored(lab, content):
    leave_dirty(lab, content)
    whole = lab.cache.read_bytes()
    os.truncate(lab.cache, 12 * MiB)
    assert_refused(lab, [lab.cache, "truncated"])
    lab.cache.write_bytes(whole)
    lab.serve_model(content)[1].verify()


def crc64_xz(data):
    crc = ones = (1 << 64) - 1
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xc96c5795d7870f42 if crc & 1 else 0)
    return crc ^ ones


def test_a_cache_of_a_newer_format(lab, content):
    leave_dirty(lab, content)
    for superblock in [4 * KiB, 260 * KiB]:
        # The magic is followed by the checksum of the sector's rest, which begins with the version.
        rest = (1000).to_bytes(4, "little") + read_file(lab.cache, 512, superblock)[28:]
        patch_file(lab.cache, crc64_xz(rest).to_bytes(8, "little") + rest, superblock + 16)
    assert_refused(lab, ["newer format", "version 1000"])


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_backing_may_grow_but_not_shrink_below_dirty_data(lab, content, end):
    leave_dirty(lab, content, end)
    os.truncate(lab.backing, 20 * MiB)
    content += bytes(4 * MiB)
    leave_dirty(lab, content, end)

    os.truncate(lab.backing, 18 * MiB)
    assert_refused(lab, [18 * MiB, 20 * MiB])

    os.truncate(lab.backing, 20 * MiB)
    assert_refused(lab, ["modified"])
    lab.ctl("attach", "--force")
    server, disk = lab.serve_model(content)
    disk.verify()
    server.stop()
    lab.assert_backing_is(content)


def assert_held_by(lab, server):
    refusal = lab.ctl("format", "--force", check=False)
    assert refusal.returncode != 0
    for message in [refusal.stderr, lab.refused()]:
        assert "nbdkit" in message and str(server.pid) in message


def test_a_cache_in_use_is_refused_naming_its_holder(lab, content):
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.write(MiB, 0)
    assert_held_by(lab, server)
    server.stop()
    lab.assert_backing_is(content)


def test_a_cache_is_held_until_its_exit_drain_ends(lab, content):
    probe = Probe(lab)
    server, disk = lab.serve_model(content, plugin=probe.plugin, **KEEP_DIRTY)
    disk.write(MiB, 0)
    probe.hold_next("write")
    server.terminate()
    probe.wait_until_held("write")
    assert_held_by(lab, server)
    probe.release("write")
    assert server.wait() == 0
    lab.assert_backing_is(content)


def test_a_mounted_block_device(lab, content):
    device = lab.loop_device(lab.make_file("device", 32 * MiB))
    run("mkfs.ext4", "-q", device)
    mount = lab.mount(device)
    (mount / "file").write_bytes(noise(KiB))
    assert_refused(lab, [device, "in use"], cache=device)
    unmount(mount)
    run("e2fsck", "-fn", device)
