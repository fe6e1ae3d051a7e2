"""A server under checking clients and random commands, and the faults that it is put through."""

import contextlib
import random
import signal
import time
from collections import Counter
from pathlib import Path

import nbd

from support import MODES, KiB, MiB
from support.checking_client import Client, Load
from support.data import assert_same, read_file
from support.process import BCACHECTL, run, wait_for
from support.sectors import SECTOR, SectorModel
from support.volatile import volatile_plugin

# The backings together are larger than the cache.
_CACHE, _BACKINGS, _THIN, _JOURNAL, _LABEL = 16 * MiB, 16 * MiB, 2 * MiB, 4 * MiB, 8 * KiB
# Each backing ends with this much that no client writes, so a read of it can be made to miss.
_PROBE = 64 * KiB

_SETTINGS = {
    "mode": [*MODES, "writeback", "writeback"],
    "durability": ["flush", "flush", "write"],
    "sequential-cutoff": ["auto", "off", "32K"],
    "readahead": ["auto", "0", "128K"],
    "replacement": ["frequency", "lru", "fifo", "random"],
    "writeback-running": ["true", "true", "false"],
    "writeback-percent": [0, 10, 50],
    "journal-delay": ["10ms", "100ms", "10s"],
}


class CommandFailed(Exception):
    pass


class Operator:
    """Runs random bcachectl commands, none of which may change what a client reads."""

    def __init__(self, lab, exports, seed):
        self._lab = lab
        self._exports = exports
        self._random = random.Random(seed)

    def step(self):
        chance = self._random
        export = ["--export", chance.choice(self._exports)]
        extent = [chance.choice([0, chance.randrange(100)]) * 64 * KiB, 512 * KiB]
        settings = [("set", f"{name}={chance.choice(values)}")
                    for name, values in _SETTINGS.items()]
        for command in chance.choice([
            [("status", "--all")], [("gc",)], [("clear-stats",)], [("profile", *export)],
            [("drain", *export)], [("warm", *export, *extent)], [("invalidate", *export, *extent)],
            [("pin", *export, 0, MiB)], [("unpin", *export)],
            [("detach", *export), ("attach", *export)],
            *[[setting] for setting in chance.sample(settings, 4)], [settings[0]],
        ]):
            result = self._lab.ctl(*command, check=False)
            assert result.returncode >= 0, result
            # Loading is refused in mode none, or for lack of room.
            if result.returncode not in (0, command[0] in ["warm", "pin"]):
                raise CommandFailed(result)
        time.sleep(0.02)  # Leaves the clients some CPU.
        return "command"

    def disconnect(self):
        pass


class Remote:
    """An nbdkit for the nbd plugin to reach, which loses what was not flushed when it is killed."""

    def __init__(self, lab, medium):
        self._lab = lab
        self._medium = medium
        self.socket = lab.dir / "remote.sock"
        self.start()

    def start(self):
        self.server = self._lab.nbdkit(*volatile_plugin(self._medium))
        _point(self.socket, self.server.socket)

    def wait_until_idle(self):
        """A dead server's last writes must not land on those of the next: see Limits."""
        files = Path(f"/proc/{self.server.pid}/fd")
        wait_for(lambda: sum(each.is_socket() for each in files.iterdir()) == 1,
                 "the remote to close its connections")


def _point(link, target):
    new = link.with_suffix(".new")
    new.symlink_to(target)
    new.replace(link)


