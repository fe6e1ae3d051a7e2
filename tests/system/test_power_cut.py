"""Power cuts through the real filter: that its flushes reach the real devices.

A commit covers all that came before it, so each cut follows a single change and its one barrier.
"""

import contextlib
import itertools
import os
import time

import nbd
import pytest

from support import MODES, KiB, MiB
from support.data import assert_same, noise, read_all, read_file
from support.process import wait_for
from support.volatile import VolatileDevice, VolatileHost

LENGTH = 64 * KiB
SIZE = 2 * MiB
FUA = nbd.CMD_FLAG_FUA

# Seconds. The filter flushes the backing by itself 2 s after a write at the earliest.
BEFORE_BACKGROUND_FLUSH = 1.5


def write(handle, offset, flags=0):
    data = noise(LENGTH, seed=offset + 1)
    handle.pwrite(data, offset, flags)
    return data


def zero(handle, offset, flags=0):
    handle.zero(LENGTH, offset, flags)
    return bytes(LENGTH)


def trim(handle, offset, flags=0):
    handle.trim(LENGTH, offset, flags)
    return bytes(LENGTH)


each_change = pytest.mark.parametrize("change", [write, zero, trim])


def boot(lab, **keywords):
    content = lab.make_backing(SIZE)
    host = VolatileHost(lab, writeback_running=False, **keywords)
    host.boot()
    return host, content


def cut_after(host, content, action):
    """Runs `action(handle, offset)`, which returns the range's new data, and cuts the power.

    The data is put in `content`. If the machine was so slow that a background flush may have done
    the action's work, it is repeated on another range.
    """
    handle = host.server.connect()
    offsets = itertools.count(0, 2 * LENGTH)

    def attempt():
        offset = next(offsets)
        # Leaves a clean copy in the cache, which must not come back in place of the change.
        handle.pread(LENGTH, offset)
        handle.flush()
        began = time.monotonic()
        content[offset:offset + LENGTH] = action(handle, offset)
        host.freeze()
        if time.monotonic() - began < BEFORE_BACKGROUND_FLUSH:
            return True
        host.thaw()
        return False

    wait_for(attempt, "a cut that comes before any background flush")
    host.cut_power()


def assert_comes_back_with(lab, host, content):
    assert_same(read_all(host.boot().connect()), content)
    lab.ctl("drain")
    lab.assert_backing_is(content)


def flushed(change):
    def action(handle, offset):
        data = change(handle, offset)
        handle.flush()
        return data
    return action


def with_fua(change):
    return lambda handle, offset: change(handle, offset, FUA)


def test_a_volatile_device_keeps_only_what_was_synced(lab):
    device = VolatileDevice(lab, "ssd")
    device.power_on()
    synced, unsynced = noise(LENGTH, 1), noise(LENGTH, 2)
    file = os.open(device.path, os.O_RDWR)
    os.pwrite(file, synced, 0)
    os.fdatasync(file)
    os.pwrite(file, unsynced, LENGTH)
    assert_same(device.server.connect().pread(LENGTH, LENGTH), unsynced)
    device.power_off()
    with contextlib.suppress(OSError):  # Its filesystem has gone.
        os.close(file)
    device.power_on()
    assert_same(read_file(device.path, 2 * LENGTH), synced + bytes(LENGTH))


@pytest.mark.parametrize("mode", MODES)
def test_a_write_that_was_not_flushed_is_lost(lab, mode):
    host, content = boot(lab, mode=mode)
    offsets = []

    def action(handle, offset):
        offsets.append(offset)
        return write(handle, offset)

    before = bytes(content)
    cut_after(host, content, action)
    assert_same(host.boot().connect().pread(LENGTH, offsets[-1]), before[offsets[-1]:][:LENGTH])


@pytest.mark.parametrize("mode", MODES)
def test_a_flushed_write_survives(lab, mode):
    host, content = boot(lab, mode=mode)
    cut_after(host, content, flushed(write))
    assert_comes_back_with(lab, host, content)


@each_change
@pytest.mark.parametrize("mode", MODES)
def test_a_change_with_fua_survives(lab, mode, change):
    host, content = boot(lab, mode=mode)
    cut_after(host, content, with_fua(change))
    assert_comes_back_with(lab, host, content)


@each_change
def test_a_flushed_change_survives_on_a_backing_that_has_only_fua(lab, change):
    host, content = boot(lab, mode="writethrough", barrier="fua")
    cut_after(host, content, flushed(change))
    assert_comes_back_with(lab, host, content)


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_a_flush_covers_the_writes_of_another_connection(lab, mode):
    host, content = boot(lab, mode=mode)
    other = host.server.connect()

    def action(handle, offset):
        data = write(other, offset)
        handle.flush()
        return data

    cut_after(host, content, action)
    assert_comes_back_with(lab, host, content)


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_with_durability_write_a_plain_write_survives(lab, mode):
    host, content = boot(lab, mode=mode, durability="write")
    cut_after(host, content, write)
    assert_comes_back_with(lab, host, content)


@pytest.mark.parametrize("barrier", ["flush", "fua"])
def test_after_a_drain_the_backing_needs_neither_power_nor_the_cache(lab, barrier):
    host, content = boot(lab, mode="writeback", barrier=barrier)

    def action(handle, offset):
        data = write(handle, offset)
        lab.ctl("drain")
        return data

    cut_after(host, content, action)
    lab.assert_backing_is(content)
    host.devices[0].replace()
    assert_comes_back_with(lab, host, content)


@pytest.mark.parametrize("barrier", [flushed, with_fua])
@pytest.mark.parametrize("lost", [0, 1])
def test_either_half_of_a_mirror_has_a_durable_write(lab, lost, barrier):
    host, content = boot(lab, mode="writeback", mirror=True)
    cut_after(host, content, barrier(write))
    host.devices[lost].replace()
    lab.cache = host.devices[1 - lost].path
    assert_comes_back_with(lab, host, content)
