"""A Ceph cluster of one monitor and one OSD, on loopback and in a test's directory."""

import json
import socket
import uuid

from support import GiB, MiB
from support.process import run
from support.remote import HOST

POOL = "rbd"


def _free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


class Cluster:
    """Runs until the test ends. It reads nothing of a Ceph that the machine may have."""

    def __init__(self, lab):
        self._lab = lab
        self._dir = lab.dir / "ceph"
        self._conf = self._dir / "ceph.conf"
        (self._dir / "osd").mkdir(parents=True)
        fsid, address = uuid.uuid4(), f"[v2:{HOST}:{_free_port()}]"
        self._conf.write_text(f"""\
[global]
fsid = {fsid}
mon host = {address}
public addr = {HOST}
cluster addr = {HOST}
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
keyring = /dev/null
run dir = {self._dir}
crash dir = {self._dir}
admin socket =
log file = {self._dir}/$name.log
mon cluster log file = {self._dir}/cluster.log
osd pool default size = 1
osd pool default pg autoscale mode = off
osd crush chooseleaf type = 0

[mon]
mon data = {self._dir}/mon
mon data avail crit = 1

[osd]
osd data = {self._dir}/osd
osd objectstore = bluestore
bluestore block size = {2 * GiB}
""")
        self._start_monitor(fsid, address)
        self._start_osd()
        self._run("ceph", "osd", "pool", "create", POOL, 8)
        self._run("rbd", "pool", "init", POOL)

    def make_image(self, name, size):
        """Returns what qemu calls it."""
        self._run("rbd", "create", f"{POOL}/{name}", f"--size={size // MiB}M")
        return f"rbd:{POOL}/{name}:conf={self._conf}"

    def break_locks(self, name):
        """Shuts out a dead client, for which Ceph would otherwise wait half a minute."""
        image = f"{POOL}/{name}"
        for lock in json.loads(self._run("rbd", "lock", "list", image, "--format=json").stdout):
            self._run("rbd", "lock", "remove", image, lock["id"], lock["locker"])

    def _start_monitor(self, fsid, address):
        monmap = self._dir / "monmap"
        self._run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", address, monmap)
        self._run("ceph-mon", "--id=a", "--mkfs", "--monmap", monmap)
        self._spawn("ceph-mon", "--id=a")

    def _start_osd(self):
        osd_uuid = uuid.uuid4()
        number = self._run("ceph", "osd", "new", osd_uuid).stdout.strip()
        self._run("ceph-osd", f"--id={number}", "--mkfs", "--osd-uuid", osd_uuid)
        self._spawn("ceph-osd", f"--id={number}")

    def _run(self, program, *arguments):
        return run(program, "--conf", self._conf, *arguments)

    def _spawn(self, program, *arguments):
        self._lab.spawn(program, "--conf", self._conf, "--foreground", *arguments)
