"""bcachectl volume, mirror, resize and format -B."""

import re

import pytest

from support import KiB, MiB
from support.control import DIRTY, refused, serve_dirty, start
from support.data import digest, read_all
from support.process import run

KEPT = {"mode": "writeback", "writeback_running": False, "on_exit": "keep"}


def device_states(lab):
    return [device["state"] for device in lab.status()["devices"]]


def change(lab, running, server, model, command, *arguments):
    """Runs a command while `model` is being written to, or else after killing the server."""
    if not running:
        server.kill()
        lab.ctl(command, *arguments)
        return
    process = start(lab, command, *arguments)
    while process.poll() is None:
        model.write(*model.scattered(1)[0])
    assert process.returncode == 0, process.stderr.read()
    model.handle.flush()


@pytest.mark.parametrize("running", [True, False])
def test_thin_volumes_are_made_resized_listed_and_removed(lab, running):
    lab.ctl("format", "--size", "32M")
    if running:
        lab.serve(plugin=("null", "1M"))
    lab.ctl("volume create", "scratch", "1T")
    assert "exists" in refused(lab, 1, "volume create", "scratch", "1T")
    assert "expected a size" in refused(lab, 1, "volume resize", "scratch", "big")
    lab.ctl("volume resize", "scratch", "2T")
    assert re.search(r"^scratch +thin +2 TiB ", lab.ctl("volume list").stdout, re.M)
    assert "thin volume" in refused(lab, 1, "detach", "--export", "scratch", "--force")
    lab.ctl("volume remove", "scratch")
    assert lab.status()["volumes"] == []


def test_either_half_of_a_mirror_finds_its_server_but_changes_need_both(lab):
    other = lab.dir / "other.img"
    lab.ctl("format", other, "--size", "32M")
    server = lab.serve(f"cache={other}", plugin=("null", "1M"))
    assert lab.status(other)["pid"] == lab.status()["pid"] == server.pid
    server.stop()
    assert "--mirror" in refused(lab, 1, "volume create", "scratch", "1G")
    assert "--mirror" in refused(lab, 1, "check", "--repair")
    assert "--mirror" in refused(lab, 1, "drain")
    lab.ctl("volume create", "scratch", "1G", "--mirror", other)
    assert "scratch" in lab.ctl("volume list", cache=other).stdout


@pytest.mark.parametrize("running", [True, False])
def test_an_added_device_has_all_dirty_data_by_itself(lab, running):
    server, model = serve_dirty(lab)
    other = lab.dir / "other.img"
    change(lab, running, server, model, "mirror add", other, "--size", "48M")
    assert lab.status(other)["running"] == running
    server.kill()
    lab.ctl("check", "--mirror", other)
    lab.cache.unlink()
    assert read_all(lab.serve(cache=other, **KEPT).connect()) == model.content


@pytest.mark.parametrize("running", [True, False])
def test_either_device_can_be_removed(lab, running):
    other = lab.dir / "other.img"
    server, model = serve_dirty(lab, f"cache={other}")
    assert "no device 'missing'" in refused(lab, 1, "mirror remove", "missing")
    first, lab.cache = lab.cache, other
    change(lab, running, server, model, "mirror remove", first)
    server.kill()
    assert device_states(lab) == ["active"]
    refused(lab, 1, "status", cache=first)
    lab.ctl("check")
    assert read_all(lab.serve(**KEPT).connect()) == model.content


@pytest.mark.parametrize("way", ["add", "remove"])
def test_a_degraded_mirror_is_rebuilt_or_ended_and_takes_dirty_data_again(lab, way):
    other = lab.dir / "other.img"
    server, model = serve_dirty(lab, f"cache={other}")
    server.kill()
    lab.serve_model(model.content)[0].stop()
    message = refused(lab, 1, "mirror add", lab.cache, "--force", cache=other)
    assert "up-to-date half" in message

    _, model = lab.serve_model(model.content, f"cache={other}", **KEPT)
    assert "DEGRADED" in lab.ctl("status").stdout
    if way == "add":
        assert "--force" in refused(lab, 1, "mirror add", other)
        lab.ctl("mirror add", other, "--force")
    else:
        lab.ctl("mirror remove", "missing")
    assert device_states(lab) == ["active"] * (2 if way == "add" else 1)
    model.write(4 * KiB, 0)
    assert lab.status()["dirty_data"] == 4 * KiB
    model.verify()


