"""Counting a server's allocations, with count_allocations.cc."""
import sys
from pathlib import Path


class Allocations:
    def __init__(self, library: Path, count: Path) -> None:
        """For a server that is yet to start, with `environment`."""
        self.environment = {"LD_PRELOAD": str(library), "BENCH_ALLOCATIONS": str(count)}
        self._count = count
        count.write_bytes(bytes(8))

    def start(self) -> None:
        self._exchange(1)

    def stop(self) -> int:
        """How many there have been since `start`."""
        return self._exchange(0) - 1

    def _exchange(self, value: int) -> int:
        with self._count.open("r+b") as file:  # Truncating it would fault the server.
            old = int.from_bytes(file.read(8), sys.byteorder)
            file.seek(0)
            file.write(value.to_bytes(8, sys.byteorder))
        return old
