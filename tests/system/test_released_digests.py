"""The digests of a command line are those that the releases stored for it.

A cache knows its backing by them. If one changed, an upgrade would drop the clean data and refuse
the backing of the dirty data.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from support.process import BUILD_DIR, run

DIGEST_FILTER = BUILD_DIR / "tests/system/.libs/digest-filter.so"
NAMES = ["format1", "filters", "address", "unknown", "disk", "part"]
TABLE = (Path(__file__).parent / "released/digests.txt").read_text()
CASES = re.findall(r"^([^#].*)\n  (.*)$", TABLE, re.MULTILINE)


def module(lab, kind, name):
    """The installed one, or else one that does nothing under its name."""
    directory = Path(re.search(f"^{kind}dir=(.*)", run("nbdkit", "--dump-config").stdout,
                               re.MULTILINE)[1])
    file = f"nbdkit-{name}-{kind}.so"
    if (directory / file).exists():
        return directory / file
    idle = "nbdkit-null-plugin.so" if kind == "plugin" else "nbdkit-nofilter-filter.so"
    return shutil.copy(directory / idle, lab.dir / file)


def digests_of(lab, line):
    stack, *parameters = shlex.split(line)
    *filters, plugin = stack.split("/")
    return run("nbdkit", f"--filter={DIGEST_FILTER}",
               *(f"--filter={module(lab, 'filter', name)}" for name in filters),
               module(lab, "plugin", plugin), *parameters, cwd="/").stdout


@pytest.mark.parametrize("line, stored", CASES, ids=[line[:40] for line, _ in CASES])
def test_a_command_line_keeps_its_digests(lab, line, stored):
    expected = dict(zip(NAMES, stored.split()))
    # No cache holds this one. It names a note, and that of the whole disk covers all its parts.
    if {"offset", "partition", "tar", "ext2"} & set(line.split()[0].split("/")):
        expected["part"] = "0"
    assert dict(zip(NAMES, digests_of(lab, line).split())) == expected
