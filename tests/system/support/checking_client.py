"""Clients that send random requests, and check every answer against a `SectorModel`."""

import contextlib
import random
import threading
import time
from collections import Counter

import nbd

from support.data import block_status
from support.process import wait_for
from support.sectors import SECTOR, TRIMMED, ZEROES, BrokenPromise
from support.server import connect, disconnect

_LENGTHS = [1, 1, 3, 8, 8, 8, 9, 64, 128, 600]
# Half the requests go to this many sectors, so that they meet each other.
_HOT = 2048


def _extent(sectors):
    return len(sectors) * SECTOR, sectors.start * SECTOR


class Client:
    """One connection, which is made when a request needs it. Not thread-safe."""

    def __init__(self, socket, export, model, seed=0):
        self.socket = socket
        self.export = export
        self.model = model
        self._random = random.Random(seed)
        self._handle = None
        self._next_sector = 0

    @property
    def handle(self):
        self._handle = self._handle or connect(self.socket, self.export)
        return self._handle

    def disconnect(self):
        if self._handle:
            disconnect(self._handle)
        self._handle = None

    def read(self, sectors):
        with self.model.read() as check:
            data = self.handle.pread(*_extent(sectors))
            check(sectors.start, data)
        return data

    def status(self, sectors):
        with self.model.read() as check:
            for offset, length, flags in block_status(self.handle, *_extent(sectors)):
                if flags & nbd.STATE_ZERO:
                    check(offset // SECTOR, bytes(length))

    def write(self, sectors, flags=0):
        self._change(sectors, None, flags, lambda handle, serial: handle.pwrite(
            self.model.stamps(sectors, serial), sectors.start * SECTOR, flags))

    def zero(self, sectors, flags=0):
        self._change(sectors, ZEROES, flags,
                     lambda handle, _: handle.zero(*_extent(sectors), flags))

    def trim(self, sectors, flags=0):
        self._change(sectors, TRIMMED, flags,
                     lambda handle, _: handle.trim(*_extent(sectors), flags))

    def _change(self, sectors, value, flags, send):
        handle = self.handle  # A failure to connect puts nothing in doubt.
        with self.model.change(sectors, value, flags == nbd.CMD_FLAG_FUA) as value:
            send(handle, value)

    def flush(self):
        handle = self.handle
        with self.model.flush():
            handle.flush()

    def read_all(self):
        return b"".join(self.read(range(first, min(first + _HOT, self.model.count)))
                        for first in range(0, self.model.count, _HOT))

    def step(self):
        """Makes one random request, and returns its kind."""
        chance = self._random
        length = chance.choice(_LENGTHS)
        first = chance.choice([chance.randrange(_HOT), chance.randrange(_HOT),
                               chance.randrange(self.model.count), self._next_sector])
        sectors = range(first, min(first + length, self.model.count))
        self._next_sector = sectors.stop % self.model.count
        flags = nbd.CMD_FLAG_FUA * (chance.random() < 0.1)
        kind, _, request = chance.choices(requests := [
            ("read", 40, lambda: self.read(sectors)),
            ("write", 35, lambda: self.write(sectors, flags)),
            ("zero", 4, lambda: self.zero(sectors, flags)),
            ("trim", 3, lambda: self.trim(sectors, flags)),
            ("status", 4, lambda: self.status(sectors)),
            ("cache", 2, lambda: self.handle.cache(*_extent(sectors))),
            ("flush", 4, self.flush),
            ("disconnect", 0.5, self.disconnect),
        ], [weight for _, weight, _ in requests])[0]
        request()
        return kind


class Load:
    """Runs each actor's `step` over and over, on a thread of its own.

    A step may fail with one of `errors` only if it overlaps a time of trouble.
    """

    def __init__(self, actors, errors=(nbd.Error,)):
        self.done = Counter()
        self._actors = actors
        self._errors = errors
        self._steps = Counter()
        self._calm_since = 0
        self._failure = None
        self._lock = threading.Lock()

    def expect_trouble(self):
        self._calm_since = float("inf")

    def expect_calm(self):
        self._calm_since = time.monotonic()

    @contextlib.contextmanager
    def running(self):
        """Afterwards nothing is in flight, and the first failure of any thread is raised."""
        stop = threading.Event()
        threads = [threading.Thread(target=self._run, args=(actor, stop)) for actor in self._actors]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            stop.set()
            for thread in threads:
                thread.join()
            if self._failure:
                raise self._failure

    def wait_for_steps(self, actors, count):
        """Until each of `actors` has succeeded `count` more times."""
        goals = {actor: self._steps[actor] + count for actor in actors}
        wait_for(lambda: self._failure or all(self._steps[each] >= goals[each] for each in goals),
                 "requests to succeed")
        if self._failure:
            raise self._failure

    def _run(self, actor, stop):
        try:
            while not stop.is_set():
                self._step(actor, stop)
        except Exception as failure:
            self._failure = self._failure or failure
        finally:
            actor.disconnect()

    def _step(self, actor, stop):
        began = time.monotonic()
        try:
            kind = actor.step()
            self._steps[actor] += 1
        except self._errors as error:
            if began > self._calm_since:
                raise BrokenPromise(f"a failure without a cause: {error}") from error
            kind = "failure"
            stop.wait(0.01)
        with self._lock:
            self.done[kind] += 1
