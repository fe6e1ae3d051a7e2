"""What the tests of operators' slips share."""

import os

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import digest
from support.process import BCACHECTL, run


def crash_dirty(lab, content, *parameters, offset=64 * KiB, **setup):
    """Kills a server that has flushed a write which the backing lacks."""
    server, disk = lab.serve_model(content, *parameters, **KEEP_DIRTY | setup)
    disk.write(8 * KiB, offset)
    disk.handle.flush()
    server.kill()


def crash_retired(lab, server, disk):
    """Fails the cache under a server with error_limit=1, kills that, and puts the cache back."""
    disk.handle.flush()
    whole = lab.cache.read_bytes()
    os.truncate(lab.cache, 0)
    disk.write(64 * KiB, 0)
    disk.handle.flush()
    disk.write(64 * KiB, MiB)
    server.kill()
    lab.cache.write_bytes(whole)


def refusal(lab, *parameters, **setup):
    """The message with which a start is refused, having changed neither file."""
    files = [path for path in (lab.backing, lab.cache) if path.exists()]
    before = [digest(path) for path in files]
    message = lab.refused(*parameters, **setup)
    assert [digest(path) for path in files] == before
    return message


def refusal_of_client(lab, *parameters, export="", **setup):
    """The same for a backing that only the plugin can read, and so only at a connection."""
    before = digest(lab.backing), digest(lab.cache)
    server = lab.serve(*parameters, **setup)
    with pytest.raises(nbd.Error):
        server.connect(export)
    server.stop()
    assert (digest(lab.backing), digest(lab.cache)) == before
    return server.stderr


def drain_command(lab):
    """What bcachectl advises for a dirty cache without a server."""
    return refused(lab, 3, "drain").splitlines()[-1].removeprefix("bcachectl:")


def paste(command, check=True, **variables):
    """Runs it in a shell, from another directory than any of the test's."""
    path = f"{BCACHECTL.parent}:{os.environ['PATH']}"
    return run("sh", "-c", command, cwd="/", check=check,
               env=os.environ | variables | {"PATH": path})
