"""HTTP and S3 servers on loopback that are 20 ms away, and the ways to make a disk of them."""
import http.client
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from tests.system.support import remote

from ..errors import BenchError
from ..units import MIB
from .filesystem import fuse_file
from .lab import Lab
from .process import require
from .proxy import Link, Proxy, delaying_proxy
from .server import Stack

DELAY = 0.020
OBJECT_SIZE = MIB


@dataclass(frozen=True)
class Origin:
    lab: Lab
    server: remote.HttpServer | remote.S3Server  # Logs what it is asked.
    proxy: Proxy
    size: int
    image_key: str = ""  # Names the image, if an S3 server holds one.

    @property
    def url(self) -> str:
        """The address with the delay."""
        return self.proxy.url

    def plugin(self) -> Stack:
        """curl or S3 for the image. An S3 server without one gives a new and empty disk."""
        if isinstance(self.server, remote.HttpServer):
            words, options = self.server.plugin(), ["--readonly"]
        elif self.image_key:
            words = self.server.plugin(self.image_key, self.size, OBJECT_SIZE)
            options = ["--readonly"]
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
def http_file(lab: Lab, image: Path, link: Link | None = None) -> Iterator[Origin]:
    require("nginx")
    with (remote.HttpServer(lab.new_path("nginx"), image) as server,
          delaying_proxy(server.port, DELAY, link) as proxy):
        yield Origin(lab, server, proxy, image.stat().st_size)


@contextmanager
def http_image(lab: Lab, size: int) -> Iterator[Origin]:
    image = lab.written_file("image.img", size)
    _split_for_s3backer(image, image.parent / "blocks")
    with http_file(lab, image) as origin:
        yield origin


@contextmanager
def s3_store(lab: Lab, size: int, link: Link | None = None) -> Iterator[Origin]:
    require("nginx", "node", "npm")
    s3rver = remote.install_s3rver(lab.build / ".s3rver")
    with (remote.S3Server(lab.new_path("s3"), s3rver) as server,
          delaying_proxy(server.port, DELAY, link) as proxy):
        yield Origin(lab, server, proxy, size)


@contextmanager
def s3_image(lab: Lab, size: int, content: bytes, link: Link | None = None) -> Iterator[Origin]:
    """Every object holds `content`. One is uploaded, and the rest are hard links to its files."""
    key, first = "image", f"{0:016x}"
    with s3_store(lab, size, link) as origin:
        with closing(http.client.HTTPConnection(remote.HOST, origin.server.port)) as connection:
            connection.request("PUT", f"/{remote.S3Server.BUCKET}/{key}/{first}", content)
            if (status := connection.getresponse().status) != 200:
                raise BenchError(f"the S3 server answered an upload with status {status}")
        for file in list(origin.server.directory.rglob(f"{first}.*")):
            for number in range(1, size // OBJECT_SIZE):
                file.with_name(file.name.replace(first, f"{number:016x}")).hardlink_to(file)
        yield replace(origin, image_key=key)


def _split_for_s3backer(image: Path, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    with image.open("rb") as file:
        for number, block in enumerate(iter(lambda: file.read(OBJECT_SIZE), b"")):
            (folder / f"{number:08x}").write_bytes(block)
