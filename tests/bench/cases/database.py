"""SQLite on ext4 on the export."""
import os
import sqlite3
import time
from contextlib import closing
from pathlib import Path
from random import Random

from ..errors import BenchError
from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig.filesystem import ext4
from ..units import GIB, MIB
from .contenders import BARE_SSD, NO_CACHE, Contenders
from .evidence import Interval
from .plan import Case, Plan

ACCOUNTS = 20_000


def _transact(path: Path, seconds: float, seed: int) -> tuple[int, float]:
    """Updates one row and appends another, again and again. Gives the count and the time."""
    random = Random(seed)
    with closing(sqlite3.connect(path)) as database:
        database.executescript("""
            PRAGMA synchronous = FULL;
            CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance, details);
            CREATE TABLE history (account, amount);""")
        with database:
            database.executemany("INSERT INTO accounts VALUES (?, 0, ?)",
                                 ((account, os.urandom(100)) for account in range(ACCOUNTS)))
        count, start = 0, time.monotonic()
        while (elapsed := time.monotonic() - start) < seconds:
            change = random.randrange(1000), random.randrange(ACCOUNTS)
            with database:
                database.execute("UPDATE accounts SET balance = balance + ? WHERE id = ?", change)
                database.execute("INSERT INTO history (amount, account) VALUES (?, ?)", change)
            count += 1
    return count, elapsed


def sqlite(plan: Plan) -> Result:
    disk = plan.sized(GIB, 64 * MIB)
    contenders = Contenders(plan, disk, 2 * disk)

    def turn(name: str, number: int) -> float:
        watched: list[Interval] = []
        with (contenders.watched(watched) if name == BCACHE else contenders.start(name) as server,
              ext4(plan.lab, server, 64 * MIB) as folder):
            count, elapsed = _transact(folder / "bench.db", plan.seconds, number)
        if any(interval.count("flushes") < count for interval in watched):
            raise BenchError("SQLite's syncs did not reach the server")
        return count / elapsed

    samples = plan.interleave(plan.contenders([BARE_SSD], [NO_CACHE]), turn)
    return Result([Figure("SQLite with full sync, on ext4", "transactions/s", samples,
                          [Comparison(BARE_SSD, at_least=0.9)])])


CASES: dict[str, Case] = {"sqlite": sqlite}
