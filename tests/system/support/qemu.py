"""qemu as a client that reconnects, as a VM's does."""

import contextlib
import random
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

from support import KiB
from support.process import PATIENCE, wait_for

_PROMPT = b"qemu-io> "
_BLOCK = 4 * KiB


class QemuIo:
    """Applies each write to the disk and to `content`. Any request that fails is an error."""

    def __init__(self, lab, socket, content):
        self.content = content
        self._writes = 0
        self._patterns = {}
        self._random = random.Random(0)
        self._process = lab.spawn(
            "qemu-io", "-t", "writeback", "--image-opts",
            f"driver=nbd,server.type=unix,server.path={socket},reconnect-delay={PATIENCE}",
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, bufsize=0)
        self._read_answer()

    def _read_answer(self):
        text = b""
        while not text.endswith(_PROMPT):
            part = self._process.stdout.read(4096)
            assert part, f"qemu-io has ended: {text}"
            text += part
        return text.decode()

    def _ask(self, command, expected):
        self._process.stdin.write(f"{command}\n".encode())
        answer = self._read_answer()
        assert expected in answer and "fail" not in answer, f"{command}: {answer}"

    def write(self, offset, fua=False):
        pattern = self._writes % 255 + 1
        self._ask(f"write {'-f' * fua} -P {pattern} {offset} {_BLOCK}", "wrote")
        self.content[offset:offset + _BLOCK] = bytes([pattern]) * _BLOCK
        self._patterns[offset] = pattern
        self._writes += 1

    def flush(self):
        """Only `close` learns of a failure."""
        self._ask("flush", "")

    def verify(self, writer=None):
        """Reads what this client has written, or what another has."""
        for offset, pattern in (writer or self)._patterns.items():
            self._ask(f"read -P {pattern} {offset} {_BLOCK}", "read")

    @contextlib.contextmanager
    def writing(self):
        """Keeps writing, from before the body of the `with` until after it."""
        is_over = threading.Event()

        def work():
            while not is_over.is_set():
                self.write(self._random.randrange(64) * 2 * _BLOCK, fua=self._writes % 4 == 3)

        def wait_for_writes():
            goal = self._writes + 5
            wait_for(lambda: job.done() or self._writes >= goal, "qemu to write")

        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(work)
            try:
                wait_for_writes()
                yield
                wait_for_writes()
            except BaseException:
                self._process.kill()
                raise
            finally:
                is_over.set()
        job.result()

    def close(self):
        self.flush()
        self._process.stdin.close()
        assert self._process.wait(PATIENCE) == 0, self._process.stdout.read()
