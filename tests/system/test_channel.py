"""The way to a backing that fails, is slow or busy, refuses, or comes back as another disk."""

from pathlib import Path

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import errno_of


class Flaky:
    """The test's side of support/flaky_plugin.py, which serves the lab's backing."""

    def __init__(self, lab):
        self._dir = lab.dir
        self.plugin = ["python", Path(__file__).parent / "support/flaky_plugin.py",
                       f"image={lab.backing}", f"flags={lab.dir}"]

    def set(self, flag, text):
        (self._dir / "new").write_text(str(text))
        (self._dir / "new").rename(self._dir / flag)

    def mend(self):
        (self._dir / "error").unlink()

    def take_requests(self):
        log = self._dir / "requests"
        requests = log.read_text().splitlines()
        log.write_text("")
        return requests


def test_a_disk_that_could_not_be_read_in_an_outage_has_not_been_verified(lab):
    flaky = Flaky(lab)
    _, disk = lab.serve_model(lab.make_backing(8 * MiB), plugin=flaky.plugin, **KEEP_DIRTY)
    disk.write(64 * KiB, MiB)
    flaky.set("error", "down")
    for _ in range(3):
        assert errno_of(disk.handle.pread, 4 * KiB, 5 * MiB) == "EIO"
    other = lab.make_backing(8 * MiB, seed=1)
    flaky.mend()
    assert "another disk" in refused(lab, 1, "drain")
    lab.assert_backing_is(other)
