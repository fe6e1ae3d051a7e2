"""A large disk image that is cheap to make: one MiB of noise or of text, over and over."""
import random
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from ..units import MIB
from .lab import settle

TILE = random.Random(0).randbytes(MIB)
# Readahead should find data too, since zeroes may be cheaper to cache.
MARGIN_TILES = 4


@cache
def text_tile() -> bytes:
    """Random words, which compress to about half."""
    generator = random.Random(0)
    words = [generator.randbytes(generator.randrange(2, 9)).hex().encode() for _ in range(1000)]
    return b" ".join(generator.choices(words, k=MIB // 4))[:MIB]


def content(offset: int, length: int, tile: bytes = TILE) -> bytes:
    start = offset % MIB
    return (tile[start:start + length] + tile * (length // MIB + 1))[:length]


def write_sparse(path: Path, size: int, ranges: Iterable[tuple[int, int]],
                 tile: bytes = TILE) -> None:
    """Writes the image in and around each (offset, length), and leaves holes elsewhere."""
    places = {place for offset, length in ranges
              for place in range(offset // MIB - MARGIN_TILES,
                                 (offset + length - 1) // MIB + MARGIN_TILES + 1)}
    with path.open("wb") as file:
        for place in sorted(places.intersection(range(size // MIB))):
            file.seek(place * MIB)
            file.write(tile)
        file.truncate(size)
    settle(path)
