"""Each recipe of the filter's manual, taken through the failure that its user will meet."""

import os
import re
import shlex
import signal
from pathlib import Path

import nbd
import pytest

from support import KiB, MiB, manual
from support.data import assert_same, errno_of, noise, patch_file, read_all, read_file
from support.luks import PASSPHRASE, SECRET, make_luks
from support.manual import FILTER_PAGE, WITHOUT_THE_KERNEL, recipes, wrap_command
from support.model import Model
from support.process import run, wait_for
from support.remote import NbdServer, SshServer
from support.server import connect

# What the recipes' own qemu-io commands write, at offset 0.
WRITTEN = b"\7" * 64 * KiB

NOT_HERE = {
    "libvirt": "it starts no server",
    "With the retry filter": "it has failure tests of its own",
}


@pytest.fixture
def disk(lab):
    """The content of the recipes' disk.img."""
    lab.backing = lab.dir / "disk.img"
    return lab.make_backing(4 * MiB)


def start(lab, title, replacing=None):
    """Follows a recipe as far as its stop, with a cache that is quick to make.

    A "!" before a command that must fail does not stop the recipe, so check what it printed.
    """
    return manual.start(lab, title, {"bcache-size=1G": "bcache-size=32M"} | (replacing or {}))


def client(lab, export=""):
    return connect(lab.dir / "disk.sock", export)


def is_gone(pid):
    try:
        threads = os.listdir(f"/proc/{pid}/task")
        return len(threads) == 1 and "\nState:\tZ" in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return True


def kill_server(lab):
    pid = int(lab.ctl("get", "pid").stdout)
    os.kill(pid, signal.SIGKILL)
    wait_for(lambda: is_gone(pid), "the server to die")
    # nbdkit does not start over an old socket.
    (lab.dir / "disk.sock").unlink(missing_ok=True)


def stop_server(lab):
    lab.ctl("stop")
    (lab.dir / "disk.sock").unlink(missing_ok=True)


def write_some(handle, content, seed=0):
    """Flushed writes, past what the recipes write. `content` is kept up to date."""
    model = Model(handle, content, seed)
    for length, offset in model.scattered(6):
        model.write(length, max(offset, len(WRITTEN)))
    handle.flush()


def write_and_kill(lab, content, connection=client):
    """Kills the server while the cache has the only copy of some writes."""
    handle = connection(lab)
    write_some(handle, content)
    assert lab.status()["dirty_data"] > 0
    kill_server(lab)


def assert_serves_and_drains(lab, content):
    assert_same(read_all(client(lab)), content)
    lab.ctl("drain")
    lab.assert_backing_is(content)


def warm_and_kill(lab, handle, content):
    assert_same(read_all(handle), content)
    write_some(handle, content)
    kill_server(lab)


def test_every_recipe_has_a_failure_or_a_reason():
    titles = recipes().keys() & re.findall(r"^=head2 (.*)", FILTER_PAGE, re.M)
    assert NOT_HERE.keys() < titles
    tests = Path(__file__).read_text()
    assert [title for title in titles if f'"{title}"' not in tests] == []


def test_an_image_that_was_replaced_is_not_served_from_the_cache(lab, disk):
    start(lab, "Cache an image")
    assert lab.status()["cached_data"] > 0
    stop_server(lab)
    replacement = lab.make_backing(len(disk), seed=1)
    start(lab, "Cache an image")
    assert_same(read_all(client(lab)), replacement)


def test_absorbed_writes_survive_a_kill(lab, disk):
    start(lab, "Absorb writes")
    disk[:len(WRITTEN)] = WRITTEN
    write_and_kill(lab, disk)
    start(lab, "Absorb writes")
    stop_server(lab)
    lab.assert_backing_is(disk)


