"""An nbdkit plugin over the files in a folder, whose calls hang on request.

    nbdkit python hanging_plugin.py images=DIRECTORY flags=DIRECTORY [only=NAME] [serial=true]

The export name chooses the file, unless `only` does. While the flag NAME.KIND exists, calls of that
kind ("open", "read", "write", "flush") wait, and leave the flag NAME.KIND.reached. The kind
"one-read" holds only the first read that meets it.
"""

import os
import time
from pathlib import Path

import nbdkit

API_VERSION = 2

_config = {}


def config(key, value):
    _config[key] = value


def thread_model():
    if "serial" in _config:
        return nbdkit.THREAD_MODEL_SERIALIZE_ALL_REQUESTS
    return nbdkit.THREAD_MODEL_PARALLEL


def _obey(name, kind):
    flag = Path(_config["flags"], f"{name}.{kind}")
    if flag.exists():
        Path(f"{flag}.reached").touch()
    while flag.exists():
        time.sleep(0.02)


def open(readonly):
    name = _config.get("only") or nbdkit.export_name()
    _obey(name, "open")
    return name, os.open(Path(_config["images"], name), os.O_RDWR)


def close(handle):
    os.close(handle[1])


def get_size(handle):
    return os.fstat(handle[1]).st_size


def can_multi_conn(handle):
    return True


def pread(handle, buffer, offset, flags):
    _obey(handle[0], "read")
    if not Path(_config["flags"], f"{handle[0]}.one-read.reached").exists():
        _obey(handle[0], "one-read")
    os.preadv(handle[1], [buffer], offset)


def pwrite(handle, buffer, offset, flags):
    _obey(handle[0], "write")
    os.pwrite(handle[1], buffer, offset)


def trim(handle, count, offset, flags):
    _obey(handle[0], "write")


def flush(handle, flags):
    _obey(handle[0], "flush")
