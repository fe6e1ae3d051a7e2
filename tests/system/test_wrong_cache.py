"""A backing that this host left incomplete is served only with its cache, by one server."""

import os
import shutil

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import errno_of, noise, patch_file
from support.process import wait_for
from support.remote import NbdServer
from support.slips import crash_dirty, refusal

SIZE = 4 * MiB


@pytest.fixture
def content(lab):
    return lab.make_backing(SIZE)


@pytest.fixture
def other(lab):
    return lab.dir / "other.cache"


class Ssd:
    """The cache's folder, which may be an empty mount point."""

    def __init__(self, lab):
        self._folder, self._away = lab.dir / "ssd", lab.dir / "away"
        self._folder.mkdir()
        lab.cache = self._folder / "cache.img"

    def unmount(self):
        self._folder.rename(self._away)
        self._folder.mkdir()

    def mount(self):
        shutil.rmtree(self._folder)
        self._away.rename(self._folder)


@pytest.mark.parametrize("kind", ["file", "remote"])
def test_a_missing_cache_is_not_made_anew(lab, content, remote, kind):
    ssd = Ssd(lab)
    setup = dict(plugin=remote(NbdServer).plugin() if kind == "remote" else None)
    crash_dirty(lab, content, **setup)
    ssd.unmount()
    message = refusal(lab, **setup)
    assert str(lab.cache) in message and "bcache-force-run" in message
    assert not lab.cache.exists()
    lab.ctl("format", "--force", "--size=16M")
    assert "incomplete" in refusal(lab, **setup)

    ssd.mount()
    server, disk = lab.serve_model(content, **setup)
    disk.verify()
    server.stop()
    ssd.unmount()
    lab.serve_model(content, **setup)[1].verify()


def test_after_a_forced_run_the_old_dirty_data_is_refused_until_it_is_given_up(lab, content):
    ssd = Ssd(lab)
    crash_dirty(lab, bytearray(content))
    ssd.unmount()
    server, disk = lab.serve_model(content, force_run=True, **KEEP_DIRTY)
    disk.verify()
    disk.write(4 * KiB, 64 * KiB)
    assert lab.status()["state"] == "inconsistent"
    server.stop()

    ssd.mount()
    assert "taken over" in refusal(lab)
    server, disk = lab.serve_model(content, force_run=True)
    disk.verify()
    assert "invalidating" in server.stderr
    server.stop()
    lab.assert_backing_is(content)


def test_force_run_does_nothing_to_the_right_cache(lab, content):
    crash_dirty(lab, content)
    lab.serve_model(content, force_run=True)[1].verify()
    assert lab.status()["state"] == "dirty"


@pytest.mark.parametrize("name", ["renamed", "loop device", "split", "part", "per-name"])
def test_the_backing_is_incomplete_under_any_name(lab, content, other, name):
    crash_dirty(lab, content)
    if name == "per-name":
        server = lab.serve(plugin=["file", f"dir={lab.dir}"], exports="per-name", cache=other)
        with pytest.raises(nbd.Error):
            server.connect(lab.backing.name)
        assert "incomplete" in server.stderr
        return
    setup = {
        "renamed": lambda: dict(plugin=["file", lab.backing.rename(lab.dir / "moved")]),
        "loop device": lambda: dict(plugin=["file", lab.loop_device(lab.backing)]),
        "split": lambda: dict(plugin=["split", lab.backing]),
        "part": lambda: dict(plugin=["file", lab.backing, "offset=1M"], below=["offset"]),
    }[name]()
    assert "incomplete" in lab.refused(cache=other, **setup)


def test_an_nbd_export_is_incomplete_under_either_spelling(lab, content, other, remote):
    site = remote(NbdServer)
    crash_dirty(lab, content, plugin=site.plugin())
    singly = ["nbd", "hostname=127.0.0.1", f"port={site.port}", "export="]
    assert "incomplete" in lab.refused(plugin=singly, cache=other)