class Chaos:
    """Each fault is a method, which returns with the server and its backing up again."""

    def __init__(self, lab, seed, backing, remote, exports, mode, outages):
        self._lab = lab
        self._random = random.Random(seed)
        self._outages = outages
        self._per_name = exports == "per-name"
        self._names = ["a", "b"] if self._per_name else [""]
        self._size = _BACKINGS // len(self._names)
        self._data_offset = _LABEL if backing == "labelled" else 0
        self._socket = lab.dir / "server.sock"
        self._folder = lab.dir / "disks"
        self._folder.mkdir()
        self._models = {name: self._make_disk(number, name, backing)
                        for number, name in enumerate(self._names, 1)}
        self._backed = list(self._models.values())

        medium = self._folder if self._per_name else self._image("")
        self._remote = Remote(lab, medium) if remote else None
        if remote:
            plugin = ["nbd", f"socket={self._remote.socket}", f"dynamic-export={self._per_name}"]
        else:
            plugin = ["file", f"{'dir' if self._per_name else 'file'}={medium}"]
        lab.cache_size = _CACHE
        self._settings = dict(plugin=plugin, exports=exports, backing=backing, mode=mode,
                              backing_journal=_JOURNAL if backing == "journaled" else None,
                              disk_size=self._size if backing == "journaled" else None,
                              memory="4M", writeback_delay=0)
        self._start_server()
        lab.ctl("volume create", "thin", _THIN)
        self._models["thin"] = SectorModel(0, _THIN // SECTOR, blank=True)

        self._clients = [self._client(name) for name in [*(self._names * 4)[:4], "thin"]]
        self._operator = Operator(lab, self._names, self._random.random())
        self._load = Load([*self._clients, self._operator], (nbd.Error, CommandFailed))
        self.faults = [self.kill_server, self.stop_server]
        if remote:
            self.faults += [self.freeze_backing, self.kill_backing, self.kill_both]
        self._suffered = Counter()
        self._holders = contextlib.ExitStack()

    @property
    def tally(self):
        """How many requests of each kind, commands, failures and faults there have been."""
        return self._load.done + self._suffered

    def suffer(self, fault):
        print(fault.__name__, dict(self.tally), flush=True)
        fault()
        self._suffered[fault.__name__] += 1

    def kill_server(self):
        with self._under_load():
            self._server.kill()
        self._restart_server()

    def stop_server(self):
        with self._under_load():
            self._server.process.terminate()
        assert self._server.wait() == 0
        self._restart_server()

    def freeze_backing(self):
        with self._under_load():
            self._lab.ctl("set", "backing-timeout=100ms")
            self._remote.server.process.send_signal(signal.SIGSTOP)
            self._let_outage_last()
            self._remote.server.process.send_signal(signal.SIGCONT)
            self._lab.ctl("set", "backing-timeout=1min")
            self._recover()

    def kill_backing(self):
        with self._under_load():
            with self._backing_down():
                self._let_outage_last()
            self._recover()

    def kill_both(self):
        """The next server starts while the backing is still away."""
        with contextlib.ExitStack() as outage:
            with self._under_load():
                outage.enter_context(self._backing_down())
                self._server.kill()
            self._restart_server()
            with self._running():
                self._let_outage_last()
                outage.close()
                self._recover()

    def finish(self):
        """After a drain, each backing alone must hold what its clients read."""
        clients = [self._client(name) for name in self._models]
        for client in clients:
            client.flush()
        self._lab.ctl("drain")
        for client in clients:
            image = client.read_all()
            if client.export in self._names:
                assert_same(read_file(self._image(client.export), len(image), self._data_offset),
                            image)
            client.disconnect()
        self._server.stop()
        self._lab.ctl("check")

    def _image(self, name):
        return self._folder / (name or "disk")

    def _make_disk(self, number, name, backing):
        model = SectorModel(number, (self._size - _PROBE) // SECTOR)
        image = self._image(name)
        if backing == "labelled":
            run(BCACHECTL, "format", "--bdev", "--size", _LABEL + self._size, image)
        with image.open("r+b" if image.exists() else "wb") as file:
            file.seek(self._data_offset)
            file.write(model.stamps(range(self._size // SECTOR), 0))
            file.truncate(file.tell() + _JOURNAL * (backing == "journaled"))
        return model

    def _client(self, name):
        return Client(self._socket, name, self._models[name], self._random.random())

    def _start_server(self):
        self._server = self._lab.serve(**self._settings)
        _point(self._socket, self._server.socket)

    def _restart_server(self):
        for model in self._models.values():
            model.server_crashed()
        if self._remote and self._remote.server.running:
            self._remote.wait_until_idle()
        self._start_server()

    @contextlib.contextmanager
    def _under_load(self):
        """Enters after a spell of work in which nothing may fail."""
        for name in self._names:
            self._hold(name).read(range(1))
        self._load.expect_calm()
        with self._running():
            self._work()
            self._load.expect_trouble()
            yield

    @contextlib.contextmanager
    def _running(self):
        with self._holders, self._load.running():
            yield

    def _hold(self, name):
        """A client until the load ends. A per-name export takes commands only while it has one."""
        client = self._client(name)
        self._holders.callback(client.disconnect)
        return client

    def _work(self):
        self._load.wait_for_steps(self._clients, self._random.randint(30, 100))
        self._load.wait_for_steps([self._operator], 1)

    @contextlib.contextmanager
    def _backing_down(self):
        with contextlib.ExitStack() as stack:
            for model in self._backed:
                stack.enter_context(model.backing_loses_power())
            self._remote.server.kill()
            yield
            self._remote.start()

    def _let_outage_last(self):
        time.sleep(self._random.choice(self._outages))

    def _recover(self):
        """Waits until each backing is read, flushed and drained again. Then all must work."""
        for name in self._names:
            wait_for(lambda: self._is_back(name), f'export "{name}" to recover')
        self._load.expect_calm()
        self._work()
        self._load.expect_trouble()

    def _is_back(self, name):
        client, probe = self._hold(name), self._size - _PROBE
        try:
            client.handle.get_size()
            self._lab.ctl("invalidate", "--export", name, probe, _PROBE, check=False)
            client.handle.pread(SECTOR, probe)
            client.flush()
            return self._lab.ctl("drain", "--export", name, check=False).returncode == 0
        except nbd.Error:
            return False