def test_mirror_add_overwrites_nothing_by_accident(lab):
    _, model = serve_dirty(lab)
    assert "plugin serves" in refused(lab, 1, "mirror add", lab.backing, "--force")
    assert "already" in refused(lab, 1, "mirror add", lab.cache, "--force")
    assert "--size" in refused(lab, 1, "mirror add", lab.dir / "typo")
    other = lab.make_file("other.img", 32 * MiB)
    run("mkfs.ext4", "-q", other)
    before = digest(other)
    assert "ext4" in refused(lab, 1, "mirror add", other)
    assert digest(other) == before
    lab.ctl("mirror add", other, "--force")
    assert "two devices" in refused(lab, 1, "mirror add", lab.dir / "third", "--size", "32M")
    assert not (lab.dir / "third").exists()
    model.verify()


@pytest.mark.parametrize("running, size", [(True, 64), (False, 64), (False, 16)])
def test_resizing_keeps_dirty_data(lab, running, size):
    server, model = serve_dirty(lab, sequential_cutoff=0)
    model.verify()
    for extent in model.scattered(16, 64 * KiB):
        model.write(*extent)
    model.handle.flush()
    change(lab, running, server, model, "resize", f"{size}M")
    status = lab.status()
    assert status["nbuckets"] * status["bucket_size"] == lab.cache.stat().st_size == size * MiB
    assert status["dirty_data"] > DIRTY
    server.kill()
    lab.ctl("check")
    assert read_all(lab.serve(size=f"{size}M", **KEPT).connect()) == model.content


def test_a_running_cache_grows_into_an_enlarged_device(lab):
    file = lab.make_file("ssd", 16 * MiB)
    lab.cache = lab.loop_device(file)
    _, model = serve_dirty(lab, sequential_cutoff=0)
    assert "enlarge it first" in refused(lab, 1, "resize", "48M")
    lab.make_file("ssd", 48 * MiB)
    run("losetup", "--set-capacity", lab.cache)
    lab.ctl("resize")
    model.verify()
    assert lab.status()["cached_data"] == len(model.content)


def test_shrinking_is_refused_under_a_server_or_below_the_dirty_data(lab):
    lab.cache_size = 64 * MiB
    server, model = serve_dirty(lab, sequential_cutoff=0, on_exit="keep")
    for offset in range(0, len(model.content), MiB):
        model.write(MiB, offset)
    assert "no server" in refused(lab, 5, "resize", "32M")
    server.stop()
    assert "too small" in refused(lab, 1, "resize", "16M")
    assert lab.cache.stat().st_size == 64 * MiB
    assert read_all(lab.serve(**KEPT).connect()) == model.content


def test_format_makes_a_backing_that_bcaches_tools_accept(lab):
    lab.make_backing(MiB)
    before = digest(lab.backing)
    assert "--force" in refused(lab, 1, "format", "-B", cache=lab.backing)
    assert "8 KiB" in refused(lab, 1, "format", "-B", "-f", "-o", 1, cache=lab.backing)
    assert digest(lab.backing) == before
    made = lab.ctl("format", "-B", "-f", "-o", 32, "-l", "disk", cache=lab.backing).stdout
    shown = run("bcache-super-show", lab.backing).stdout
    assert re.search(r"dev.data.first_sector\s+32\n", shown)
    assert re.search(r"dev.uuid\s+(\S+)", shown)[1] in made
    assert 'TYPE="bcache"' in run("blkid", "-p", lab.backing).stdout
