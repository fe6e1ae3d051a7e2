"""What `make install` installs, in a Debian guest with systemd as PID 1 and a running udev.

Run by `make check-systemd`.
"""

import base64
import os
import re
import shlex
import socket
import tempfile
from pathlib import Path

import pytest

from machine import BOOT_SECONDS, find_kernel
from support import MiB, conf_files
from support.lab import Lab
from support.process import BCACHECTL, BUILD_DIR, FILTER, SOURCE_DIR, run, wait_for

SLOW = 900  # Seconds, for making the system.

# Neither mount is part of the boot, so nothing but our unit orders them. The SSD's comes only
# once /run/gate exists.
FILES = {
    "etc/fstab": r"""
        LABEL=slow /srv/slow\040disks ext4 noauto,nofail
        LABEL=ssd /ssd ext4 nofail,x-systemd.requires=gate.service
        none /broken no-such-type noauto,nofail""",
    "etc/systemd/system/gate.service": """
        [Unit]
        DefaultDependencies=no
        [Service]
        Type=oneshot
        RemainAfterExit=yes
        ExecStart=sh -c 'until [ -e /run/gate ]; do sleep 0.5; done'""",
    "etc/systemd/system/agent.service": """
        [Service]
        ExecStart=/agent
        StandardInput=tty
        TTYPath=/dev/ttyS1""",
    # Like a guest of libvirt, it writes as it stops. It says nothing of our unit.
    "etc/systemd/system/libvirt-guests.service": """
        [Service]
        Type=oneshot
        RemainAfterExit=yes
        ExecStop=nbdcopy --flush /last-words nbd+unix:///?socket=/run/nbdkit-bcache/vm.sock""",
}


@pytest.fixture(scope="module")
def system():
    """The guest's kernel and root disk."""
    parent = os.environ.get("BCACHE_TEST_DIR", "/var/tmp")
    with tempfile.TemporaryDirectory(prefix="bcache-", dir=parent) as name:
        directory = Path(name)
        root = directory / "root"
        libraries = re.findall(r"NEEDED +(\S+)", run("objdump", "-p", FILTER, BCACHECTL).stdout)
        owners = run("dpkg-query", "--search", *(f"*-gnu/{name}" for name in libraries)).stdout
        run(SOURCE_DIR / "tests/install/make-debian", root, "systemd-sysv", "udev", "nbdkit",
            "libnbd-bin", *set(re.findall(r"^([^: ]+)(?::\w+)?: ", owners, re.M)), timeout=SLOW)
        run("make", "-C", BUILD_DIR, "install", f"DESTDIR={directory}/staged", timeout=SLOW)
        run("tar", "-C", directory / "staged", "-cf", directory / "staged.tar", ".")
        run("tar", "-C", root, "--keep-directory-symlink", "-xf", directory / "staged.tar")
        run("cp", Path(__file__).with_name("agent"), root)
        (root / "etc/nbdkit-bcache").mkdir()
        for path, text in FILES.items():
            (root / path).write_text(re.sub(r"(?m)^ +", "", text) + "\n")
        run("mkfs.ext4", "-q", "-d", root, directory / "root.img", "1G", timeout=SLOW)
        yield find_kernel(directory), directory / "root.img"


