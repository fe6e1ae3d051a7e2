"""The programs under test, running commands, and waiting."""

import os
import re
import subprocess
import time
from pathlib import Path

SOURCE_DIR = Path(__file__).resolve().parents[3]
BUILD_DIR = Path(os.environ.get("BCACHE_BUILD_DIR", SOURCE_DIR)).resolve()
FILTER = Path(os.environ.get("BCACHE_FILTER", BUILD_DIR / "filter/.libs/nbdkit-bcache-filter.so"))
BCACHECTL = BUILD_DIR / "tools/bcachectl"

# Seconds. Only a failing test waits this long.
PATIENCE = 60


def words(command):
    return [str(word) for word in command]


def assert_no_sanitizer_report(stderr):
    if report := re.search(r"^.*(\w+Sanitizer: |: runtime error: )", stderr, re.M):
        raise AssertionError(stderr[report.start():][:16000])


def run(*command, check=True, timeout=PATIENCE, **options):
    """Runs a command to its end. The result has `returncode`, and `stdout` and `stderr` as text."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    result = subprocess.run(words(command), capture_output=True, text=True, errors="replace",
                            timeout=timeout, **options)
    assert_no_sanitizer_report(result.stderr)
    if check and result.returncode != 0:
        raise AssertionError(f"{' '.join(result.args)} exited with {result.returncode}:\n"
                             f"{result.stdout}{result.stderr}")
    return result


def wait_for(condition, what="a condition", timeout=PATIENCE, pause=0.002):
    """Polls `condition` until it returns something true, and returns that."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}"
        time.sleep(pause)
        pause = min(2 * pause, 0.05)
    return value