def test_what_a_guest_flushed_survives_a_kill(lab, disk):
    # The machine stays paused, and its monitor writes in the guest's place.
    def guest(command):
        wrap_command(lab, "qemu-system-x86_64",
                     '"$real" "$@" -S -display none -nic none -monitor stdio '
                     f"<<<$'qemu-io virtio0 \"{command}\"\\nquit'")

    guest("write -P 7 0 64k")
    start(lab, "qemu")
    kill_server(lab)
    lab.assert_backing_is(disk)
    guest("read -P 7 0 64k")
    output = start(lab, "qemu")
    assert "read 65536/65536" in output and "verification failed" not in output
    stop_server(lab)
    lab.assert_backing_is(WRITTEN + disk[len(WRITTEN):])


def test_a_conversion_that_was_killed_can_be_run_again(lab, disk):
    def make_guest(seed):
        (lab.dir / "guest.raw").write_bytes(noise(len(disk), seed))
        run("qemu-img", "convert", "-O", "qcow2", "guest.raw", "guest.qcow2", cwd=lab.dir)

    make_guest(seed=1)
    # With --run, the process that the shell started is not the server, and reports its death.
    start(lab, "qemu-img", {'"$uri"\'': '"$uri" && bcachectl get cache.img pid >pid &&'
                                        " kill -9 $(cat pid)' || true"})
    wait_for(lambda: is_gone(int((lab.dir / "pid").read_text())), "the server to die")
    assert lab.status()["state"] == "dirty"
    make_guest(seed=2)
    start(lab, "qemu-img")
    lab.assert_backing_is(noise(len(disk), seed=2))


def qemu_nbd_of(lab):
    """The process that the nbd plugin has started."""
    return int(run("pgrep", "--parent", lab.ctl("get", "pid").stdout.strip()).stdout)


def test_a_qcow2_image_survives_a_kill_of_the_server_and_one_of_qemu_nbd(lab):
    title, image = "A qcow2 image", lab.dir / "vm.qcow2"
    run("qemu-img", "create", "-f", "qcow2", image, 4 * MiB)
    content = bytearray(WRITTEN.ljust(4 * MiB, b"\0"))
    start(lab, title)
    helper = qemu_nbd_of(lab)
    write_and_kill(lab, content)
    wait_for(lambda: is_gone(helper), "qemu-nbd to end with its server")

    start(lab, title)
    handle = client(lab)
    assert_same(read_all(handle), content)
    helper = qemu_nbd_of(lab)
    os.kill(helper, signal.SIGKILL)
    wait_for(lambda: is_gone(helper), "qemu-nbd to die")
    write_some(handle, content, seed=1)
    handle.shutdown()
    assert "still dirty" in lab.ctl("stop", check=False).stderr
    (lab.dir / "disk.sock").unlink(missing_ok=True)

    start(lab, title)
    stop_server(lab)
    run("qemu-img", "check", image)
    run("qemu-img", "convert", image, lab.backing)
    lab.assert_backing_is(content)


def test_the_server_for_nbd_client_loses_nothing_with_its_cache(lab, disk):
    # Without the kernel's module, libnbd stands for the block device.
    wrap_command(lab, "nbd-client", '"$real" -list "$1" "$2"')
    start(lab, "nbd-client", WITHOUT_THE_KERNEL)
    warm_and_kill(lab, client(lab), disk)
    lab.cache.unlink()
    start(lab, "nbd-client", WITHOUT_THE_KERNEL)
    assert_same(read_all(client(lab)), disk)


def test_an_http_image_serves_hits_in_an_outage_and_misses_after_it(lab, http):
    lab.make_backing(64 * MiB, sparse=True)
    content = noise(MiB)
    for offset in 0, 40 * MiB:
        patch_file(lab.backing, content, offset)
    start(lab, "An image over HTTP", {"https://example.com/disk.img": http.image_url})
    handle = client(lab)
    lab.ctl("warm", 0, "1M")
    http.stop()
    assert_same(handle.pread(MiB, 0), content)
    assert errno_of(handle.pread, MiB, 40 * MiB) == "EIO"
    http.start()
    assert_same(wait_for(lambda: try_to_read(handle, MiB, 40 * MiB), "the server's return"),
                content)


