"""bcachectl check and salvage."""

import re
import shutil
import struct

import pytest

from support import KiB, MiB
from support.control import on_terminal, refused, serve_dirty
from support.data import digest, noise, patch_file, read_all


def stopped_dirty(lab, **keywords):
    """A cleanly stopped cache with dirty data and zeroes, and the content of its export."""
    server, model = serve_dirty(lab, on_exit="keep", **keywords)
    model.zero(100 * KiB, MiB + 7)
    model.write(4 * KiB, 0)
    server.stop()
    return model.content


def damage_data(lab, data):
    at = lab.cache.read_bytes().index(data)
    patch_file(lab.cache, bytes([data[0] ^ 1]), at)


def lost_ranges(output):
    lines = re.findall(r"^lost (\d+) (\d+)$", output, re.M)
    return [(int(at), int(length)) for at, length in lines]


def reverted(content, backing, ranges):
    content = bytearray(content)
    for at, length in ranges:
        content[at:at + length] = backing[at:at + length]
    return content


def test_a_sound_cache_passes_unchanged_even_after_a_kill(lab):
    server, _ = serve_dirty(lab)
    assert str(server.pid) in refused(lab, 5, "check")
    server.kill()
    before = digest(lab.cache)
    result = lab.ctl("check")
    assert result.stdout.endswith("1 MiB of data: no damage\n") and result.stderr == ""
    assert "check [" in on_terminal(lab, "check")
    assert "timed out" in refused(lab, 124, "check", "--timeout", "0")
    assert digest(lab.cache) == before


def test_damaged_clean_data_is_repaired_without_force(lab):
    content = lab.make_backing()
    server = lab.serve()
    server.connect().pread(64 * KiB, 0)
    server.stop()
    damage_data(lab, content[:512])
    result = lab.ctl("check", check=False)
    assert result.returncode == 4 and "clean data at offset 0" in result.stdout
    assert "repaired" in lab.ctl("check", "--repair").stdout
    lab.ctl("check")
    assert read_all(lab.serve().connect()) == content


def test_only_force_gives_up_damaged_dirty_data(lab):
    content = stopped_dirty(lab)
    damage_data(lab, content[:512])
    before = digest(lab.cache)
    result = lab.ctl("check", "--repair", check=False)
    assert result.returncode == 4 and "--force" in result.stderr
    assert digest(lab.cache) == before
    lost = lost_ranges(lab.ctl("check", "--repair", "--force").stdout)
    assert lost == lost_ranges(result.stdout) == [(0, 4 * KiB)]
    lab.ctl("check")
    assert read_all(lab.serve().connect()) == reverted(content, lab.backing.read_bytes(), lost)


def test_check_finds_a_damaged_node_and_salvage_saves_the_rest(lab):
    server, model = serve_dirty(lab, on_exit="keep")
    for extent in model.scattered(6000, 512):
        model.write(*extent)
    server.stop()
    status = lab.status()
    assert status["btree_nodes"] > 2
    sound = lab.cache.read_bytes()
    # A leaf begins with a checksum, a kind of 0 and a length.
    for at in range(0, len(sound), status["btree_node_size"]):
        checksum, kind, length = struct.unpack_from("<QII", sound, at)
        if not checksum or kind != 0 or not length:
            continue
        patch_file(lab.cache, bytes(512), at)
        found = lab.ctl("check", check=False)
        if lost_ranges(found.stdout):
            break
        patch_file(lab.cache, sound[at:at + 512], at)
    assert found.returncode == 4 and f"offset {at}: a node of the index" in found.stdout

    before = digest(lab.cache)
    old = lab.backing.read_bytes()
    saved = lab.ctl("salvage", lab.backing, check=False)
    lost = lost_ranges(saved.stdout)
    assert saved.returncode == 4 and lost == lost_ranges(found.stdout)
    assert 0 < sum(length for _, length in lost) < len(old)
    lab.assert_backing_is(reverted(model.content, old, lost))
    assert digest(lab.cache) == before


@pytest.mark.parametrize("target", ["file", "nbd", "nbd with limits"])
def test_salvage_completes_a_copy_of_the_backing(lab, target):
    content = stopped_dirty(lab)
    name = copy = lab.dir / "copy.img"
    shutil.copy(lab.backing, copy)
    if target == "nbd":
        name = lab.nbdkit("file", copy).uri
    elif target == "nbd with limits":
        name = lab.nbdkit("--filter=blocksize-policy", "--filter=nozero", "file", copy,
                          "blocksize-minimum=4K", "blocksize-maximum=16K",
                          "blocksize-error-policy=error").uri
    assert lab.ctl("salvage", name).stdout.startswith("salvaged 1.1 MiB")
    assert copy.read_bytes() == content


def test_salvage_makes_a_missing_image_of_the_dirty_data_alone(lab):
    content = stopped_dirty(lab)
    image = lab.dir / "new.img"
    assert "nothing of the backing's" in lab.ctl("salvage", image).stderr
    assert image.stat().st_size == len(content) and image.stat().st_blocks * 512 < 2 * MiB
    assert image.read_bytes()[:4 * KiB] == content[:4 * KiB]


@pytest.mark.parametrize("over_nbd", [False, True])
@pytest.mark.parametrize("data", ["throughout", "in one place", "of a sibling"])
def test_salvage_onto_another_disk_needs_force(lab, data, over_nbd):
    content = stopped_dirty(lab)
    other = lab.make_file("other.img", len(content))
    if data == "throughout":
        other.write_bytes(noise(len(content), 7))
    elif data == "in one place":
        patch_file(other, b"data", 5 * MiB + 300 * KiB)
    else:
        shutil.copy(lab.backing, other)
        patch_file(other, noise(8 * MiB, 7), 8 * MiB)
    name = lab.nbdkit("file", other).uri if over_nbd else other
    before = digest(other)
    assert "--force" in refused(lab, 1, "salvage", name)
    assert digest(other) == before
    lab.ctl("salvage", name, "--force")
    assert other.read_bytes()[:4 * KiB] == content[:4 * KiB]


def test_salvage_takes_a_blank_target_and_its_own_backing_twice(lab):
    content = stopped_dirty(lab)
    lab.ctl("salvage", lab.make_file("blank.img", len(content)))
    lab.ctl("salvage", lab.nbdkit("memory", len(content)).uri)
    lab.ctl("salvage", lab.backing)
    lab.ctl("salvage", lab.backing)
    lab.assert_backing_is(content)


def test_salvage_refuses_a_target_that_cannot_be_right(lab):
    stopped_dirty(lab)
    assert "the cache itself" in refused(lab, 1, "salvage", lab.cache, "--force")
    assert "1048576 bytes" in refused(lab, 1, "salvage", lab.make_file("small", MiB))
    large = lab.make_file("large", 20 * MiB)
    assert "--force" in refused(lab, 1, "salvage", large)
    assert large.stat().st_blocks == 0
    assert "read-only" in refused(lab, 1, "salvage", lab.nbdkit("-r", "null", "16M").uri)
    assert "No such file" in refused(lab, 1, "salvage", f"nbd+unix:///?socket={lab.dir}/none")
