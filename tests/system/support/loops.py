"""Loop devices over parts of a file, and partitions."""

from pathlib import Path

from support.lab import need_root
from support.process import run, wait_for


def loop_over(lab, file, *options):
    """Like `Lab.loop_device`, with any of losetup's options."""
    need_root("a loop device")
    device = Path(run("losetup", "--find", "--show", *options, file).stdout.strip())
    lab.cleanup.callback(run, "losetup", "--detach", device)
    return device


def loop_over_part(lab, file, offset, length):
    return loop_over(lab, file, "--offset", offset, "--sizelimit", length)


def partitioned_loop(lab, file, *parts):
    """A loop device and its partitions, one for each (offset, length). No table is written."""
    disk = loop_over(lab, file, "--partscan")
    partitions = []
    for number, (offset, length) in enumerate(parts, 1):
        run("addpart", disk, number, offset // 512, length // 512)
        partitions.append(Path(f"{disk}p{number}"))
        wait_for(partitions[-1].exists, "the partition's node")
    return disk, *partitions
