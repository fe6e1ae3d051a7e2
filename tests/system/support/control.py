"""Helpers for the tests of bcachectl."""

import functools
import os
import pty
import re
import subprocess
from pathlib import Path

from support import KiB
from support.process import BCACHECTL, run, wait_for

DIRTY = 16 * 64 * KiB


def serve_dirty(lab, *parameters, **keywords):
    """A server with DIRTY flushed bytes that only a drain writes back, and a Model of it."""
    keywords = {"mode": "writeback", "writeback_running": False} | keywords
    server, model = lab.serve_model(lab.make_backing(), *parameters, **keywords)
    for extent in model.scattered(16, 64 * KiB):
        model.write(*extent)
    model.handle.flush()
    return server, model


def refused(lab, code, command, *arguments, **options):
    """Runs a command that must exit with `code` and print no output. Returns its message."""
    result = lab.ctl(command, *arguments, check=False, **options)
    assert (result.returncode, result.stdout) == (code, ""), result
    return result.stderr


def drain_as_advised(lab, **keywords):
    """Runs the commands that `drain` names when there is no server."""
    for line in refused(lab, 3, "drain").splitlines()[1:]:
        command = line.removeprefix("bcachectl:").replace(
            "--filter=bcache PLUGIN...", " ".join(lab.arguments(cache=None, **keywords)))
        run("sh", "-c", command,
            env=os.environ | {"PATH": f"{BCACHECTL.parent}:{os.environ['PATH']}"})
    lab.ctl("drain")


def start(lab, command, *arguments, **options):
    """Starts bcachectl in the background."""
    options.setdefault("stderr", subprocess.PIPE)
    return lab.spawn(BCACHECTL, *command.split(), lab.cache, *arguments, text=True, **options)


def on_terminal(lab, command, *arguments):
    """Runs bcachectl with a terminal as standard error, and returns what it wrote there."""
    master, slave = pty.openpty()
    process = start(lab, command, *arguments, stderr=slave)
    os.close(slave)
    text = b""
    try:
        while part := os.read(master, 4096):
            text += part
    except OSError:  # Linux's way to say that the other end has closed.
        pass
    os.close(master)
    assert process.wait() == 0, text
    return text.decode()


def commands_under_way(server):
    names = []
    for task in Path(f"/proc/{server.pid}/task").iterdir():
        try:
            names.append((task / "comm").read_text())
        except OSError:  # The thread has ended.
            pass
    return names.count("bcache-command\n")


def wait_for_commands(server, count):
    wait_for(lambda: commands_under_way(server) == count, f"{count} commands to be under way")


@functools.cache
def help_of(*command):
    return run(BCACHECTL, *command, "--help").stdout


def all_commands(*parent):
    """Each command that takes a cache, as a tuple of words."""
    listing = re.search(r"^Commands:\n((?:.+\n)+)", help_of(*parent), re.M)
    if not listing:
        return [parent]
    names = re.findall(r"^  ([a-z-]+)", listing[1], re.M)
    return [command for name in names for command in all_commands(*parent, name)]
