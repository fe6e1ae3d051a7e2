"""Unmounting, beside tests that make mount namespaces.

A new namespace has a copy of every mount. While it lasts, `umount` returns at once and leaves the
filesystem in use, with its last writes unsent. So the two take turns, across all test processes.
"""

import fcntl

from .process import run


def _run_in_turn(*command, **options):
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        return run(*command, **options)


def unmount(target):
    _run_in_turn("umount", target)


def unshare(*arguments, **options):
    return _run_in_turn("unshare", *arguments, **options)
