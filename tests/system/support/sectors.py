"""What each sector of a disk may hold, under the promises of docs/safety.md.

A written sector is stamped with its disk, its number and the serial number of the write. Reads
overlap anything, but no two changes of a sector are in flight at once, so its history is a list.
A read may find the last change that was answered before it began, or any later one.

A change that failed, or was not durable at a crash or a failed flush, is *in doubt*: it hides
nothing older. After a crash, the first read of a sector decides its value for good.
"""

import contextlib
import itertools
import math
import struct
import threading
from dataclasses import dataclass, field

SECTOR = 512
_STAMP = struct.Struct("<IIQ")

# A sector's value is the serial number of a write, or one of these.
ZEROES, TRIMMED, GARBAGE = "zeroes", "trimmed", "garbage"


class BrokenPromise(AssertionError):
    pass


@dataclass
class Change:
    value: object
    began: int
    answered: float = math.inf
    durable: bool = False
    in_doubt: bool = False
    # For a trim, the value that each sector was first seen to have.
    seen: dict = field(default_factory=dict, repr=False)


class SectorModel:
    """Thread-safe. Each request is made inside the context manager of its kind."""

    def __init__(self, disk, count, blank=False):
        """Unless it is blank, the disk starts as `stamps(range(count), 0)`."""
        self.count = count
        self._disk = disk
        self._lock = threading.Condition()
        self._clock = itertools.count(1)
        self._histories = [(Change(ZEROES if blank else 0, 0, 0, durable=True),)] * count
        self._changing = []
        self._reads = set()
        self._unflushed = []
        self._flushes = 0
        self._flushed_before = 0
        self._settled_before = 0
        self._backing_lost_at = 0
        self._crashed_at = 0

    def stamps(self, sectors, serial):
        return b"".join(_STAMP.pack(self._disk, sector, serial) * (SECTOR // _STAMP.size)
                        for sector in sectors)

    @contextlib.contextmanager
    def change(self, sectors, value=None, fua=False):
        """Yields the value, which for a write is a new serial number."""
        with self._lock:
            self._lock.wait_for(lambda: all(other.stop <= sectors.start
                                            or sectors.stop <= other.start
                                            for other in self._changing))
            self._changing.append(sectors)
            now = next(self._clock)
            change = Change(value or now, now)
            self._unflushed.append(change)
            oldest_read = min(self._reads, default=now)
            for sector in sectors:
                history = self._histories[sector]
                if history[-1].durable and history[-1].answered < oldest_read:
                    history = history[-1:]
                self._histories[sector] = (*history, change)
        succeeded = False
        try:
            yield change.value
            succeeded = True
        finally:
            with self._lock:
                change.answered = next(self._clock)
                change.durable = succeeded and fua
                change.in_doubt |= not succeeded
                self._changing.remove(sectors)
                self._lock.notify_all()

    @contextlib.contextmanager
    def flush(self):
        """Only one flush is told of a loss, so those that overlap count if all succeed."""
        with self._lock:
            began = next(self._clock)
            self._flushes += 1
        succeeded = False
        try:
            yield
            succeeded = True
        finally:
            with self._lock:
                if not succeeded:
                    self._doubt_unflushed()
                self._flushed_before = max(self._flushed_before, began)
                self._flushes -= 1
                if self._flushes == 0:
                    self._settle()

    @contextlib.contextmanager
    def read(self):
        """Yields a function that checks data, given its first sector."""
        with self._lock:
            began = next(self._clock)
            self._reads.add(began)
        try:
            yield lambda first, data: self._check(first, data, began)
        finally:
            with self._lock:
                self._reads.remove(began)

    @contextlib.contextmanager
    def backing_loses_power(self):
        """Unflushed changes may then vanish, provided that the next flush fails."""
        self._backing_lost_at = math.inf
        yield
        with self._lock:
            self._backing_lost_at = next(self._clock)

    def server_crashed(self):
        """No request may be in flight."""
        self._doubt_unflushed()
        self._crashed_at = next(self._clock)

    def _doubt_unflushed(self):
        for change in self._unflushed:
            change.in_doubt = not change.durable
        self._unflushed = []

    def _settle(self):
        self._settled_before = self._flushed_before
        for change in self._unflushed:
            change.durable |= change.answered < self._settled_before and not change.in_doubt
        self._unflushed = [each for each in self._unflushed if not (each.durable or each.in_doubt)]

    def _check(self, first, data, began):
        values = [self._value_of(sector, data[at:at + SECTOR])
                  for sector, at in enumerate(range(0, len(data), SECTOR), first)]
        with self._lock:
            for sector, value in enumerate(values, first):
                self._check_sector(sector, value, began)

    def _value_of(self, sector, data):
        if data == bytes(SECTOR):
            return ZEROES
        serial = _STAMP.unpack_from(data)[2]
        return serial if data == self.stamps([sector], serial) else GARBAGE

    def _check_sector(self, sector, value, began):
        history = self._histories[sector]
        may_be_lost = self._backing_lost_at > self._settled_before
        visible = []
        for change in reversed(history):
            visible.append(change)
            if change.answered < began and (change.durable or not (change.in_doubt or may_be_lost)):
                break

        if len(visible) == 1 and change.value == TRIMMED:
            allowed = value != GARBAGE and change.seen.setdefault(sector, value) == value
        else:
            allowed = value != GARBAGE and any(each.value in (value, TRIMMED) for each in visible)
        if not allowed:
            raise BrokenPromise(
                f"a read begun at {began} found {value} in sector {sector} of disk {self._disk}, "
                f"which may hold {[each.seen.get(sector, each.value) for each in visible]}; "
                f"the last crash was at {self._crashed_at}, and the history is {history[-6:]}")
        if len(visible) > 1 and history[-1].began < self._crashed_at:
            self._histories[sector] = (Change(value, 0, 0, durable=True),)
