"""The ratio to the bare SSD at each request size."""
import math
from functools import partial

from ..report.results import Comparison, Result
from ..rig import fio
from ..units import KIB, MIB, format_size
from .contenders import BARE_SSD, CACHE_STREAMS, Contenders
from .plan import Case, Plan
from .races import Race, warm_servers
from .throughput import cached_writes, disk_size, little_memory

SIZES = (4 * KIB, 16 * KIB, 64 * KIB, 256 * KIB, MIB)


def _race(contenders: Contenders, work: str, pattern: str, size: int, flushed: bool,
          ratio: float | None = None) -> Race:
    depth = 1 if flushed else 16 if size <= 64 * KIB else 4
    job = fio.Job(pattern, contenders.disk_size, size, depth, flush_every=int(flushed))
    return Race(contenders, f"{format_size(size)} {work}, depth {depth}", job,
                Comparison(BARE_SSD, at_least=ratio))


def _reads(plan: Plan) -> Result:
    disk = disk_size(plan)
    contenders = Contenders(plan, disk, 2 * disk, CACHE_STREAMS | little_memory(plan))
    races = [_race(contenders, "hits from the SSD", "randread", size, False,
                   {64 * KIB: 0.95, MIB: 0.95}.get(size)) for size in SIZES]
    result = Result()
    with warm_servers(contenders, races[0].names, disk) as servers:
        for size, race in zip(SIZES, races):
            figure, interval = race.run_on(servers)
            interval.require_hits(from_ssd=True)
            figure.request_size = size
            result.figures.append(figure)
    return result


def _writes(plan: Plan, work: str, flushed: bool) -> Result:
    disk = disk_size(plan)
    contenders = Contenders(plan, disk, 4 * disk * math.ceil(plan.seconds), CACHE_STREAMS)
    result = Result()
    for size in SIZES:
        figure = cached_writes(_race(contenders, work, "randwrite", size, flushed))
        figure.request_size = size
        result.figures.append(figure)
    return result


CASES: dict[str, Case] = {
    "size-reads": _reads,
    "size-writes": partial(_writes, work="random writes", flushed=False),
    "size-flushed-writes": partial(_writes, work="writes, each flushed", flushed=True),
}
