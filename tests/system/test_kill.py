"""kill -9. A kill keeps the page cache; lost flushes are the simulator's to find."""

import random
import struct
from concurrent.futures import ThreadPoolExecutor

import nbd
import pytest

from support import KEEP_DIRTY, MODES, KiB, MiB
from support.data import assert_same, read_all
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
        unflushed = set()
        with pytest.raises(nbd.Error):
            while True:
                unflushed.update(self._write_and_read(handle))
                if self._random.random() < 0.2:
                    handle.flush()
                    while unflushed:
                        del self._allowed[unflushed.pop()][:-1]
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
        expected = b"".join(self._stamp(s, self._allowed[s][-1])
                            for s in range(other, other + count))
        assert_same(handle.pread(count * SECTOR, other * SECTOR), expected)
        return written

    def check_and_adopt(self, image):
        for sector, allowed in self._allowed.items():
            data = image[sector * SECTOR:(sector + 1) * SECTOR]
            version = struct.unpack_from("<II", data)[1]
            assert version in allowed and data == self._stamp(sector, version), f"sector {sector}"
            allowed[:] = [version]


@pytest.mark.parametrize("mode", MODES)
def test_a_kill_under_load_loses_nothing_that_was_flushed(lab, mode):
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


@pytest.mark.parametrize("request_name", ["write", "zero"])
def test_a_fua_request_survives_a_kill(lab, request_name):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, journal_delay="10s", **KEEP_DIRTY)
    getattr(disk, request_name)(10 * KiB, 1234, nbd.CMD_FLAG_FUA)
    server.kill()
    lab.serve_model(content)[1].verify()


def test_a_flush_covers_the_writes_of_other_connections(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, journal_delay="10s", **KEEP_DIRTY)
    disk.write(10 * KiB, 1234)
    server.connect().flush()
    server.kill()
    lab.serve_model(content)[1].verify()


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
