"""Reads the README and the man pages, and runs their recipes as a user would."""

import os
import re
import shlex
import shutil
import signal
import textwrap

from support.process import BCACHECTL, FILTER, SOURCE_DIR, run

FILTER_PAGE = (SOURCE_DIR / "man/nbdkit-bcache-filter.pod").read_text()
TOOL_PAGE = (SOURCE_DIR / "man/bcachectl.pod").read_text()
STATISTICS_PAGE = (SOURCE_DIR / "man/bcachectl-statistics.pod").read_text()
README = (SOURCE_DIR / "README.md").read_text()

# The last line of each recipe that starts a daemon.
STOP = "bcachectl stop cache.img && rm -f disk.sock\n"
# Takes the commands that need a block device out of the recipe for nbd-client.
WITHOUT_THE_KERNEL = {"mount /dev/nbd0 /mnt": "", "umount /mnt": "", "nbd-client -d /dev/nbd0": ""}


def section(page, title):
    found = re.search(rf"^=head1 {title}\n(.*?)(?=^=head1 |\Z)", page, re.M | re.S)
    return found[1] if found else ""


def recipes():
    """The verbatim text under each heading of the pages' examples and recipes."""
    parts = [part for page in (FILTER_PAGE, TOOL_PAGE) for title in ("EXAMPLES", "RECIPES")
             for part in re.findall(r"^=head2 (.*?)\n(.*?)(?=^=head2 |\Z)", section(page, title),
                                    re.M | re.S)]
    return {title: textwrap.dedent("".join(re.findall(r"^ .*\n", body, re.M)))
            for title, body in parts}


def wrap_command(lab, name, script):
    """Has recipes run `script` for the command `name`; in it, $real is the true command."""
    wrapper = lab.dir / "bin" / name
    wrapper.parent.mkdir(exist_ok=True)
    wrapper.write_text(f"#!/bin/bash\nreal={shlex.quote(shutil.which(name))}\n{script}\n")
    wrapper.chmod(0o755)


def follow(lab, title, replacing=None):
    """Runs a recipe twice in a row, as `run_twice` does.

    `replacing` maps a placeholder in it, such as a host's name, to what the test has set up.
    """
    return run_twice(lab, _fill_in(recipes()[title], replacing))


def start(lab, title, replacing=None):
    """Runs a recipe once, but leaves its server running. Returns its output."""
    return run_script(lab, _fill_in(recipes()[title].removesuffix(STOP), replacing))


def follow_and_start(lab, title, replacing=None):
    follow(lab, title, replacing)
    return start(lab, title, replacing)


def run_twice(lab, script):
    """Returns the second run's output. Any status that a run prints must show hits."""
    for _ in range(2):
        output = run_script(lab, script)
        if re.search(r"^Backing: ", output, re.M):
            assert share_of_hits(output) >= 50, output
    return output


def share_of_hits(output):
    found = re.search(r"^Hits: +([\d.]+)% of the data", output, re.M)
    return float(found[1]) if found else 0


def _fill_in(script, replacing):
    for placeholder, value in (replacing or {}).items():
        assert placeholder in script
        script = script.replace(placeholder, str(value))
    return script


def run_script(lab, script):
    """Runs shell commands in the lab with the programs under test, and returns their output."""
    assert "example.com" not in script
    wrap_command(lab, "nbdkit",
                 f'exec "$real" "${{@/#--filter=bcache/--filter={FILTER}}}"')
    lab.cleanup.callback(_kill_daemon, lab)
    path = f"{lab.dir}/bin:{BCACHECTL.parent}:{os.environ['PATH']}"
    # A daemon would keep pipes open, so the output goes to a file.
    result = run("bash", "-ec", f"exec >output 2>&1\n{script}", cwd=lab.dir, check=False,
                 env=os.environ | {"PATH": path})
    output = (lab.dir / "output").read_text()
    assert result.returncode == 0, output
    return output


def _kill_daemon(lab):
    if pid := lab.ctl("get", "pid", check=False).stdout.strip():
        os.kill(int(pid), signal.SIGKILL)
