"""The habits of particular filters and plugins that the filter has to allow for."""

import json
import signal

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import errno_of, noise, patch_file
from support.probe import Probe
from support.process import BCACHECTL, run, wait_for

QUICK_RETRY = ["retries=2", "retry-delay=1", "retry-exponential=no"]


def python_plugin(lab, read="", write=""):
    """A plugin over the backing that runs these lines first."""
    script = lab.dir / "plugin.py"
    script.write_text(f"""
import errno, os, threading, nbdkit
API_VERSION = 2
def open(readonly): return os.open("{lab.backing}", os.O_RDWR)
def get_size(fd): return os.fstat(fd).st_size
def pread(fd, buffer, offset, flags):
    {read}
    os.preadv(fd, [buffer], offset)
def pwrite(fd, buffer, offset, flags):
    {write}
    os.pwrite(fd, buffer, offset)
""")
    return ["python", script]


@pytest.mark.parametrize("exports", ["single", "per-name"])
def test_the_readahead_filter_may_go_on_asking_after_its_client_has_gone(lab, exports):
    content = lab.make_backing(8 * MiB)
    server = lab.serve("delay-read=5ms", above=["readahead"], below=["delay"], exports=exports)
    for _ in range(5):
        handle = server.connect()
        for offset in range(0, 8 * MiB, 128 * KiB):
            handle.aio_pread(nbd.Buffer(4 * KiB), offset)
        server.disconnect_all()
        lab.ctl("invalidate", check=False)
    assert server.connect().pread(KiB, 0) == content[:KiB]


def test_the_readahead_filter_may_ask_for_what_cannot_be_read(lab):
    lab.make_backing(8 * MiB)
    trigger = lab.dir / "failing"
    server = lab.serve("error-pread-rate=1", f"error-pread-file={trigger}", above=["readahead"],
                       below=["error"])
    handle = server.connect()
    trigger.touch()
    assert errno_of(handle.pread, 4 * KiB, 0) == "EIO"
    wait_for(lambda: lab.status()["backing_errors"] > 1, "the filter's own request")
    trigger.unlink()
    wait_for(lambda: run("nbdcopy", server.uri, "null:", check=False).returncode == 0, "a copy")


@pytest.mark.parametrize("exports", ["single", "per-name"])
def test_under_the_retry_filter_a_loss_reaches_the_client_and_the_disk_goes_on(lab, exports):
    content = lab.make_backing(MiB)
    probe = Probe(lab)
    _, disk = lab.serve_model(content, *QUICK_RETRY, plugin=probe.plugin, above=["retry"],
                              mode="writearound", exports=exports)
    disk.write(4 * KiB, 0)
    probe.fail_next_flush()
    assert errno_of(disk.handle.flush) == "EIO"
    disk.handle.flush()
    disk.exercise(20)


@pytest.mark.parametrize("mode, above, offered", [
    ("writethrough", [], False), ("writeback", [], True),
    ("writeback", ["retry"], False), ("writeback", ["retry-request"], False)])
def test_a_fast_zero_is_offered_only_where_it_can_be_had(lab, mode, above, offered):
    lab.make_backing(MiB)
    server = lab.serve("zeromode=plugin", "fastzeromode=none", below=["nozero"], above=above,
                       mode=mode)
    assert server.connect().can_fast_zero() == offered


def test_multi_conn_is_not_offered_for_a_plugin_that_locks_each_export(lab):
    (lab.dir / "disks").mkdir()
    server = lab.serve(plugin=["ondemand", f"dir={lab.dir}/disks", "size=1M",
                               'command=truncate -s $size "$disk"'], exports="per-name")
    run("nbdcopy", "--threads=4", f"nbd+unix:///a?socket={server.socket}", lab.dir / "copy")
    assert (lab.dir / "copy").read_bytes() == bytes(MiB)


