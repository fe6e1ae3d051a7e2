"""A cache written by any release opens whole. support/released.py made the images."""

import lzma
from pathlib import Path

import pytest

from support import KEEP_DIRTY
from support.data import assert_same, read_all
from support.released import (BACKING, JOURNALED, PINNED, PLUGIN, SIZE, THIN_OFFSET, THIN_SIZE,
                              changed)


@pytest.fixture(params=["v1", "v2"])
def unpack(request, lab):
    def unpack_image(name):
        packed = Path(__file__).parent / "released" / request.param / f"{name}.img.xz"
        lab.cache = lab.dir / f"{name}.img"
        lab.cache.write_bytes(lzma.decompress(packed.read_bytes()))
        return lab.cache
    return unpack_image


def assert_dirty_data_is_whole(lab, *parameters):
    server = lab.serve(*parameters, plugin=PLUGIN, **KEEP_DIRTY)
    handle = server.connect()
    assert_same(read_all(handle), changed(BACKING))
    lab.ctl("drain")
    lab.ctl("invalidate")
    assert lab.status()["dirty_data"] == 0
    assert_same(read_all(handle), changed(BACKING))


def test_a_clean_cache_is_warm_and_keeps_its_pins(lab, unpack):
    unpack("clean")
    lab.ctl("check")
    server = lab.serve(plugin=PLUGIN, id="etag-1", sequential_cutoff=0)
    assert_same(read_all(server.connect()), BACKING)
    status = lab.status()
    assert (status["cache_misses"], status["cache_hits"]) == (0, 5)
    assert (status["volumes"][0]["label"], status["pinned_data"]) == ("released", PINNED)


def test_a_dirty_cache_has_its_journal_replayed(lab, unpack):
    unpack("dirty")
    lab.ctl("check")
    assert lab.status()["active_journal_entries"] > 0
    assert_dirty_data_is_whole(lab)


@pytest.mark.parametrize("unpack, force", [("v1", ["--force"]), ("v2", [])], indirect=["unpack"])
def test_a_dirty_cache_is_salvaged_onto_its_backing(lab, unpack, force):
    """Format 1 has no samples of its backing."""
    unpack("dirty")
    lab.backing.write_bytes(BACKING)
    lab.ctl("salvage", lab.backing, *force)
    lab.assert_backing_is(changed(BACKING))


def test_a_mirror_opens_with_both_devices(lab, unpack):
    first = unpack("mirror-a")
    lab.ctl("check", "--mirror", unpack("mirror-b"), cache=first)
    assert_dirty_data_is_whole(lab, f"cache={first}")


@pytest.mark.parametrize("device", ["mirror-a", "mirror-b"])
def test_a_mirror_opens_with_either_device(lab, unpack, device):
    unpack(device)
    assert_dirty_data_is_whole(lab)


def test_a_thin_volume_has_its_data(lab, unpack):
    unpack("thin")
    lab.ctl("check")
    handle = lab.serve(plugin=PLUGIN).connect("scratch")
    assert handle.get_size() == THIN_SIZE
    assert_same(handle.pread(SIZE, THIN_OFFSET), changed(bytes(SIZE)))


@pytest.mark.parametrize("unpack", ["v2"], indirect=True)
def test_a_journaled_backing_gets_its_caches_epochs(lab, unpack):
    lab.backing = unpack("journaled-backing")
    unpack("journaled")
    lab.ctl("check")
    assert lab.status()["epochs_waiting"] == 2
    assert_same(read_all(lab.serve(**JOURNALED | KEEP_DIRTY).connect()), changed(BACKING))
    lab.ctl("drain")
    assert_same(lab.backing.read_bytes()[:SIZE], changed(BACKING))


@pytest.mark.parametrize("unpack", ["v2"], indirect=True)
def test_a_journaled_backing_is_taken_over_without_its_cache(lab, unpack):
    lab.backing = unpack("journaled-backing")
    lab.serve(cache=lab.dir / "new.img", force_run=True, **JOURNALED).connect()
    assert_same(lab.backing.read_bytes()[:SIZE], changed(BACKING, [1]))
