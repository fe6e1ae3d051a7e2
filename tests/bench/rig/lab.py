"""The programs under test, and a scratch folder on the SSD."""
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import BenchError, Unavailable
from ..units import MIB
from .process import run


class Lab:
    def __init__(self, build: Path, scratch: Path, sockets: Path) -> None:
        self.scratch = scratch
        self.build = build
        self.state = scratch / "state"  # The host's notes, kept apart from the user's own.
        self.new_cache_path = scratch / "new-cache.img"  # For the filter to make.
        self._sockets = sockets
        self._serial = itertools.count()
        # Without a build tree, the installed ones are measured.
        self.filter = self._built_or("filter/.libs/nbdkit-bcache-filter.so", "bcache")
        self.bcachectl = self._built_or("tools/bcachectl", "bcachectl")

    def _built_or(self, name: str, installed: str) -> str:
        return str(self.build / name) if (self.build / name).exists() else installed

    def program(self, name: str) -> Path:
        """One of the benchmark's own programs."""
        path = self.build / "tests/bench" / name
        if not path.exists():
            raise Unavailable(f"needs {path}: run `make bench-programs`")
        return path

    def new_path(self, name: str) -> Path:
        return self.scratch / f"{next(self._serial)}-{name}"

    def new_socket(self) -> Path:
        return self._sockets / f"{next(self._serial)}.sock"

    def written_file(self, name: str, size: int) -> Path:
        """A file whose every block has been written. Cases that ask for the same one share it.

        The first write to a block that is merely allocated costs a filesystem transaction, which
        no disk would charge.
        """
        path = self.scratch / f"{size}-{name}"
        if not path.exists():
            chunk = os.urandom(MIB)
            with path.open("wb") as file:
                for _ in range(size // MIB):
                    file.write(chunk)
            settle(path, forget=True)
        return path

    def forget_caches(self) -> None:
        """Else a backing that one turn's cache has left incomplete would be refused in the next."""
        shutil.rmtree(self.state, ignore_errors=True)
        for path in self.scratch.glob("*.img"):
            for name in os.listxattr(path):
                if name.startswith("user."):  # The filter's marks.
                    os.removexattr(path, name)

    def empty_cache(self, size: int) -> Path:
        """A newly formatted cache, in a written file."""
        path = self.written_file("cache.img", size)
        self.forget_caches()
        run(["env", f"BCACHE_STATE_DIR={self.state}", self.bcachectl, "format", "--force", path])
        with path.open("rb") as file:
            if os.lseek(file.fileno(), 0, os.SEEK_HOLE) < size:
                raise BenchError("formatting left holes in the cache file")
        return path

    def status(self, cache: Path) -> dict[str, Any]:
        status: dict[str, Any] = json.loads(run([self.bcachectl, "status", "--json", cache]))
        return status


def settle(path: Path, forget: bool = False) -> None:
    """Writes a file's dirty pages now, not in the middle of another contender's turn."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
        if forget:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_afresh(path: Path, small_pages: bool = False) -> None:
    """Puts a file in the page cache, in the same way whatever the cases before have done to it.

    The kernel's readahead makes large folios, which suit streams but slow small writes.
    """
    settle(path, forget=True)
    with path.open("rb") as file:
        if small_pages:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        while file.read(MIB):
            pass


@contextmanager
def open_lab(build: Path, directory: Path) -> Iterator[Lab]:
    """Everything made in it is removed afterwards."""
    if not directory.is_dir():
        raise BenchError(f"{directory} is not a folder: give --directory one on the SSD")
    # A socket's path is too short to go in any folder that a user may choose.
    with (tempfile.TemporaryDirectory(prefix="bench-", dir=directory.resolve()) as scratch,
          tempfile.TemporaryDirectory(prefix="bench-") as sockets):
        try:
            yield Lab(build.resolve(), Path(scratch), Path(sockets))
        finally:
            _remove_stages(scratch)


def _remove_stages(scratch: str) -> None:
    """Those of servers that were killed. Each begins with the path of its cache."""
    prefix = os.fsencode(scratch + "/")
    for stage in Path("/dev/shm").glob("nbdkit-bcache-*"):
        with suppress(OSError), stage.open("rb") as file:
            if file.read(len(prefix)) == prefix:
                stage.unlink()
