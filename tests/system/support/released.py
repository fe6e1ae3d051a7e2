"""The caches in tests/system/released: how they were made, and so what they must hold.

When a release changes the format, add a folder for it and leave the others as they are:

    cd tests/system && BCACHE_BUILD_DIR=... python3 -m support.released released/v3

v2/over-retry.img has phase 1 as its dirty data, and was made with the retry filter below it.
"""

import lzma
import os
import sys
import tempfile
from pathlib import Path

from support import KEEP_DIRTY, KiB, MiB
from support.data import read_all
from support.lab import Lab
from support.neighbours import disguised

# A backing that is the same at every start, and on every machine.
SIZE = 4 * MiB + 3
PLUGIN = ("data", f'data="backing"*{SIZE // 7}', f"size={SIZE}")
BACKING = (b"backing" * (SIZE // 7)).ljust(SIZE, b"\0")
THIN_SIZE = 1 << 40
THIN_OFFSET = THIN_SIZE - 8 * MiB
PINNED = 256 * KiB
JOURNALED = {"backing": "journaled", "backing_journal": 4 * MiB, "disk_size": SIZE}


def changes(phase):
    """(offset, bytes) pairs: enough small ones to split a leaf, a long one, zeroes, the end."""
    for n in range(2000):
        sector = (n * 7919 + phase * 13) % (SIZE // 512)
        yield sector * 512, f"{phase}:{n:<6}".encode() * 64
    yield phase * MiB + 100, f"long{phase}".encode() * 60_000
    yield 3 * MiB + phase * 128 * KiB, bytes(64 * KiB)
    yield SIZE - 2, f"{phase}!".encode()


def changed(content, phases=(1, 2)):
    content = bytearray(content)
    for phase in phases:
        for offset, data in changes(phase):
            content[offset:offset + len(data)] = data
    return content


def _write(handle, phase, base=0):
    for offset, data in changes(phase):
        if any(data):
            handle.pwrite(data, base + offset)
        else:
            handle.zero(len(data), base + offset)
    handle.flush()


def _write_in_two_runs(serve, export="", base=0):
    """The first run's keys end up in nodes, the second's in the journal alone."""
    for phase in (1, 2):
        server = serve()
        _write(server.connect(export), phase, base)
        server.stop() if phase == 1 else server.kill()


def _make_journaled(lab):
    """The first run's changes are sealed in the backing's journal, and none is in place. The cache
    has that epoch too, and the second run's, which overwrites a part of it."""
    backing = lab.dir / "journaled-backing.img"
    backing.write_bytes(BACKING + bytes(JOURNALED["backing_journal"]))
    lab.cache = lab.dir / "journaled.img"
    for phase in (1, 2):
        server = lab.serve(f"protect=0-{SIZE - 1}", below=[disguised(lab, "protect")],
                           trust_filter="own", plugin=("file", backing), **JOURNALED | KEEP_DIRTY)
        _write(server.connect(), phase)
        assert lab.ctl("drain", check=False).returncode != 0
        server.kill()


def make(lab):
    """Returns the files made."""
    def serve(name, *parameters, **settings):
        return lab.serve(*parameters, plugin=PLUGIN, cache=lab.dir / name, **settings)

    lab.cache_size = 16 * MiB
    keep = KEEP_DIRTY | {"on_exit": "keep"}

    server = serve("clean.img", label="released", id="etag-1", sequential_cutoff=0)
    read_all(server.connect())
    lab.ctl("pin", 0, PINNED, cache=lab.dir / "clean.img")
    server.stop()

    _write_in_two_runs(lambda: serve("dirty.img", **keep))
    _write_in_two_runs(lambda: serve("mirror-b.img", f"cache={lab.dir / 'mirror-a.img'}",
                                     block_size=512, bucket_size="64K", **keep))

    lab.ctl("format", "--size", lab.cache_size, cache=lab.dir / "thin.img")
    lab.ctl("volume create", "scratch", THIN_SIZE, cache=lab.dir / "thin.img")
    _write_in_two_runs(lambda: serve("thin.img"), "scratch", THIN_OFFSET)
    _make_journaled(lab)
    return sorted(lab.dir.glob("*.img"))


def main(destination):
    destination.mkdir(parents=True)
    with tempfile.TemporaryDirectory(dir="/var/tmp") as directory:
        os.environ["BCACHE_STATE_DIR"] = directory
        lab = Lab(directory)
        with lab.cleanup:
            for image in make(lab):
                (destination / f"{image.name}.xz").write_bytes(lzma.compress(image.read_bytes()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