def test_a_map_asks_the_plugin_for_one_extent_at_a_time_as_the_client_does(lab):
    lab.make_backing(16 * MiB, sparse=True)
    for offset in range(0, 16 * MiB, 256 * KiB):
        patch_file(lab.backing, noise(64 * KiB), offset)
    server = lab.serve(logged=True)
    server.connect()
    skipped = len(lab.backing_log.path.read_text())
    assert len(json.loads(run("qemu-img", "map", "--output=json", "-f", "raw",
                              server.uri).stdout)) == 128
    log = lab.backing_log.path.read_text()[skipped:]
    assert "req_one=1" in log and "req_one=0" not in log


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_a_device_with_large_sectors_takes_zeroes_and_trims_of_any_alignment(lab, mode):
    content = lab.make_backing(4 * MiB)
    device = lab.loop_device(lab.backing, 4096)
    _, disk = lab.serve_model(content, plugin=["file", device], mode=mode)
    disk.zero(MiB, 0)
    disk.write(512, 64 * KiB + 512)
    disk.zero(1024, 2 * MiB + 512)
    disk.trim(64 * KiB, 3 * MiB + 512)
    lab.ctl("drain")
    assert device.read_bytes() == content


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_a_python_plugin_may_wait_with_a_time_limit(lab, mode):
    content = lab.make_backing(MiB)
    wait = "threading.Event().wait(0.001)"
    server, disk = lab.serve_model(content, plugin=python_plugin(lab, wait, wait), mode=mode)
    disk.read(4 * KiB, 0)
    disk.write(4 * KiB, 0)
    disk.zero(4 * KiB, 8 * KiB)
    server.stop()
    lab.assert_backing_is(content)


def test_a_python_plugin_that_sets_a_timeout_and_raises_nothing_has_failed(lab):
    lab.make_backing(MiB)
    handle = lab.serve(plugin=python_plugin(
        lab, write="return nbdkit.set_error(errno.ETIMEDOUT)")).connect()
    assert errno_of(handle.pwrite, bytes(512), 0) == "EIO"


def test_a_python_plugins_errno_reaches_the_client(lab):
    lab.make_backing(MiB)
    handle = lab.serve(plugin=python_plugin(
        lab, write="nbdkit.set_error(errno.ENOSPC); raise RuntimeError")).connect()
    assert errno_of(handle.pwrite, bytes(512), 0) == "ENOSPC"


def test_a_scripts_processes_get_their_signals_during_writeback(lab):
    lab.make_backing(MiB)
    masks = lab.dir / "masks"
    server = lab.serve(**KEEP_DIRTY, plugin=[
        "eval", f"get_size=echo {MiB}", "pread=head -c $3 /dev/zero",
        f"pwrite=#!/bin/bash\ncat >/dev/null; grep SigBlk /proc/self/status >>{masks}"])
    server.connect().pwrite(bytes(512), 0)
    lab.ctl("drain")
    assert not int(masks.read_text().split()[1], 16) & 1 << (signal.SIGTERM - 1)


def test_writeback_is_aligned_to_the_objects_behind_a_label(lab, s3):
    shape = ("disk", 4 * MiB, 256 * KiB)
    run(BCACHECTL, "format", "-B", lab.backing, "--size", "16M")
    server = lab.serve(plugin=s3.plugin(*shape), mode="none", cache=lab.dir / "other")
    server.connect().pwrite(lab.backing.read_bytes()[:256 * KiB], 0)
    server.stop()

    handle = lab.serve(plugin=s3.plugin(*shape), backing="labelled", **KEEP_DIRTY).connect()
    data = noise(2 * MiB)
    handle.pwrite(data, 512 * KiB - 8 * KiB)
    s3.mark()
    lab.ctl("drain")
    label = f"{0:016x}"
    assert [request.method for request in s3.requests()
            if not request.path.endswith(label)] == ["PUT"] * 8
    assert s3.content(*shape)[512 * KiB:][:2 * MiB] == data
