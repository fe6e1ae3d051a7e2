"""An SQLite database whose whole content follows from the number of its commits.

As a program, this commits to the database that it is given until a commit fails, and prints the
time at which each commit was answered.
"""

import itertools
import random
import sqlite3
import sys
import time
from contextlib import closing

# Bytes in a row. With few rows to a page, the overwrites are scattered over the file.
ROW = 1000


def _changes(number):
    """The rows that a commit writes: its own, and two older ones."""
    chance = random.Random(number)
    rows = [number, *chance.sample(range(1, number), min(2, number - 1))]
    return [(row, number, chance.randbytes(ROW)) for row in rows]


def _commit_for_ever(path):
    database = sqlite3.connect(path)
    # In the default mode a commit is an unlink, which FULL does not wait for.
    database.executescript("""
        PRAGMA journal_mode = TRUNCATE;
        PRAGMA synchronous = FULL;
        CREATE TABLE ledger (id INTEGER PRIMARY KEY, written_by INTEGER, data BLOB);
        CREATE INDEX by_commit ON ledger (written_by);""")
    for number in itertools.count(1):
        with database:
            database.executemany("REPLACE INTO ledger VALUES (?, ?, ?)", _changes(number))
        print(time.time(), flush=True)


def answer_times(output):
    """From the file that the program prints to."""
    return [float(line) for line in output.read_text().split("\n")[:-1]]


def commits_held(path):
    """Requires a sound database that is exactly its first commits, and returns how many."""
    with closing(sqlite3.connect(f"file:{path}?mode=rw", uri=True)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        found = {row[0]: row for row in database.execute("SELECT * FROM ledger")}
    count = max(found, default=0)
    expected = {row[0]: row for number in range(1, count + 1) for row in _changes(number)}
    wrong = [row for row in expected | found if found.get(row) != expected.get(row)]
    assert not wrong, f"{len(wrong)} rows are not as commit {count} left them: {wrong[:10]}"
    return count


if __name__ == "__main__":
    _commit_for_ever(sys.argv[1])
