"""How many requests reach the backing, on the generated workloads."""
from functools import partial

from ..replay import workloads
from ..replay.replayer import compare
from ..report.results import BCACHE, Comparison, Figure, Result
from ..units import MIB, format_size
from .plan import Case, Plan
from .real_traces import DELAY_MS

MOST_READS = {"zipf": 44_275, "scan": 63_000, "shift": 57_000, "oltp": 37_000}
MOST_WRITES = {"oltp": 20_000}


def _replay(plan: Plan, name: str) -> Result:
    requests = workloads.generate(name, count=plan.sized(workloads.REQUESTS, 3000))
    cache_size = plan.sized(workloads.CACHE_SIZE, 16 * MIB)
    traffic, status = compare(plan.lab, requests, cache_size, plan.settings, DELAY_MS)

    figures = [Figure(f"{name}: backing reads", "requests",
                      {cache: [cost.reads] for cache, cost in traffic.items()},
                      [Comparison(at_most=MOST_READS.get(name))])]
    note = f"The filter read {format_size(traffic[BCACHE].read_bytes)} from the backing"
    if traffic["no cache"].writes:
        figures.append(Figure(f"{name}: backing writes before a drain", "requests",
                              {cache: [cost.writes] for cache, cost in traffic.items()},
                              [Comparison(at_most=MOST_WRITES.get(name))]))
        note += f" and ended with {format_size(status['dirty_data'])} dirty"
    figures.append(Figure(f"{name}: written to the SSD", "MiB",
                          {cache: [cost.ssd_bytes / MIB] for cache, cost in traffic.items()},
                          [Comparison("exact LRU")]))
    return Result(figures, [note + "."])


CASES: dict[str, Case] = {f"misses-{name}": partial(_replay, name=name)
                          for name in workloads.WORKLOADS}
