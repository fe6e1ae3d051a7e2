"""An export beside the bytes that it should hold."""

import random

import nbd

from support import KiB
from support.data import assert_same, read_all

_LENGTHS = [1, 7, 511, 512, 513, 4 * KiB, 5000, 64 * KiB, 300 * KiB + 1]


class Model:
    """Applies each request to `handle` and to `content`. After a restart, replace `handle`."""

    def __init__(self, handle, content, seed=0):
        self.handle = handle
        self.content = content
        self.random = random.Random(seed)

    def write(self, length, offset, flags=0):
        data = self.random.randbytes(length)
        self.handle.pwrite(data, offset, flags)
        self.content[offset:offset + length] = data

    def zero(self, length, offset, flags=0):
        self.handle.zero(length, offset, flags)
        self.content[offset:offset + length] = bytes(length)

    def trim(self, length, offset):
        """A trimmed range may read as anything, but must go on reading the same."""
        self.handle.trim(length, offset)
        self.content[offset:offset + length] = self.handle.pread(length, offset)

    def read(self, length, offset):
        assert_same(self.handle.pread(length, offset), self.content[offset:offset + length])

    def verify(self):
        assert_same(read_all(self.handle), self.content)

    def scattered(self, count, length=4 * KiB):
        """`count` (length, offset) pairs in random order, no two of them adjacent."""
        offsets = range(0, len(self.content) - length + 1, 2 * length)
        return [(length, offset) for offset in self.random.sample(offsets, count)]

    def exercise(self, count):
        """Sends `count` random requests of every type, most at odd offsets and lengths."""
        requests = [
            *[self.read] * 5,
            *[self.write] * 5,
            lambda *extent: self.write(*extent, nbd.CMD_FLAG_FUA),
            self.zero,
            lambda *extent: self.zero(*extent, nbd.CMD_FLAG_NO_HOLE),
            self.trim,
            self.handle.cache,
            lambda *_: self.handle.flush(),
        ]
        for _ in range(count):
            length = min(self.random.choice(_LENGTHS), len(self.content))
            offset = self.random.randint(0, len(self.content) - length)
            offset -= offset % self.random.choice([1, 512, 4 * KiB])
            self.random.choice(requests)(length, offset)
