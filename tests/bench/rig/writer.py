"""A client that goes on writing when its server changes, as a VM's does."""
import random
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

import nbd

from ..units import KIB
from .process import wait_until
from .server import Server

BLOCK = 4 * KIB


class Answer(NamedTuple):
    connection: int  # Counted from 0.
    time: float
    waited: float  # Since the answer before.


class Writer:
    """Random writes, each followed by a flush. An error that the server answers with ends it."""

    def __init__(self, server: Server, span: int, pool: ThreadPoolExecutor) -> None:
        self.answers: list[Answer] = []
        self._span = span
        self._connections: list[tuple[Server, nbd.NBD]] = []
        self._done = threading.Event()
        self.move_to(server)
        self._last = time.monotonic()
        self._work: Future[None] = pool.submit(self._write)

    def move_to(self, server: Server) -> None:
        """The requests go on while it connects, as they do in a live migration."""
        client = nbd.NBD()
        client.connect_unix(str(server.socket))
        self._connections.append((server, client))

    def go_on(self, requests: int = 20) -> None:
        goal = len(self.answers) + requests
        wait_until(lambda: len(self.answers) >= goal or self._work.done(), "the client's answers")
        if self._work.done():
            self._work.result()

    def finish(self) -> None:
        self._done.set()

    def _write(self) -> None:
        data = random.randbytes(BLOCK)
        while not self._done.is_set():
            offset = random.randrange(0, self._span, BLOCK)
            self._ask(lambda client: client.pwrite(data, offset))
            self._ask(nbd.NBD.flush)

    def _ask(self, request: Callable[[nbd.NBD], object]) -> None:
        while True:
            number = len(self._connections) - 1
            server, client = self._connections[number]
            try:
                request(client)
                break
            except nbd.Error:
                if not (client.aio_is_dead() or client.aio_is_closed()):
                    raise
                self.move_to(server)
        now = time.monotonic()
        self.answers.append(Answer(number, now, now - self._last))
        self._last = now


@contextmanager
def writing(server: Server, span: int) -> Iterator[Writer]:
    """The client has had answers before the block begins, and has more after it."""
    pool = ThreadPoolExecutor(1)
    writer = Writer(server, span, pool)
    try:
        writer.go_on()
        yield writer
        writer.go_on()
    finally:
        writer.finish()
        pool.shutdown(wait=False)  # A request that hangs ends with its server.
