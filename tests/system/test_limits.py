"""A server that can get no more threads or memory, and a cache that is very large."""

import contextlib
import os
import re
import resource
from pathlib import Path

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB, TiB
from support.process import BCACHECTL, run, wait_for


@contextlib.contextmanager
def address_space_limited(server, spare):
    """A thread's stack takes more than is spare, so this stops threads as a task limit would."""
    status = Path(f"/proc/{server.pid}/status").read_text()
    in_use = int(re.search(r"VmSize:\s+(\d+)", status)[1]) * KiB
    before = resource.prlimit(server.pid, resource.RLIMIT_AS)
    resource.prlimit(server.pid, resource.RLIMIT_AS, (in_use + spare, before[1]))
    yield
    resource.prlimit(server.pid, resource.RLIMIT_AS, before)


def test_writeback_and_commands_go_on_with_the_threads_that_there_are(lab):
    content = lab.make_backing()
    server, disk = lab.serve_model(content, "delay-write=2ms", below=["delay"],
                                   writeback_delay=0, writeback_threads=16, **KEEP_DIRTY)
    for extent in disk.scattered(200):
        disk.write(*extent)
    with address_space_limited(server, 4 * MiB):
        lab.ctl("set", "writeback-running=true")
        lab.wait_for_status(dirty_data=0)
        disk.exercise(50)
        lab.ctl("drain")
    lab.assert_backing_is(content)


def test_lack_of_memory_for_a_large_write_fails_it_whole(lab):
    lab.make_backing(128 * MiB, sparse=True)
    content = bytearray(128 * MiB)
    lab.cache_size = 256 * MiB
    server, disk = lab.serve_model(content, options=["-t1"], sequential_cutoff=0, **KEEP_DIRTY)
    disk.write(64 * MiB, 0)  # So that nbdkit has its own buffer.

    def reaches_the_limit():
        with address_space_limited(server, 16 * MiB), contextlib.suppress(nbd.Error):
            disk.write(64 * MiB, 64 * MiB - 1)  # An unaligned one needs a copy.
            return False
        return True

    # Idle threads end, and their stacks may make room.
    wait_for(reaches_the_limit, "a write to run out of memory")
    disk.handle.flush()
    disk.verify()
    server.kill()
    server, disk = lab.serve_model(content)
    disk.verify()


def test_lack_of_memory_for_small_things_ends_the_server_and_loses_nothing(lab):
    lab.make_backing(128 * MiB, sparse=True)
    content = bytearray(128 * MiB)
    lab.cache_size = 256 * MiB
    server, disk = lab.serve_model(content, options=["-t1"], **KEEP_DIRTY)
    disk.write(512, 0)
    # The heap's address space is reserved long before it is used.
    resource.prlimit(server.pid, resource.RLIMIT_DATA, (4 * KiB, 4 * KiB))
    with pytest.raises(nbd.Error):
        for length, offset in disk.scattered(100_000, 512):
            disk.write(length, offset)
    assert server.wait() == 1 and "out of memory" in server.stderr
    _, disk = lab.serve_model(content)
    content[offset:offset + length] = disk.handle.pread(length, offset)
    disk.verify()


def test_a_sparse_cache_of_4_tib_goes_round_its_journal_and_survives_a_kill(lab):
    content = lab.make_backing()
    lab.make_file(lab.cache.name, 4 * TiB)
    run(BCACHECTL, "format", lab.cache, "--journal-size", "1M")
    server, disk = lab.serve_model(content, **KEEP_DIRTY)

    def has_gone_round():
        for extent in disk.scattered(100):
            disk.write(*extent, nbd.CMD_FLAG_FUA)
        return lab.status()["journal_written"] > 3 * MiB

    wait_for(has_gone_round, "the journal to wrap")
    assert not lab.status()["retired"] and os.stat(lab.cache).st_blocks * 512 < 1024 * MiB
    server.kill()
    server, disk = lab.serve_model(content)
    disk.verify()
    server.stop()
    lab.assert_backing_is(content)
