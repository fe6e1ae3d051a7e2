"""Where the host's notes go for a user who cannot write the usual state directory."""

import os
import re
import shutil
from pathlib import Path

import pytest

from support import KEEP_DIRTY, MiB
from support.lab import need_root
from support.model import Model
from support.process import BCACHECTL, FILTER, run


class User:
    """A made-up user whose home is out of reach, with copies of the programs in the lab."""

    def __init__(self, lab):
        need_root("being another user")
        self._lab = lab
        # No account has such a number, and no test that runs at the same time has this one.
        self.uid = 1_900_000_000 + os.getpid()
        self.fallback = Path(f"/var/tmp/nbdkit-bcache-{self.uid}")
        assert not os.path.lexists(self.fallback)
        lab.cleanup.callback(shutil.rmtree, self.fallback, ignore_errors=True)
        self.home = lab.dir / "home"
        self.home.mkdir(0o700)
        self.environment = {"PATH": os.environ["PATH"], "HOME": str(self.home)}
        lab.dir.chmod(0o777)
        self._filter = shutil.copy(FILTER, lab.dir)
        self._bcachectl = shutil.copy(BCACHECTL, lab.dir)
        self.content = lab.make_backing(4 * MiB)
        os.chown(lab.backing, self.uid, self.uid)

    def _options(self):
        return {"user": self.uid, "group": self.uid, "extra_groups": [], "env": self.environment}

    def serve(self, *parameters, **keywords):
        arguments = [word.replace(str(FILTER), self._filter)
                     for word in self._lab.arguments(*parameters, **keywords)]
        server = self._lab.nbdkit(*arguments, **self._options())
        return server, Model(server.connect(), self.content, seed=1)

    def ctl(self, command, *arguments, **options):
        return run(self._bcachectl, command, self._lab.cache, *arguments, **options,
                   **self._options())


@pytest.fixture
def user(lab):
    return User(lab)


@pytest.mark.parametrize("home", ["unreadable", "missing", "unset"])
def test_a_new_cache_starts_for_a_user_without_a_usable_home(lab, user, home):
    if home == "missing":
        user.environment["HOME"] = str(user.home / "missing")
    elif home == "unset":
        del user.environment["HOME"]
    server, disk = user.serve()
    disk.exercise(20)
    server.stop()
    lab.assert_backing_is(user.content)


def test_dirty_data_survives_a_kill_for_a_user_whose_home_is_unreadable(lab, user):
    server, disk = user.serve(**KEEP_DIRTY)
    disk.write(MiB, 0)
    disk.handle.flush()
    server.kill()
    assert user.ctl("get", "state").stdout == "dirty\n"

    server, disk = user.serve(**KEEP_DIRTY)
    disk.verify()
    user.ctl("drain")
    lab.assert_backing_is(user.content)


def test_looking_at_a_cache_creates_no_state_directory(user):
    user.ctl("format", "--size", "16M")
    user.ctl("status")
    assert not user.fallback.exists()


def test_a_note_in_the_fallback_directory_keeps_an_outdated_half_from_starting(lab, user):
    other = lab.dir / "other.img"
    user.serve(f"cache={other}", **KEEP_DIRTY)[0].stop()
    user.serve(**KEEP_DIRTY)[0].stop()
    assert user.fallback.stat().st_mode & 0o777 == 0o700
    # The note still counts when the home is within reach again.
    os.chown(user.home, user.uid, user.uid)
    with pytest.raises(AssertionError, match="the other went on without"):
        user.serve(cache=other)


def test_a_fallback_directory_of_another_user_is_not_used(user):
    user.fallback.mkdir()
    assert re.search(f"{user.fallback}.*BCACHE_STATE_DIR", user.serve()[0].stderr)
    assert not any(user.fallback.iterdir())


def test_a_chosen_state_directory_has_no_fallback(user):
    user.environment["BCACHE_STATE_DIR"] = str(user.home / "state")
    assert "state directory cannot be written" in user.serve()[0].stderr
    assert not user.fallback.exists()
