"""The udev rule, and what the tools that format disks make of a cache."""

import fcntl
import re
import shutil

import nbd
import pytest

from support import KiB, MiB
from support.mounts import unshare
from support.process import BCACHECTL, SOURCE_DIR, run

RULE = "63-nbdkit-bcache.rules"

# `udevadm test` makes links and database entries, so it gets a /dev, a /run and rules of its own.
ISOLATED = """
    numbers=$(stat -c '%Hr %Lr' "$1")
    mount -t tmpfs none /run
    mount -t tmpfs none /dev
    mount -o remount,bind,ro /sys
    mknod /dev/null c 1 3
    mknod /dev/zero c 1 5
    mknod "$1" b $numbers
    mkdir /run/udev
    cp -r "$2" /run/udev/rules.d
    udevadm test --action=change "/sys/class/block/${1##*/}"
"""


def properties(lab, device, earlier_rule=""):
    """Runs udev's stock rules for storage and ours on a device."""
    rules = lab.dir / "rules"
    shutil.rmtree(rules, ignore_errors=True)
    rules.mkdir()
    for stock in run("find", "/lib/udev/rules.d/", "-name", "*.rules", "-printf", "%f\n"
                     ).stdout.split():
        if stock != "60-persistent-storage.rules":
            (rules / stock).symlink_to("/dev/null")
    (rules / RULE).unlink(missing_ok=True)
    (rules / RULE).write_text((SOURCE_DIR / "udev" / f"{RULE}.in").read_text().replace(
        "@bindir@", str(BCACHECTL.parent)))
    (rules / "61-test.rules").write_text(earlier_rule + "\n")
    result = unshare("--mount", "sh", "-euc", ISOLATED, "sh", device, rules)
    assert not re.search(rf"{RULE}:\d+:? .*(Invalid|ignoring)", result.stderr), result.stderr
    return dict(re.findall(r"^(\w+)=(.*)", result.stdout, re.M))


def blank_device(lab, name="ssd"):
    return lab.loop_device(lab.make_file(name, 128 * MiB))


@pytest.fixture
def cache(lab):
    lab.cache = blank_device(lab)
    lab.ctl("format", "--label", "my cache")
    return lab.cache


def serve_dirty(lab):
    lab.make_backing()
    server = lab.serve(mode="writeback", writeback_running=False)
    server.connect().pwrite(b"\7" * 64 * KiB, 0, nbd.CMD_FLAG_FUA)
    return server


def test_a_cache_is_named_running_or_not(lab, cache):
    stopped = properties(lab, cache)
    assert stopped["ID_FS_TYPE"] == "nbdkit_bcache"
    assert stopped["ID_FS_LABEL_ENC"] == r"my\x20cache"
    assert stopped["ID_FS_UUID"] in lab.ctl("show").stdout
    assert stopped["UDISKS_IGNORE"] == "1"
    serve_dirty(lab)
    assert properties(lab, cache)["ID_FS_UUID"] == stopped["ID_FS_UUID"]


def test_each_half_of_a_mirror_has_a_link_of_its_own(lab):
    halves = [blank_device(lab, name) for name in "ab"]
    lab.ctl("format", halves[1], "--label", "both", cache=halves[0])
    first, second = (properties(lab, half) for half in halves)
    assert first["ID_FS_UUID"] == second["ID_FS_UUID"]
    assert not set(first["DEVLINKS"].split()) & set(second["DEVLINKS"].split())
    for half in first, second:
        assert f"/dev/disk/by-id/nbdkit-bcache-{half['ID_FS_UUID_SUB']}" in half["DEVLINKS"].split()


def test_a_signature_in_cached_data_does_not_name_the_cache(lab):
    lab.cache = blank_device(lab)
    lab.ctl("format")
    # blkid looks for LUKS2's second header at several places, which here are buckets.
    header = (b"SKUL\xba\xbe\0\2" + (4 * MiB).to_bytes(8, "big") + bytes(8) + b"guest")
    with lab.cache.open("r+b") as device:
        device.seek(4 * MiB)
        device.write(header.ljust(256, b"\0") + (4 * MiB).to_bytes(8, "big"))
    assert "crypto_LUKS" in run("wipefs", lab.cache).stdout
    found = properties(lab, lab.cache)
    assert (found["ID_FS_TYPE"], found["ID_FS_USAGE"]) == ("nbdkit_bcache", "other")
    assert not found.get("ID_FS_LABEL") and not found.get("ID_FS_LABEL_ENC")


@pytest.mark.parametrize("kind, command", [("swap", ["mkswap"]), ("bcache", ["make-bcache", "-B"])])
def test_a_former_cache_keeps_its_new_type(lab, cache, kind, command):
    run("wipefs", "--all", cache)
    run(*command, cache)
    assert "nbdkit_bcache" in lab.ctl("identify").stdout
    assert properties(lab, cache)["ID_FS_TYPE"] == kind


def test_a_blank_device_gets_no_name(lab):
    found = properties(lab, blank_device(lab))
    assert found["SUBSYSTEM"] == "block" and not {"ID_FS_TYPE", "UDISKS_IGNORE"} & found.keys()


@pytest.mark.parametrize("name, value", [
    ("UDEV_DISABLE_PERSISTENT_STORAGE_RULES_FLAG", 1), ("DM_UDEV_DISABLE_OTHER_RULES_FLAG", 1),
    ("DM_SUSPENDED", 1), ("DM_MULTIPATH_DEVICE_PATH", 1), ("ID_FS_USAGE", "raid")])
def test_a_device_that_is_not_to_be_probed_is_left_alone(lab, cache, name, value):
    found = properties(lab, cache, f'ENV{{{name}}}="{value}"')
    assert found[name] == str(value) and found["ID_FS_TYPE"] != "nbdkit_bcache"


def test_a_running_cache_is_too_busy_to_be_formatted(lab, cache):
    serve_dirty(lab)
    for command in [["mkfs.ext4"], ["mkfs.ext4", "-F"], ["mkswap"], ["wipefs", "--all"]]:
        result = run(*command, cache, check=False)
        assert result.returncode != 0 and re.search("in use|busy", result.stderr), result
    lab.ctl("drain")
    assert lab.backing.read_bytes()[:64 * KiB] == b"\7" * 64 * KiB


def test_udev_gets_its_lock_on_a_running_cache(lab, cache):
    serve_dirty(lab)
    with cache.open("rb") as device:
        fcntl.flock(device, fcntl.LOCK_SH | fcntl.LOCK_NB)
        assert properties(lab, cache)["ID_FS_TYPE"] == "nbdkit_bcache"


def test_a_backing_is_incomplete_once_mkfs_is_forced_on_its_dirty_cache(lab, cache):
    serve_dirty(lab).kill()
    run("mkfs.ext4", "-F", cache)
    assert properties(lab, cache)["ID_FS_TYPE"] == "ext4"
    assert "incomplete" in lab.refused(cache=lab.dir / "new.cache")
