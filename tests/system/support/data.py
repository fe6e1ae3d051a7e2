"""Test data, and ways to compare it that keep failure messages short."""

import hashlib
import random

import nbd

from support import MiB


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


def digest(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha1").hexdigest()


def read_file(path, length, offset=0):
    with open(path, "rb") as file:
        file.seek(offset)
        return file.read(length)


def patch_file(path, data, offset=0):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def read_all(handle, step=MiB):
    size = handle.get_size()
    return b"".join(handle.pread(min(step, size - at), at) for at in range(0, size, step))


def assert_same(actual, expected):
    """Compares two buffers, naming the first byte that differs instead of printing both."""
    __tracebackhide__ = True
    if actual == expected:
        return
    if len(actual) != len(expected):
        raise AssertionError(f"{len(actual)} bytes, but {len(expected)} were expected")
    at = next(at for at, (got, wanted) in enumerate(zip(actual, expected)) if got != wanted)
    raise AssertionError(f"byte {at}: {bytes(actual[at:at + 8]).hex()}, "
                         f"but {bytes(expected[at:at + 8]).hex()} was expected")


def block_status(handle, length, offset=0):
    """The (offset, length, nbd.STATE_* flags) runs that cover a range."""
    runs = []
    end = offset + length

    def collect(_context, _offset, entries, _error):
        nonlocal offset
        for count, flags in zip(entries[::2], entries[1::2]):
            if offset < end:
                runs.append((offset, min(count, end - offset), flags))
                offset += count

    while offset < end:
        handle.block_status(min(end - offset, 1 << 31), offset, collect)
    return runs


def errno_of(request, *arguments):
    """The name of the error that a libnbd request must fail with, such as "EIO"."""
    try:
        request(*arguments)
    except nbd.Error as error:
        return error.errno
    raise AssertionError("the request succeeded")
