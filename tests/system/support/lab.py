"""One test's directory, with the servers and devices made in it.

    def test_a_write_reaches_the_backing(lab):
        lab.make_backing(8 * MiB)
        server = lab.serve(mode="writeback")
        server.connect().pwrite(b"data", 0)
        assert lab.status()["state"] == "dirty"
        lab.ctl("drain")
"""

import contextlib
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support import MiB
from support.data import assert_same, noise
from support.model import Model
from support.process import BCACHECTL, FILTER, assert_no_sanitizer_report, run, wait_for, words
from support.request_log import RequestLog
from support.server import Server

# A busy test machine must not decide which requests the cache takes.
_BASE_SETTINGS = {"congested_read": 0, "congested_write": 0}
_LOCAL = {"file", "split", "partitioning", "ondemand"}


def need_root(what):
    if os.geteuid() != 0:
        pytest.skip(f"{what} needs root")


class Lab:
    def __init__(self, directory):
        self.dir = Path(directory)
        # The defaults of every method below. A test may point them elsewhere.
        self.backing = self.dir / "backing.img"
        self.cache = self.dir / "cache.img"
        self.cache_size = 32 * MiB
        # What reached the plugin of the last server that was started with `logged=True`.
        self.backing_log = None
        # The process behind the last `as_file`.
        self.fuse = None
        # Unwound when the test ends.
        self.cleanup = contextlib.ExitStack()
        self.cleanup.callback(self.remove_stages)
        self._processes = []
        self._serial = itertools.count(1)

    def make_backing(self, size=16 * MiB, sparse=False, seed=0):
        """Fills `backing` with noise and returns that as a bytearray, or makes it one hole."""
        content = None if sparse else bytearray(noise(size, seed))
        self.backing.write_bytes(content or b"")
        os.truncate(self.backing, size)
        return content

    def make_file(self, name, size):
        """A sparse file in the test's directory."""
        path = self.dir / name
        path.touch()
        os.truncate(path, size)
        return path

    def arguments(self, *parameters, plugin=None, above=(), below=(), logged=False, **settings):
        """The filters, plugin and parameters of an nbdkit command line.

        `parameters` are passed as they are; `plugin` is the plugin's name and its own
        parameters; `above` and `below` name filters around ours. `logged` puts the log filter
        next to the plugin, to be read through `backing_log`. `cache` replaces the default path.
        Any other keyword is a setting: write_only=True gives bcache-write-only=true. None leaves
        out `cache` or a setting. A cache that does not exist gets `size=cache_size`,
        and a plain remote backing an `id`, unless it is an HTTP image that is not written back.
        """
        cache = settings.pop("cache", self.cache)
        settings = _BASE_SETTINGS | settings
        kind = str(plugin[0]) if plugin else "file"
        writes_back = settings.get("mode") == "writeback"
        is_plain = settings.get("backing") in (None, "plain")
        if kind not in _LOCAL and is_plain and (kind != "curl" or writes_back):
            settings.setdefault("id", "lab")
        if cache is not None:
            parameters += (f"cache={cache}",)
            if not os.path.exists(cache):
                settings.setdefault("size", self.cache_size)
        if logged:
            self.backing_log = RequestLog(self.dir / f"requests{next(self._serial)}.log")
            below = (*below, "log")
            parameters += (f"logfile={self.backing_log.path}",)
        for name, value in settings.items():
            if value is not None:
                text = str(value).lower() if isinstance(value, bool) else value
                parameters += (f"bcache-{name.replace('_', '-')}={text}",)
        filters = [f"--filter={name}" for name in (*above, FILTER, *below)]
        return words([*filters, *(plugin or ("file", self.backing)), *parameters])

    def serve(self, *parameters, options=(), **keywords):
        """Starts nbdkit with the filter. `options` are nbdkit's own; see `arguments`."""
        return self.nbdkit(*options, *self.arguments(*parameters, **keywords))

    def serve_model(self, content, *parameters, **keywords):
        """Like `serve`; returns the server and a Model of `content` on a new connection."""
        server = self.serve(*parameters, **keywords)
        return server, Model(server.connect(), content, seed=next(self._serial))

    def assert_backing_is(self, content):
        assert_same(self.backing.read_bytes(), content)

    def nbdkit(self, *arguments, wait=True, **popen_options):
        """Starts a foreground nbdkit with exactly these arguments."""
        name = f"nbdkit{next(self._serial)}"
        socket = self.dir / f"{name}.sock"
        server = Server(["nbdkit", "--exit-with-parent", "-U", socket, *arguments], socket,
                        self.dir / f"{name}.err", **popen_options)
        self._processes.append(server.process)
        self.cleanup.callback(_retire, name, server)
        if wait:
            server.wait_until_ready()
        return server

    def refused(self, *parameters, options=(), **keywords):
        """Like `serve`, for a start that must fail. Returns what nbdkit printed."""
        result = run("nbdkit", "-U", "-", "--run", "echo started", *options,
                     *self.arguments(*parameters, **keywords), check=False)
        assert result.returncode == 1 and "started" not in result.stdout, result
        return result.stderr

    def spawn(self, *command, **popen_options):
        """Starts any other process, which is killed when the test ends."""
        popen_options.setdefault("stdin", subprocess.DEVNULL)
        process = subprocess.Popen(words(command), **popen_options)
        self._processes.append(process)
        self.cleanup.callback(process.wait)
        self.cleanup.callback(process.kill)
        return process

    def ctl(self, command, *arguments, cache=None, **options):
        """Runs `bcachectl COMMAND CACHE ARGUMENTS`. Unless check=False, it must succeed."""
        return run(BCACHECTL, *command.split(), cache or self.cache, *arguments, **options)

    def status(self, cache=None):
        return json.loads(self.ctl("status", "--json", cache=cache).stdout)

    def wait_for_status(self, **expected):
        """Waits until the status has these top-level values."""
        wait_for(lambda: expected.items() <= self.status().items(), f"the status {expected}")

    def loop_device(self, file, sector_size=512):
        need_root("a loop device")
        device = run("losetup", "--find", "--show", "--sector-size", sector_size, file)
        path = Path(device.stdout.strip())
        self.cleanup.callback(run, "losetup", "--detach", path)
        # While the name is still ours.
        self.cleanup.callback(self.remove_stages, path)
        return path

    def mount(self, source, *options):
        """Mounts a filesystem until the test ends, unless the test unmounts it."""
        need_root("mounting")
        target = self.dir / f"mount{next(self._serial)}"
        target.mkdir()
        run("mount", *options, source, target)
        self.cleanup.callback(lambda: target.is_mount() and run("umount", target))
        return target

    def as_file(self, server):
        """Shows a server's export as a file, through nbdfuse, until its directory is unmounted."""
        need_root("nbdfuse")
        target = self.dir / f"fuse{next(self._serial)}"
        target.mkdir()
        self.fuse = self.spawn("nbdfuse", target / "disk", server.uri)
        self.cleanup.callback(run, "umount", "--lazy", target, check=False)
        wait_for((target / "disk").exists, "nbdfuse to mount")
        return target / "disk"

    def stages(self, under=None):
        """The shared memory of the caches at or under a path: by default, of this test's files."""
        found = []
        for stage in Path("/dev/shm").glob("nbdkit-bcache-*"):
            with contextlib.suppress(OSError), stage.open("rb") as file:
                cache = Path(os.fsdecode(file.read(4096).partition(b"\0")[0]))
                if cache.is_relative_to(under or self.dir.resolve()):
                    found.append(stage)
        return found

    def remove_stages(self, under=None):
        for stage in self.stages(under):
            stage.unlink(missing_ok=True)

    def kill_everything(self):
        for process in self._processes:
            process.kill()


def _retire(name, server):
    """Ends a server that the test left, and puts its messages in the report of a failure."""
    crashed = not server.running and server.process.returncode not in (0, 1, -9)
    server.kill()
    print(f"--- {name}\n{server.stderr[-8000:]}", file=sys.stderr)
    assert_no_sanitizer_report(server.stderr)
    assert not crashed, f"{name} died with {server.process.returncode}"
