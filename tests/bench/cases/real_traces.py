"""Real traces from a folder, beside what Linux bcache made of the same requests."""
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..errors import BenchError
from ..replay import models
from ..replay.models import Traffic
from ..replay.replayer import replay
from ..replay.request import Request
from ..replay.traces import read_trace
from ..report.results import BCACHE, Comparison, Figure, Result
from ..units import MIB, format_size, size
from .plan import Case, Plan

KERNEL, NO_READAHEAD, LRU_MODEL = "Linux bcache", "readahead=0", "exact LRU"
DELAY_MS = 1
SMALLEST_CACHE = 32 * MIB  # So that half of it is a cache too.
FORECAST_PERCENTS = (50, 200, 400)
# NAME.txt, NAME.512M.log.gz and so on.
_FILE_NAME = re.compile(
    r"(?P<name>.+?)(\.(?P<size>[0-9]+[MGT]))?\.(txt|csv|log|iolog|trace)(\.gz)?", re.IGNORECASE)


@dataclass(frozen=True)
class Reference:
    """Linux 6.1's bcache on one trace, as docs/performance.md describes."""
    requests: int
    cache_size: int
    traffic: Traffic


REFERENCES = {
    "arc-p2": Reference(400_000, 128 * MIB, Traffic(reads=119_936, read_bytes=1043 * MIB)),
    "arc-p6": Reference(400_000, 128 * MIB, Traffic(reads=60_057, read_bytes=612 * MIB)),
    "msr-web0": Reference(100_000, 512 * MIB,
                          Traffic(reads=55_565, read_bytes=1834 * MIB, writes=7414)),
}


@dataclass(frozen=True)
class Trace:
    name: str
    path: Path
    cache_size: int | None  # If its file's name gives one.

    @property
    def case(self) -> str:
        return f"traces-{self.name}" + (f"-{self.cache_size // MIB}M" if self.cache_size else "")


def find(folder: Path) -> list[Trace]:
    if not folder.is_dir():
        raise BenchError(f"{folder} is not a folder: give --traces one that holds trace files")
    traces = [Trace(match["name"], path, size(match["size"]) if match["size"] else None)
              for path in sorted(folder.iterdir())
              if (match := _FILE_NAME.fullmatch(path.name)) and path.is_file()
              and match["name"].lower() != "readme"]
    if not traces:
        raise BenchError(f"{folder} holds no traces: their names end in .txt, .csv, .log, .iolog "
                         "or .trace, and perhaps .gz")
    for index, trace in enumerate(traces):
        if trace.cache_size is not None and trace.cache_size < SMALLEST_CACHE:
            raise BenchError(f"{trace.path} names too small a cache: the least is "
                             f"{format_size(SMALLEST_CACHE)}")
        if twin := next((other for other in traces[:index] if other.case == trace.case), None):
            raise BenchError(f"{twin.path} and {trace.path.name} have one name: rename one")
    return traces


def reference_for(trace: Trace, requests: list[Request]) -> Reference | None:
    """None unless it was measured with this trace and this size."""
    reference = REFERENCES.get(trace.name)
    matches = (reference and reference.requests == len(requests)
               and trace.cache_size in (None, reference.cache_size))
    return reference if matches else None


def default_cache_size(requests: list[Request]) -> int:
    """The largest power of two within a third of the data that the trace touches."""
    return max(1 << max(models.footprint(requests) // 3, 1).bit_length() - 1, SMALLEST_CACHE)


def _figures(name: str, traffic: dict[str, Traffic], written: int) -> list[Figure]:
    def against_kernel(limit: float, subject: str = BCACHE) -> Comparison:
        if KERNEL in traffic:
            return Comparison(KERNEL, at_most=limit, subject=subject)
        return Comparison(LRU_MODEL, subject=subject)

    figures = [
        Figure(f"{name}: backing reads", "requests",
               {cache: [cost.reads] for cache, cost in traffic.items()},
               [against_kernel(0.6), against_kernel(1, NO_READAHEAD)]),
        Figure(f"{name}: read from the backing", "MiB",
               {cache: [cost.read_bytes / MIB] for cache, cost in traffic.items()},
               [against_kernel(2.5)]),
        Figure(f"{name}: backing writes before a drain", "requests",
               {cache: [cost.writes] for cache, cost in traffic.items()},
               [against_kernel(1) if KERNEL in traffic else Comparison()]),
    ]
    ours = traffic[BCACHE]
    wear = Figure(f"{name}: data written to the SSD", "× fetched and written",
                  {BCACHE: [ours.ssd_data_bytes / (ours.read_bytes + written)]},
                  [Comparison(at_most=1.3)])
    return figures[:2] * bool(traffic[LRU_MODEL].reads) + figures[2:] * bool(written) + [wear]


def _replay(plan: Plan, trace: Trace) -> Result:
    requests = read_trace(str(trace.path), way_out="give each a file of its own")
    if plan.quick:
        requests = requests[:3000]
    reference = reference_for(trace, requests)
    cache_size = trace.cache_size or (reference.cache_size if reference
                                      else default_cache_size(requests))
    run = partial(replay, plan.lab, requests, delay_ms=DELAY_MS)
    ours, status = run(cache_size, plan.settings)
    predicted = status["predicted_hits_by_size_percent"]
    forecasts = {percent: predicted[str(percent)] for percent in FORECAST_PERCENTS
                 if predicted.get(str(percent)) is not None and not plan.lean}
    # These count and mostly wait, so they can run side by side.
    with ThreadPoolExecutor() as pool:
        plain = pool.submit(run, cache_size, {**plan.settings, "readahead": "0"})
        replayed = dict(zip(forecasts, pool.map(
            lambda percent: run(cache_size * percent // 100, plan.settings)[1]["cache_hit_ratio"],
            forecasts)))
    traffic = {BCACHE: ours, NO_READAHEAD: plain.result()[0],
               **({KERNEL: reference.traffic} if reference else {}),
               LRU_MODEL: models.exact_lru(requests, cache_size)}
    figures = _figures(trace.name, traffic, models.uncached(requests).write_bytes)
    note = (f"With {format_size(cache_size)}, {ours.reads:,} reads fetched "
            f"{format_size(ours.read_bytes)}, and {status['cache_hit_ratio']:.1f}% of the client's "
            "were hits.")
    if forecasts:
        error = max(abs(forecasts[percent] - replayed[percent]) for percent in forecasts)
        figures.append(Figure(f"{trace.name}: the size forecast's largest error", "points",
                              {BCACHE: [error]}, [Comparison(at_most=5)]))
        note += " Forecast and replay: " + "; ".join(
            f"{forecasts[percent]:.1f}% and {replayed[percent]:.1f}% at "
            f"{format_size(cache_size * percent // 100)}" for percent in forecasts) + "."
    return Result(figures, [note])


def cases(folder: Path) -> dict[str, Case]:
    return {trace.case: partial(_replay, trace=trace) for trace in find(folder)}
