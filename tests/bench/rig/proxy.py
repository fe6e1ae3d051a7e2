"""An HTTP proxy that makes a loopback server seem far away."""
import http.client
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from ..units import KIB
from .process import wait_until

HOST = "127.0.0.1"
_NOT_FORWARDED = ("connection", "content-length", "expect", "keep-alive", "transfer-encoding")
# Responses that share a limited link take turns of this size.
TURN = 16 * KIB


class Link:
    """The timetable of a link that all connections share."""

    def __init__(self, bits_per_second: float) -> None:
        self._seconds_per_byte = 8 / bits_per_second
        self._lock = threading.Lock()
        self.free_at = 0.0  # When the last byte booked arrives.
        self.carried = 0  # The bytes booked.

    def book(self, length: int, ready_at: float) -> float:
        """Queues `length` bytes that can leave at `ready_at`, and returns when they arrive."""
        with self._lock:
            self.carried += length
            self.free_at = max(self.free_at, ready_at) + length * self._seconds_per_byte
            return self.free_at


class Proxy(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, upstream_port: int, delay: float, link: Link | None) -> None:
        super().__init__((HOST, 0), _Handler)
        self.url = f"http://{HOST}:{self.server_port}"
        self.upstream_port = upstream_port
        self.delay = delay
        self.link = link
        self.connections: set[object] = set()

    def wait_until_idle(self) -> None:
        """Once its clients have gone: waits for the requests that they left in flight."""
        wait_until(lambda: not self.connections, "the proxy's connections to close")


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Proxy

    def handle(self) -> None:
        self.server.connections.add(self)
        self._upstream = http.client.HTTPConnection(HOST, self.server.upstream_port)
        try:
            with closing(self._upstream):
                time.sleep(self.server.delay)  # The round trip of TCP's handshake.
                super().handle()
        except ConnectionError:
            pass  # Servers are killed with requests in flight.
        finally:
            self.server.connections.remove(self)

    def forward(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        time.sleep(self.server.delay)
        try:
            response = self._ask_upstream(body)
        except ConnectionError:  # nginx closes a connection that has been idle for long.
            self._upstream.close()
            response = self._ask_upstream(body)
        content = response.read()

        self.send_response_only(response.status)
        for name, value in response.getheaders():
            if name.lower() not in _NOT_FORWARDED:
                self.send_header(name, value)
        self.send_header("Content-Length", response.getheader("Content-Length", str(len(content))))
        self.end_headers()
        self._send_body(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def _ask_upstream(self, body: bytes) -> http.client.HTTPResponse:
        self._upstream.request(self.command, self.path, body, {
            name: value for name, value in self.headers.items()
            if name.lower() not in _NOT_FORWARDED})
        return self._upstream.getresponse()

    def _send_body(self, content: bytes) -> None:
        if self.server.link is None:
            self.wfile.write(content)
            return
        # Each turn is booked from the last one's due time, so a sleep that overruns costs nothing.
        due = time.monotonic()
        for offset in range(0, len(content), TURN):
            part = content[offset:offset + TURN]
            due = self.server.link.book(len(part), due)
            time.sleep(max(0, due - time.monotonic()))
            self.wfile.write(part)

    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextmanager
def delaying_proxy(upstream_port: int, delay: float, link: Link | None = None) -> Iterator[Proxy]:
    """Adds `delay` to each request and to each new connection. `link` limits the responses."""
    with Proxy(upstream_port, delay, link) as proxy:
        thread = threading.Thread(target=proxy.serve_forever, args=(0.05,))
        thread.start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
            thread.join()
