"""Seeded workloads for comparing cache policies. Each fits a 4 GiB disk and suits a 256 MiB cache.

`count` is the number of requests, not counting those of a backup.
"""
import bisect
import itertools
from collections.abc import Callable, Iterator
from random import Random

from ..units import GIB, KIB, MIB
from .request import Op, Request

CACHE_SIZE = 256 * MIB
DISK_SIZE = 4 * GIB
REQUESTS = 150_000
PAGE = 16 * KIB


class _Skewed:
    """Draws items by Zipf's law. Popularity has nothing to do with position."""

    def __init__(self, random: Random, items: int, exponent: float = 0.9) -> None:
        self._random = random
        self._by_rank = random.sample(range(items), items)
        self._limits = list(itertools.accumulate(1 / n ** exponent for n in range(1, items + 1)))

    def draw(self) -> int:
        point = self._random.random() * self._limits[-1]
        return self._by_rank[bisect.bisect_left(self._limits, point)]


def _pages(random: Random, count: int, start: int = 0, writes: float = 0) -> Iterator[Request]:
    pages = _Skewed(random, GIB // PAGE)
    for _ in range(count):
        op = Op.WRITE if random.random() < writes else Op.READ
        yield Request(op, start + pages.draw() * PAGE, PAGE)


def zipf(random: Random, count: int) -> Iterator[Request]:
    """Skewed 16 KiB reads over 1 GiB"""
    return _pages(random, count)


def scan(random: Random, count: int) -> Iterator[Request]:
    """Skewed reads beside a 2 GiB backup, on one connection"""
    reads = _pages(random, count)
    for offset in range(2 * GIB, DISK_SIZE, 128 * KIB)[:count // 9]:
        yield Request(Op.READ, offset, 128 * KIB)
        yield from itertools.islice(reads, 9)
    yield from reads


def shift(random: Random, count: int) -> Iterator[Request]:
    """Skewed reads whose hot set moves twice"""
    for start in (0, GIB, 2 * GIB):
        yield from _pages(random, count // 3, start)


def oltp(random: Random, count: int) -> Iterator[Request]:
    """Skewed 16 KiB pages, 30% of them written"""
    return _pages(random, count, writes=0.3)


def vm(random: Random, count: int) -> Iterator[Request]:
    """A guest's disk: two thirds writes, 512 bytes to 64 KiB, seldom aligned to 4 KiB"""
    partition = 63 * 512  # Where old partitioning tools put the first one.
    file_size, log_size = 64 * KIB, 32 * MIB
    lengths = (512, KIB, 1536, 2 * KIB, 4 * KIB, 8 * KIB, 16 * KIB, 32 * KIB, 64 * KIB)
    weights = (8, 4, 2, 4, 40, 16, 10, 6, 10)
    files = _Skewed(random, 2 * GIB // file_size)
    log_head, fresh = 0, 0
    recent = [0]

    for _ in range(count):
        length = random.choices(lengths, weights)[0]
        kind = random.random()
        if kind < 0.15:  # A circular log, which is never read.
            log_head = log_head if log_head + length <= log_size else 0
            op, offset = Op.WRITE, 2 * GIB + log_head
            log_head += length
        elif kind < 0.30:  # New files, written once.
            op, offset = Op.WRITE, 2 * GIB + log_size + fresh
            fresh = (fresh + length + random.choice((0, 0, 4 * KIB, MIB))) % (3 * GIB // 2)
            recent.append(offset)
        elif kind < 0.36:  # Some are soon read back.
            op, offset = Op.READ, recent[-random.randint(1, min(len(recent), 2000))]
        else:  # Old files, read and updated in place.
            op = Op.WRITE if kind < 0.73 else Op.READ
            step = 512 if length % (4 * KIB) else 4 * KIB
            offset = files.draw() * file_size + random.randrange(0, file_size - length + 1, step)
        yield Request(op, partition + offset, length)


def files(random: Random, count: int) -> Iterator[Request]:
    """Long files, written and soon read again, and then a 2 GiB backup beside skewed reads"""
    step, slot = 64 * KIB, 32 * MIB

    def whole(op: Op, file: tuple[int, int]) -> Iterator[Request]:
        return (Request(op, offset, step) for offset in range(file[0], sum(file), step))

    def runs() -> Iterator[Request]:
        recent: list[tuple[int, int]] = []
        for number in itertools.count():
            recent = [*recent[-3:], (GIB + number * slot % GIB, random.randint(8, 24) * MIB)]
            yield from whole(Op.WRITE, recent[-1])
            yield from whole(Op.READ, random.choice(recent))

    yield from itertools.islice(runs(), count // 3)
    yield from scan(random, count - count // 3)


WORKLOADS: dict[str, Callable[[Random, int], Iterator[Request]]] = {
    workload.__name__: workload for workload in (zipf, scan, shift, oltp, vm, files)}


def generate(name: str, seed: int = 1, count: int = REQUESTS) -> list[Request]:
    return list(WORKLOADS[name](Random(seed), count))
