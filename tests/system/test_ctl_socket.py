"""Finding the control socket, who may use it, and what it does with bad requests."""

import contextlib
import errno
import os
import re
import shutil
import socket
import struct
from pathlib import Path

import pytest

from support.control import DIRTY, refused, serve_dirty
from support.lab import need_root
from support.process import BCACHECTL, FILTER, run

# nobody, and a user who has no name.
OWNER, STRANGER = 65534, 61234


def name_prefix(cache):
    facts = cache.stat()
    return f"nbdkit-bcache/file-{facts.st_dev:x}-{facts.st_ino:x}/"


def connect(lab):
    """A raw connection to the control socket of the lab's server."""
    sockets = Path("/proc/net/unix").read_text(errors="replace")
    name = re.search(f"@({name_prefix(lab.cache)}[0-9a-f]+)", sockets)[1]
    client = lab.cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
    client.connect("\0" + name)
    return client


def result_code(client):
    magic, kind, _, _, code = struct.unpack_from("<4sBQQH", client.recv(65536))
    assert (magic, kind) == (b"bcc2", 2)
    return code


def as_user(uid):
    return {"user": uid, "group": uid, "extra_groups": []}


@pytest.fixture
def shared(lab):
    """A lab that other users can work in, with copies of the programs that they can reach."""
    need_root("being other users")
    lab.dir.chmod(0o777)
    shutil.copy(BCACHECTL, lab.dir)
    shutil.copy(FILTER, lab.dir)
    lab.make_backing()
    lab.ctl("format", "--size", "16M")
    for path in lab.backing, lab.cache:
        path.chmod(0o666)
    return lab


def serve_shared(lab, *options, **popen_options):
    return lab.nbdkit(*options, f"--filter={lab.dir / FILTER.name}", "file", lab.backing,
                      f"cache={lab.cache}", **popen_options)


def ctl_as(lab, uid, command, *arguments):
    environment = os.environ | {"XDG_RUNTIME_DIR": f"{lab.dir}/{uid}"}
    return run(lab.dir / BCACHECTL.name, command, lab.cache, *arguments, check=False,
               env=environment, **as_user(uid))


def test_any_name_of_the_cache_finds_its_own_server(lab):
    lab.make_backing()
    server = lab.serve()
    other = lab.serve(cache=lab.dir / "other.img", plugin=("null", "1M"))
    (lab.dir / "soft").symlink_to(lab.cache)
    (lab.dir / "hard").hardlink_to(lab.cache)
    lab.cache.rename(lab.dir / "renamed")
    lab.cache.symlink_to("renamed")
    for name, pid in [("soft", server.pid), ("hard", server.pid), ("./renamed", server.pid),
                      ("other.img", other.pid)]:
        assert lab.ctl("get", "pid", cache=name, cwd=lab.dir).stdout == f"{pid}\n"


def test_another_node_of_a_block_device_finds_its_server(lab):
    lab.make_backing()
    device = lab.loop_device(lab.make_file("ssd", lab.cache_size))
    server = lab.serve(cache=device)
    os.mknod(lab.dir / "node", device.stat().st_mode, device.stat().st_rdev)
    assert lab.status(lab.dir / "node")["pid"] == server.pid


def test_a_killed_server_leaves_nothing_in_the_way(lab):
    serve_dirty(lab)[0].kill()
    assert not lab.status()["running"]
    assert lab.serve().pid == lab.status()["pid"]


@pytest.mark.parametrize("way", ["started by the user", "-u"])
def test_only_the_servers_user_and_root_get_in(shared, way):
    if way == "-u":
        server = serve_shared(shared, "-u", OWNER, "-g", OWNER)
    else:
        server = serve_shared(shared, **as_user(OWNER))
    for uid in 0, OWNER:
        assert ctl_as(shared, uid, "get", "pid").stdout == f"{server.pid}\n"
    for command in ["status"], ["drain"], ["set", "mode=none"]:
        result = ctl_as(shared, STRANGER, *command)
        assert result.returncode == 1 and "permission denied" in result.stderr, result
    assert shared.ctl("get", "mode").stdout == "writethrough\n"


def test_another_users_pretence_is_not_believed_and_is_in_nobodys_way(lab):
    need_root("being another user")
    serve_dirty(lab)[0].kill()
    pretender = lab.cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
    pretender.bind("\0" + name_prefix(lab.cache) + "0" * 16)
    os.seteuid(STRANGER)
    try:
        pretender.listen()
    finally:
        os.seteuid(0)
    assert "no server is running" in refused(lab, 3, "drain")
    assert lab.serve().pid == lab.status()["pid"]
    assert pretender.accept()[0].recv(100) == b""


@pytest.mark.parametrize("message, code", [
    (b"status\n", errno.EPROTO),
    (b"bcc2\xff\xff", errno.EPROTO),
    (b"bcc2\0\0\xff\xff\xff\xff", errno.EPROTO),
    (bytes(100_000), errno.EMSGSIZE),
], ids=["text", "long string", "many arguments", "oversized"])
def test_a_bad_request_is_refused(lab, message, code):
    serve_dirty(lab)
    client = connect(lab)
    client.send(message)
    assert result_code(client) == code
    assert lab.status()["dirty_data"] == DIRTY


def test_silent_and_deaf_clients_hold_up_nothing_and_are_turned_away(lab):
    server, model = serve_dirty(lab)
    silent = [connect(lab) for _ in range(100)]
    for _ in range(10):
        with contextlib.suppress(BrokenPipeError):
            connect(lab).send(b"bcc2\6\0status\1\0\0\0\4\0json\0\0\0\0\0\0\0")
    model.verify()
    lab.ctl("drain")
    assert result_code(silent[0]) == errno.EAGAIN
    assert result_code(silent[-1]) == errno.ETIMEDOUT
    connect(lab)
    server.stop()
