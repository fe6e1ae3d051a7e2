"""An nbdkit plugin for a disk with a write cache that is lost when the process ends.

    nbdkit python volatile_plugin.py medium=IMAGE [barrier=fua]

IMAGE receives only what was flushed. With barrier=fua the disk has no flush, and IMAGE receives
only the changes that had FUA. A trim reads back as zeroes, so that its loss can be seen. If IMAGE
is a folder, each file in it is an export.
"""

import functools
import mmap
import os

import nbdkit

API_VERSION = 2

_config = {"barrier": "flush"}


@functools.cache
class _Disk:
    def __init__(self, path):
        self.medium = os.open(path, os.O_RDWR)
        self.view = mmap.mmap(self.medium, 0, flags=mmap.MAP_PRIVATE)
        self.unflushed = []

    def persist(self, count, offset):
        os.pwrite(self.medium, self.view[offset:offset + count], offset)


def config(key, value):
    _config[key] = value


def open(readonly):
    path = _config["medium"]
    return _Disk(os.path.join(path, nbdkit.export_name()) if os.path.isdir(path) else path)


def get_size(disk):
    return len(disk.view)


def can_multi_conn(disk):
    return True


def can_flush(disk):
    return _config["barrier"] == "flush"


def can_fua(disk):
    return nbdkit.FUA_NATIVE


def pread(disk, buffer, offset, flags):
    buffer[:] = disk.view[offset:offset + len(buffer)]


def pwrite(disk, buffer, offset, flags):
    disk.view[offset:offset + len(buffer)] = buffer
    if flags & nbdkit.FLAG_FUA:
        disk.persist(len(buffer), offset)
    else:
        disk.unflushed.append((len(buffer), offset))


def zero(disk, count, offset, flags):
    pwrite(disk, bytes(count), offset, flags)


def trim(disk, count, offset, flags):
    zero(disk, count, offset, flags)


def flush(disk, flags):
    while disk.unflushed:
        disk.persist(*disk.unflushed.pop())
