"""kill -9. A kill keeps the page cache; lost flushes are the simulator's to find."""

import fcntl
import os
import random
import shutil
import stat
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import nbd
import pytest

from support import KEEP_DIRTY, MODES, KiB, MiB
from support.data import assert_same, read_all
from support.lab import need_root
from support.process import wait_for

SECTOR = 512


class Writer:
    """Writes stamped sectors to its own region, and knows what each may hold after a kill."""

    def __init__(self, sectors):
        self.sectors = sectors
        self.flushes = 0
        self._random = random.Random(sectors.start)
        self._version = 0
        self._allowed = {sector: [0] for sector in sectors}

    @staticmethod
    def _stamp(sector, version):
        return struct.pack("<II", sector if version else 0, version) * (SECTOR // 8)

    def write_until_cut_off(self, handle):
        self.flushes = 0
        with pytest.raises(nbd.Error):
            while True:
                self._write_and_read(handle)
                if self._random.random() < 0.2:
                    handle.flush()
                    self.flushes += 1
        assert not handle.aio_is_ready(), "a request failed while the server was alive"

    def _write_and_read(self, handle):
        count = self._random.choice([1, 8, 9, 128, 256])
        first, other = (self._random.choice(self.sectors[:-count]) for _ in range(2))
        written = range(first, first + count)
        self._version += 1
        for sector in written:
            self._allowed[sector].append(self._version)
        handle.pwrite(b"".join(self._stamp(s, self._version) for s in written), first * SECTOR)
        for sector in written:
            del self._allowed[sector][:-1]
        expected = b"".join(self._stamp(s, self._allowed[s][-1])
                            for s in range(other, other + count))
        assert_same(handle.pread(count * SECTOR, other * SECTOR), expected)

    def check_and_adopt(self, image):
        for sector, allowed in self._allowed.items():
            data = image[sector * SECTOR:(sector + 1) * SECTOR]
            version = struct.unpack_from("<II", data)[1]
            assert version in allowed and data == self._stamp(sector, version), f"sector {sector}"
            allowed[:] = [version]


@pytest.mark.parametrize("mode", MODES)
def test_a_kill_under_load_loses_nothing_that_was_answered(lab, mode):
    region = 6 * MiB // SECTOR
    writers = [Writer(range(index * region, (index + 1) * region)) for index in range(3)]
    lab.make_backing(len(writers) * region * SECTOR, sparse=True)
    settings = {"mode": mode, "size": "16M", "memory": "4M", "writeback_delay": 0}

    server = lab.serve(**settings)
    for flushes in [3, 30, 10]:
        with ThreadPoolExecutor(len(writers)) as pool:
            jobs = [pool.submit(writer.write_until_cut_off, server.connect()) for writer in writers]
            try:
                wait_for(lambda: any(job.done() for job in jobs)
                         or all(writer.flushes >= flushes for writer in writers))
            finally:
                server.kill()
        for job in jobs:
            job.result()

        server = lab.serve(**settings)
        image = read_all(server.connect())
        for writer in writers:
            writer.check_and_adopt(image)
            writer.flushes = 0

    server.stop()
    lab.assert_backing_is(image)
    lab.ctl("check")


def test_qemu_reconnects_after_a_kill_and_finds_all_that_it_wrote(lab):
    lab.make_backing()
    socket = lab.dir / "steady.sock"

    def serve():
        server = lab.serve(journal_delay="10s", **KEEP_DIRTY)
        socket.unlink(missing_ok=True)
        socket.symlink_to(server.socket)
        return server

    server = serve()
    qemu = lab.spawn("qemu-io", "-t", "writeback", "--image-opts",
                     f"driver=nbd,server.type=unix,server.path={socket},reconnect-delay=60",
                     stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                     text=True)
    patterns = [f"-P {number + 1} {number * 64}k 4k" for number in range(200)]
    for pattern in patterns:
        print("write", pattern, file=qemu.stdin, flush=True)
        assert "wrote 4096/4096" in qemu.stdout.readline()
        qemu.stdout.readline()
    server.kill()
    serve()
    output, _ = qemu.communicate("flush\n" + "".join(f"read {each}\n" for each in patterns))
    assert (qemu.returncode, output.count("read 4096/4096")) == (0, 200), output
    assert "fail" not in output


def test_a_drain_after_a_kill_has_the_unflushed_writes_of_every_kind(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, journal_delay="10s", **KEEP_DIRTY)
    disk.write(3 * MiB, 1)
    disk.zero(MiB, MiB // 2)
    disk.write(10 * KiB, 5 * MiB + 1234)
    server.kill()
    lab.ctl("check")
    server = lab.serve(mode="writeback")
    server.connect()
    server.stop()
    lab.assert_backing_is(content)


def test_if_the_stage_is_gone_without_a_reboot_the_next_flush_fails(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, journal_delay="10s", **KEEP_DIRTY)
    disk.write(4 * KiB, 0, nbd.CMD_FLAG_FUA)
    disk.handle.pwrite(b"lost", MiB)
    server.kill()
    lab.remove_stages()
    assert "unflushed writes may be lost" in lab.ctl("status").stdout
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    assert "the next flush will fail" in server.stderr
    with pytest.raises(nbd.Error):
        disk.handle.flush()
    disk.handle.flush()
    disk.verify()


def kill_with_an_unflushed_write(lab):
    """Returns what the disk should hold."""
    content = lab.make_backing()
    server, disk = lab.serve_model(content, journal_delay="10s", **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    server.kill()
    return content


def test_a_loss_that_no_client_has_heard_of_is_not_detached_away(lab):
    kill_with_an_unflushed_write(lab)
    lab.remove_stages()
    assert "no client has heard" in lab.ctl("detach", check=False).stderr
    lab.ctl("detach", "--force")


def test_a_copy_of_a_killed_cache_leaves_the_original_its_writes(lab):
    content = kill_with_an_unflushed_write(lab)
    lab.ctl("resize", "64M", cache=shutil.copy(lab.cache, lab.dir / "copy.img"))
    _, disk = lab.serve_model(content)
    disk.handle.flush()
    disk.verify()


def test_the_stage_is_private_and_goes_with_a_stop_or_with_its_cache(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, mode="writethrough")
    [first] = lab.stages()
    assert stat.S_IMODE(first.stat().st_mode) == 0o600
    server.kill()
    lab.cache.rename(lab.dir / "moved.img")
    server = lab.serve(cache=lab.dir / "another.img")
    server.connect()
    [second] = lab.stages()
    assert second != first
    server.stop()
    assert lab.stages() == []


def test_a_stage_with_writes_waits_for_its_cache_wherever_that_goes(lab):
    content = kill_with_an_unflushed_write(lab)
    moved = lab.cache.rename(lab.dir / "moved.img")
    lab.serve(plugin=("memory", "1M"), id=None).connect()
    [stage] = (each for each in lab.stages() if each.stat().st_mode & stat.S_ISVTX)
    with stage.open("rb") as looked_at:
        fcntl.flock(looked_at, fcntl.LOCK_SH)  # As bcachectl status does.
        _, disk = lab.serve_model(content, cache=moved)
    disk.handle.flush()
    disk.verify()


def test_a_stage_goes_when_its_cache_is_formatted_and_started(lab):
    kill_with_an_unflushed_write(lab)
    lab.ctl("format", "--force")
    server = lab.serve(force_run=True)
    server.connect()
    server.stop()
    assert lab.stages() == []


def test_a_stage_of_another_user_is_refused(lab):
    need_root("chown")
    lab.make_backing()
    server = lab.serve()
    server.connect()
    server.kill()
    [stage] = lab.stages()
    os.chown(stage, 12345, 0)
    assert f"{stage} belongs to user 12345" in lab.refused()


@pytest.mark.parametrize("mode", ["writethrough", "writeback", "writearound"])
def test_the_cache_is_warm_after_a_kill(lab, mode):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, mode=mode, readahead=0)
    extents = disk.scattered(100)
    for extent in extents[1:]:
        disk.read(*extent)
    disk.write(*extents[0])
    disk.handle.flush()
    server.kill()

    _, disk = lab.serve_model(content, mode=mode, readahead=0)
    for extent in extents[1:]:
        disk.read(*extent)
    status = lab.status()
    assert (status["cache_hits"], status["cache_misses"]) == (99, 0)
