"""Each of nbdkit's filters and plugins serves clients with the cache as it does without.

Where a filter cannot do so on one side of the cache, the start must refuse it there.
The rows are in support/neighbours.py.
"""

import contextlib
import hashlib
import json
import shlex

import nbd
import pytest

from support import KiB, MiB
from support.data import assert_same, read_all
from support.neighbours import (FILTERS, LEFT_OUT, PLUGINS, PRIVATE_PLUGINS, WRITTEN_THROUGH,
                                installed, make_image)
from support.process import BUILD_DIR, FILTER, run
from support.remote import CLIENT_ENVIRONMENT, S3Server, install_s3rver
from support.request_log import RequestLog
from support.server import connect

PRESENT = {kind: installed(kind) for kind in ("filter", "plugin")}
PAIRINGS = [(name, side) for name in FILTERS if name in PRESENT["filter"]
            for side in ("above", "below")]


class Stack:
    """A row's server, over its own copy of the row's files. With no `mode` it has no cache."""

    def __init__(self, lab, row, mode=None, above=(), below=()):
        self.lab, self.row, self.mode, self.above, self.below = lab, row, mode, above, below
        self.dir = lab.dir / (mode or "bare")
        self.cache = self.dir / "cache.img"
        self.log = RequestLog(self.dir / "requests.log")
        original = lab.dir / "original"
        if not original.exists():
            original.mkdir()
            make_image(original / "disk.img", row.size, seed=0)
            if row.make:
                row.make(original)
        run("cp", "-a", original, self.dir)
        self.plugin = self._start_remote() if row.remote else shlex.split(row.plugin)

    def _start_remote(self):
        is_s3 = self.row.remote is S3Server
        served = install_s3rver(BUILD_DIR / ".s3rver") if is_s3 else self.dir / "disk.img"
        remote = self.lab.cleanup.enter_context(self.row.remote(self.dir / "remote", served))
        return remote.plugin("disk", self.row.size, 64 * KiB) if is_s3 else remote.plugin()

    def start(self, *options, cached=True, wait=True):
        # Two log filters would share their variables, so that one's row has only the one.
        below = self.below if "log" in (*self.above, *self.below) else (*self.below, "log")
        parameters = [*self.row.parameters.split(), f"logfile={self.log.path}"]
        if cached:
            arguments = self.lab.arguments(
                *parameters, plugin=self.plugin, above=self.above, below=below, cache=self.cache,
                mode=self.mode, exports="per-name" if self.plugin[0] == "ondemand" else None)
        else:
            arguments = [*(f"--filter={name}" for name in (*self.above, *below)), *self.plugin,
                         *parameters]
        (self.dir / "pause.sock").unlink(missing_ok=True)
        return self.lab.nbdkit(*options, *self.row.options.split(), *arguments, cwd=self.dir,
                               wait=wait)

    @contextlib.contextmanager
    def serving(self, *options):
        """A server that must end well."""
        server = self.start(*options, cached=bool(self.mode))
        keeper = connect(server.socket) if self.row.needs_client else None
        yield server
        server.disconnect_all()
        if keeper:
            keeper.shutdown()
            assert server.wait() == 0
        else:
            server.stop()

    def ctl(self, command):
        self.lab.ctl(command, cache=self.cache)


def survive_a_hang_up_in_mid_read(stack):
    # With more threads nbdkit 1.32 itself may abort at this, even with no filter.
    with stack.serving("--threads=1") as server:
        handle = connect(server.socket)
        size = handle.get_size()
        for offset in range(0, size, 256 * KiB):
            handle.aio_pread(nbd.Buffer(min(128 * KiB, size - offset)), offset)
        del handle
        read_all(server.connect())
    stack.cache.unlink()


def hang_up_in_mid_write(server, content):
    """The socket takes only the start of so long a request, and the rest is never sent."""
    connect(server.socket).aio_pwrite(nbd.Buffer.from_bytearray(bytearray(content)), 0)


def read_with_every_client(server, directory):
    """Returns the content, on which the clients must agree, and how much is said to be zeroes."""
    copy = directory / "copy"
    run("nbdcopy", "--connections=2", "--threads=2", server.uri, copy)
    content = copy.read_bytes()
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", copy, server.uri)
    run("qemu-img", "convert", "-f", "raw", "-O", "raw", server.uri, copy)
    assert_same(copy.read_bytes()[:len(content)], content)
    extents = json.loads(run("qemu-img", "map", "-f", "raw", "--output=json", server.uri).stdout)
    zeroes = [content[each["start"]:][:each["length"]] for each in extents if each.get("zero")]
    assert all(part == bytes(len(part)) for part in zeroes), "data is mapped as zeroes"
    return content, sum(map(len, zeroes))


