"""Describing the machine that a result was taken on."""
import os
import re
import shutil
from pathlib import Path

from ..rig.process import run
from ..units import GIB


def describe(directory: Path) -> str:
    cpuinfo = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", cpuinfo)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    kernel = os.uname().release.partition("-")[0]
    programs = [run([name, "--version"]).partition("(")[0].strip().replace("-", " ")
                for name in ("nbdkit", "fio") if shutil.which(name)]
    return ", ".join([
        f"{len(os.sched_getaffinity(0))} CPUs of {model[1] if model else os.uname().machine}"
        + " in a virtual machine" * (" hypervisor" in cpuinfo),
        f"{memory / GIB:.0f} GiB of RAM", _storage(directory), f"Linux {kernel}", *programs])


def _storage(directory: Path) -> str:
    mounts = run(["findmnt", "--noheadings", "--output=FSTYPE", "--target", directory])
    filesystem = mounts.split()[-1]
    number = directory.stat().st_dev
    block = Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}").resolve()
    for disk in (block, block.parent):  # It may be a partition.
        if (model := disk / "device/model").exists():
            return f"{filesystem} on {model.read_text().strip()}"
        if (driver := disk / "device/driver").exists():
            return f"{filesystem} on a {driver.resolve().name} disk"
    return filesystem
