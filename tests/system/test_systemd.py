"""The systemd unit: its .conf, its commands, and its place in the order of a shutdown.

No systemd runs here. guest/under_systemd.py tries the unit under a real one.
"""

import os
import re
import shutil

import nbd
import pytest

from support import KiB, conf_files
from support.luks import PASSPHRASE, make_luks
from support.process import BCACHECTL, FILTER, SOURCE_DIR, run

UNITS = SOURCE_DIR / "systemd"
SERVICE = "nbdkit-bcache@vm1.service"
WRITTEN = b"\7" * 64 * KiB

# Stand-ins that know the mount units in mounts/. Each is a file that holds the unit's state.
SYSTEMCTL = r"""#!/bin/sh
case "$1 $2" in
  'show --property=ExecStart') cat "$LAB/command" ;;
  show*)
    shift 3
    for unit; do
      state=$(cat "$LAB/mounts/$unit" 2>/dev/null) && load=loaded || load=not-found
      printf 'Id=%s\nLoadState=%s\nActiveState=%s\n\n' "$unit" $load "${state:-inactive}"
    done ;;
esac
"""
SYSTEMD_RUN = r"""#!/bin/sh
printf '%s\n' "$@" >"$LAB/holder"
for unit in $(sed -n 's/\\\\/\\/g; s/^--property=Wants=//p' "$LAB/holder"); do
  sed -i s/inactive/active/ "$LAB/mounts/$unit"
done
"""


def read_variables(data):
    """What systemd makes of an EnvironmentFile."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return {}
    assignment = (r"""(?:^|[\r\n])[ \t]*(\w+)[ \t]*=[ \t]*(?:"([^"]*)"|'([^']*)')?[ \t]*"""
                  r"((?:\\[\s\S]|[^\r\n])*)")
    return {name: double + single + re.sub(r"\\[\r\n]|\\(.)", r"\1", rest).rstrip()
            for name, double, single, rest in re.findall(assignment, text)}


def split(value):
    """The words that systemd makes of $NAME in a command. A quote need not be closed."""
    quoted = r""""([^"]*)"?|'([^']*)'?"""
    return [re.sub(quoted, r"\1\2", word[0])
            for word in re.finditer(rf"(?:{quoted}|\S)+", value)]


class Unit:
    """Runs the commands of the service's file as systemd would."""

    def __init__(self, lab):
        self.lab = lab
        self.conf = lab.dir / "vm1.conf"
        self.text = (UNITS / "nbdkit-bcache@.service.in").read_text().replace(
            "@pkglibexecdir@", str(UNITS)).replace("@bindir@", str(BCACHECTL.parent))
        (lab.dir / "command").write_text(self._setting("ExecStart"))
        (lab.dir / "mounts").mkdir()
        (lab.dir / "bin").mkdir()
        for name, script in {"systemctl": SYSTEMCTL, "systemd-run": SYSTEMD_RUN}.items():
            (lab.dir / "bin" / name).write_text(script)
            (lab.dir / "bin" / name).chmod(0o755)
        for name in conf_files.DISKS:
            lab.make_file(name, conf_files.DISK_SIZE)

    def _setting(self, name):
        return re.search(rf"^{name}=\+?(.*)", self.text, re.M)[1]

    def _variables(self):
        return read_variables(self.conf.read_bytes()) if self.conf.exists() else {}

    def _command(self, name):
        line = self._setting(name).replace("/etc/nbdkit-bcache", str(self.lab.dir))
        line = line.replace("%i", "vm1").replace("--filter=bcache", f"--filter={FILTER}")
        return [part for word in line.split() for part in
                (split(self._variables().get(word[1:], "")) if word[0] == "$" else [word])]

    def prepare(self, text=None, check=True):
        if text is not None:
            self.conf.write_bytes(conf_files.content(text, self.lab.dir))
        environment = {"PATH": f"{self.lab.dir}/bin:{os.environ['PATH']}", "LAB": self.lab.dir}
        return run(*self._command("ExecStartPre"), env=environment | self._variables(),
                   cwd=self.lab.dir, check=check)

    def refusal(self, text):
        result = self.prepare(text, check=False)
        assert result.returncode == 1 and f"{self.conf}: " in result.stderr, result
        return result.stderr

    def serve(self, text=None):
        self.prepare(text)
        return self.lab.nbdkit(*self._command("ExecStart")[1:], cwd=self.lab.dir)

    def add_mount(self, name, state="inactive"):
        """Makes a mount unit for a new directory, and returns the unit's name."""
        (self.lab.dir / name).mkdir()
        unit = run("systemd-escape", "--path", "--suffix=mount", self.lab.dir / name).stdout.strip()
        (self.lab.dir / "mounts" / unit).write_text(state)
        return unit

    def holder(self, name):
        """The units in a property of the unit that holds the mounts."""
        text = (self.lab.dir / "holder").read_text().replace("\\\\", "\\")
        return set(re.search(rf"^--property={name}=(.*)", text, re.M)[1].split())


