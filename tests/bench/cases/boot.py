"""A recorded boot, replayed from a remote image through an empty cache."""
import random
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from ..errors import BenchError
from ..replay.request import Op, Request
from ..replay.traces import read_trace
from ..report.results import Comparison, Figure, Result
from ..rig import image
from ..rig.lab import Lab
from ..rig.origins import Origin, http_file, s3_image
from ..rig.process import wait_until
from ..rig.proxy import Link
from ..rig.server import Stack, serve
from ..units import GIB, MIB
from .plan import Case, Plan
from .remote import BARE, stock_stack

T = TypeVar("T")

TRACE = Path(__file__).resolve().parents[1] / "data/debian-boot.txt.gz"
DISK_SIZE = 2 * GIB
NO_PROFILE, PROFILE, PARTIAL = "no profile", "profile", "partial profile"
CACHED = [NO_PROFILE, PROFILE, PARTIAL]


def boot_reads() -> list[Request]:
    """The trace's writes are left out, since they would go to the guest's overlay."""
    return [request for request in read_trace(str(TRACE)) if request.op is Op.READ]


def shuffled_locally(items: Sequence[T], seed: int) -> list[T]:
    """Each item moves by about 10 places on average, and by up to about 30."""
    generator = random.Random(seed)
    order = sorted(range(len(items)), key=lambda at: at + generator.uniform(0, 42))
    return [items[at] for at in order]


def without_a_tenth(items: Sequence[T], seed: int) -> list[T]:
    dropped = set(random.Random(seed).sample(range(len(items)), len(items) // 10))
    return [item for at, item in enumerate(items) if at not in dropped]


def _write_profile(lab: Lab, name: str, reads: Sequence[Request], seed: int) -> Path:
    other_boot = shuffled_locally(reads, seed)
    path = lab.new_path("profile")
    path.write_text("".join(f"R {read.offset} {read.length}\n" for read in
                            (without_a_tenth(other_boot, seed) if name == PARTIAL else other_boot)))
    return path


class Boot(NamedTuple):
    seconds: float
    fetched: int  # Bytes.
    gets: int


def _replay(lab: Lab, origin: Origin, stack: Stack, reads: Sequence[Request],
            finished: Callable[[], bool] = lambda: True) -> Boot:
    """The clock stops at the last read. The bytes are counted on until `finished`."""
    origin.server.mark()
    start = time.monotonic()
    with serve(lab, stack) as server, server.connect() as client:
        answers = [client.pread(read.length, read.offset) for read in reads]
        seconds = time.monotonic() - start
        wait_until(finished, "the rest of the profile")
    origin.proxy.wait_until_idle()
    for read, answer in zip(reads, answers):
        if answer != image.content(read.offset, read.length):
            raise BenchError(f"the read at {read.offset} gave wrong data")
    gets = origin.server.requests("GET")
    return Boot(seconds, sum(get.sent for get in gets), len(gets))


def _measure(plan: Plan, origin: Origin, reads: Sequence[Request]) -> dict[str, list[Boot]]:
    def turn(name: str, number: int) -> Boot:
        lab = plan.lab
        cache = lab.empty_cache(plan.sized(512 * MIB, 64 * MIB))
        if name == NO_PROFILE:
            return _replay(lab, origin, plan.cached(origin.plugin(), cache, {}), reads)
        settings = {"warm": str(_write_profile(lab, name, reads, number))}
        return _replay(lab, origin, plan.cached(origin.plugin(), cache, settings), reads,
                       lambda: not lab.status(cache)["profile_left"])

    boots = plan.interleave(CACHED, turn)
    # The bare plugin's one turn takes as long as several rounds of the others, and hardly varies.
    bare = _replay(plan.lab, origin, stock_stack(BARE, origin.plugin()), reads)
    return boots | {BARE: [bare] * plan.rounds}


@contextmanager
def _over_curl(lab: Lab, reads: Sequence[Request], link: Link | None) -> Iterator[Origin]:
    path = lab.new_path("boot.img")
    image.write_sparse(path, DISK_SIZE, ((read.offset, read.length) for read in reads))
    with http_file(lab, path, link) as origin:
        yield origin
    path.unlink()


def _over_s3(lab: Lab, _reads: Sequence[Request],
             link: Link | None) -> AbstractContextManager[Origin]:
    return s3_image(lab, DISK_SIZE, image.TILE, link)


@dataclass(frozen=True)
class BootCase:
    plugin: str
    megabits: int = 0  # The link's limit, if it has one.
    most_rounds: int | None = None

    def __call__(self, plan: Plan) -> Result:
        plan = replace(plan, rounds=min(plan.rounds, self.most_rounds or plan.rounds))
        reads = boot_reads()[:40 if plan.quick else None]
        link = Link(self.megabits * 1e6) if self.megabits else None
        with (_over_curl if self.plugin == "curl" else _over_s3)(plan.lab, reads, link) as origin:
            return self.result(_measure(plan, origin, reads), len(reads))

    def result(self, boots: dict[str, list[Boot]], read_count: int) -> Result:
        def samples(quantity: Callable[[Boot], float]) -> dict[str, list[float]]:
            return {name: list(map(quantity, turns)) for name, turns in boots.items()}

        has_targets = self.plugin == "curl"
        speedups = {NO_PROFILE: 4, PROFILE: 15} if has_targets and not self.megabits else {}
        excesses = {NO_PROFILE: 3, PROFILE: 2} if speedups else {}
        where = f"over {self.plugin}" + (f" at {self.megabits} Mbit/s" if self.megabits else "")
        speed = Figure(f"Boot speed {where}", "reads/s",
                       samples(lambda boot: read_count / boot.seconds),
                       [Comparison(BARE, speedups.get(name), subject=name) for name in CACHED]
                       + [Comparison(NO_PROFILE, 1 if has_targets else None, subject=name)
                          for name in (PROFILE, PARTIAL)])
        fetched = Figure(f"Fetched {where}", "MiB", samples(lambda boot: boot.fetched / MIB),
                         [Comparison(BARE, at_most=excesses.get(name), subject=name)
                          for name in CACHED])
        medians = (f"{name}, {statistics.median(boot.seconds for boot in turns):.3g} s and "
                   f"{statistics.median(boot.gets for boot in turns):,.0f} GETs"
                   for name, turns in boots.items())
        return Result([speed, fetched], [f"A boot took: {'; '.join(medians)}."])


CASES: dict[str, Case] = {
    "boot-curl": BootCase("curl"),
    "boot-curl-100mbit": BootCase("curl", megabits=100, most_rounds=2),
    "boot-s3": BootCase("S3", most_rounds=2),
    "boot-s3-100mbit": BootCase("S3", megabits=100, most_rounds=1),
}
