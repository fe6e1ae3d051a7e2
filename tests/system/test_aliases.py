"""One storage under several names: a file, loop devices over it, a disk and its partitions."""

import fcntl
import os

import pytest

from support import KEEP_DIRTY, MiB
from support.control import refused
from support.loops import loop_over, loop_over_part, partitioned_loop
from support.mounts import unshare
from support.process import BCACHECTL, run

PART = 16 * MiB
OTHER_DISK = ("null", "1M")
IN_USE = 5  # The exit status of bcachectl.


class Names:
    """Makes names for one file of three PARTs. Each call gives a new device."""

    def __init__(self, lab):
        self._lab = lab
        self._file = lab.make_file("ssd", 3 * PART)

    def file(self):
        return self._file

    def loop(self):
        return loop_over(self._lab, self._file)

    def nested_loop(self):
        return loop_over(self._lab, self.loop())

    def middle(self):
        return loop_over_part(self._lab, self._file, PART, PART)

    def tail(self):
        return loop_over(self._lab, self._file, "--offset", PART + PART // 2)

    def partitioned(self):
        """A disk, a partition that is the same as `middle`, and the partition after that."""
        return partitioned_loop(self._lab, self._file, (PART, PART), (2 * PART, PART))

    def partition(self):
        return self.partitioned()[1]

    def pair(self, first, second):
        if {first, second} == {"disk", "its_partition"}:
            both = dict(zip(["disk", "its_partition"], self.partitioned()))
            return both[first], both[second]
        return getattr(self, first)(), getattr(self, second)()


@pytest.fixture
def names(lab):
    return Names(lab)


SAME = [("file", "loop"), ("loop", "file"), ("loop", "loop"), ("nested_loop", "file"),
        ("middle", "partition")]
OVERLAPPING = [("file", "middle"), ("middle", "file"), ("middle", "tail"), ("file", "partition"),
               ("partition", "file"), ("disk", "its_partition"), ("its_partition", "disk")]


@pytest.mark.parametrize("first, second", SAME + OVERLAPPING)
def test_a_cache_in_use_is_refused_under_another_name(lab, names, first, second):
    lab.cache, other = names.pair(first, second)
    server, disk = lab.serve_model(lab.make_backing(MiB), **KEEP_DIRTY)
    disk.write(MiB, 0)
    disk.handle.flush()
    in_use = f"in use by process {server.pid}"
    assert in_use in lab.refused(cache=other, plugin=OTHER_DISK)
    assert in_use in refused(lab, IN_USE, "format", "--force", cache=other)
    server.kill()
    lab.serve_model(disk.content)[1].verify()


@pytest.mark.parametrize("first, second", [("file", "loop"), ("loop", "file"), ("middle", "tail")])
def test_a_server_that_cannot_be_seen_still_keeps_another_name_out(lab, names, first, second):
    lab.cache, other = names.pair(first, second)
    lab.serve(plugin=OTHER_DISK)
    result = unshare("--pid", "--fork", "--mount-proc", BCACHECTL, "format", "--force", other,
                     check=False)
    assert result.returncode == IN_USE and "hidden" in result.stderr


@pytest.mark.parametrize("path", ["leads nowhere", "leads elsewhere"])
@pytest.mark.parametrize("first, second", [("file", "loop"), ("loop", "file"), ("loop", "loop"),
                                           ("middle", "tail"), ("partition", "nested_loop")])
def test_a_loop_device_is_traced_without_its_files_path(lab, names, first, second, path):
    new_name = lab.dir / "link"
    os.link(names.file(), new_name)
    lab.cache, other = (new_name if name == names.file() else name
                        for name in names.pair(first, second))
    names.file().unlink()
    if path == "leads elsewhere":
        lab.make_file(f"{names.file().name} (deleted)", 3 * PART)
    server = lab.serve(plugin=OTHER_DISK)
    assert f"in use by process {server.pid}" in lab.refused(cache=other, plugin=OTHER_DISK)
    result = unshare("--pid", "--net", "--fork", "--mount-proc", BCACHECTL, "format", "--force",
                     other, check=False)
    assert result.returncode == IN_USE and "hidden" in result.stderr


def test_disjoint_parts_of_a_file_without_a_path_run_side_by_side(lab, names):
    caches = [loop_over_part(lab, names.file(), 0, PART), names.middle()]
    names.file().unlink()
    servers = [lab.serve(cache=cache, plugin=OTHER_DISK) for cache in caches]
    assert [lab.status(cache)["pid"] for cache in caches] == [server.pid for server in servers]


def test_a_server_that_has_locked_only_its_loop_device_keeps_the_file_out(lab, names):
    device = os.open(names.loop(), os.O_RDWR | os.O_EXCL | os.O_DIRECT)
    lab.cleanup.callback(os.close, device)
    fcntl.flock(device, fcntl.LOCK_EX)
    message = refused(lab, IN_USE, "format", "--force", cache=names.file())
    assert f"process {os.getpid()}" in message


@pytest.mark.parametrize("first, second", SAME)
def test_another_name_of_the_cache_finds_its_server(lab, names, first, second):
    lab.cache, other = names.pair(first, second)
    server, disk = lab.serve_model(lab.make_backing(MiB), **KEEP_DIRTY)
    disk.write(MiB, 0)
    assert lab.status(other)["pid"] == server.pid
    lab.ctl("drain", cache=other)
    lab.assert_backing_is(disk.content)
    server.disconnect_all()
    lab.ctl("stop", cache=other)
    assert server.wait() == 0


def test_caches_on_disjoint_parts_of_one_file_run_side_by_side(lab, names):
    head = loop_over_part(lab, names.file(), 0, PART)
    caches = [head, *names.partitioned()[1:]]
    servers = [lab.serve(cache=cache, plugin=OTHER_DISK) for cache in caches]
    assert [lab.status(cache)["pid"] for cache in caches] == [server.pid for server in servers]


def test_a_tool_that_locks_the_disk_against_udev_does_not_keep_a_partition_out(lab, names):
    disk, partition, _ = names.partitioned()
    fcntl.flock(lab.cleanup.enter_context(open(disk, "rb")), fcntl.LOCK_EX)
    lab.serve(cache=partition, plugin=OTHER_DISK)


def test_a_cache_does_not_grow_into_its_neighbour(lab, names):
    lab.cache = names.loop()
    os.truncate(names.file(), 4 * PART)
    lab.serve(plugin=OTHER_DISK)
    lab.serve(cache=loop_over_part(lab, names.file(), 3 * PART, PART), plugin=OTHER_DISK)
    run("losetup", "--set-capacity", lab.cache)
    assert "another process is using" in refused(lab, IN_USE, "resize")


@pytest.mark.parametrize("first, second", [("file", "loop"), ("middle", "tail"),
                                           ("disk", "its_partition")])
def test_one_storage_cannot_be_both_halves_of_a_mirror(lab, names, first, second):
    lab.cache, other = names.pair(first, second)
    assert "a mirror needs two" in lab.refused(f"cache={other}", plugin=OTHER_DISK)
    server = lab.serve(plugin=OTHER_DISK)
    assert f"process {server.pid}" in refused(lab, IN_USE, "mirror add", "--force", other)