def test_a_cache_that_was_away_drops_what_another_may_have_overwritten(lab, content, other, remote):
    plugin = remote(NbdServer).plugin()

    def misses():
        server, disk = lab.serve_model(content, plugin=plugin, sequential_cutoff=0)
        disk.verify()
        count = lab.status()["cache_misses"]
        server.stop()
        return count

    misses()
    server, disk = lab.serve_model(content, plugin=plugin, cache=other)
    disk.write(512, MiB + 20 * KiB)
    server.stop()
    assert misses() > 0
    assert misses() == 0


def test_a_new_file_of_the_same_name_is_complete(lab, content):
    crash_dirty(lab, content)
    lab.cache.unlink()
    (lab.dir / "new").write_bytes(noise(SIZE, seed=1))
    (lab.dir / "new").replace(lab.backing)
    lab.serve_model(bytearray(noise(SIZE, seed=1)))[1].verify()


@pytest.mark.parametrize("command", [["format", "--force"], ["detach", "--force"]])
def test_giving_the_dirty_data_up_frees_the_backing(lab, content, other, command):
    crash_dirty(lab, bytearray(content))
    lab.ctl(*command)
    lab.serve_model(content, cache=other)[1].verify()


def test_formatting_one_half_of_a_mirror_does_not(lab, content, other):
    crash_dirty(lab, content, f"cache={lab.dir / 'half'}")
    lab.ctl("format", "--force")
    assert "incomplete" in refusal(lab)


def test_a_backing_that_writeback_has_completed_is_free_after_a_kill(lab, content, other):
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    lab.ctl("drain")
    server.kill()
    lab.serve_model(content, cache=other)[1].verify()


@pytest.mark.parametrize("copied", ["after formatting", "after a run"])
def test_a_copy_of_the_cache_does_not_have_its_dirty_data(lab, content, other, copied):
    lab.ctl("format", "--size", lab.cache_size)
    if copied == "after a run":
        lab.serve_model(content)[0].stop()
    shutil.copy(lab.cache, other)
    crash_dirty(lab, content)
    assert "incomplete" in refusal(lab, cache=other)
    lab.ctl("format", "--force", cache=other)
    assert "incomplete" in refusal(lab, cache=other)


def test_formatting_a_copy_of_a_dirty_cache_does_not_free_the_backing(lab, content, other):
    crash_dirty(lab, content)
    shutil.copy(lab.cache, other)
    lab.ctl("format", "--force", cache=other)
    assert "incomplete" in refusal(lab, cache=other)


def test_a_copy_does_not_take_the_note_of_another_copys_retirement(lab, content, other):
    lab.ctl("format", "--size", lab.cache_size)
    shutil.copy(lab.cache, other)
    server, disk = lab.serve_model(content, cache=other, on_exit="keep", **KEEP_DIRTY)
    disk.write(64 * KiB, 0)
    server.stop()

    server = lab.serve(plugin=["file", lab.make_file("second.img", SIZE)], mode="writeback",
                       error_limit=1)
    handle = server.connect()
    os.truncate(lab.cache, MiB)
    handle.pwrite(b"data", 0, nbd.CMD_FLAG_FUA)
    assert lab.status()["retired"]
    server.kill()
    lab.serve_model(content, cache=other)[1].verify()


def test_a_cache_that_was_drained_elsewhere_is_welcome_back(lab, content, monkeypatch):
    crash_dirty(lab, content)
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("BCACHE_STATE_DIR", str(lab.dir / "elsewhere"))
        lab.serve_model(content)[0].stop()
    lab.serve_model(content)[1].verify()


@pytest.mark.parametrize("force_run", [False, True])
def test_a_second_server_is_refused_while_the_first_may_have_dirty_data(lab, content, other,
                                                                        force_run):
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    assert "another server" in lab.refused(cache=other, force_run=force_run)
    disk.write(4 * KiB, 0)
    assert str(lab.cache) in lab.refused(cache=other, force_run=force_run, options=["-r"])
    assert not other.exists()
    server.stop()
    lab.serve_model(content, cache=other)[1].verify()


