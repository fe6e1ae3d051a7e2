"""The test's side of probe_plugin.py."""

from pathlib import Path

from support.process import wait_for


class Probe:
    def __init__(self, lab, thread_model="parallel"):
        self._dir = lab.dir
        self.plugin = ("python", Path(__file__).with_name("probe_plugin.py"),
                       f"file={lab.backing}", f"dir={lab.dir}", f"model={thread_model}")

    def hold_next(self, kind):
        """Has the next "read" or "write" wait for `release`."""
        (self._dir / f"hold-{kind}").touch()

    def wait_until_held(self, kind):
        wait_for((self._dir / f"held-{kind}").exists, f"a {kind} to reach the backing")

    def release(self, kind):
        (self._dir / f"held-{kind}").unlink()

    def fail_next_flush(self):
        (self._dir / "fail-flush").touch()

    def violations(self):
        path = self._dir / "violations"
        return set(path.read_text().splitlines()) if path.exists() else set()
