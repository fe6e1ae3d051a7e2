"""A cache that is full, over a backing that is slow or failing."""

import threading

import nbd
import pytest

from support import KiB, MiB
from support.data import assert_same, noise, read_all


@pytest.fixture
def failing(lab):
    """A server whose backing fails every write while the returned file exists."""
    trigger = lab.dir / "fail"
    content = lab.make_backing(64 * MiB)

    def serve():
        return lab.serve_model(content, "error=ENOSPC", "error-pwrite-rate=100%",
                               f"error-pwrite-file={trigger}", below=["error"], size="16M",
                               mode="writeback", writeback_delay=0)

    trigger.touch()
    return serve, trigger


def fill_with_dirty_data(disk):
    """Writes until the cache is full and the backing's error shows."""
    with pytest.raises(nbd.Error, match="No space left"):
        for extent in disk.scattered(400, 64 * KiB):
            disk.write(*extent)
    disk.handle.flush()


def test_writeback_resumes_when_a_failing_backing_does(lab, failing):
    serve, trigger = failing
    _, disk = serve()
    fill_with_dirty_data(disk)
    dirty = lab.status()["dirty_data"]
    assert dirty > 2 * MiB

    drain = lab.ctl("drain", check=False)
    assert drain.returncode != 0 and "No space left" in drain.stderr
    assert lab.status()["dirty_data"] == dirty
    disk.verify()

    trigger.unlink()
    lab.wait_for_status(dirty_data=0)
    lab.assert_backing_is(disk.content)


def test_a_stop_gives_up_on_a_failing_backing_and_keeps_the_dirty_data(lab, failing):
    serve, trigger = failing
    server, disk = serve()
    fill_with_dirty_data(disk)
    dirty = lab.status()["dirty_data"]
    server.terminate()
    server.wait(timeout=30)
    assert "dirty" in server.stderr and "drain" in server.stderr
    assert lab.status()["dirty_data"] == dirty

    trigger.unlink()
    server, disk = serve()
    disk.verify()
    server.stop()
    lab.assert_backing_is(disk.content)


def test_the_smallest_cache_takes_100_times_its_size_on_one_thread_under_forced_gc(lab):
    size = 64 * MiB
    backing = lab.nbdkit("--filter=delay", "memory", size, "delay-write=1ms")
    server, disk = lab.serve_model(
        bytearray(size), options=["--threads=1"], plugin=["nbd", f"socket={backing.socket}"],
        size="16M", mode="writeback", memory="4M", sequential_cutoff=0, writeback_threads=1)
    done = threading.Event()
    collections = []

    def force_gc():
        while not done.wait(0.2):
            collections.append(lab.ctl("gc", check=False).returncode)

    collector = threading.Thread(target=force_gc)
    collector.start()
    pool = noise(2 * MiB)
    written = 0
    try:
        while written < 100 * 16 * MiB:
            length = disk.random.choice([4 * KiB, 300 * KiB, MiB])
            offset = disk.random.randrange(0, size - length, 512)
            start = disk.random.randrange(MiB)
            disk.content[offset:offset + length] = data = pool[start:start + length]
            disk.handle.pwrite(data, offset)
            written += length
    finally:
        done.set()
        collector.join()

    assert set(collections) == {0}
    assert lab.status()["written"] > 10 * 16 * MiB
    disk.verify()
    server.stop()
    assert_same(read_all(backing.connect()), disk.content)
    lab.ctl("check")
