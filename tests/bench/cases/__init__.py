"""Every case, by the section of docs/performance.md that shows it."""
from . import (boot, burst, channel, database, engine, hits_behind_misses, journaled, large_index,
               micro, misses, overheads, pressure, remote, sizes, throughput)
from .plan import Case

GROUPS: dict[str, dict[str, Case]] = {
    "sizes": sizes.CASES,
    "speed": throughput.CASES | database.CASES,
    "pressure": pressure.CASES | large_index.CASES,
    "engine": engine.CASES,
    "overheads": overheads.CASES,
    "channel": channel.CASES,
    "remote": remote.CASES | burst.CASES,
    "journaled": journaled.CASES,
    "boot": boot.CASES,
    "waiting": hits_behind_misses.CASES,
    "misses": misses.CASES,
    "traces": {},  # One for each file in the folder that --traces names.
    "micro": micro.CASES,
}
