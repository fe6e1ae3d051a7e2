"""Thin volumes: exports that live on the cache alone."""

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB, TiB
from support.data import block_status, digest, noise
from support.model import Model
from support.process import run, wait_for

HOLE = nbd.STATE_HOLE | nbd.STATE_ZERO


@pytest.mark.parametrize("exports", ["single", "per-name"])
def test_a_thin_volume_is_served_beside_the_backing_and_outlives_a_kill(lab, exports):
    content = lab.make_backing(2 * MiB)
    server, backed = lab.serve_model(content, exports=exports, **KEEP_DIRTY)
    lab.ctl("volume create", "scratch", "2M")
    listing = run("nbdinfo", "--list", "--no-content", server.uri).stdout
    assert 'export="scratch"' in listing and 'export=""' in listing

    thin = Model(server.connect("scratch"), bytearray(2 * MiB))
    for disk in thin, backed, thin:
        disk.exercise(60)
        disk.handle.flush()
    server.kill()

    server, backed = lab.serve_model(content, exports=exports)
    thin.handle = server.connect("scratch")
    thin.verify()
    backed.verify()
    server.stop()
    lab.assert_backing_is(content)
    assert "dirty data stays" not in server.stderr


def test_a_petabyte_is_holes_but_for_what_was_written(lab):
    lab.make_backing(MiB)
    before = digest(lab.backing)
    server = lab.serve()
    lab.ctl("volume create", "huge", "1P")
    handle = server.connect("huge")
    at = 1024 * TiB - 2 * MiB
    handle.pwrite(noise(MiB), at)
    assert block_status(handle, 3 * MiB, at - MiB) == [
        (at - MiB, MiB, HOLE), (at, MiB, 0), (at + MiB, MiB, HOLE)]
    handle.trim(MiB, at)
    assert block_status(handle, MiB, at) == [(at, MiB, HOLE)]
    server.stop()
    assert digest(lab.backing) == before


def test_a_full_cache_gives_enospc_while_trim_and_the_backing_go_on(lab):
    server, backed = lab.serve_model(lab.make_backing(2 * MiB), mode="writeback")
    lab.ctl("volume create", "scratch", "1G")
    handle = server.connect("scratch")
    data = noise(256 * KiB)
    with pytest.raises(nbd.Error) as failure:
        for offset in range(0, 2 * lab.cache_size, len(data)):
            handle.pwrite(data, offset)
    assert failure.value.errno == "ENOSPC"
    backed.exercise(50)
    backed.verify()
    handle.trim(8 * MiB, 0)
    handle.pwrite(data, offset)
    assert handle.pread(2 * len(data), offset - len(data)) == data * 2


def test_a_volume_can_be_removed_once_its_last_client_has_left(lab):
    lab.make_backing(MiB)
    server = lab.serve()
    lab.ctl("volume create", "scratch", "1M")
    first, second = server.connect("scratch"), server.connect("scratch")
    first.pwrite(noise(MiB), 0)
    first.shutdown()
    assert "in use" in lab.ctl("volume remove", "scratch", "--force", check=False).stderr
    assert second.pread(MiB, 0) == noise(MiB)
    second.shutdown()
    wait_for(lambda: lab.ctl("volume remove", "scratch", "--force", check=False).returncode == 0)
    with pytest.raises(nbd.Error):  # Any other name leads to the backing.
        server.connect("scratch")

    lab.ctl("volume create", "scratch", "1M")
    assert server.connect("scratch").pread(MiB, 0) == bytes(MiB)


def test_a_read_only_server_takes_no_writes_to_a_thin_volume(lab):
    lab.make_backing(MiB)
    server = lab.serve(options=["-r"])
    lab.ctl("volume create", "scratch", "1M")
    assert server.connect("scratch").is_read_only()
