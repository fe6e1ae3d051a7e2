"""Only what is known to be no secret is stored in the cache, or shown."""

import pytest

from support import MiB
from support.control import refused
from support.process import run
from support.remote import HttpServer


def assert_nowhere(lab, server):
    views = (["status"], ["status", "--all"], ["status", "--json"], ["status", "--prometheus"],
             ["show"])
    shown = "".join(lab.ctl(*view).stdout for view in views)
    assert "hush" not in shown + server.stderr and b"hush" not in lab.cache.read_bytes()
    return lab.status()["volumes"][0]["served_as"]


@pytest.mark.parametrize("parameter", [
    "url=me:hush@host/disk", "url=host/disk?sig=hush", "url=http://host/hush/disk",
    "url=http://me:hush/more@host", "url=http://host#hush", "uri=nbd://me:hush@host/disk",
    "user=me:hush", "dsn=me/hush@db", "x=hush", "name=hush", "host=me:hush@host", "size=hush",
    "file=hush", "arg=hush", "password=hush", "flush=: sshpass -p hush ssh host",
])
def test_what_a_script_is_given(lab, parameter):
    server = lab.serve(plugin=["eval", "get_size=echo 1M", "pread=head -c $3 /dev/zero",
                               "config=true", "port=80", f"where={lab.dir}", parameter])
    server.connect()
    served_as = assert_nowhere(lab, server)
    assert f"port=80 where={lab.dir} " in served_as
    assert f"NBDKIT_{parameter.partition('=')[0].upper()}:?" in served_as


def test_a_token_that_nbdkit_takes_for_a_key(lab):
    server = lab.serve(plugin=["eval", "get_size=echo 1M", "pread=head -c $3 /dev/zero",
                               "config=true", "hushhush=="])
    server.connect()
    assert assert_nowhere(lab, server).endswith(' "${NBDKIT_TOKEN:?}"')


def test_a_token_in_the_path_of_a_url(lab, remote):
    lab.backing = lab.dir / "hush.img"
    lab.make_backing(MiB)
    site = remote(HttpServer)
    server = lab.serve("timeout=30", "user=me:hush", plugin=site.plugin(), options=["-r"])
    server.connect()
    served_as = assert_nowhere(lab, server)
    assert "NBDKIT_URL:?the URL at 127.0.0.1" in served_as and "timeout=30" in served_as


def test_the_content_that_the_data_plugin_is_given(lab):
    server = lab.serve(plugin=["data", "base64=hushhush", "size=1M"])
    server.connect()
    assert "size=1M" in assert_nowhere(lab, server)


def test_the_arguments_of_qemu_nbd_are_known_but_for_its_secrets(lab):
    run("qemu-img", "create", "-f", "qcow2", lab.backing, "1M")
    server = lab.serve(plugin=["nbd", "command=qemu-nbd", "arg=--format=qcow2", "arg=--object",
                               "arg=secret,id=s,data=hush", f"arg={lab.backing}"])
    server.connect()
    assert assert_nowhere(lab, server).endswith(
        'nbd command=qemu-nbd arg=--format=qcow2 arg=--object arg="${NBDKIT_ARG:?}" '
        f"arg={lab.backing}")


def test_the_command_in_a_refusal(lab):
    message = lab.refused("passphrase=hush", "header=Token: hush", above=["luks"], below=["retry"],
                          plugin=["curl", "http://127.0.0.1:1/hush"], options=["--run=echo hush"])
    assert "the command is" in message and "hush" not in message


@pytest.mark.parametrize("uri", ["nbd+unix://me:hush@/?socket=/nowhere", "nbd://me:hush@[", "hush",
                                 "hush://x", "nbd+unix:///?hush"])
def test_the_uri_of_a_drain(lab, uri):
    lab.make_backing(MiB)
    lab.serve()
    assert "hush" not in refused(lab, 1, "drain", "--connect", uri)