def try_to_read(handle, length, offset):
    try:
        return handle.pread(length, offset)
    except nbd.Error:
        return None


def go_through_an_outage_and_a_kill(lab, server, content, title, replacing):
    """Writes during two outages, kills nbdkit in the second, and drains after each."""
    start(lab, title, replacing)
    handle = client(lab)
    write_some(handle, content, seed=1)
    server.stop()
    write_some(handle, content, seed=2)
    server.start()
    wait_for(lambda: lab.ctl("drain", check=False).returncode == 0, "a drain")
    assert_same(handle.pread(len(content), 0), content)

    server.stop()
    write_some(handle, content, seed=3)
    kill_server(lab)
    server.start()
    start(lab, title, replacing)
    handle = client(lab)
    assert_same(handle.pread(len(content), 0), content)
    lab.ctl("drain")


def test_a_disk_in_s3_survives_an_outage_and_a_kill(lab, s3, monkeypatch):
    for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
        monkeypatch.setenv(name, "S3RVER")
    content = bytearray(2 * MiB)
    go_through_an_outage_and_a_kill(lab, s3, content, "A disk in S3",
                                    {"https://s3.example.com": s3.url, "size=100G": "size=4M"})
    assert_same(s3.content("vm1", len(content), MiB), content)


@pytest.mark.parametrize("title, kind, plugin", [
    ("Another NBD server", NbdServer, "nbd nbd://example.com/vm1"),
    ("An image over SSH", SshServer, "ssh host=example.com /srv/vm1.img"),
], ids=["nbd", "ssh"])
def test_a_remote_image_survives_an_outage_and_a_kill(lab, remote, title, kind, plugin):
    content = lab.make_backing(2 * MiB)
    server = remote(kind)
    go_through_an_outage_and_a_kill(lab, server, content, title,
                                    {plugin: shlex.join(server.plugin())})
    lab.assert_backing_is(content)


def test_each_of_many_images_gets_its_own_writes_after_a_kill(lab):
    (lab.dir / "images").mkdir()
    contents = {name: bytearray(noise(MiB, seed)) for seed, name in enumerate(["vm1.img", "vm2"])}
    for name, content in contents.items():
        (lab.dir / "images" / name).write_bytes(content)
    start(lab, "Many images in one cache")
    handles = {name: client(lab, name) for name in contents}
    for seed, name in enumerate(contents, 2):
        lab.ctl("set", "--export", name, "mode=writeback")
        write_some(handles[name], contents[name], seed)
    assert all(volume["dirty_data"] for volume in lab.status()["volumes"])
    kill_server(lab)

    start(lab, "Many images in one cache")
    handles = {name: client(lab, name) for name in contents}
    assert_same(read_all(handles["vm1.img"]), contents["vm1.img"])
    lab.ctl("drain")
    for name, content in contents.items():
        assert_same((lab.dir / "images" / name).read_bytes(), content)


@pytest.mark.parametrize("lost, left", [("cache.img", "cache2.img"), ("cache2.img", "cache.img")])
def test_half_a_mirror_has_all_the_dirty_data(lab, disk, lost, left):
    lab.cache = lab.dir / left
    start(lab, "A mirrored cache")
    write_and_kill(lab, disk)
    (lab.dir / lost).unlink()
    start(lab, "A mirrored cache")
    assert_serves_and_drains(lab, disk)


def test_a_journaled_backing_is_taken_over_when_its_cache_is_lost(lab):
    title = "A journaled backing"
    content = bytearray(MiB)
    start(lab, title)
    write_some(client(lab), content)
    lab.ctl("drain")
    write_and_kill(lab, bytearray(content))

    (lab.dir / "cache.img").unlink()
    assert "is behind" in start(lab, title, {"nbdkit -U": "! nbdkit -U"})
    start(lab, title, {"cache=cache.img": "cache=cache.img bcache-force-run=true"})
    assert_same(client(lab).pread(MiB, 0), content)


