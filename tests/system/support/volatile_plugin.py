"""An nbdkit plugin for a disk with a write cache that is lost when the process ends.

    nbdkit python volatile_plugin.py medium=IMAGE [barrier=fua]

IMAGE receives only what was flushed. With barrier=fua the disk has no flush, and IMAGE receives
only the changes that had FUA. A trim reads back as zeroes, so that its loss can be seen.
"""

import mmap
import os

import nbdkit

API_VERSION = 2

_config = {"barrier": "flush"}
_unflushed = []


def config(key, value):
    _config[key] = value


def get_ready():
    global _medium, _view
    _medium = os.open(_config["medium"], os.O_RDWR)
    _view = mmap.mmap(_medium, 0, flags=mmap.MAP_PRIVATE)


def open(readonly):
    return None


def get_size(handle):
    return len(_view)


def can_multi_conn(handle):
    return True


def can_flush(handle):
    return _config["barrier"] == "flush"


def can_fua(handle):
    return nbdkit.FUA_NATIVE


def _persist(count, offset):
    os.pwrite(_medium, _view[offset:offset + count], offset)


def pread(handle, buffer, offset, flags):
    buffer[:] = _view[offset:offset + len(buffer)]


def pwrite(handle, buffer, offset, flags):
    _view[offset:offset + len(buffer)] = buffer
    if flags & nbdkit.FLAG_FUA:
        _persist(len(buffer), offset)
    else:
        _unflushed.append((len(buffer), offset))


def zero(handle, count, offset, flags):
    pwrite(handle, bytes(count), offset, flags)


def trim(handle, count, offset, flags):
    zero(handle, count, offset, flags)


def flush(handle, flags):
    while _unflushed:
        _persist(*_unflushed.pop())
