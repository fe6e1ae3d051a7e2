"""cache= given twice: metadata and dirty data on both devices."""

import os

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import digest, noise, patch_file


class Mirror:
    def __init__(self, lab):
        self.lab = lab
        self.halves = [lab.dir / "first", lab.dir / "second"]
        self.content = lab.make_backing(2 * MiB)
        lab.cache = self.halves[0]

    def serve(self, *halves, **settings):
        first, *rest = halves or self.halves
        return self.lab.serve_model(self.content, *(f"cache={half}" for half in rest), cache=first,
                                    **KEEP_DIRTY, **settings)

    def leave_dirty(self):
        server, disk = self.serve()
        disk.write(256 * KiB, 0)
        disk.handle.flush()
        server.kill()

    def damage_dirty_data(self, half):
        at = half.read_bytes().index(self.content[:4 * KiB])
        patch_file(half, bytes(256 * KiB), at)


@pytest.fixture
def mirror(lab):
    return Mirror(lab)


def wipe(path):
    size = path.stat().st_size
    os.truncate(path, 0)
    os.truncate(path, size)


def garble(path):
    patch_file(path, noise(MiB))


def traces(path):
    return path.exists() and digest(path)


@pytest.mark.parametrize("loss, lost", [(os.remove, 0), (wipe, 0), (wipe, 1), (garble, 1)])
def test_with_one_half_lost_the_server_drains_and_writes_through(lab, mirror, loss, lost):
    mirror.leave_dirty()
    loss(mirror.halves[lost])
    before = traces(mirror.halves[lost])
    lab.cache = mirror.halves[1 - lost]
    server, disk = mirror.serve()
    assert "degraded" in server.stderr
    disk.verify()
    lab.wait_for_status(dirty_data=0, degraded=True)
    disk.write(4 * KiB, MiB)
    lab.assert_backing_is(mirror.content)
    assert traces(mirror.halves[lost]) == before


@pytest.mark.parametrize("lost", [0, 1])
def test_a_half_that_fails_under_load_costs_nothing(lab, mirror, lost):
    server, disk = mirror.serve()
    disk.exercise(50)
    os.truncate(mirror.halves[lost], 0)
    disk.exercise(100)
    disk.handle.flush()
    lab.cache = mirror.halves[1 - lost]
    assert (lab.status()["degraded"], lab.status()["retired"]) == (True, False)
    server.kill()
    mirror.serve()[1].verify()


@pytest.mark.parametrize("bad", [0, 1])
def test_a_bad_copy_is_repaired_from_the_good_one(lab, mirror, bad):
    mirror.leave_dirty()
    mirror.serve(on_exit="keep")[0].stop()
    mirror.damage_dirty_data(mirror.halves[bad])
    server, disk = mirror.serve(on_exit="keep", error_limit=1000)
    disk.verify()
    assert lab.status()["gc_moved"] > 0
    server.stop()
    # Reads are spread over both halves, so they have met only some of the damage.
    lab.ctl("check", "--repair", "--mirror", mirror.halves[1], check=False)
    lab.ctl("check", "--mirror", mirror.halves[1])
    mirror.serve(mirror.halves[bad])[1].verify()


@pytest.mark.parametrize("order", [1, -1], ids=["newer-first", "older-first"])
def test_a_half_that_was_away_is_not_believed(mirror, order):
    mirror.leave_dirty()
    server, disk = mirror.serve(mirror.halves[0])
    disk.write(256 * KiB, 0)
    server.stop()
    server, disk = mirror.serve(*mirror.halves[::order])
    assert "out of date" in server.stderr
    disk.verify()


@pytest.mark.parametrize("user", ["same", "another"])
def test_a_half_that_was_away_is_refused_on_its_own(lab, mirror, monkeypatch, user):
    mirror.leave_dirty()
    mirror.serve(on_exit="keep")[0].stop()
    mirror.serve(mirror.halves[1])[0].stop()
    if user == "another":
        monkeypatch.setenv("BCACHE_STATE_DIR", str(lab.dir / "another"))
    before = digest(mirror.halves[0]), digest(lab.backing)
    assert "went on without" in lab.refused()
    assert "went on without" in refused(lab, 1, "salvage", lab.backing, "--degraded")
    assert "went on without" in refused(lab, 1, "detach", "--force", "--degraded")
    assert (digest(mirror.halves[0]), digest(lab.backing)) == before


def test_a_clean_half_that_was_away_is_formatted_without_force(lab, mirror):
    mirror.serve()[0].stop()
    mirror.serve(mirror.halves[1])[0].stop()
    assert "went on without" in lab.refused()
    lab.ctl("format")


def test_salvage_takes_one_half_only_when_told_that_the_other_is_lost(lab, mirror):
    mirror.leave_dirty()
    assert "--degraded" in refused(lab, 1, "salvage", lab.backing)
    lab.ctl("salvage", lab.backing, "--degraded")
    lab.assert_backing_is(mirror.content)


def test_halves_that_were_used_apart_are_refused(lab, mirror):
    mirror.serve()[0].stop()
    for half in mirror.halves:
        server, disk = mirror.serve(half, force_run=True)
        disk.write(4 * KiB, 0)
        server.stop()
    before = [digest(half) for half in mirror.halves]
    assert "no longer agree" in lab.refused(f"cache={mirror.halves[1]}")
    assert [digest(half) for half in mirror.halves] == before
