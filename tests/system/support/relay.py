"""A TCP relay on loopback whose connections can fall silent, as after a suspend."""

import contextlib
import select
import socket
import threading

from support.remote import HOST


class Relay:
    def __init__(self, target_port):
        self._target = (HOST, target_port)
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = contextlib.ExitStack()
        self._peers = {}
        self._lock = threading.Lock()
        self._is_done = False
        self._thread = threading.Thread(target=self._run)

    def silence_open_connections(self):
        with self._lock:
            self._peers.clear()

    def _run(self):
        while not self._is_done:
            with self._lock:
                watched = [self._listener, *self._peers]
            for ready in select.select(watched, [], [], 0.05)[0]:
                with self._lock:
                    self._accept() if ready is self._listener else self._forward(ready)

    def _accept(self):
        near = self._sockets.enter_context(self._listener.accept()[0])
        far = self._sockets.enter_context(socket.create_connection(self._target))
        self._peers |= {near: far, far: near}

    def _forward(self, source):
        if (peer := self._peers.get(source)) is None:
            return
        with contextlib.suppress(OSError):
            if data := source.recv(1 << 20):
                return peer.sendall(data)
        for end in (source, peer):
            del self._peers[end]
            end.close()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._is_done = True
        self._thread.join()
        self._sockets.close()
        self._listener.close()
