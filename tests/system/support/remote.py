"""Real servers on loopback for a backing to live on: nginx, an S3 server, qemu-nbd and sshd.

Each is a context manager that takes a directory of its own. It can be stopped and started again
at the same address, and `plugin()` gives the nbdkit plugin and parameters that reach it. This
module imports nothing else of the tests, since the benchmark uses it too.
"""

import contextlib
import fcntl
import getpass
import grp
import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

HOST = "127.0.0.1"
S3RVER_VERSION = "3.7.1"

# For nbdkit: it keeps the plugins from the user's accounts, proxies and cloud metadata.
CLIENT_ENVIRONMENT = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_MAX_ATTEMPTS": "1",
    "SSH_AUTH_SOCK": "",
    "no_proxy": HOST,
}


def _program(name: str) -> str:
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if path is None:
        raise RuntimeError(f"{name} is not installed")
    return path


def _with_descendants(pid: int) -> list[int]:
    try:
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        children = []
    return [pid, *(each for child in children for each in _with_descendants(int(child)))]


class LoopbackServer:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        directory.mkdir(parents=True, exist_ok=True)
        # Bound but not listening, this keeps the port ours while the server is down.
        self._reservation = socket.socket()
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reservation.bind((HOST, 0))
        self.port: int = self._reservation.getsockname()[1]
        self._process: subprocess.Popen[bytes] | None = None

    def _command(self) -> Sequence[object]:
        raise NotImplementedError

    def start(self) -> None:
        output_path = self.directory / "output"
        with output_path.open("ab") as output:
            self._process = subprocess.Popen([str(word) for word in self._command()],
                                             stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        deadline = time.monotonic() + 60
        while self._process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(ConnectionRefusedError):
                socket.create_connection((HOST, self.port)).close()
                return
            time.sleep(0.01)
        self.stop()
        raise RuntimeError(f"{type(self).__name__} did not start:\n{output_path.read_text()}")

    def stop(self) -> None:
        """Kills the server, and with it every connection."""
        if self._process is not None and self._process.poll() is None:
            for pid in _with_descendants(self._process.pid):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            self._process.wait()

    def freeze(self, frozen: bool = True) -> None:
        """Suspends the server, whose connections then stay open and silent; or lets it go on."""
        assert self._process is not None
        for pid in _with_descendants(self._process.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGSTOP if frozen else signal.SIGCONT)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._reservation.close()


@dataclass(frozen=True)
class HttpRequest:
    connection: int
    method: str
    path: str
    sent: int  # The bytes of the response's body.


class _Nginx(LoopbackServer):
    """Logs its requests, and can be told to hang up on them."""

    def __init__(self, directory: Path, location: str) -> None:
        super().__init__(directory)
        self.url = f"http://{HOST}:{self.port}"
        self._log = directory / "access.log"
        self._mark = 0
        temporary = (f"{kind}_temp_path {directory};"
                     for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
        (directory / "nginx.conf").write_text(f"""
            daemon off; master_process off; user {getpass.getuser()} {_group()};
            pid {directory}/pid; error_log stderr; events {{}}
            http {{
                {" ".join(temporary)}
                limit_req_zone $server_port zone=slowly:32k rate=20r/s;
                log_format brief '$connection $request_method $uri $body_bytes_sent';
                access_log {self._log} brief;
                client_max_body_size 0; client_body_buffer_size 4m; keepalive_requests 1000000;
                server {{
                    listen {HOST}:{self.port};
                    if (-f {directory}/hang-up-on-$request_method) {{ return 444; }}
                    location / {{ {location} }}
                }}
            }}""")

    def _command(self) -> Sequence[object]:
        return [_program("nginx"), "-e", "stderr", "-c", self.directory / "nginx.conf"]

    def hang_up_on(self, *methods: str) -> None:
        """Closes the connection, unanswered, on requests with these methods and no others."""
        for flag in self.directory.glob("hang-up-on-*"):
            flag.unlink()
        for method in methods:
            (self.directory / f"hang-up-on-{method}").touch()

    def mark(self) -> None:
        """Forgets the requests so far."""
        self._mark += len(self.requests())

    def requests(self, *methods: str) -> list[HttpRequest]:
        """Those answered since the mark; of all methods if none is named."""
        # nginx logs a request after answering it, but before it answers another.
        with socket.create_connection((HOST, self.port)) as connection:
            connection.sendall(b"TRACE / HTTP/1.0\r\n\r\n")
            connection.recv(1)
        rows = [line.split() for line in self._log.read_text().splitlines()]
        logged = [HttpRequest(int(row[0]), row[1], row[2], int(row[3]))
                  for row in rows if len(row) == 4 and row[1] != "TRACE"]
        return [each for each in logged[self._mark:] if not methods or each.method in methods]


def _group() -> str:
    return grp.getgrgid(os.getgid()).gr_name


class HttpServer(_Nginx):
    """Serves the folder that `image` is in; the image itself is at `image_url`.

    Under /limited/ it serves the same, but takes only 20 requests a second.
    """

    def __init__(self, directory: Path, image: Path) -> None:
        super().__init__(directory, f"""root {image.parent}; sendfile on;
            location /limited/ {{ alias {image.parent}/; limit_req zone=slowly burst=10 nodelay; }}
            if (-f {directory}/closed) {{ return 200 "<html>Back soon.</html>"; }}
            location /whole/ {{ internal; alias {image.parent}/; max_ranges 0; }}
            if (-f {directory}/no-ranges) {{ rewrite ^ /whole/{image.name} last; }}
            if (-f {directory}/many-etags) {{ add_header ETag '"$request_id"'; }}
            if (-f {directory}/no-etag) {{ add_header ETag ""; add_header Last-Modified ""; }}""")
        self.image_url = f"{self.url}/{image.name}"

    def plugin(self) -> list[str]:
        return ["curl", f"url={self.image_url}"]

    def show_page(self, shows: bool) -> None:
        """Answers every request with a maintenance page, and the status 200."""
        flag = self.directory / "closed"
        flag.touch() if shows else flag.unlink()

    def ignore_ranges(self, ignores: bool) -> None:
        flag = self.directory / "no-ranges"
        flag.touch() if ignores else flag.unlink()

    def vary_etag(self) -> None:
        """Gives another with every response, as mirrors behind one name may."""
        (self.directory / "many-etags").touch()

    def give_etag(self, gives: bool) -> None:
        """And Last-Modified. It does at first."""
        flag = self.directory / "no-etag"
        flag.unlink(missing_ok=True) if gives else flag.touch()


def install_s3rver(directory: Path) -> Path:
    """Has npm put s3rver in `directory`, unless it is there, and returns its program."""
    directory.mkdir(parents=True, exist_ok=True)
    installed = directory / f"installed-{S3RVER_VERSION}"
    with (directory / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not installed.exists():
            subprocess.run([_program("npm"), "install", "--prefix", directory, "--no-save",
                            "--no-package-lock", "--ignore-scripts", "--no-audit", "--no-fund",
                            "--prefer-offline", "--loglevel=error", f"s3rver@{S3RVER_VERSION}"],
                           stdin=subprocess.DEVNULL, check=True)
            installed.touch()
    return directory / "node_modules/s3rver/bin/s3rver.js"


class _S3rver(LoopbackServer):
    def __init__(self, directory: Path, program: Path) -> None:
        super().__init__(directory)
        self._script = program

    def _command(self) -> Sequence[object]:
        return [_program("node"), self._script, "--silent", "--address", HOST, "--port", self.port,
                "--directory", self.directory / "buckets", "--no-vhost-buckets",
                "--configure-bucket", S3Server.BUCKET]


class S3Server(_Nginx):
    """s3rver behind nginx, which is the part that logs, hangs up, stops and starts."""

    BUCKET = "disks"

    def __init__(self, directory: Path, s3rver: Path) -> None:
        self._store = _S3rver(directory / "s3rver", s3rver)
        super().__init__(directory, f"proxy_pass http://{HOST}:{self._store.port};"
                                    "proxy_set_header Host $http_host; proxy_buffering off;")

    def plugin(self, key: str, size: int, object_size: int) -> list[str]:
        return ["S3", f"endpoint-url={self.url}", f"bucket={self.BUCKET}", f"key={key}",
                f"size={size}", f"object-size={object_size}",
                "access-key=S3RVER", "secret-key=S3RVER"]

    def content(self, key: str, size: int, object_size: int) -> bytes:
        """The disk as the server has stored it."""
        folder = self._store.directory / "buckets" / self.BUCKET / key
        objects = (folder / f"{n:016x}._S3rver_object" for n in range(size // object_size))
        return b"".join(each.read_bytes() if each.exists() else bytes(object_size)
                        for each in objects)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as undo:
            undo.enter_context(self._store)
            self.start()
            undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self._store.__exit__()


class NbdServer(LoopbackServer):
    """qemu-nbd, which takes one client at a time."""

    CLIENTS = 1

    def __init__(self, directory: Path, image: Path) -> None:
        super().__init__(directory)
        self._image = image
        self.read_only = False  # From its next start.

    def _command(self) -> Sequence[object]:
        return [_program("qemu-nbd"), "--persistent", "--format=raw", f"--shared={self.CLIENTS}",
                "--read-only" if self.read_only else "--discard=unmap",
                f"--bind={HOST}", f"--port={self.port}", self._image]

    def plugin(self) -> list[str]:
        return ["nbd", f"uri=nbd://{HOST}:{self.port}"]


class SharedNbdServer(NbdServer):
    CLIENTS = 8


class SshServer(LoopbackServer):
    """sshd, with keys made for the occasion."""

    def __init__(self, directory: Path, image: Path) -> None:
        super().__init__(directory)
        self._image = image
        for name in ["host", "user"]:
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", directory / name],
                           stdin=subprocess.DEVNULL, check=True)
        host_key = (directory / "host.pub").read_text()
        (directory / "known_hosts").write_text(f"[{HOST}]:{self.port} {host_key}")
        (directory / "sshd_config").write_text(f"""
            ListenAddress {HOST}:{self.port}
            HostKey {directory}/host
            AuthorizedKeysFile {directory}/user.pub
            AuthenticationMethods publickey
            PidFile none
            StrictModes no
            Subsystem sftp internal-sftp
            """)
        if os.geteuid() == 0:
            Path("/run/sshd").mkdir(mode=0o755, exist_ok=True)  # Where it confines its children.

    def _command(self) -> Sequence[object]:
        return [_program("sshd"), "-D", "-e", "-f", self.directory / "sshd_config"]

    def plugin(self) -> list[str]:
        return ["ssh", f"host={HOST}", f"port={self.port}", f"user={getpass.getuser()}",
                f"path={self._image}", "config=", f"identity={self.directory}/user",
                f"known-hosts={self.directory}/known_hosts"]
