"""What a request costs on its way to a backing that is as fast as the cache."""
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

from ..errors import BenchError
from ..report.results import Comparison, Result
from ..rig import fio
from ..rig.filesystem import loop_device
from ..rig.server import Stack, serve
from ..units import MIB
from .contenders import NO_CACHE, Contenders
from .plan import Case, Plan
from .races import Race
from .throughput import disk_size

DEVICE, NBD = "a block device", "the nbd plugin"
SETTINGS = {"mode": "writethrough", "readahead": "0"}


@dataclass(frozen=True)
class Reached(Contenders):
    way: str = DEVICE

    @contextmanager
    def backing(self, name: str) -> Iterator[Stack]:
        with super().backing(name) as file, ExitStack() as stack:
            if self.way == NBD:
                remote = stack.enter_context(serve(self.plan.lab, file))
                yield Stack("nbd", (f"socket={remote.socket}",))
            else:
                yield Stack("file", (f"file={stack.enter_context(loop_device(self.file(name)))}",))


def _race(plan: Plan, pattern: str, way: str) -> Result:
    disk = disk_size(plan)
    is_read = pattern == "randread"
    cache = max(disk // 32, 16 * MIB) if is_read else 2 * disk
    contenders = Reached(plan, disk, cache, SETTINGS, delay_ms=0, way=way)
    work = "misses" if is_read else "writethrough writes"
    race = Race(contenders, f"4 KiB {work} over {way}, depth 16", fio.Job(pattern, disk, depth=16),
                Comparison(NO_CACHE))
    figure, _, bypassed = race.run_afresh()
    if bypassed > 0.5:
        raise BenchError(f"{bypassed:.0%} of the bytes went around the cache")
    return Result([figure], [])


CASES: dict[str, Case] = {
    "miss-device": partial(_race, pattern="randread", way=DEVICE),
    "miss-nbd": partial(_race, pattern="randread", way=NBD),
    "through-device": partial(_race, pattern="randwrite", way=DEVICE),
    "through-nbd": partial(_race, pattern="randwrite", way=NBD),
}
