"""A small Linux guest in qemu, whose only process is a busybox script."""

import os
import re
import shutil
from pathlib import Path

from support.process import run

BOOT_SECONDS = 150


def find_kernel(directory):
    """Debian's cloud kernel needs no modules for this. It is unpacked, not installed."""
    if "GUEST_KERNEL" in os.environ:
        return os.environ["GUEST_KERNEL"]
    depends = run("apt-cache", "depends", "linux-image-cloud-amd64").stdout
    run("apt-get", "download", re.search(r"Depends: (linux-image-\S+)", depends)[1], cwd=directory,
        timeout=BOOT_SECONDS)
    run("dpkg-deb", "--extract", next(directory.glob("*.deb")), directory / "kernel")
    return next(directory.glob("kernel/boot/vmlinuz-*"))


def make_root_disk(lab, init, size, files=None):
    """Makes the backing an ext4 disk with the script `init`, and `files` (content by path)."""
    root = lab.dir / "root"
    for name in ["bin", "dev", "proc"]:
        (root / name).mkdir(parents=True)
    shutil.copy("/bin/busybox", root / "bin")
    shutil.copy(Path(__file__).with_name(init), root / "init")
    for path, content in (files or {}).items():
        file = root / path.lstrip("/")
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(content)
    run("mkfs.ext4", "-q", "-d", root, lab.backing, size)


def boot(lab, kernel, drive, console, variables=""):
    """Starts qemu. `drive` is the disk's file and format; init gets `variables` as NAME=VALUE."""
    console.touch()
    return lab.spawn(
        "qemu-system-x86_64", "-accel", "tcg", "-m", "256", "-nodefaults", "-nic", "none",
        "-display", "none", "-no-reboot", "-serial", f"file:{console}", "-kernel", kernel,
        "-append",
        f"root=/dev/nvme0n1 rootwait rw init=/init console=ttyS0 quiet panic=-1 {variables}",
        "-drive", f"{drive},if=none,id=disk", "-device", "nvme,drive=disk,serial=disk")


def checksums(console, word):
    """The MD5 sums that the guest printed after `word`, by path."""
    lines = re.findall(rf"^{word} (\w{{32}}) +(\S+)\n", console.read_text(errors="replace"), re.M)
    return {path: checksum for checksum, path in lines}
