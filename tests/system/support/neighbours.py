"""nbdkit's own filters and plugins, and what each needs in order to serve a small disk.

A row's server runs in a directory of its own. That holds disk.img, with data and holes, and
whatever the row's `make` has added.
"""

import bz2
import gzip
import lzma
import shutil
import struct
import tarfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import nbd

from support import KiB, MiB
from support.data import noise, patch_file
from support.luks import PASSPHRASE, make_luks
from support.process import run
from support.remote import HttpServer, NbdServer, S3Server, SshServer

SIZE = MiB


@dataclass(frozen=True)
class Row:
    parameters: str = ""
    plugin: str = "file disk.img"
    size: int = SIZE  # Of disk.img.
    options: str = ""  # nbdkit's own.
    make: Callable | None = None  # Takes the directory.
    remote: type | None = None  # A server of disk.img, which names the plugin.
    misplaced: str = ""  # The side of the cache, "above" or "below", where it is refused.
    probe: Callable | None = None  # Takes the server, and returns what shows the filter at work.
    unchangeable: bool = False  # It takes writes, but only of what it holds already.
    unique: bool = False  # Each start makes other content.
    needs_client: bool = False  # The server ends with its last client.


def _directory(kind):
    config = dict(line.split("=", 1) for line in run("nbdkit", "--dump-config").stdout.splitlines())
    return Path(config[f"{kind}dir"])


def installed(kind):
    """The names of the modules, of the kind "filter" or "plugin", that the nbdkit on PATH has."""
    files = _directory(kind).glob(f"nbdkit-*-{kind}*")
    return {file.name.removeprefix("nbdkit-").rpartition("-")[0] for file in files}


def disguised(lab, name):
    """The path of a copy of one of nbdkit's filters, under the unknown name "own"."""
    return shutil.copy(_directory("filter") / f"nbdkit-{name}-filter.so",
                       lab.dir / "nbdkit-own-filter.so")


def make_image(path, size, seed):
    """Makes a file with many extents, which lie differently for each seed."""
    with open(path, "wb") as file:
        file.truncate(size)
    for offset in range(seed * 32 * KiB, size, 96 * KiB):
        patch_file(path, noise(min(36 * KiB, size - offset), seed + offset), offset)


def _text(name, text):
    return lambda directory: (directory / name).write_text(text)


def _command(*command):
    return lambda directory: run(*command, cwd=directory)


def _packed(pack):
    return lambda directory: (directory / "packed").write_bytes(
        pack((directory / "disk.img").read_bytes()))


def _lzip(data):
    """One member for each 256 KiB, in the format of the lzip program."""
    coder = [{"id": lzma.FILTER_LZMA1, "preset": 0, "dict_size": 1 << 16}]
    members = b""
    for offset in range(0, len(data), 256 * KiB):
        part = data[offset:offset + 256 * KiB]
        body = b"LZIP\1\x10" + lzma.compress(part, lzma.FORMAT_RAW, filters=coder)
        members += body + struct.pack("<IQQ", zlib.crc32(part), len(part), len(body) + 20)
    return members


def _tar(directory):
    with tarfile.open(directory / "disk.tar", "w") as archive:
        archive.add(directory / "disk.img", "disk.img")


def _folder(directory):
    (directory / "folder").mkdir()
    run("cp", directory / "disk.img", directory / "folder")


def _ext2(directory):
    _folder(directory)
    run("mke2fs", "-q", "-t", "ext2", "-b", 4096, "-d", "folder", "fs.img", "2M", cwd=directory)
    # The filter of 1.32 reports the holes of the filesystem's image as those of the file in it.
    (directory / "fs.img").write_bytes((directory / "fs.img").read_bytes())


def _luks(directory):
    make_luks(directory / "disk.luks", directory / "disk.img")


