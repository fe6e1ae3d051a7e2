"""An nbdkit plugin over a file that can hold a request back and that polices its thread model.

    nbdkit python probe_plugin.py file=IMAGE dir=DIRECTORY [model=serialize_requests]

If DIRECTORY/hold-read exists, the next read takes its data, renames that file to held-read, and
answers once it is gone; hold-write does the same before a write. If DIRECTORY/fail-flush exists,
the next flush removes it and fails. Calls that the thread model forbids are noted in
DIRECTORY/violations.
"""

import contextlib
import os
import time
from pathlib import Path

import nbdkit

API_VERSION = 2

_config = {"model": "parallel"}
_handles = []
_busy = []


def config(key, value):
    _config[key] = value


def thread_model():
    return getattr(nbdkit, f"THREAD_MODEL_{_config['model'].upper()}")


def _violation(text):
    with Path(_config["dir"], "violations").open("a") as file:
        print(text, file=file)


@contextlib.contextmanager
def _request(handle):
    model = _config["model"]
    if model != "parallel" and (handle in _busy if model == "serialize_requests" else _busy):
        _violation("two requests at once")
    _busy.append(handle)
    time.sleep(0.0002)  # Lets the other threads in.
    try:
        yield
    finally:
        _busy.remove(handle)


def _obey_hold(kind):
    held = Path(_config["dir"], f"held-{kind}")
    with contextlib.suppress(FileNotFoundError):
        held.with_name(f"hold-{kind}").rename(held)
        while held.exists():
            time.sleep(0.005)


def open(readonly):
    if _handles and _config["model"] == "serialize_connections":
        _violation("two connections at once")
    handle = os.open(_config["file"], os.O_RDWR)
    _handles.append(handle)
    return handle


def close(handle):
    _handles.remove(handle)
    os.close(handle)


def get_size(handle):
    return os.fstat(handle).st_size


def can_multi_conn(handle):
    return True


def pread(handle, buffer, offset, flags):
    with _request(handle):
        os.preadv(handle, [buffer], offset)
        _obey_hold("read")


def pwrite(handle, buffer, offset, flags):
    with _request(handle):
        _obey_hold("write")
        os.pwrite(handle, buffer, offset)


def flush(handle, flags):
    with _request(handle), contextlib.suppress(FileNotFoundError):
        Path(_config["dir"], "fail-flush").unlink()
        raise RuntimeError("the flush failed")


def trim(handle, count, offset, flags):
    with _request(handle):
        pass
