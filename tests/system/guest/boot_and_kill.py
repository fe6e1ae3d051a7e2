"""A Linux guest whose root disk is served through the filter. `make check-guest` runs this."""

import os
import re
import shutil
from pathlib import Path

from support import KEEP_DIRTY
from support.process import run, wait_for

BOOT_SECONDS = 150


def find_kernel(lab):
    """Debian's cloud kernel needs no modules for this. It is unpacked, not installed."""
    if "GUEST_KERNEL" in os.environ:
        return os.environ["GUEST_KERNEL"]
    depends = run("apt-cache", "depends", "linux-image-cloud-amd64").stdout
    run("apt-get", "download", re.search(r"Depends: (linux-image-\S+)", depends)[1], cwd=lab.dir,
        timeout=BOOT_SECONDS)
    run("dpkg-deb", "--extract", next(lab.dir.glob("*.deb")), lab.dir / "kernel")
    return next(lab.dir.glob("kernel/boot/vmlinuz-*"))


def make_root_disk(lab):
    root = lab.dir / "root"
    for name in ["bin", "dev", "proc"]:
        (root / name).mkdir(parents=True)
    shutil.copy("/bin/busybox", root / "bin")
    shutil.copy(Path(__file__).with_name("init"), root)
    run("mkfs.ext4", "-q", "-d", root, lab.backing, "256M")


def boot(lab, kernel, server, console):
    console.touch()
    return lab.spawn(
        "qemu-system-x86_64", "-accel", "tcg", "-m", "256", "-nodefaults", "-nic", "none",
        "-display", "none", "-no-reboot", "-serial", f"file:{console}", "-kernel", kernel,
        "-append", "root=/dev/nvme0n1 rootwait rw init=/init console=ttyS0 quiet panic=-1",
        "-drive", f"file={server.uri},format=raw,if=none,id=disk",
        "-device", "nvme,drive=disk,serial=disk")


def checksums(console, word):
    lines = re.findall(rf"^{word} (\w{{32}}) +(\S+)\n", console.read_text(errors="replace"), re.M)
    return {path: checksum for checksum, path in lines}


def test_a_guests_synced_files_survive_a_kill_of_the_server(lab):
    kernel = find_kernel(lab)
    make_root_disk(lab)
    first, second = lab.dir / "first-boot", lab.dir / "second-boot"

    server = lab.serve(size="64M", **KEEP_DIRTY)
    guest = boot(lab, kernel, server, first)
    wait_for(lambda: len(checksums(first, "synced")) >= 40 or guest.poll() is not None,
             "the guest to write", BOOT_SECONDS)
    assert guest.poll() is None, first.read_text()
    server.kill()
    guest.kill()
    guest.wait()
    synced = checksums(first, "synced")
    assert lab.status()["state"] == "dirty"

    server = lab.serve(mode="writeback")
    assert boot(lab, kernel, server, second).wait(BOOT_SECONDS) == 0
    assert synced.items() <= checksums(second, "found").items(), second.read_text()
    server.stop()
    run("e2fsck", "-fn", lab.backing)
    print(f"{len(synced)} synced files survived")
