"""Every case, by the section of docs/performance.md that shows it."""
from . import (background, boot, burst, channel, compressed, copies, database, defaults, engine,
               hits_behind_misses, journaled, large_index, micro, misses, overheads, pressure,
               readahead, remote, sizes, stalls, throughput)
from .plan import Case

GROUPS: dict[str, dict[str, Case]] = {
    "sizes": sizes.CASES,
    "speed": throughput.CASES | database.CASES,
    "defaults": defaults.CASES,
    "copies": copies.CASES,
    "pressure": pressure.CASES | large_index.CASES,
    "engine": engine.CASES,
    "overheads": overheads.CASES,
    "channel": channel.CASES,
    "remote": remote.CASES | burst.CASES,
    "journaled": journaled.CASES,
    "stalls": stalls.CASES,
    "boot": boot.CASES,
    "compressed": compressed.CASES,
    "background": background.CASES | readahead.CASES,
    "waiting": hits_behind_misses.CASES,
    "misses": misses.CASES,
    "traces": {},  # One for each file in the folder that --traces names.
    "micro": micro.CASES,
}

# The cases by which to judge a change to the path of a read or a write.
DATA_PATH = ("read-ssd-d16", "read-sequence-4k", "read-sequence-128k", "write-d16", "write-64k",
             "write-1m", "write-flush-d1", "write-flush-new", "write-flush-c8", "mixed-flush",
             *defaults.CASES)