def _partition_table(directory):
    entry = struct.pack("<4xB3xII", 0x83, 63, 736 * KiB // 512)
    patch_file(directory / "disk.img", entry.ljust(64, b"\0") + b"\x55\xaa", 446)


def _accepts_a_stranger(server):
    try:
        server.connect("stranger")
    except nbd.Error:
        return False
    return True


FILTERS = {
    "blocksize": Row("minblock=4K maxdata=64K maxlen=256K"),
    "blocksize-policy": Row("blocksize-minimum=512 blocksize-preferred=32K blocksize-maximum=32M "
                            "blocksize-error-policy=error"),
    "bzip2": Row(plugin="file packed", make=_packed(lambda data: bz2.compress(data, 1))),
    "cache": Row(misplaced="above"),
    "cacheextents": Row(misplaced="below"),
    "checkwrite": Row(misplaced="below", unchangeable=True),
    "cow": Row(misplaced="below"),
    "ddrescue": Row("ddrescue-mapfile=map", make=_text("map", f"0x0 +\n0x0 {SIZE:#x} +\n")),
    "delay": Row("rdelay=1ms wdelay=1ms"),
    "error": Row("error-rate=100% error-file=absent"),
    # Read-only and without holes, since what is written or zero would not read back so.
    "evil": Row("evil=stuck-bits evil-seed=1 evil-probability=1e-5", options="-r",
                plugin="--filter=noextents file disk.img", misplaced="below"),
    "exitlast": Row(misplaced="below", needs_client=True),
    "exitwhen": Row("exit-when-file-created=absent", misplaced="below"),
    "exportname": Row("exportname= exportname-strict=true", misplaced="below",
                      probe=_accepts_a_stranger),
    "ext2": Row("ext2file=/disk.img", plugin="file fs.img", make=_ext2),
    "extentlist": Row("extentlist=extents", make=_text("extents", "0 1M\n"), misplaced="below"),
    "fua": Row("fuamode=emulate"),
    "gzip": Row(plugin="file packed", make=_packed(lambda data: gzip.compress(data, 1))),
    # Given a dn: rule, the filter of 1.42 checks who opens the backing: only the first client.
    "ip": Row("allow=anyunix deny=all", misplaced="below"),
    "limit": Row("limit=16", misplaced="below"),
    "log": Row(),
    "luks": Row(f"passphrase={PASSPHRASE}", plugin="file disk.luks", size=256 * KiB, make=_luks,
                misplaced="below"),
    "lzip": Row(plugin="file packed", make=_packed(_lzip)),
    "multi-conn": Row("multi-conn-mode=emulate"),
    "nocache": Row(),
    "noextents": Row(),
    "nofilter": Row(),
    "noparallel": Row("serialize=all-requests"),
    "nozero": Row(),
    "offset": Row("offset=1536 range=768K"),
    "partition": Row("partition=1", make=_partition_table),
    "pause": Row("pause-control=pause.sock"),
    "protect": Row("protect=0-262143", misplaced="below", unchangeable=True),
    "qcow2dec": Row(plugin="file disk.qcow2",
                    make=_command("qemu-img", "convert", "-O", "qcow2", "disk.img", "disk.qcow2")),
    "rate": Row("rate=10G connection-rate=10G"),
    "readahead": Row(),
    "readonly": Row("readonly-file=absent", misplaced="below"),
    "retry": Row("retries=1 retry-delay=1", misplaced="below"),
    "retry-request": Row("retry-request-retries=1 retry-request-delay=1", misplaced="below"),
    "rotational": Row("rotational=true"),
    "scan": Row(),
    "spinning": Row("min-seek-time=0.0001 half-seek-time=0.0002 max-seek-time=0.0003"),
    "stats": Row("statsfile=stats"),
    "swab": Row(),
    "tar": Row("tar-entry=disk.img", plugin="file disk.tar", make=_tar),
    "time-limit": Row("time-limit=3600", misplaced="below"),
    # These clients have no TLS, so they get the filter's message. The manual's test has both kinds.
    "tls-fallback": Row(options="--tls=on --tls-psk=keys.psk", misplaced="below",
                        make=_text("keys.psk", f"alice:{noise(32).hex()}\n")),
    "truncate": Row("truncate=768K"),
    "xz": Row(plugin="file disk.img.xz", make=_command("xz", "-0k", "--block-size=256K",
                                                       "disk.img")),
}

_SHELL_METHODS = {
    "get_size": "stat -c %s disk.img",
    "pread": "dd if=disk.img skip=$4 count=$3 bs=1M iflag=skip_bytes,count_bytes status=none",
    "pwrite": "dd of=disk.img seek=$4 bs=1M oflag=seek_bytes conv=notrunc status=none",
    "can_write": ":",
}

_PYTHON_PLUGIN = """
import os
API_VERSION = 2
def open(readonly): return os.open("disk.img", os.O_RDWR)
def close(fd): os.close(fd)
def get_size(fd): return os.fstat(fd).st_size
def pread(fd, buffer, offset, flags): os.preadv(fd, [buffer], offset)
def pwrite(fd, buffer, offset, flags): os.pwrite(fd, buffer, offset)
def flush(fd, flags): os.fsync(fd)
"""

_C_PLUGIN = """
#include <fcntl.h>
#include <unistd.h>
#define NBDKIT_API_VERSION 2
#include <nbdkit-plugin.h>
#define THREAD_MODEL NBDKIT_THREAD_MODEL_SERIALIZE_CONNECTIONS
static int fd;
static void *c_open(int readonly) { return (fd = open("disk.img", O_RDWR)) < 0 ? NULL : &fd; }
static void c_close(void *h) { close(fd); }
static int64_t c_size(void *h) { return lseek(fd, 0, SEEK_END); }
static int c_read(void *h, void *b, uint32_t n, uint64_t at, uint32_t flags) {
  return -(pread(fd, b, n, at) < n);
}
static int c_write(void *h, const void *b, uint32_t n, uint64_t at, uint32_t flags) {
  return -(pwrite(fd, b, n, at) < n);
}
static struct nbdkit_plugin plugin = {.name = "small", .open = c_open, .close = c_close,
                                      .get_size = c_size, .pread = c_read, .pwrite = c_write};
NBDKIT_REGISTER_PLUGIN(plugin)
"""


def _shell_script(directory):
    cases = "".join(f"{name}) {code};;\n" for name, code in _SHELL_METHODS.items())
    (directory / "plugin.sh").write_text(f"#!/bin/sh\ncase $1 in\n{cases}*) exit 2;;\nesac\n")
    (directory / "plugin.sh").chmod(0o755)


def _ondemand(directory):
    (directory / "exports").mkdir()
    run("cp", directory / "disk.img", directory / "exports/default")


PLUGINS = {
    "S3": Row(remote=S3Server, size=256 * KiB),
    "cc": Row(plugin="cc plugin.c", make=_text("plugin.c", _C_PLUGIN)),
    "curl": Row(remote=HttpServer, options="-r"),
    "data": Row(plugin="data '1 2 3 @524288 0x55*70000' size=1M"),
    "eval": Row(plugin="eval " + " ".join(f"{name}='{code}'"
                                          for name, code in _SHELL_METHODS.items()),
                size=512 * KiB),
    "example1": Row("truncate=1M", plugin="--filter=truncate example1"),
    "example2": Row(plugin="example2 file=disk.img"),
    "file": Row(plugin="file disk.img cache=none"),
    "floppy": Row(plugin="floppy folder", make=_folder, unique=True),
    # Every write to it fails, which in writeback mode only the drain can tell.
    "full": Row(plugin="full 1M", options="-r"),
    "linuxdisk": Row(plugin="linuxdisk folder size=3M", make=_folder, unique=True),
    "memory": Row(plugin="memory 1M"),
    "nbd": Row(remote=NbdServer),
    "null": Row(plugin="null 1M", unchangeable=True),
    "ondemand": Row(plugin="ondemand dir=exports size=1M wait=true", make=_ondemand),
    "ones": Row(plugin="ones 1M", unchangeable=True),
    "partitioning": Row(plugin="partitioning disk.img", unchangeable=True),
    "pattern": Row(plugin="pattern 1M"),
    "python": Row(plugin="python plugin.py", make=_text("plugin.py", _PYTHON_PLUGIN)),
    "random": Row(plugin="random 1M seed=1", unchangeable=True),
    "sh": Row(plugin="sh ./plugin.sh", make=_shell_script, size=512 * KiB),
    "sparse-random": Row(plugin="sparse-random 1M seed=1 percent=50 runlength=100000",
                         unchangeable=True),
    # The plugin of 1.32 never returns from a cache request, and misplaces writes to a later file.
    "split": Row(plugin="--filter=nocache split xaa xab", options="-r",
                 make=_command("split", "-b", 700 * KiB, "disk.img")),
    "ssh": Row(remote=SshServer, size=512 * KiB),
    "zero": Row(plugin="zero"),
}

# These change how a write reaches the plugin, so they are tried in writethrough mode too.
WRITTEN_THROUGH = {"blocksize", "blocksize-policy", "cache", "fua", "multi-conn", "noparallel",
                   "nozero", "retry", "file", "nbd", "python"}

# What these serve differs by client.
PRIVATE_PLUGINS = {
    "info": "info mode=address",
    "example3": "example3 size=1M",
    "tmpdisk": "tmpdisk 1M command='truncate -s $size \"$disk\"'",
}

LEFT_OUT = {
    "filter": {"bcache": "it is this filter"},
    "plugin": {
        "blkio": "it needs libblkio and a device for it",
        "cdi": "it needs podman and a container registry",
        "example4": "it needs the perl plugin",
        "gcs": "it needs Google's client library and service; S3 stands for it",
        "guestfs": "it needs a libguestfs appliance",
        "iso": "it needs xorriso; floppy stands for it",
        "libvirt": "it needs a running libvirt guest",
        "torrent": "it needs peers",
        "vddk": "it needs VMware's library",
        **dict.fromkeys(["lua", "ocaml", "perl", "ruby", "tcl"],
                        "it only binds a language; python, sh and cc stand for it"),
    },
}
