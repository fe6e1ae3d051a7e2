"""A small Linux guest in qemu, whose only process is a busybox script."""

import os
import re
import shutil
from pathlib import Path

from support.process import run

BOOT_SECONDS = 150


def find_kernel(directory):
    """Debian's cloud kernel needs no modules for NVMe and ext4. It is only unpacked."""
    if "GUEST_KERNEL" in os.environ:
        return os.environ["GUEST_KERNEL"]
    depends = run("apt-cache", "depends", "linux-image-cloud-amd64").stdout
    run("apt-get", "download", re.search(r"Depends: (linux-image-\S+)", depends)[1], cwd=directory,
        timeout=BOOT_SECONDS)
    run("dpkg-deb", "--extract", next(directory.glob("*.deb")), directory / "kernel")
    return next(directory.glob("kernel/boot/vmlinuz-*"))


def _make_tree(root, init):
    for name in ["bin", "dev", "proc"]:
        (root / name).mkdir(parents=True)
    shutil.copy("/bin/busybox", root / "bin")
    shutil.copy(Path(__file__).with_name(init), root / "init")
    return root


def make_virtio_initramfs(lab, kernel):
    """For a root disk that can migrate, which qemu's NVMe device cannot."""
    root = _make_tree(lab.dir / "initramfs", "init-virtio")
    modules = Path("lib/modules", Path(kernel).name.removeprefix("vmlinuz-"))
    for name in [modules, "root"]:
        (root / name).mkdir(parents=True)
    for module in (Path(kernel).parents[1] / modules).rglob("virtio*.ko*"):
        shutil.copy(module, root / modules)
    run("sh", "-c", "find . | busybox cpio -o -H newc >../initramfs.cpio", cwd=root)
    return lab.dir / "initramfs.cpio"


def make_root_disk(lab, init, size, files=None, programs=()):
    """Makes the backing an ext4 disk with the script `init`, `files` (content by path), and this
    system's `programs` with their libraries."""
    root = _make_tree(lab.dir / "root", init)
    for program in programs:
        path = shutil.which(program)
        assert path, f"{program} is missing: run `scripts/install-packages test guest`"
        shutil.copy(path, root / "bin")
        run("cp", "--parents", "-L", *re.findall(r"(/\S+) \(0x", run("ldd", path).stdout), root)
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
