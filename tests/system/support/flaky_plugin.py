"""An nbdkit plugin that, like S3's, connects anew for each request and not when it is opened.

    nbdkit python flaky_plugin.py image=FILE flags=DIRECTORY

While the file `error` is in that directory, each request fails with its text. With the file `rate`,
writes move at that many bytes a second, and with `full` they fail with ENOSPC. While `hang` exists
requests wait, with `closed` opening fails, and with `bad` so do reads that begin at the offset in
it. Each request adds a line to the file `requests`.
"""

import builtins
import errno
import os
import time
from pathlib import Path

import nbdkit

API_VERSION = 2

_config = {}


def config(key, value):
    _config[key] = Path(value)


def thread_model():
    return nbdkit.THREAD_MODEL_PARALLEL


def _flag(name):
    try:
        return (_config["flags"] / name).read_text()
    except FileNotFoundError:
        return None


def _connect(kind, length):
    with builtins.open(_config["flags"] / "requests", "a") as log:
        print(kind, length, file=log)
    while _flag("hang"):
        time.sleep(0.02)
    if error := _flag("error"):
        raise RuntimeError(error)
    if kind == "write" and _flag("full"):
        nbdkit.set_error(errno.ENOSPC)
        raise RuntimeError("the bucket is full")
    if kind == "write" and (rate := _flag("rate")):
        time.sleep(length / int(rate))
    return builtins.open(_config["image"], "r+b", buffering=0)


def open(readonly):
    if _flag("closed"):
        raise RuntimeError("closed")
    return 1


def get_size(handle):
    return _config["image"].stat().st_size


def pread(handle, buffer, offset, flags):
    if _flag("bad") == str(offset):
        raise RuntimeError("a bad sector")
    with _connect("read", len(buffer)) as image:
        os.preadv(image.fileno(), [buffer], offset)


def pwrite(handle, buffer, offset, flags):
    with _connect("write", len(buffer)) as image:
        os.pwrite(image.fileno(), buffer, offset)
