"""A copy to a backing behind a narrow link, beside an empty writeback cache."""
import os
import time

from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig.process import run
from ..rig.server import bottomless_disk, serve
from ..units import GIB, MIB, format_size
from .plan import Case, Plan

NO_CUTOFF, FIXED_CUTOFF = "cutoff=0", "cutoff=4M"
SETTINGS: dict[str, dict[str, str]] = {
    BCACHE: {}, NO_CUTOFF: {"sequential-cutoff": "0"}, FIXED_CUTOFF: {"sequential-cutoff": "4M"}}


def copy(plan: Plan) -> Result:
    source = plan.lab.new_path("source.img")
    source.write_bytes(os.urandom(plan.sized(48 * MIB, 8 * MIB)))
    backing = bottomless_disk(GIB).under("rate", "rate=32M")  # Bits a second.

    def turn(name: str, _round: int) -> float:
        stack = plan.cached(backing, plan.lab.empty_cache(256 * MIB), SETTINGS[name])
        with serve(plan.lab, stack) as server:
            start = time.monotonic()
            run(["nbdcopy", "--flush", source, server.uri])
            return time.monotonic() - start

    samples = plan.interleave(plan.contenders([NO_CUTOFF], [FIXED_CUTOFF]), turn)
    title = f"Copying {format_size(source.stat().st_size)} to a 4 MB/s backing"
    source.unlink()
    return Result([Figure(title, "s", samples, [Comparison(NO_CUTOFF, at_most=1.5)])])


CASES: dict[str, Case] = {"burst": copy}
