"""Guests that boot from an image on a web server. `make check-guest` runs this.

One host boots cold and saves its profile. A second boots with that profile, fills its cache, and
boots again without the web server. A third boots from a compressed qcow2 image.
"""

import hashlib

from machine import BOOT_SECONDS, boot, checksums, find_kernel, make_root_disk
from support import KiB
from support.data import noise
from support.process import FILTER, run
from support.remote import HttpServer
from support.server import Server

# Every boot reads the first of these. Only the last boot reads the second.
STARTUP = {f"/startup/{n}": noise(4 * KiB + n * 7919 % (60 * KiB), n) for n in range(200)}
SPARE = {f"/spare/{n}": noise(1024 * KiB, f"spare {n}") for n in range(16)}


def md5_sums(files):
    return {path: hashlib.md5(content).hexdigest() for path, content in files.items()}


class Host:
    """A folder with a cache, and with the overlay that takes its guest's writes."""

    def __init__(self, lab, name, kernel, url):
        self._lab, self._kernel, self._url = lab, kernel, url
        self.dir = lab.dir / name
        self.dir.mkdir()
        self._cache, self._socket = self.dir / "cache.img", self.dir / "disk.sock"
        self._overlay = self.dir / "vm.qcow2"
        self.server = None

    def serve(self, *parameters):
        self._socket.unlink(missing_ok=True)
        self.server = Server(
            ["nbdkit", "--exit-with-parent", "-r", "-U", self._socket, f"--filter={FILTER}",
             "curl", self._url, f"cache={self._cache}", "bcache-size=256M", *parameters],
            self._socket, self.dir / "nbdkit.err")
        self._lab.cleanup.callback(self.server.kill)
        self.server.wait_until_ready()

    def make_overlay(self, image_format="raw"):
        run("qemu-img", "create", "-f", "qcow2", "-F", image_format, "-b", self.server.uri,
            self._overlay)

    def boot(self, note, *folders):
        """Returns the MD5 sums of the files in `folders`, and of the note that the guest left."""
        console = self.dir / f"{note}.console"
        guest = boot(self._lab, self._kernel, f"file={self._overlay},format=qcow2", console,
                     f"FOLDERS={','.join(folders)} NOTE={note}")
        assert guest.wait(BOOT_SECONDS) == 0
        wrote = checksums(console, "wrote")
        assert list(wrote) == [f"/notes/{note}"], console.read_text() + self.server.stderr
        return checksums(console, "found"), wrote

    def use_cache(self):
        """Points the lab's bcachectl at this host."""
        self._lab.cache = self._cache


def misses(status):
    return status["cache_misses"] + status["cache_bypass_misses"]


def covers(profile, offset):
    ranges = (map(int, line.split()[1:]) for line in profile.splitlines() if line.startswith("R "))
    return any(start <= offset < start + length for start, length in ranges)


def test_a_guest_boots_cold_then_with_a_profile_then_offline(lab, remote):
    kernel = find_kernel(lab.dir)
    make_root_disk(lab, "init-reader", "128M", STARTUP | SPARE)
    image = lab.backing.read_bytes()
    web = remote(HttpServer)
    profile = lab.dir / "boot.profile"

    first = Host(lab, "first", kernel, web.image_url)
    first.use_cache()
    first.serve()
    first.make_overlay()
    assert first.boot("cold", "/startup")[0] == md5_sums(STARTUP)
    cold = lab.status()
    profile.write_text(lab.ctl("profile").stdout)
    first.server.stop()

    second = Host(lab, "second", kernel, web.image_url)
    second.use_cache()
    second.serve(f"bcache-warm={profile}")
    second.make_overlay()
    # The guest need not wait for this, but the count of its misses would depend on a race.
    lab.wait_for_status(profile_left=0)
    found, note = second.boot("warmed", "/startup")
    assert found == md5_sums(STARTUP)
    warmed = lab.status()
    assert misses(warmed) <= misses(cold) / 10 and warmed["cache_hits"] >= len(STARTUP)
    assert not warmed["wholly_local"]
    read_so_far = profile.read_text() + lab.ctl("profile").stdout
    assert covers(read_so_far, image.index(STARTUP["/startup/0"][:512]))
    assert not any(covers(read_so_far, image.index(content[:512])) for content in SPARE.values())
    second.server.stop()

    second.serve(f"bcache-warm={profile}", "bcache-warm=all")
    lab.wait_for_status(wholly_local=True)
    second.server.stop()
    web.stop()

    second.serve(f"bcache-warm={profile}", "bcache-warm=all")
    found, _ = second.boot("offline", "/startup", "/spare", "/notes")
    assert found == md5_sums(STARTUP | SPARE) | note
    offline = lab.status()
    assert misses(offline) == 0 and offline["cache_hits"] >= len(STARTUP | SPARE)
    second.server.connect()  # The status says "offline" only while there is a client.
    assert lab.status()["offline"]
    second.server.stop()
    print(f"{misses(cold)} misses on an empty cache, {misses(warmed)} with the profile, and "
          f"{offline['cache_hits']} hits offline")


def test_a_guest_boots_from_a_compressed_qcow2_image(lab, remote):
    kernel = find_kernel(lab.dir)
    # qemu would store noise as it is.
    files = {path: content.hex().encode() for path, content in STARTUP.items()}
    make_root_disk(lab, "init-reader", "128M", files)
    raw, lab.backing = lab.backing, lab.dir / "disk.qcow2"
    run("qemu-img", "convert", "-c", "-O", "qcow2", raw, lab.backing)
    assert lab.backing.stat().st_size < sum(map(len, files.values()))

    host = Host(lab, "host", kernel, remote(HttpServer).image_url)
    host.serve()
    host.make_overlay("qcow2")
    assert host.boot("compressed", "/startup")[0] == md5_sums(files)
    host.server.stop()
