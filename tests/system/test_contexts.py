"""How the filter shares the plugin's contexts among clients and its own threads."""

import nbd
import pytest

from support import KEEP_DIRTY, GiB, KiB, MiB
from support.data import assert_same, noise, patch_file, read_file
from support.probe import Probe
from support.process import BCACHECTL, run, wait_for


def test_a_miss_during_a_drain_waits_for_one_writeback_request_and_a_hit_for_none(lab):
    content = lab.make_backing(8 * MiB)
    probe = Probe(lab, "serialize_requests")
    server, disk = lab.serve_model(content, plugin=probe.plugin, logged=True, readahead=0,
                                   backing_connections=1, writeback_threads=8, **KEEP_DIRTY)
    other = server.connect()
    for offset in range(0, 4 * MiB, 128 * KiB):
        disk.write(4 * KiB, offset)
    lab.backing_log.mark()
    probe.hold_next("write")
    drain = lab.spawn(BCACHECTL, "drain", lab.cache)
    probe.wait_until_held("write")

    miss = other.aio_pread(nbd.Buffer(4 * KiB), 6 * MiB)
    wait_for(lambda: lab.status()["backing_reads"] > 0, "the miss to arrive")
    disk.read(4 * KiB, 0)
    probe.release("write")
    while not other.aio_command_completed(miss):
        other.poll(-1)
    assert drain.wait() == 0
    kinds = [request.kind for request in lab.backing_log.requests("Read", "Write")]
    assert kinds[:3] == ["Write", "Read", "Write"]


def contexts_of(lab, *kinds):
    return {request.connection for request in lab.backing_log.requests(*kinds)}


@pytest.mark.parametrize("multi_conn", [True, False])
def test_several_contexts_write_only_where_coherent_and_each_is_flushed(lab, multi_conn):
    content = lab.make_backing(8 * MiB)
    _, disk = lab.serve_model(
        content, "serialize=requests", "delay-write=10ms", "multi-conn-track-dirty=off",
        f"multi-conn-mode={'plugin' if multi_conn else 'disable'}",
        below=["noparallel", "multi-conn", "delay"], logged=True, **KEEP_DIRTY)
    for offset in range(0, 8 * MiB, 256 * KiB):
        disk.write(4 * KiB, offset)
    lab.ctl("drain")
    writers = contexts_of(lab, "Write")
    assert (len(writers) > 1) == multi_conn
    last = {request.connection: request.kind for request in lab.backing_log.requests()}
    assert {last[writer] for writer in writers} == {"Flush"}
    lab.assert_backing_is(content)


def test_an_explicit_drain_reopens_a_read_only_servers_one_connection_for_writing(lab):
    content = lab.make_backing(MiB)
    probe = Probe(lab, "serialize_connections")
    server, disk = lab.serve_model(content, plugin=probe.plugin, on_exit="keep", **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    server.stop()
    assert "4 KiB of dirty data" in server.stderr and "bcachectl drain" in server.stderr

    _, disk = lab.serve_model(content, options=["-r"], plugin=probe.plugin)
    lab.ctl("drain")
    lab.assert_backing_is(content)
    disk.verify()
    assert probe.violations() == set()


def test_listing_exports_waits_for_writeback_on_a_plugin_that_takes_one_call(lab):
    content = lab.make_backing(MiB)
    busy, clash = lab.dir / "busy", lab.dir / "clash"
    alone = f"mkdir {busy} || touch {clash}; sleep 0.01; rmdir {busy}"
    server, disk = lab.serve_model(content, **KEEP_DIRTY, plugin=[
        "eval", f"get_size=echo {MiB}", f"list_exports={alone}", f"default_export={alone}",
        f"preconnect={alone}", "pread=head -c $3 /dev/zero", f"pwrite=cat >/dev/null; {alone}"])
    for offset in range(0, MiB, 64 * KiB):
        disk.write(4 * KiB, offset)
    drain = lab.spawn(BCACHECTL, "drain", lab.cache)
    while drain.poll() is None:
        run("nbdinfo", "--list", "--no-content", server.uri)
    assert drain.returncode == 0 and not clash.exists()


@pytest.mark.parametrize("zero_mode", ["none", "emulate"])
def test_zeroes_are_written_in_pieces_that_a_backing_without_zero_takes(lab, zero_mode):
    content = lab.make_backing(MiB)
    server, disk = lab.serve_model(
        content, f"zeromode={zero_mode}", "blocksize-maximum=64K", "blocksize-error-policy=error",
        below=["nozero", "blocksize-policy"], **KEEP_DIRTY)
    disk.zero(700 * KiB, 5 * KiB)
    server.stop()
    lab.assert_backing_is(content)


def test_a_long_zero_is_whole_where_nbdkit_falls_back_to_writing(lab):
    lab.make_backing(GiB, sparse=True)
    patch_file(lab.backing, noise(KiB), 66 * MiB)
    write = f"dd of={lab.backing} seek=$4 bs=1M oflag=seek_bytes conv=notrunc status=none"
    server = lab.serve(mode="none", plugin=[
        "eval", f"get_size=echo {GiB}", "pread=head -c $3 /dev/zero", f"pwrite={write}",
        "zero=echo ENOTSUP >&2; exit 1"])
    server.connect().zero(67 * MiB, 0)
    assert_same(read_file(lab.backing, KiB, 66 * MiB), bytes(KiB))


def test_the_plugins_description_reaches_the_client(lab):
    lab.make_backing(MiB)
    server = lab.serve("exportdesc=fixed:a fine disk", below=["exportname"])
    assert "a fine disk" in run("nbdinfo", server.uri).stdout