class Guest:
    def __init__(self, lab, kernel, root):
        self.dir = lab.dir
        self.console = lab.dir / "console"
        drives = {"root": f"file={root},snapshot=on"}
        for name in ["slow", "ssd", "raw1", "raw2"]:
            drives[name] = f"file={lab.make_file(name, 128 * MiB)}"
        for name in ["slow", "ssd"]:
            run("mkfs.ext4", "-q", "-L", name, lab.dir / name)
        ours, theirs = socket.socketpair()
        ours.settimeout(2 * BOOT_SECONDS)
        # Namespaces of one controller are numbered in a fixed order; controllers are not.
        disks = [word for name, drive in drives.items() for word in (
            "-drive", f"{drive},format=raw,if=none,id={name}", "-device", f"nvme-ns,drive={name}")]
        with ours, theirs:
            self.process = lab.spawn(
                "qemu-system-x86_64", "-accel", "tcg", "-m", "768",
                "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot",
                "-serial", f"file:{self.console}", "-chardev", f"socket,id=a,fd={theirs.fileno()}",
                "-serial", "chardev:a", "-device", "nvme,serial=disks", *disks, "-kernel", kernel,
                "-append", "root=/dev/nvme0n1 rootwait rw console=ttyS0 quiet panic=-1 "
                "systemd.unit=basic.target systemd.wants=agent.service "
                "systemd.journald.forward_to_console=1", pass_fds=[theirs.fileno()])
            self.port = lab.cleanup.enter_context(ours.makefile("rwb"))
        assert b"ready" in self.port.readline(), self.console.read_text("latin-1")

    def send(self, command):
        self.port.write(base64.b64encode(command.encode()) + b"\n")
        self.port.flush()

    def attempt(self, command):
        self.send(command)
        status, _, output = self.port.readline().partition(b" ")
        return int(status), base64.b64decode(output).decode(errors="replace").strip()

    def sh(self, command):
        status, output = self.attempt(command)
        assert status == 0, f"{command}:\n{output}\n{self.console.read_text('latin-1')[-5000:]}"
        return output

    def wait_until(self, command):
        wait_for(lambda: self.attempt(command)[0] == 0, command)

    def configure(self, name, text):
        """Writes the instance's .conf, with DIR as a directory of disks, and starts its socket."""
        disks = shlex.join(conf_files.DISKS)
        self.sh(f"mkdir -p /var/{name}; cd /var/{name}; truncate -s {conf_files.DISK_SIZE} {disks}"
                f"; systemctl start nbdkit-bcache@{name}.socket")
        if text is not None:
            data = base64.b64encode(conf_files.content(text, f"/var/{name}")).decode()
            self.sh(f"echo {data} | base64 -d >/etc/nbdkit-bcache/{name}.conf")
        return f"nbd+unix:///?socket=/run/nbdkit-bcache/{name}.sock"

    def main_pid(self, name):
        return self.sh(f"systemctl show --value -p MainPID nbdkit-bcache@{name}.service")

    def kill_and_await_restart(self, name):
        old = self.main_pid(name)
        self.sh(f"systemctl kill --signal=KILL nbdkit-bcache@{name}.service")
        wait_for(lambda: self.main_pid(name) not in (old, "0"), "systemd to start a new server")

    def log(self, name):
        return self.sh(f"journalctl --sync; journalctl -o cat -u nbdkit-bcache@{name}.service")


@pytest.fixture(scope="class")
def guest(system):
    with tempfile.TemporaryDirectory(dir=system[1].parent) as directory:
        lab = Lab(directory)
        with lab.cleanup:
            yield Guest(lab, *system)


class TestOneBoot:
    @pytest.mark.parametrize("case", conf_files.WORKING)
    def test_a_client_starts_the_service(self, guest, case):
        text, size = conf_files.WORKING[case]
        assert guest.sh(f"nbdinfo --size {guest.configure(case, text)}") == str(size)
        guest.sh(f"systemctl stop nbdkit-bcache@{case}.service")

    @pytest.mark.parametrize("case", conf_files.REFUSED)
    def test_a_mistyped_conf_is_explained(self, guest, case):
        text, cause, remedy = conf_files.REFUSED[case]
        guest.configure(case, text)
        assert guest.attempt(f"systemctl start nbdkit-bcache@{case}.service")[0] != 0
        log = guest.log(case)
        assert f"/etc/nbdkit-bcache/{case}.conf: " in log and cause in log and remedy in log

    def test_the_advice_revives_units_that_systemd_gave_up_on(self, guest):
        uri = guest.configure("my-vm", conf_files.REFUSED["bom"][0])
        guest.sh("d=/run/systemd/system/nbdkit-bcache@my-vm.service.d; mkdir $d\n"
                 "printf '[Unit]\\nStartLimitIntervalSec=1h\\n' >$d/slow-machine.conf\n"
                 "systemctl daemon-reload")
        assert guest.attempt(f"nbdinfo {uri}")[0] != 0
        assert guest.attempt("systemctl is-active nbdkit-bcache@my-vm.socket")[1] == "failed"
        for command in ["sed -i .*", "systemctl reset-failed .*"]:
            guest.sh(re.search(command, guest.log("my-vm"))[0])
        assert guest.sh(f"nbdinfo --size {uri}") == str(conf_files.DISK_SIZE)

    def test_filters_go_above_and_below(self, guest):
        uri = guest.configure("stack", "FILTERS_ABOVE=--filter=truncate\n"
                              "ARGUMENTS=--filter=offset file DIR/disk.img range=256K truncate=64K "
                              "cache=DIR/cache bcache-size=16M")
        assert guest.sh(f"nbdinfo --size {uri}") == str(64 << 10)
        assert re.search(rf'"size": *{256 << 10}\b',
                         guest.sh("bcachectl status --json /var/stack/cache"))

    def test_a_killed_server_comes_back_and_a_stop_drains(self, guest):
        uri = guest.configure("kill", "ARGUMENTS=file DIR/disk.img cache=DIR/cache bcache-size=16M "
                              "bcache-mode=writeback bcache-writeback-running=false")
        guest.sh(f"head -c 1M /dev/urandom >/data; nbdcopy --flush /data {uri}")
        guest.kill_and_await_restart("kill")
        assert guest.attempt("cmp /data /var/kill/disk.img")[0] == 1
        guest.sh(f"nbdcopy {uri} - | cmp - /data; systemctl stop nbdkit-bcache@kill.service\n"
                 "cmp /data /var/kill/disk.img")

    def test_a_reload_runs_the_filter_that_is_installed_now_and_does_not_drain(self, guest):
        uri = guest.configure("reload", "ARGUMENTS=file DIR/disk.img cache=DIR/cache "
                              "bcache-size=16M bcache-mode=writeback "
                              "bcache-writeback-running=false")
        guest.sh(f"head -c 1M /dev/urandom >/data; nbdcopy --flush /data {uri}")
        pid = guest.main_pid("reload")
        mapped = f"grep -o -m1 '/.*nbdkit-bcache-filter.so.*' /proc/{pid}/maps"
        path = guest.sh(mapped)
        guest.sh(f"cp {path} {path}.new; mv {path}.new {path}")
        assert guest.sh(mapped) == f"{path} (deleted)"

        guest.sh("systemctl reload nbdkit-bcache@reload.service")
        assert guest.main_pid("reload") == pid and guest.sh(mapped) == path
        assert guest.attempt("cmp /data /var/reload/disk.img")[0] == 1
        guest.sh(f"nbdcopy {uri} - | cmp - /data; systemctl stop nbdkit-bcache@reload.service\n"
                 "cmp /data /var/reload/disk.img")

    def test_a_failed_mount_gets_no_cache_beneath_it(self, guest):
        guest.configure("broken", "ARGUMENTS=file DIR/disk.img cache=/broken/c bcache-size=16M")
        assert guest.attempt("systemctl start nbdkit-bcache@broken.service")[0] != 0
        assert "/broken/c needs broken.mount" in guest.log("broken")
        assert guest.sh("ls /broken") == ""

    def test_a_mirror_starts_without_the_mount_of_one_half(self, guest):
        uri = guest.configure("half", "ARGUMENTS=file DIR/disk.img cache=DIR/a cache=/broken/b "
                              "bcache-size=16M")
        guest.sh("bcachectl format --size 16M /var/half/a /var/half/b; rm /var/half/b")
        assert guest.sh(f"nbdinfo --size {uri}") == str(conf_files.DISK_SIZE)
        assert guest.sh("ls /broken") == ""

    def test_lsblk_names_both_halves_of_a_mirror(self, guest):
        guest.sh("bcachectl format --label fast /dev/nvme0n4 /dev/nvme0n5")
        for device in ["/dev/nvme0n4", "/dev/nvme0n5"]:
            guest.wait_until(f"lsblk -rno FSTYPE,LABEL {device} | grep -x 'nbdkit_bcache fast'")
        links = guest.sh("udevadm settle; readlink -f /dev/disk/by-id/nbdkit-bcache-*")
        assert sorted(links.split()) == ["/dev/nvme0n4", "/dev/nvme0n5"]


