"""Fixtures for the system tests. BCACHE_BUILD_DIR names the build to test."""

import os
import tempfile
import threading

import pytest

pytest.register_assert_rewrite("support")

from support.lab import Lab  # noqa: E402

pytest_plugins = ["support.hosts", "support.remote_fixtures"]

# Seconds after which a test's processes are killed, which ends any request that hangs.
WATCHDOG = int(os.environ.get("BCACHE_TEST_TIMEOUT", 180))


@pytest.fixture
def lab(monkeypatch):
    # /tmp may be in RAM, without O_DIRECT; pytest's own directories are too long for sockets.
    parent = os.environ.get("BCACHE_TEST_DIR", "/var/tmp")
    with tempfile.TemporaryDirectory(prefix="bcache-", dir=parent) as directory:
        lab = Lab(directory)
        monkeypatch.setenv("BCACHE_STATE_DIR", f"{directory}/state")
        monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin:/sbin")
        watchdog = threading.Timer(WATCHDOG, lab.kill_everything)
        watchdog.start()
        with lab.cleanup:
            yield lab
            timed_out = not watchdog.is_alive()
            watchdog.cancel()
        assert not timed_out, f"the test hung for {WATCHDOG} s"
