"""Checking clients through a real nbdkit, beside random commands, kills and outages.

`make check-chaos` runs this with more seeds and longer outages. A seed fixes the faults and what
each client asks, but not the timing.
"""

import os
import random

import pytest

from support import MODES, MiB
from support.chaos import Chaos
from support.checking_client import Client, Load
from support.sectors import SECTOR, BrokenPromise, SectorModel
from support.volatile import volatile_plugin

FIRST_SEED = int(os.environ.get("BCACHE_CHAOS_SEED", 0))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("BCACHE_CHAOS_SEEDS", 1)))
# In seconds. The filter takes a backing for silent after five.
OUTAGES = [0.05, 0.6, 0.6, 2, 6] if "BCACHE_CHAOS_SEED" in os.environ else [0.3]

SETUPS = [
    ("plain", "local", "single"),
    ("plain", "remote", "single"),
    ("labelled", "local", "single"),
    ("labelled", "remote", "single"),
    ("journaled", "local", "single"),
    ("journaled", "remote", "single"),
    ("plain", "local", "per-name"),
    ("plain", "remote", "per-name"),
    ("journaled", "remote", "per-name"),
]


@pytest.mark.parametrize("backing, place, exports", SETUPS)
@pytest.mark.parametrize("seed", SEEDS)
def test_every_promise_holds_through_faults(lab, seed, backing, place, exports):
    print(f"BCACHE_CHAOS_SEED={seed}")
    chance = random.Random(f"{seed} {backing} {place} {exports}")
    chaos = Chaos(lab, chance.random(), backing, place == "remote", exports,
                  chance.choice([*MODES, "writeback", "writeback"]), OUTAGES)
    faults = [*chaos.faults, chaos.kill_server]
    for fault in chance.sample(faults, len(faults)):
        chaos.suffer(fault)
    chaos.finish()

    tally = chaos.tally
    print(dict(tally))
    assert min(tally["read"], tally["write"]) > 100 and min(tally["flush"], tally["command"]) >= 3
    assert tally["kill_server"] == 2
    assert tally["freeze_backing"] == tally["kill_backing"] == (place == "remote")


def blank_disk(lab):
    lab.make_backing(MiB, sparse=True)
    return SectorModel(1, MiB // SECTOR, blank=True)


@pytest.mark.parametrize("fault", ["server", "backing"])
@pytest.mark.parametrize("flushes", ["pass", "discard"])
def test_the_checker_catches_a_lost_write_if_it_was_flushed(lab, flushes, fault):
    model = blank_disk(lab)
    command = ["--filter=fua", *volatile_plugin(lab.backing), f"fuamode={flushes}"]
    server = lab.nbdkit(*command)
    client = Client(server.socket, "", model)
    client.write(range(0, 8))
    client.flush()
    client.write(range(8, 16))
    with model.backing_loses_power():
        server.kill()
    if fault == "server":
        model.server_crashed()

    client = Client(lab.nbdkit(*command).socket, "", model)
    assert client.read(range(8, 16)) == bytes(8 * SECTOR)
    if flushes == "discard":
        with pytest.raises(BrokenPromise, match="found zeroes in sector 0 "):
            client.read_all()
    elif fault == "backing":
        client.flush()  # It should have failed, to tell of the loss.
        with pytest.raises(BrokenPromise, match="found zeroes in sector 8 "):
            client.read_all()
    else:
        client.read_all()


def test_the_checker_catches_stale_reads_under_load(lab):
    model = blank_disk(lab)
    servers = [lab.nbdkit("--filter=cache", "file", lab.backing, "cache=writethrough",
                          "cache-on-read=true") for _ in range(2)]
    clients = [Client(server.socket, "", model, seed) for seed, server in enumerate(servers)]
    load = Load(clients)
    with pytest.raises(BrokenPromise, match="a read begun"), load.running():
        load.wait_for_steps(clients, 10000)


def test_the_checker_catches_errors_without_a_cause(lab):
    model = blank_disk(lab)
    server = lab.nbdkit("--filter=error", "file", lab.backing, "error-pread-rate=100%")
    client = Client(server.socket, "", model)
    load = Load([client])
    with pytest.raises(BrokenPromise, match="without a cause"), load.running():
        load.wait_for_steps([client], 10000)
