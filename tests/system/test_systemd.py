"""The systemd unit: its command, and its place in the order of a shutdown."""

import re
import shutil

import nbd
import pytest

from support import KiB
from support.luks import PASSPHRASE, make_luks
from support.process import FILTER, SOURCE_DIR, run

UNITS = SOURCE_DIR / "systemd"
SERVICE = "nbdkit-bcache@vm1.service"
WRITTEN = b"\7" * 64 * KiB


def serve(lab, conf):
    """Runs ExecStart as systemd would: $NAME gives a variable's words, and none if it is unset."""
    variables = dict(line.split("=", 1) for line in conf.splitlines())
    command = re.search(r"^ExecStart=nbdkit (.*)", (UNITS / "nbdkit-bcache@.service").read_text(),
                        re.M)[1]
    command = re.sub(r"(?<!\S)\$(\w+)(?!\S)", lambda name: variables.get(name[1], ""), command)
    return lab.nbdkit(*command.replace("--filter=bcache", f"--filter={FILTER}").split(),
                      cwd=lab.dir)


def test_arguments_alone_serve_a_disk_and_their_filters_are_below_the_cache(lab):
    content = lab.make_backing()
    server = serve(lab, "ARGUMENTS=--filter=offset file backing.img offset=4K range=64K "
                        "cache=cache.img bcache-size=16M")
    assert server.connect().pread(64 * KiB, 0) == content[4 * KiB:68 * KiB]
    assert lab.status()["volumes"][0]["size"] == 64 * KiB


def test_luks_above_keeps_plain_text_from_the_cache(lab):
    make_luks(lab.dir / "disk.luks", lab.make_file("plain", len(WRITTEN)))
    server = serve(lab, "FILTERS_ABOVE=--filter=nofilter --filter=luks\n"
                        f"ARGUMENTS=file disk.luks passphrase={PASSPHRASE} "
                        "cache=cache.img bcache-size=16M bcache-mode=writeback")
    handle = server.connect()
    handle.pwrite(WRITTEN, 0, nbd.CMD_FLAG_FUA)
    assert handle.pread(len(WRITTEN), 0) == WRITTEN
    assert lab.status()["dirty_data"] == len(WRITTEN)
    assert WRITTEN[:512] not in lab.cache.read_bytes()


@pytest.mark.parametrize("unit", ["libvirt-guests.service", "virt-guest-shutdown.target",
                                  "libvirtd.service", "virtqemud.service"])
def test_the_service_stops_after_libvirt(lab, unit):
    """systemd must find a cycle in a stand-in for libvirt's unit that asks for the other order."""
    shutil.copytree(UNITS, lab.dir / "units")

    def verify(order):
        body = "[Service]\nExecStart=/bin/true\n" if unit.endswith(".service") else ""
        (lab.dir / "units" / unit).write_text(f"[Unit]\nRequires={SERVICE}\n{order}\n{body}")
        return run("systemd-analyze", "verify", "--man=no", lab.dir / "units" / unit, check=False)

    assert verify("").returncode == 0
    assert "ordering cycle" in verify(f"Before={SERVICE}").stderr