def test_of_two_servers_that_have_started_the_later_gets_no_client(lab, content, other):
    first, second = lab.serve(**KEEP_DIRTY), lab.serve(cache=other, **KEEP_DIRTY)
    first.connect().pwrite(b"first", 0)
    with pytest.raises(nbd.Error):
        second.connect()
    assert "another server" in second.stderr


def test_writeback_is_read_only_while_another_server_reads(lab, content, other):
    reader, disk = lab.serve_model(content, cache=other, options=["-r"])
    writer = lab.serve(**KEEP_DIRTY)
    assert writer.connect().is_read_only() and "another server" in writer.stderr
    reader.stop()
    assert not writer.connect().is_read_only()


@pytest.mark.parametrize("state", ["state", "another user's"])
def test_readers_share_a_backing_but_not_with_a_writer(lab, content, other, state, monkeypatch):
    _, first = lab.serve_model(content)
    monkeypatch.setenv("BCACHE_STATE_DIR", str(lab.dir / state))
    reader, second = lab.serve_model(content, cache=other, options=["-r"])
    second.verify()
    assert errno_of(first.handle.pwrite, b"first", MiB) == "EIO"
    lab.assert_backing_is(content)
    reader.stop()
    first.write(4 * KiB, 0)
    assert "another server" in lab.refused(cache=other, options=["-r"])


@pytest.mark.parametrize("is_running", [True, False])
def test_the_parts_that_filters_choose_may_overlap_and_so_are_not_told_apart(lab, content, other,
                                                                             is_running):
    server = lab.serve("offset=1M", "range=2M", below=["offset"], **KEEP_DIRTY)
    server.connect().pwrite(b"dirty", 0, nbd.CMD_FLAG_FUA)
    if not is_running:
        server.kill()
    message = lab.refused("offset=0", "range=2M", below=["offset"], cache=other)
    assert ("in use" if is_running else "incomplete") in message


@pytest.fixture
def no_notes(lab, monkeypatch):
    """Nobody can make this directory, not even root."""
    (lab.dir / "file").touch()
    monkeypatch.setenv("BCACHE_STATE_DIR", str(lab.dir / "file/state"))


def test_without_notes_writeback_mode_says_so_and_keeps_the_backing_complete(lab, content,
                                                                             no_notes):
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    assert "state directory cannot be written" in server.stderr
    disk.write(4 * KiB, 0)
    lab.assert_backing_is(content)
    assert "BCACHE_STATE_DIR" in lab.ctl("status").stdout


def test_a_mirror_that_cannot_note_a_missing_half_says_so_and_the_half_is_refused(
        lab, content, other, request):
    crash_dirty(lab, content, f"cache={other}")
    request.getfixturevalue("no_notes")
    server, disk = lab.serve_model(content)
    assert "never start it alone" in server.stderr
    disk.write(4 * KiB, 64 * KiB)
    server.stop()
    assert "has changed" in refusal(lab, cache=other)


def test_a_half_that_is_believed_by_force_drains_though_the_backing_moved_on(lab, content, other):
    crash_dirty(lab, content, f"cache={other}")
    lab.serve_model(content)[0].stop()
    assert "went on without" in refusal(lab, cache=other)
    server, disk = lab.serve_model(content, cache=other, force_run=True)
    disk.verify()
    server.stop()
    lab.serve_model(content, cache=other)[1].verify()


def test_a_copy_of_a_mirror_does_not_take_the_note_of_a_missing_half(lab, content):
    def serve(*halves):
        first, *rest = (lab.dir / half for half in halves)
        lab.serve_model(content, *(f"cache={half}" for half in rest), cache=first)[0].stop()

    serve("a", "b")
    for half in "ab":
        shutil.copy(lab.dir / half, lab.dir / half.upper())
    serve("a")
    serve("A", "B")
    serve("B")
    assert "went on without" in lab.refused(cache=lab.dir / "b")


def test_a_reader_drops_what_another_program_has_overwritten(lab, content, other):
    _, reader = lab.serve_model(content, cache=other, options=["-r"])
    reader.verify()
    patch_file(lab.backing, b"newer", MiB)
    wait_for(lambda: reader.handle.pread(5, MiB) == b"newer", "the change to show")
