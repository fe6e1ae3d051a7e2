"""A relay that makes the server of a Unix socket seem far away, whatever its protocol."""
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue
from socketserver import BaseRequestHandler, ThreadingUnixStreamServer

from .proxy import TURN, Link


def _carry(source: socket.socket, sink: socket.socket, link: Link, delay: float) -> None:
    """One direction of a connection, until it ends. What is sent queues for the link in order."""
    parts: SimpleQueue[tuple[bytes, float] | None] = SimpleQueue()

    def receive() -> None:
        with suppress(OSError):
            while part := source.recv(TURN):
                parts.put((part, time.monotonic()))
        parts.put(None)

    threading.Thread(target=receive, daemon=True).start()
    with suppress(OSError):  # Servers are killed with requests in flight.
        for part, sent_at in iter(parts.get, None):
            time.sleep(max(0, link.book(len(part), sent_at) + delay - time.monotonic()))
            sink.sendall(part)
        sink.shutdown(socket.SHUT_WR)


@contextmanager
def delaying_relay(path: Path, upstream: Path, delay: float, up: Link,
                   down: Link) -> Iterator[None]:
    """Listens at `path`, and adds `delay` to a round trip. `up` limits what clients send."""
    class Handler(BaseRequestHandler):
        def handle(self) -> None:
            with socket.socket(socket.AF_UNIX) as server:
                server.connect(str(upstream))
                threading.Thread(target=_carry, args=(self.request, server, up, delay / 2),
                                 daemon=True).start()
                _carry(server, self.request, down, delay / 2)

    with ThreadingUnixStreamServer(str(path), Handler) as relay:
        relay.daemon_threads = True  # Else the end would wait for a slow link's queue.
        thread = threading.Thread(target=relay.serve_forever, args=(0.05,))
        thread.start()
        try:
            yield
        finally:
            relay.shutdown()
            thread.join()
