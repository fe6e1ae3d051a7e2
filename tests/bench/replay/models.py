"""Write-back caches of 4 KiB blocks, as baselines for the replacement policy.

Both are idealised in their own favour: metadata takes no space, a miss is one backing request
however many blocks it lacks, a write to part of a block needs no read, and dirty data stays until
it is evicted. Neither lets a sequential stream bypass it.
"""
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass

from ..units import KIB, MIB
from .request import Op, Request

SECTOR = 512
BLOCK = 4 * KIB
WHOLE_BLOCK = (1 << BLOCK // SECTOR) - 1
FLASHCACHE_SET = 2 * MIB


@dataclass
class Traffic:
    """What a trace cost: backing requests and their bytes, and the bytes written to the SSD."""
    reads: int = 0
    writes: int = 0
    read_bytes: int = 0
    write_bytes: int = 0
    ssd_bytes: int = 0
    ssd_data_bytes: int = 0  # Without the metadata.

    def count(self, request: Request) -> None:
        """Adds a request that reached the backing."""
        if request.op is Op.READ:
            self.reads += 1
            self.read_bytes += request.length
        elif request.op is Op.WRITE:
            self.writes += 1
            self.write_bytes += request.length


def uncached(requests: Iterable[Request]) -> Traffic:
    traffic = Traffic()
    for request in requests:
        traffic.count(request)
    return traffic


def footprint(requests: Iterable[Request]) -> int:
    """The size of all the blocks that are read or written."""
    return BLOCK * len({number for request in requests if request.op in (Op.READ, Op.WRITE)
                        for number in _blocks(request)})


def exact_lru(requests: Iterable[Request], cache_size: int) -> Traffic:
    """Any block may go anywhere."""
    return _SetAssociativeCache(1, max(1, cache_size // BLOCK)).run(requests)


def flashcache(requests: Iterable[Request], cache_size: int) -> Traffic:
    """Flashcache's placement: sets of 512 blocks, each 2 MiB of the disk going to the next set."""
    sets = max(1, cache_size // FLASHCACHE_SET)
    return _SetAssociativeCache(sets, FLASHCACHE_SET // BLOCK).run(requests)


@dataclass(slots=True)
class _Block:
    valid: int = 0  # A bit for each sector.
    dirty: bool = False


def _blocks(request: Request) -> range:
    return range(request.offset // BLOCK, (request.end - 1) // BLOCK + 1)


def _sectors(request: Request, number: int) -> int:
    """The sectors of a block that the request touches."""
    first = max(request.offset - number * BLOCK, 0) // SECTOR
    last = min(request.end - number * BLOCK - 1, BLOCK - 1) // SECTOR
    return (2 << last) - (1 << first)


class _SetAssociativeCache:
    """Evicts the least recently used block of a full set."""

    def __init__(self, sets: int, ways: int) -> None:
        self._sets: list[OrderedDict[int, _Block]] = [OrderedDict() for _ in range(sets)]
        self._ways = ways
        self._traffic = Traffic()

    def run(self, requests: Iterable[Request]) -> Traffic:
        for request in requests:
            if request.op is Op.READ:
                self._read(request)
            elif request.op is Op.WRITE:
                self._write(request)
            elif request.op is not Op.FLUSH:
                self._discard(request)
        self._traffic.ssd_bytes = self._traffic.ssd_data_bytes
        return self._traffic

    def _read(self, request: Request) -> None:
        fetched = 0
        for number, block in self._use(_blocks(request)):
            if _sectors(request, number) & ~block.valid:
                block.valid = WHOLE_BLOCK
                fetched += BLOCK
        self._traffic.reads += fetched > 0
        self._traffic.read_bytes += fetched
        self._traffic.ssd_data_bytes += fetched

    def _write(self, request: Request) -> None:
        for number, block in self._use(_blocks(request)):
            block.valid |= _sectors(request, number)
            block.dirty = True
        self._traffic.ssd_data_bytes += request.length

    def _discard(self, request: Request) -> None:
        for number in range(-(-request.offset // BLOCK), request.end // BLOCK):
            self._set_of(number).pop(number, None)

    def _set_of(self, number: int) -> OrderedDict[int, _Block]:
        return self._sets[number // self._ways % len(self._sets)]

    def _use(self, numbers: range) -> Iterable[tuple[int, _Block]]:
        """Makes room for each block in turn. Dirty neighbours evicted together are one write."""
        last_written = None
        for number in numbers:
            blocks = self._set_of(number)
            block = blocks.setdefault(number, _Block())
            blocks.move_to_end(number)
            if len(blocks) > self._ways:
                victim, evicted = blocks.popitem(last=False)
                if evicted.dirty:
                    self._traffic.writes += last_written != victim - 1
                    self._traffic.write_bytes += evicted.valid.bit_count() * SECTOR
                    last_written = victim
            yield number, block
