"""HTTP and S3 servers on loopback that are 20 ms away, and the ways to make a disk of them."""
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.system.support import remote

from ..units import MIB
from .filesystem import fuse_file
from .lab import Lab
from .process import require
from .proxy import delaying_proxy
from .server import Stack

DELAY = 0.020
OBJECT_SIZE = MIB


@dataclass(frozen=True)
class Origin:
    lab: Lab
    server: remote.HttpServer | remote.S3Server  # Logs what it is asked.
    url: str  # With the delay.
    size: int

    def plugin(self) -> Stack:
        """curl for the image; or S3, for a new and empty disk."""
        if isinstance(self.server, remote.HttpServer):
            words, options = self.server.plugin(), ["--readonly"]
        else:
            words, options = self.server.plugin(self._new_name(), self.size, OBJECT_SIZE), []
        name, *parameters = (word.replace(self.server.url, self.url) for word in words)
        return Stack(name, tuple(parameters), options=tuple(options),
                     environment=remote.CLIENT_ENVIRONMENT)

    @contextmanager
    def s3backer(self, *options: str) -> Iterator[Stack]:
        """The same through s3backer, which has written everything out when the block ends."""
        require("s3backer")
        folder = self.lab.new_path("s3backer")
        source: Sequence[str] = ["--readOnly", "--force", "blocks"]
        if isinstance(self.server, remote.S3Server):
            source = ["--accessId=S3RVER", "--accessKey=S3RVER", f"--prefix={self._new_name()}/",
                      self.server.BUCKET]
        command = ["s3backer", "-f", f"--baseURL={self.url}/", "--accessFile=/dev/null",
                   f"--size={self.size}", f"--blockSize={OBJECT_SIZE}", *options, *source,
                   str(folder)]
        with fuse_file(self.lab, command, folder / "file", remote.CLIENT_ENVIRONMENT) as file:
            yield Stack("file", (f"file={file}",),
                        options=("--readonly",) if "--readOnly" in source else ())

    def _new_name(self) -> str:
        return self.lab.new_path("disk").name


@contextmanager
def http_image(lab: Lab, size: int) -> Iterator[Origin]:
    require("nginx")
    image = lab.written_file("image.img", size)
    _split_for_s3backer(image, image.parent / "blocks")
    with (remote.HttpServer(lab.new_path("nginx"), image) as server,
          delaying_proxy(server.port, DELAY) as url):
        yield Origin(lab, server, url, size)


@contextmanager
def s3_store(lab: Lab, size: int) -> Iterator[Origin]:
    require("nginx", "node", "npm")
    s3rver = remote.install_s3rver(lab.build / ".s3rver")
    with (remote.S3Server(lab.new_path("s3"), s3rver) as server,
          delaying_proxy(server.port, DELAY) as url):
        yield Origin(lab, server, url, size)


def _split_for_s3backer(image: Path, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    with image.open("rb") as file:
        for number, block in enumerate(iter(lambda: file.read(OBJECT_SIZE), b"")):
            (folder / f"{number:08x}").write_bytes(block)
