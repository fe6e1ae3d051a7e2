"""An HTTP proxy that makes a loopback server seem far away."""
import http.client
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

HOST = "127.0.0.1"
_NOT_FORWARDED = ("connection", "content-length", "expect", "keep-alive", "transfer-encoding")


class _Proxy(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, upstream_port: int, delay: float) -> None:
        super().__init__((HOST, 0), _Handler)
        self.upstream_port = upstream_port
        self.delay = delay


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Proxy

    def handle(self) -> None:
        try:
            super().handle()
        except ConnectionError:
            pass  # Servers are killed with requests in flight.

    def forward(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        time.sleep(self.server.delay)
        upstream = http.client.HTTPConnection(HOST, self.server.upstream_port)
        try:
            upstream.request(self.command, self.path, body, {
                name: value for name, value in self.headers.items()
                if name.lower() not in _NOT_FORWARDED})
            response = upstream.getresponse()
            content = response.read()
        finally:
            upstream.close()

        self.send_response_only(response.status)
        for name, value in response.getheaders():
            if name.lower() not in _NOT_FORWARDED:
                self.send_header(name, value)
        self.send_header("Content-Length", response.getheader("Content-Length", str(len(content))))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextmanager
def delaying_proxy(upstream_port: int, delay: float) -> Iterator[str]:
    """Gives the proxy's URL."""
    with _Proxy(upstream_port, delay) as proxy:
        thread = threading.Thread(target=proxy.serve_forever, args=(0.05,))
        thread.start()
        try:
            yield f"http://{HOST}:{proxy.server_port}"
        finally:
            proxy.shutdown()
            thread.join()
