import pytest

from ..replay import workloads
from ..replay.models import BLOCK, Traffic, exact_lru, flashcache, uncached
from ..replay.request import Op, Request
from ..units import KIB, MIB


def reads(*blocks):
    return [Request(Op.READ, block * BLOCK, BLOCK) for block in blocks]


def test_lru_evicts_the_block_that_was_used_longest_ago():
    assert exact_lru(reads(1, 2, 1, 3, 1), 2 * BLOCK).reads == 3
    assert exact_lru(reads(1, 2, 1, 3, 2), 2 * BLOCK).reads == 4


def test_a_partial_hit_is_one_read_of_the_missing_blocks():
    trace = reads(1) + [Request(Op.READ, 0, 4 * BLOCK)]
    assert exact_lru(trace, MIB) == Traffic(reads=2, read_bytes=4 * BLOCK, ssd_bytes=4 * BLOCK,
                                            ssd_data_bytes=4 * BLOCK)


def test_a_small_write_makes_only_its_own_sectors_hit():
    write = Request(Op.WRITE, BLOCK - 512, 1024)
    assert exact_lru([write, write._replace(op=Op.READ)], MIB).reads == 0
    assert exact_lru([write, Request(Op.READ, BLOCK, 1024)], MIB).reads == 1


def test_dirty_neighbours_are_written_together_and_only_on_eviction():
    writes = [Request(Op.WRITE, 0, 2 * BLOCK)] * 3
    assert exact_lru(writes, 2 * BLOCK).writes == 0
    evicted = exact_lru(writes + [Request(Op.READ, MIB, 2 * BLOCK)], 2 * BLOCK)
    assert (evicted.writes, evicted.write_bytes) == (1, 2 * BLOCK)


def test_a_trim_drops_only_the_blocks_that_it_covers_whole():
    trace = reads(0, 1, 2) + [Request(Op.TRIM, 512, 2 * BLOCK)] + reads(0, 1, 2)
    assert exact_lru(trace, MIB).reads == 4


def test_flashcache_thrashes_where_two_regions_share_a_set():
    def twice(other_region):
        return reads(*range(512), *range(other_region * 512, (other_region + 1) * 512)) * 2

    assert flashcache(twice(1), 4 * MIB).reads == 1024
    assert flashcache(twice(2), 4 * MIB).reads == 2048
    assert exact_lru(twice(2), 4 * MIB).reads == 1024


@pytest.mark.parametrize("name", workloads.WORKLOADS)
def test_a_workload_is_a_function_of_its_seed_and_fits_the_disk(name):
    requests = workloads.generate(name, seed=1, count=300)
    assert requests == workloads.generate(name, seed=1, count=300)
    assert requests != workloads.generate(name, seed=2, count=300)
    assert max(request.end for request in requests) <= workloads.DISK_SIZE


def test_the_vm_workload_is_write_heavy_mixed_and_unaligned():
    requests = workloads.generate("vm", count=3000)
    lengths = [request.length for request in requests]
    assert uncached(requests).writes > 0.6 * len(requests)
    assert (min(lengths), max(lengths)) == (512, 64 * KIB)
    assert sum(request.offset % BLOCK == 0 for request in requests) < 0.1 * len(requests)
