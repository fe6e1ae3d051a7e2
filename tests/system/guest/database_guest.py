"""A guest with an SQLite database on a virtio disk, driven through QMP and a serial port."""

import itertools
import json
import re
import socket

from machine import BOOT_SECONDS
from support.process import PATIENCE, wait_for

_serial = itertools.count(1)


def nbd_node(path):
    return f"driver=nbd,server.type=unix,server.path={path},reconnect-delay={PATIENCE}"


def file_node(path):
    return f"driver=file,filename={path}"


class Guest:
    """One qemu process. Those between which a guest migrates share its `console`."""

    def __init__(self, lab, kernel, initramfs, node, console, incoming=False):
        self.console = console
        self._monitor, monitor = map(lab.cleanup.enter_context, socket.socketpair())
        self._port, port = map(lab.cleanup.enter_context, socket.socketpair())
        self._monitor.settimeout(2 * PATIENCE)
        self._answers = lab.cleanup.enter_context(self._monitor.makefile())
        console.touch()
        with monitor, port:
            self.process = lab.spawn(
                "qemu-system-x86_64", "-accel", "tcg", "-m", "192", "-nodefaults", "-nic", "none",
                "-display", "none", "-no-reboot", "-kernel", kernel, "-initrd", initramfs,
                "-append", "console=ttyS0 loglevel=5 panic=-1",
                "-chardev", f"file,id=console,path={console},append=on",
                "-serial", "chardev:console",
                "-chardev", f"socket,id=port,fd={port.fileno()}", "-serial", "chardev:port",
                "-chardev", f"socket,id=qmp,fd={monitor.fileno()}", "-mon", "qmp,mode=control",
                "-blockdev", f"{node},node-name=disk",
                "-device", "virtio-blk-pci,drive=disk,id=vda,werror=report,rerror=report",
                *(["-incoming", "defer"] if incoming else []),
                pass_fds=[monitor.fileno(), port.fileno()])
        self.qmp("qmp_capabilities")
        if not incoming:
            self._wait_for(r"ready\.", BOOT_SECONDS)

    def qmp(self, command, **arguments):
        """In the name of an argument, _ stands for -."""
        arguments = {name.replace("_", "-"): value for name, value in arguments.items()}
        self._monitor.sendall(json.dumps({"execute": command, "arguments": arguments}).encode())
        for line in self._answers:
            answer = json.loads(line)
            assert "error" not in answer and answer.get("event") != "BLOCK_IO_ERROR", answer
            if "return" in answer:
                return answer["return"]
        raise AssertionError(f"qemu ended with {self.process.wait()}")

    def _said(self):
        """The console's text, which must show no trouble."""
        text = self.console.read_text(errors="replace")
        assert not re.search("I/O error|EXT4-fs error|the load failed|Kernel panic", text), \
            re.sub(r"committed \d+\.\n", "", text)
        return text

    def _wait_for(self, pattern, timeout=PATIENCE):
        return wait_for(lambda: re.search(pattern, self._said()), f"the guest to say {pattern}",
                        timeout)

    def sh(self, command):
        """Runs a line in the guest's shell, and returns what the console has shown meanwhile."""
        number, start = next(_serial), len(self._said())
        self._port.sendall(f"{number} {command}\n".encode())
        end = self._wait_for(rf"command {number} gave (\d+)\.")
        shown = re.sub(r"committed \d+\.\n", "", end.string[start:end.start()])
        assert end[1] == "0", f"{command}:\n{shown}"
        return shown

    def acknowledged(self):
        """The number of the last transaction that the database has called committed."""
        return max(map(int, re.findall(r"committed (\d+)\.", self._said())), default=0)

    def await_commits(self, count=50):
        goal = self.acknowledged() + count
        wait_for(lambda: self.acknowledged() >= goal, "the database to go on")

    def check_database(self, at_least):
        """Requires it to be sound, with no gap in its transactions. Returns how many it has."""
        shown = self.sh("check")
        found = re.search(r"checked: ok, (\d+) rows, \1 commits\.", shown)
        assert found and int(found[1]) >= at_least, f"{at_least} were acknowledged:\n{shown}"
        return int(found[1])

    def migrate_to(self, destination, path):
        destination.qmp("migrate-incoming", uri=f"unix:{path}")
        self.qmp("migrate", uri=f"unix:{path}")
        wait_for(lambda: self.qmp("query-migrate")["status"] in ("completed", "failed"),
                 "the migration")
        assert (outcome := self.qmp("query-migrate"))["status"] == "completed", outcome
        wait_for(lambda: destination.qmp("query-status")["running"], "the guest to arrive")

    def quit(self):
        """Requires that no request has failed in this process."""
        for disk in self.qmp("query-blockstats"):
            assert not any(count for name, count in disk["stats"].items()
                           if name.startswith("failed_")), disk
        self.qmp("quit")
        assert self.process.wait(PATIENCE) == 0

    def shut_down(self):
        self.sh("mount -o remount,ro /")
        self.quit()
