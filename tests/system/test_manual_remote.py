"""The manual's recipes for remote backings, each with a server on loopback put in."""

import shlex

import pytest

from support import MiB
from support.data import read_all
from support.manual import follow_and_start
from support.remote import NbdServer, SshServer
from support.server import connect


def write_and_drain(lab):
    connect(lab.dir / "disk.sock").pwrite(b"data", 0)
    assert lab.status()["state"] == "dirty"
    lab.ctl("drain")


def test_http(lab, http):
    content = lab.make_backing(2 * MiB)
    follow_and_start(lab, "An image over HTTP", {"https://example.com/disk.img": http.image_url})
    assert read_all(connect(lab.dir / "disk.sock")) == content


def test_s3(lab, s3, monkeypatch):
    for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
        monkeypatch.setenv(name, "S3RVER")
    follow_and_start(lab, "A disk in S3", {"https://s3.example.com": s3.url})
    write_and_drain(lab)
    assert s3.content("vm1", MiB, MiB) == b"data".ljust(MiB, b"\0")


@pytest.mark.parametrize("title, kind, plugin", [
    ("Another NBD server", NbdServer, "nbd nbd://example.com/vm1"),
    ("An image over SSH", SshServer, "ssh host=example.com /srv/vm1.img"),
])
def test_a_remote_image(lab, remote, title, kind, plugin):
    content = lab.make_backing(2 * MiB)
    follow_and_start(lab, title, {plugin: shlex.join(remote(kind).plugin())})
    write_and_drain(lab)
    lab.assert_backing_is(b"data" + content[4:])