@pytest.fixture
def unit(lab):
    return Unit(lab)


@pytest.mark.parametrize("case", conf_files.WORKING)
def test_a_conf_works(unit, case):
    text, size = conf_files.WORKING[case]
    assert unit.serve(text).connect().get_size() == size


@pytest.mark.parametrize("case", conf_files.REFUSED)
def test_a_mistyped_conf_is_explained(unit, case):
    text, cause, remedy = conf_files.REFUSED[case]
    lines = unit.refusal(text).splitlines()
    assert cause in lines[0] and remedy in lines[1]


@pytest.mark.parametrize("case", ["bom", "bom_hiding_a_filter", "crlf_continued"])
def test_the_advised_command_repairs_the_conf(unit, case):
    run("sh", "-c", re.search("sed -i .*", unit.refusal(conf_files.REFUSED[case][0]))[0])
    assert unit.serve().connect().get_size() == conf_files.DISK_SIZE


def test_a_replaced_command_needs_no_arguments(lab, unit):
    (lab.dir / "command").write_text("nbdkit --filter=bcache file /disk cache=/cache")
    assert unit.prepare("").stderr == ""


def test_the_mounts_of_every_path_come_before_the_service(lab, unit):
    needed = {unit.add_mount(name) for name in ["slow disks", "ssd", "ssd/inner", "keys", "logs"]}
    unit.add_mount("ssd2")
    (lab.dir / "link").symlink_to("ssd/inner")
    result = unit.prepare("FILTERS_ABOVE=--filter luks -P DIR/logs/pid\n"
                          "ARGUMENTS=file 'DIR/slow disks/a' cache=DIR/link/b "
                          "passphrase=+DIR/keys/c")
    assert unit.holder("Wants") == unit.holder("After") == needed
    assert unit.holder("Before") == {SERVICE}
    assert all(name in result.stdout for name in needed)


def test_a_path_on_a_server_needs_no_mount(unit):
    unit.add_mount("srv", "failed")
    ssd = unit.add_mount("ssd")
    unit.prepare("ARGUMENTS=--filter retry ssh host=server DIR/srv/disk cache=DIR/ssd/cache")
    assert unit.holder("Wants") == {ssd}


def test_a_failed_mount_refuses_the_start(unit):
    ssd = unit.add_mount("ssd", "failed")
    assert f"ssd/cache needs {ssd}" in unit.refusal("ARGUMENTS=null cache=DIR/ssd/cache")


def test_only_a_mirror_that_exists_goes_on_without_one_mount(lab, unit):
    unit.add_mount("a")
    failed = unit.add_mount("b", "failed")
    text = "ARGUMENTS=null cache=DIR/a/half cache=DIR/b/half"
    assert failed in unit.refusal(text)
    (lab.dir / "a/half").touch()
    assert "missing from the mirror" in unit.prepare(text).stderr


def test_arguments_alone_serve_a_disk_and_their_filters_are_below_the_cache(lab, unit):
    content = lab.make_backing()
    server = unit.serve("ARGUMENTS=--filter=offset file backing.img offset=4K range=64K "
                        "cache=cache.img bcache-size=16M")
    assert server.connect().pread(64 * KiB, 0) == content[4 * KiB:68 * KiB]
    assert lab.status()["volumes"][0]["size"] == 64 * KiB


def test_luks_above_keeps_plain_text_from_the_cache(lab, unit):
    make_luks(lab.dir / "disk.luks", lab.make_file("plain", len(WRITTEN)))
    server = unit.serve("FILTERS_ABOVE=--filter=nofilter --filter=luks\n"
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
    (lab.dir / "units/nbdkit-bcache@.service").write_text(Unit(lab).text)

    def verify(order):
        body = "[Service]\nExecStart=/bin/true\n" if unit.endswith(".service") else ""
        (lab.dir / "units" / unit).write_text(f"[Unit]\nRequires={SERVICE}\n{order}\n{body}")
        return run("systemd-analyze", "verify", "--man=no", lab.dir / "units" / unit, check=False)

    assert verify("").returncode == 0
    assert "ordering cycle" in verify(f"Before={SERVICE}").stderr
