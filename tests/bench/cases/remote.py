"""The curl and S3 plugins, with 20 ms added to each request."""
import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig import fio
from ..rig.origins import OBJECT_SIZE, Origin, http_image, s3_store
from ..rig.process import installed, run
from ..rig.server import Server, Stack, serve
from ..units import KIB, MIB
from .contenders import CACHE_FILTER
from .plan import Case, Plan

BARE, READAHEAD, S3BACKER = "bare plugin", "readahead filter", "s3backer"
CACHE_SIZE = 256 * MIB
# The most that the filter re-reads when it starts, to see that the backing is still the same.
IDENTITY_SAMPLE = 8


def _disk_size(plan: Plan) -> int:
    return plan.sized(64 * MIB, 4 * MIB)


def _s3backer() -> list[str]:
    return [S3BACKER] if installed("s3backer") else []


def stock_stack(name: str, plugin: Stack) -> Stack:
    cache = ["cache-on-read=true"]
    if plugin.plugin == "S3":
        # nbdkit refuses the plugin's own minimum, which is the size of an object.
        plugin = plugin.under("blocksize-policy", "blocksize-minimum=512",
                              f"blocksize-preferred={OBJECT_SIZE}", "blocksize-maximum=32M")
        cache.append(f"cache-min-block-size={OBJECT_SIZE}")
    if name == BARE:
        return plugin
    cached = plugin.under("cache", *cache)
    return cached.under("readahead") if name == READAHEAD else cached


@contextmanager
def _start(plan: Plan, origin: Origin, name: str, *s3backer_options: str) -> Iterator[Server]:
    with ExitStack() as cleanup:
        if name == S3BACKER:
            stack = cleanup.enter_context(origin.s3backer(*s3backer_options))
        elif name == BCACHE:
            stack = plan.cached(origin.plugin(), plan.lab.empty_cache(CACHE_SIZE), {})
        else:
            stack = stock_stack(name, origin.plugin())
        yield cleanup.enter_context(serve(plan.lab, stack))


def _read_image(server: Server, size: int, limit: float = 0) -> float:
    """In MiB a second."""
    totals = fio.transfer(server, fio.Job("read", size, block=256 * KIB), size, limit=limit)
    return totals.transferred / MIB / totals.seconds


def cold_read(plan: Plan) -> Result:
    with http_image(plan.lab, _disk_size(plan)) as origin:
        def turn(name: str, _round: int) -> float:
            with _start(plan, origin, name) as server:
                return _read_image(server, origin.size, limit=2 * plan.seconds)

        stock = [CACHE_FILTER, READAHEAD]
        samples = plan.interleave(plan.contenders([BARE, *stock], _s3backer()), turn)
    comparisons = [Comparison(BARE, at_least=4),
                   Comparison(max(stock, key=lambda name: statistics.median(samples[name])), 1)]
    return Result([Figure("Cold sequential read over curl", "MiB/s", samples,
                          comparisons + _against_s3backer(samples))])


def _against_s3backer(samples: dict[str, list[float]]) -> list[Comparison]:
    return [Comparison(S3BACKER)] if S3BACKER in samples else []


def warm_read(plan: Plan) -> Result:
    """Only the filter runs: the stock filters forget everything when nbdkit stops."""
    with http_image(plan.lab, _disk_size(plan)) as origin:
        stack = plan.cached(origin.plugin(), plan.lab.empty_cache(CACHE_SIZE), {})
        for _ in ("cold", "warm"):
            origin.server.mark()
            with serve(plan.lab, stack) as server:
                speed = _read_image(server, origin.size)
                server.stop()
        gets = origin.server.requests("GET")
    return Result([Figure("The same read after a restart", "GETs", {BCACHE: [len(gets)]},
                          [Comparison(at_most=IDENTITY_SAMPLE)])],
                  [f"The GETs fetched {sum(get.sent for get in gets):,} bytes, and the read ran at "
                   f"{speed:,.0f} MiB/s. The target is the size of the identity sample."])


def shuffled_writes(plan: Plan) -> Result:
    """Every block is written once, and then everything is made to reach S3. One round."""
    size = _disk_size(plan)
    job = fio.Job("randwrite", size, depth=16, each_once=True)
    title = f"{size // MIB} MiB of shuffled 4 KiB writes to S3, drained"
    puts = Figure(title, "PUTs", {}, [Comparison(at_most=size // OBJECT_SIZE)])
    gets = Figure(title, "GETs", {}, [Comparison(at_most=0)])
    seconds = Figure(title, "s", {})
    with s3_store(plan.lab, size) as origin:
        for name in plan.contenders([], [CACHE_FILTER, *_s3backer()]):
            with _start(plan, origin, name, "--blockCacheWriteDelay=30000") as server:
                origin.server.mark()
                start = time.monotonic()
                fio.transfer(server, job, size)
                with server.connect() as client:
                    client.flush()
                if name == BCACHE:
                    cache = plan.lab.written_file("cache.img", CACHE_SIZE)
                    run([plan.lab.bcachectl, "drain", cache])
                    samples = plan.lab.status(cache)["identity_reads"]
            seconds.samples[name] = [time.monotonic() - start]
            for figure, method in ((puts, "PUT"), (gets, "GET")):
                figure.samples[name] = [len(origin.server.requests(method))]
    return Result([puts, gets, seconds],
                  [f"{samples} of the filter's reads sampled the backing, to know it again later."])


def flushed_writes(plan: Plan) -> Result:
    job = fio.Job("randwrite", _disk_size(plan), flush_every=1)
    # Without the last three, s3backer waits out the eventual consistency that S3 once had.
    options = ["--blockCacheSync", "--blockCacheWriteDelay=0",
               "--minWriteDelay=0", "--md5CacheTime=0", "--md5CacheSize=0"]
    with s3_store(plan.lab, job.span) as origin:
        def turn(name: str, number: int) -> float:
            with _start(plan, origin, name, *options) as server:
                return fio.run_for(server, job, plan.seconds, seed=number).rate

        samples = plan.interleave(plan.contenders([BARE], [CACHE_FILTER, *_s3backer()]), turn)
    return Result([Figure("Flushed 4 KiB writes over S3", "requests/s", samples,
                          [Comparison(BARE, at_least=50), *_against_s3backer(samples)])])


CASES: dict[str, Case] = {"curl-cold": cold_read, "curl-restart": warm_read,
                          "s3-shuffled": shuffled_writes, "s3-flushed": flushed_writes}
