"""What the tables and charts call the contenders and the workloads, which the results name briefly.

Both take their words from here, so that a bar can be found in the table beside it.
"""
from .results import BCACHE, Figure

# Computed from the requests, and not run.
MODELS = {"exact LRU": "LRU model", "Flashcache": "Flashcache model"}
# This filter with a setting changed.
VARIANTS = {"readahead=0": "this filter, no readahead", "cutoff=0": "this filter, caching all",
            "cutoff=4M": "this filter, streams bypass"}
# Where the filter races against itself, it is named by how it differs from that rival.
OPPOSITES = {"one thread": "two threads", "one device": "a mirror", "plain writeback": "journaled",
             "no snapshot": "a snapshot"}
# Other baselines that are this filter too, under easier conditions.
CONDITIONS = {"idle", "1,000,000 extents"}

WORKLOADS = {
    "zipf": "Skewed reads", "scan": "Skewed reads beside a backup", "shift": "A hot set that moves",
    "oltp": "Skewed reads and writes", "vm": "A synthetic VM", "files": "Large files",
    "arc-p2": "Workstation P2", "arc-p6": "Workstation P6", "msr-web0": "Web server",
    "cloudphysics": "Virtual machine"}
QUANTITIES = {"backing reads": "reads sent to the backing",
              "read from the backing": "data read from the backing",
              "written to the SSD": "data written to the SSD"}
UNITS = {"s": "seconds", "ms": "milliseconds", "µs": "microseconds"}


def contender(figure: Figure, name: str) -> str:
    if name == BCACHE:
        return next((OPPOSITES[rival] for rival in figure.samples if rival in OPPOSITES),
                    "this filter")
    return (MODELS | VARIANTS).get(name, name)


def title(figure: Figure) -> str:
    workload, colon, quantity = figure.title.partition(": ")
    return WORKLOADS.get(workload, workload) + colon + QUANTITIES.get(quantity, quantity)


def scale(figure: Figure) -> str:
    """The unit, and which way is better. All that is charted is either a rate or a cost."""
    better = "higher" if figure.unit.endswith("/s") else "lower"
    return f"{UNITS.get(figure.unit, figure.unit)}, {better} is better"