def use_what_is_advertised(handle, content, unchangeable):
    """Sends each kind of request that the server offers, and leaves the content as it was."""
    length = 64 * KiB
    if handle.can_cache():
        handle.cache(min(length, len(content)), 0)
    if handle.is_read_only():
        return
    if not unchangeable:
        if handle.can_trim():
            handle.trim(length, 0)
        if handle.can_fast_zero():
            try:
                handle.zero(length, 0, nbd.CMD_FLAG_FAST_ZERO)
            except nbd.Error as error:
                assert error.errno in ("ENOTSUP", "EOPNOTSUPP")
        if handle.can_zero():
            handle.zero(length, 0)
            assert_same(handle.pread(length, 0), bytes(length))
    handle.pwrite(content[:length], 0, nbd.CMD_FLAG_FUA if handle.can_fua() else 0)
    if handle.can_flush():
        handle.flush()


def write_with_every_client(server, stack, content):
    """Returns the content that results."""
    source = stack.dir / "source"
    commands = [("nbdcopy", "--connections=2", "--threads=2"),
                ("qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "raw")]
    for seed, command in enumerate(commands, 1):
        if stack.row.unchangeable:
            source.write_bytes(content)
        else:
            make_image(source, len(content), seed)
        run(*command, source, server.uri)
        content = source.read_bytes()
        assert_same(read_once(server), content)
    hang_up_in_mid_write(server, content)
    return content


def read_once(server):
    content = read_all(server.connect())
    server.disconnect_all()
    return content


def use_with_every_client(server, stack):
    """Returns what the clients saw."""
    row = stack.row
    content, zeroes = read_with_every_client(server, stack.dir)
    seen = {"size": len(content), "zeroes": zeroes}
    if not row.unique:
        seen["content"] = hashlib.sha1(content).hexdigest()
    if row.probe:
        seen["probe"] = row.probe(server)
        server.disconnect_all()
    handle = server.connect()
    seen["writable"] = not handle.is_read_only()
    if content:
        use_what_is_advertised(handle, content, row.unchangeable)
    server.disconnect_all()
    if content and seen["writable"]:
        content = write_with_every_client(server, stack, content)

    # The last read comes from the plugin, even one that keeps nothing past its exit.
    handle = server.connect()
    if stack.mode:
        stack.ctl("drain")
        stack.ctl("invalidate")
    assert_same(read_all(handle), content)
    return seen


def observe(stack):
    """Returns what clients see of the stack, and what that costs the plugin."""
    with stack.serving("--threads=4") as server:
        seen = use_with_every_client(server, stack)
    cost = {"requests": len(stack.log.requests()), "bytes": stack.log.bytes("Read", "Write")}
    if seen["writable"] and not stack.row.unique:
        seen["stored"] = hashlib.sha1(read_once(stack.start(cached=False))).hexdigest()
    return seen, cost


def compare(lab, name, row, **filters):
    expected, bare_cost = observe(Stack(lab, row, **filters))
    for mode in ["writeback", "writethrough"] if name in WRITTEN_THROUGH else ["writeback"]:
        stack = Stack(lab, row, mode, **filters)
        survive_a_hang_up_in_mid_read(stack)
        seen, cost = observe(stack)
        assert seen == expected, mode
        # The allowance is for the samples by which the cache knows its backing.
        assert cost["requests"] <= 2 * bare_cost["requests"] + 50, mode
        assert cost["bytes"] <= 2 * bare_cost["bytes"] + MiB, mode


@pytest.mark.parametrize("kind, rows", [("filter", FILTERS), ("plugin", PLUGINS | PRIVATE_PLUGINS)],
                         ids=["filters", "plugins"])
def test_every_module_of_nbdkit_has_a_row_or_a_reason(kind, rows):
    assert PRESENT[kind] & rows.keys()
    assert PRESENT[kind] - rows.keys() - LEFT_OUT[kind].keys() == set()


@pytest.mark.parametrize("name, side", [(name, side) for name, side in PAIRINGS
                                        if side != FILTERS[name].misplaced])
def test_a_filter_serves_as_without_the_cache(lab, name, side):
    compare(lab, name, FILTERS[name], **{side: [name]})


@pytest.mark.parametrize("name, side", [(name, side) for name, side in PAIRINGS
                                        if side == FILTERS[name].misplaced])
def test_a_misplaced_filter_is_refused_and_told_where_it_belongs(lab, name, side):
    stack = Stack(lab, FILTERS[name], "writeback", **{side: [name]})
    server = stack.start(wait=False)
    assert server.wait() == 1 and not stack.cache.exists()
    assert f"the {name} filter cannot be {side} the cache" in server.stderr
    assert side == "above" or f"nbdkit --filter={name} --filter={FILTER} " in server.stderr


@pytest.mark.parametrize("name", sorted(PLUGINS.keys() & PRESENT["plugin"]))
def test_a_plugin_serves_as_without_the_cache(lab, monkeypatch, name):
    for variable, value in CLIENT_ENVIRONMENT.items():
        monkeypatch.setenv(variable, value)
    compare(lab, name, PLUGINS[name])


@pytest.mark.parametrize("name", sorted(PRIVATE_PLUGINS.keys() & PRESENT["plugin"]))
def test_a_plugin_that_differs_by_client_is_refused(lab, name):
    message = lab.refused(plugin=shlex.split(PRIVATE_PLUGINS[name]))
    assert f"the {name} plugin cannot be cached" in message and not lab.cache.exists()