def test_a_labelled_backing_is_refused_until_its_cache_is_back(lab):
    title = "A labelled backing"
    content = bytearray(MiB)
    start(lab, title)
    lab.ctl("set", "mode=writeback")
    write_and_kill(lab, content)

    # As on another host, which has neither the cache nor the notes.
    elsewhere = {"nbdkit -U": "! BCACHE_STATE_DIR=$PWD/other nbdkit -U", "cache.img": "new.img"}
    assert "bcache-force-run" in start(lab, title, elsewhere)
    assert not (lab.dir / "disk.sock").exists()

    start(lab, title)
    assert_same(client(lab).pread(MiB, 0), content)
    lab.ctl("drain")
    assert_same(read_file(lab.dir / "disk.bcache", MiB, 8 * KiB), content)


def test_a_thin_volume_survives_a_kill(lab):
    start(lab, "A thin volume")
    content = bytearray(WRITTEN.ljust(MiB, b"\0"))
    write_some(client(lab, "scratch"), content)
    kill_server(lab)
    start(lab, "A thin volume", {"write -P": "read -P"})
    assert_same(client(lab, "scratch").pread(MiB, 0), content)


def test_a_kill_under_cow_loses_only_the_overlay(lab, disk):
    start(lab, "With the cow filter")
    base = bytes(disk)
    disk[:len(WRITTEN)] = WRITTEN
    warm_and_kill(lab, client(lab), disk)
    start(lab, "With the cow filter")
    assert_same(read_all(client(lab)), WRITTEN + base[len(WRITTEN):])
    lab.assert_backing_is(base)


def test_encrypted_writes_survive_a_kill(lab):
    (lab.dir / "passphrase.txt").write_text(PASSPHRASE)
    content = lab.make_backing(256 * KiB)
    make_luks(lab.dir / "disk.luks", lab.backing)
    start(lab, "With the luks filter")
    write_and_kill(lab, content)
    start(lab, "With the luks filter")
    assert_same(read_all(client(lab)), content)
    lab.ctl("stop")
    run("qemu-img", "convert", *SECRET, "--image-opts",
        "driver=luks,key-secret=key,file.filename=disk.luks", "plain", cwd=lab.dir)
    assert_same((lab.dir / "plain").read_bytes(), content)


def test_dirty_data_goes_only_to_the_offset_that_it_was_written_at(lab):
    lab.backing = lab.dir / "disk.img"
    whole = lab.make_backing(8 * MiB)
    part = whole[MiB:5 * MiB]
    start(lab, "With the offset filter")
    lab.ctl("set", "mode=writeback")
    write_and_kill(lab, part)

    mistaken = {"offset=1M": "offset=2M", "nbdkit -U": "! nbdkit -U"}
    assert "dirty" in start(lab, "With the offset filter", mistaken)
    assert not lab.status()["running"]
    lab.assert_backing_is(whole)

    start(lab, "With the offset filter")
    assert_same(read_all(client(lab)), part)
    lab.ctl("drain")
    lab.assert_backing_is(whole[:MiB] + part + whole[5 * MiB:])


def test_after_a_kill_recovered_data_is_still_only_for_clients_with_tls(lab, disk):
    keys = lab.dir / "keys.psk"
    keys.write_text(f"alice:{noise(32).hex()}\n")

    def secure_client(lab):
        handle = nbd.NBD()
        handle.set_tls(nbd.TLS_REQUIRE)
        handle.set_tls_username("alice")
        handle.set_tls_psk_file(str(keys))
        handle.connect_unix(str(lab.dir / "disk.sock"))
        return handle

    start(lab, "With the tls-fallback filter")
    lab.ctl("set", "mode=writeback")
    write_and_kill(lab, disk, secure_client)
    start(lab, "With the tls-fallback filter")
    assert b"TLS" in client(lab).pread(512, 0)
    assert_same(read_all(secure_client(lab)), disk)
    lab.ctl("drain")
    lab.assert_backing_is(disk)
