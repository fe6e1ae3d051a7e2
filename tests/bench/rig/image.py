"""A large disk image that is cheap to make: one MiB of noise, over and over."""
import random
from collections.abc import Iterable
from pathlib import Path

from ..units import MIB
from .lab import settle

TILE = random.Random(0).randbytes(MIB)
# Readahead should find data too, since zeroes may be cheaper to cache.
MARGIN_TILES = 4


def content(offset: int, length: int) -> bytes:
    start = offset % MIB
    return (TILE[start:start + length] + TILE * (length // MIB + 1))[:length]


def write_sparse(path: Path, size: int, ranges: Iterable[tuple[int, int]]) -> None:
    """Writes the image in and around each (offset, length), and leaves holes elsewhere."""
    tiles = {tile for offset, length in ranges
             for tile in range(offset // MIB - MARGIN_TILES,
                               (offset + length - 1) // MIB + MARGIN_TILES + 1)}
    with path.open("wb") as file:
        for tile in sorted(tiles.intersection(range(size // MIB))):
            file.seek(tile * MIB)
            file.write(TILE)
        file.truncate(size)
    settle(path)