class TestShutdown:
    def test_mounts_come_first_and_go_last(self, guest):
        """The .conf is written after the boot, and systemd is not reloaded."""
        uri = guest.configure("vm", "ARGUMENTS=file '/srv/slow disks/vm.img' "
                              "cache=/ssd/vm.cache bcache-size=16M "
                              "bcache-mode=writeback bcache-writeback-running=false")
        guest.sh("mkdir /run/slow; mount -L slow /run/slow; truncate -s 1M /run/slow/vm.img\n"
                 "umount /run/slow; head -c 1M /dev/urandom >/last-words\n"
                 f"nbdinfo --size {uri} >/run/size 2>&1 &")
        wait_for(lambda: re.search("Waiting for .*ssd.mount", guest.log("vm")), "the wait")
        guest.wait_until("mountpoint '/srv/slow disks'")
        assert guest.attempt("systemctl is-active nbdkit-bcache@vm.service")[1] == "activating"
        guest.sh("touch /run/gate")
        guest.wait_until(f"grep -x {MiB} /run/size")
        guest.sh("mountpoint /ssd; test -s /ssd/vm.cache")

        # The order must outlive a restart, a kill and a reload.
        guest.sh("systemctl restart nbdkit-bcache@vm.service")
        guest.kill_and_await_restart("vm")
        guest.sh(f"nbdinfo {uri}; systemctl start libvirt-guests; systemctl daemon-reload")
        written = guest.sh("md5sum </last-words").split()[0]
        before = guest.console.stat().st_size
        guest.send("systemctl poweroff")
        assert guest.process.wait(BOOT_SECONDS) == 0

        log = guest.console.read_bytes()[before:].decode("latin-1")
        for mount in ["ssd.mount", "srv-slow"]:
            events = ["Stopped libvirt-guests", "Stopping nbdkit-bcache@vm.service",
                      "Stopped nbdkit-bcache@vm.service", f"Unmounting {mount}",
                      f"Unmounted {mount}"]
            places = [log.find(f"systemd[1]: {event}") for event in events]
            assert -1 not in places and places == sorted(places), log
        run("debugfs", "-R", f"dump /vm.img {guest.dir}/vm.img", guest.dir / "slow")
        assert run("md5sum", guest.dir / "vm.img").stdout.split()[0] == written
