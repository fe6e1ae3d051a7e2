"""What fetching ahead of streams costs: bytes that nobody reads, and memory."""
import random
from concurrent.futures import ThreadPoolExecutor

import nbd

from ..errors import BenchError
from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig.server import Stack, serve
from ..units import GIB, KIB, MIB, format_size
from .plan import Case, Plan

REQUEST = 128 * KIB
DISK_SIZE = 16 * GIB
BACKING = Stack("pattern", (f"size={DISK_SIZE}",), options=("--readonly",)).delayed(20)
BARE = "no cache"


def _read_run(client: nbd.NBD, start: int, length: int) -> None:
    for offset in range(start, start + length, REQUEST):
        # Each 8 bytes of the pattern plugin's disk hold their own offset.
        if int.from_bytes(client.pread(REQUEST, offset)[:8], "big") != offset:
            raise BenchError(f"the read at {offset} gave wrong data")


def separate_runs(plan: Plan) -> Result:
    count, length = plan.sized(60, 4), 4 * MIB
    starts = random.Random(0).sample(range(0, DISK_SIZE, 64 * MIB), count)
    cache = plan.lab.empty_cache(plan.sized(GIB, 64 * MIB))
    with serve(plan.lab, plan.cached(BACKING, cache, {})) as server, server.connect() as client:
        for start in starts:
            _read_run(client, start, length)
        status = plan.lab.status(cache)
    figure = Figure(f"{count} separate runs of {format_size(length)}: data read from the backing",
                    "× the client's", {BCACHE: [status["backing_read_bytes"] / (count * length)]},
                    [Comparison(at_most=1.5)])
    return Result([figure], [f"A run's {length // REQUEST} reads took "
                             f"{status['backing_reads'] / count:.1f} requests to the backing."])


def many_exports(plan: Plan) -> Result:
    count, length, memory = plan.sized(48, 4), 6 * MIB, 32 * MIB

    def peak(name: str, _round: int) -> float:
        stack = BACKING if name == BARE else plan.cached(
            BACKING, plan.lab.empty_cache(plan.sized(GIB, 64 * MIB)),
            {"exports": "per-name", "memory": str(memory)})
        with serve(plan.lab, stack) as server, ThreadPoolExecutor(count) as pool:
            clients = [nbd.NBD() for _ in range(count)]
            for number, client in enumerate(clients):
                client.set_export_name(f"disk{number}")
                client.connect_unix(str(server.socket))
            list(pool.map(lambda client: _read_run(client, 0, length), clients))
            return server.peak_memory() / MIB

    peaks = plan.interleave([BCACHE, BARE], peak)
    extra = [ours - bare for ours, bare in zip(peaks[BCACHE], peaks[BARE])]
    figure = Figure(f"{count} exports each read {format_size(length)}: peak memory above no cache",
                    "MiB", {BCACHE: extra}, [Comparison(at_most=memory // MIB)])
    return Result([figure], [f"The highest peak was {max(peaks[BCACHE]):.0f} MiB with the filter, "
                             f"and {max(peaks[BARE]):.0f} MiB without."])


CASES: dict[str, Case] = {"readahead-runs": separate_runs, "readahead-exports": many_exports}
