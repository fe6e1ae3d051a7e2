"""Images as distributions publish them, compressed qcow2 and xz, used as docs/boot.md says."""
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ..errors import BenchError
from ..replay.request import Request
from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig import image, qemu
from ..rig.lab import Lab
from ..rig.origins import Origin, http_file
from ..rig.process import run
from ..rig.proxy import Link
from ..rig.server import Server, Stack, serve
from ..units import MIB, format_size
from .boot import DISK_SIZE, NO_PROFILE, PROFILE, boot_reads, shuffled_locally
from .plan import Case, Plan
from .remote import BARE

FILLING, ON_DEMAND, DOWNLOAD = "with a fill", "without a fill", "downloading first"
MEGABYTES_A_SECOND = 20


def _raw_image(lab: Lab, size: int, ranges: Iterable[tuple[int, int]]) -> Path:
    path = lab.new_path("disk.raw")
    image.write_sparse(path, size, ranges, image.text_tile())
    return path


def _as_qcow2(raw: Path) -> Path:
    path = raw.with_suffix(".qcow2")
    run(["qemu-img", "convert", "-c", "-f", "raw", "-O", "qcow2", raw, path])
    return path


def _cached(plan: Plan, backing: Stack, cache: Path, **settings: str) -> Stack:
    """With the default mode and no id, unlike `Plan.cached`."""
    return backing.under(plan.lab.filter, f"cache={cache}", *(
        f"bcache-{name}={value}" for name, value in {**settings, **plan.settings}.items()))


def _fetched(origin: Origin) -> int:
    """The bytes since the last call. The origin's clients must have gone."""
    origin.proxy.wait_until_idle()
    count = sum(get.sent for get in origin.server.requests("GET"))
    origin.server.mark()
    return count


def _convert(lab: Lab, source: str | Path) -> Path:
    disk = lab.new_path("converted")
    run(["qemu-img", "convert", "-f", "qcow2", "-O", "raw", source, disk])
    return disk


def _by_converting(lab: Lab, server: Server) -> Path:
    return _convert(lab, server.uri)


def _by_streaming(lab: Lab, server: Server) -> Path:
    overlay = qemu.new_overlay(lab, server)
    qemu.block_stream(overlay)
    return overlay


def _local_disk(plan: Plan, title: str, make: Callable[[Lab, Server], Path],
                at_most: float | None) -> Result:
    lab, size = plan.lab, plan.sized(192 * MIB, 8 * MIB)
    raw = _raw_image(lab, size, [(0, size)])
    published = _as_qcow2(raw)

    def turn(name: str, _round: int) -> float:
        cache, download = lab.empty_cache(plan.sized(512 * MIB, 64 * MIB)), lab.new_path("download")
        start = time.monotonic()
        if name == DOWNLOAD:
            run(["curl", "--disable", "--fail", "--silent", "--show-error", "--noproxy", "*",
                 "--output", download, f"{origin.url}/{published.name}"])
            disk = _convert(lab, download)
        else:
            warm = "all" if name == FILLING else "off"
            with serve(lab, _cached(plan, origin.plugin(), cache, warm=warm)) as server:
                disk = make(lab, server)
        seconds = time.monotonic() - start
        origin.proxy.wait_until_idle()
        run(["qemu-img", "compare", raw, disk])  # With no server left to supply any of it.
        disk.unlink()
        download.unlink(missing_ok=True)
        return seconds

    with http_file(lab, published, Link(8e6 * MEGABYTES_A_SECOND)) as origin:
        samples = plan.interleave([FILLING, ON_DEMAND, DOWNLOAD], turn)
    raw.unlink()
    published.unlink()
    figure = Figure(f"{title} at {MEGABYTES_A_SECOND} MB/s", "s", samples,
                    [Comparison(DOWNLOAD, at_most=at_most, subject=name)
                     for name in (FILLING, ON_DEMAND)])
    return Result([figure], [f"The file has {format_size(origin.size)}, and the disk "
                             f"{format_size(size)}."])


