"""Large writes and reads, as qemu-img and nbdcopy make them."""
from functools import partial

from ..report.results import Comparison, Result
from ..rig.copiers import NBDCOPY, QEMU_IMG, Copy
from ..rig.lab import read_afresh
from ..rig.process import require
from .contenders import BARE_SSD, CACHE_STREAMS, Contenders
from .defaults import against_no_cache
from .plan import Case, Plan
from .races import Race
from .throughput import cached_writes, disk_size, hits_from_the_ssd, little_memory


def _copy(plan: Plan, program: str, is_write: bool) -> Result:
    require(program)
    disk = disk_size(plan)
    job = Copy(program, disk, plan.lab.written_file("source.img", disk) if is_write else None)
    if job.source:
        read_afresh(job.source)
        contenders = Contenders(plan, disk, 4 * disk, CACHE_STREAMS)
        cached = cached_writes(Race(contenders, f"{program} writes, in writeback mode", job,
                                    Comparison(BARE_SSD)))
    else:
        contenders = Contenders(plan, disk, 2 * disk, CACHE_STREAMS | little_memory(plan))
        cached = hits_from_the_ssd(Race(contenders, f"{program} reads hits from the SSD", job,
                                        Comparison(BARE_SSD)))
    plain = against_no_cache(plan, f"{program} {'writes' if is_write else 'reads'}, all defaults",
                             job)
    return Result([cached, *plain.figures], [f"With all defaults, {plain.notes[0]}"])


CASES: dict[str, Case] = {
    f"{program}-{work}": partial(_copy, program=program, is_write=work == "write")
    for program in (QEMU_IMG, NBDCOPY) for work in ("write", "read")}