def convert(plan: Plan) -> Result:
    return _local_disk(plan, "Converting a compressed qcow2", _by_converting, 0.9)


def stream(plan: Plan) -> Result:
    return _local_disk(plan, "block-stream from a compressed qcow2", _by_streaming, None)


def _replay(lab: Lab, server: Server, reads: Sequence[Request]) -> None:
    with qemu.guest_disk(lab, qemu.new_overlay(lab, server)) as disk, disk.connect() as client:
        for read in reads:
            if client.pread(read.length, read.offset) != image.content(read.offset, read.length,
                                                                       image.text_tile()):
                raise BenchError(f"the read at {read.offset} gave wrong data")


def boot(plan: Plan) -> Result:
    lab, reads = plan.lab, boot_reads()[:40 if plan.quick else None]
    raw = _raw_image(lab, DISK_SIZE, ((read.offset, read.length) for read in reads))
    published = _as_qcow2(raw)
    raw.unlink()
    cache_size, profile = plan.sized(512 * MIB, 64 * MIB), lab.new_path("profile")

    cache = lab.empty_cache(cache_size)
    local = Stack("file", (f"file={published}",), options=("--readonly",))
    with serve(lab, _cached(plan, local, cache)) as server:
        _replay(lab, server, shuffled_locally(reads, seed=0))
        profile.write_text(run([lab.bcachectl, "profile", cache]))

    def turn(name: str, _round: int) -> tuple[float, int]:
        stack = origin.plugin()
        if name != BARE:
            stack = _cached(plan, stack, lab.empty_cache(cache_size),
                            warm=str(profile) if name == PROFILE else "off")
        start = time.monotonic()
        with serve(lab, stack) as server:
            _replay(lab, server, reads)
            seconds = time.monotonic() - start
        return seconds, _fetched(origin)

    with http_file(lab, published) as origin:
        boots = plan.interleave([NO_PROFILE, PROFILE], turn)
        boots[BARE] = [turn(BARE, 0)] * plan.rounds  # It is slow, and hardly varies.
    published.unlink()
    speed = Figure("Boot speed from a compressed qcow2", "reads/s",
                   {name: [len(reads) / seconds for seconds, _ in boots[name]] for name in boots},
                   [Comparison(BARE, 4, subject=NO_PROFILE), Comparison(BARE, 15, subject=PROFILE)])
    fetched = Figure("Fetched by a boot from a compressed qcow2", "MiB",
                     {name: [count / MIB for _, count in boots[name]] for name in boots},
                     [Comparison(BARE, subject=name) for name in (NO_PROFILE, PROFILE)])
    medians = (f"{name}, {statistics.median(seconds for seconds, _ in turns):.3g} s"
               for name, turns in boots.items())
    return Result([speed, fetched], [f"A boot took: {'; '.join(medians)}."])


def xz_restart(plan: Plan) -> Result:
    lab, size = plan.lab, plan.sized(128 * MIB, 8 * MIB)
    raw = _raw_image(lab, size, [(0, size)])
    run(["xz", "-0", "--keep", "--threads=0", "--block-size=1M", raw])
    published = Path(f"{raw}.xz")
    cache = lab.empty_cache(plan.sized(512 * MIB, 64 * MIB))
    figures = []
    with http_file(lab, published) as origin:
        stack = _cached(plan, origin.plugin().under("xz"), cache, **{"sequential-cutoff": "0"})
        for start, at_most in ("an empty cache", None), ("a warm restart", 0.05):
            with serve(lab, stack) as server:
                run(["qemu-img", "compare", "-f", "raw", "-F", "raw", raw, server.uri])
                server.stop()
            figures.append(Figure(f"Fetched to read all of an xz image, with {start}", "× the file",
                                  {BCACHE: [_fetched(origin) / origin.size]},
                                  [Comparison(at_most=at_most)]))
    raw.unlink()
    published.unlink()
    return Result(figures)


CASES: dict[str, Case] = {"qcow2-convert": convert, "qcow2-stream": stream, "qcow2-boot": boot,
                          "xz-restart": xz_restart}
