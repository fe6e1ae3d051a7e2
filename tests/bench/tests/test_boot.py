"""The boot's trace, the profiles made from it, its image, and the limited link."""
import pytest

from ..cases import boot
from ..report import page, tables
from ..rig import image
from ..rig.proxy import Link
from ..units import MIB


def test_the_trace_is_the_one_that_the_manual_describes():
    reads = boot.boot_reads()
    assert len(reads) == 1473
    assert round(sum(read.length for read in reads) / MIB) == 64
    assert max(read.end for read in reads) == boot.DISK_SIZE


def test_another_boot_has_the_same_reads_each_a_little_out_of_place():
    items = list(range(1500))
    shuffled = boot.shuffled_locally(items, seed=1)
    moves = [abs(item - at) for at, item in enumerate(shuffled)]
    assert sorted(shuffled) == items
    assert 25 <= max(moves) <= 35 and 9 < sum(moves) / len(moves) < 11
    assert shuffled == boot.shuffled_locally(items, seed=1) != boot.shuffled_locally(items, seed=2)


def test_a_partial_profile_lacks_a_tenth_and_keeps_its_order():
    kept = boot.without_a_tenth(range(1000), seed=0)
    assert len(set(kept)) == 900 and kept == sorted(kept)


@pytest.mark.parametrize("offset, length", [
    (10 * MIB, 512), (11 * MIB - 512, 4096), (10 * MIB + 512, 3 * MIB), (32 * MIB - 512, 512)])
def test_the_image_has_its_content_where_it_is_read_and_zeroes_far_away(tmp_path, offset, length):
    image.write_sparse(tmp_path / "image", 32 * MIB, [(offset, length)])
    written = (tmp_path / "image").read_bytes()
    assert len(written) == 32 * MIB and written[:MIB] == bytes(MIB)
    assert written[offset:offset + length] == image.content(offset, length) != bytes(length)
    assert written[offset - 4 * MIB:offset] == image.content(offset - 4 * MIB, 4 * MIB)


def test_connections_share_the_link_and_idle_time_earns_no_burst():
    link = Link(bits_per_second=8000)
    assert [link.book(500, ready_at=10) for _ in range(3)] == [10.5, 11, 11.5]
    assert link.book(1000, ready_at=100) == 101


def result_of(case):
    return boot.CASES[case].result({
        boot.NO_PROFILE: [boot.Boot(10, 25 * MIB, 1)], boot.PROFILE: [boot.Boot(2, 21 * MIB, 1)],
        boot.PARTIAL: [boot.Boot(12, 30 * MIB, 1)], boot.BARE: [boot.Boot(30, 10 * MIB, 1)]}, 60)


@pytest.mark.parametrize("case, expected", [
    ("boot-curl", [("3 × bare plugin", "≥ 4", "NO"), ("15 × bare plugin", "≥ 15", "yes"),
                   ("5 × no profile", "≥ 1", "yes"), ("0.833 × no profile", "≥ 1", "NO"),
                   ("2.5 × bare plugin", "≤ 3", "yes"), ("2.1 × bare plugin", "≤ 2", "NO")]),
    ("boot-curl-100mbit", [("5 × no profile", "≥ 1", "yes"), ("0.833 × no profile", "≥ 1", "NO")]),
    ("boot-s3", [])])
def test_each_case_is_held_to_its_own_targets(case, expected):
    rows = tables.verdicts({case: result_of(case)})[1:]
    assert [(row[2], row[4], row[5]) for row in rows if row[4]] == expected


def test_the_chart_shows_every_contender(tmp_path):
    path = tmp_path / "page.md"
    path.write_text("<!-- begin setup --><!-- end setup --><!-- begin boot --><!-- end boot -->")
    page.write(path, {"boot": {"boot-curl": result_of("boot-curl")}})
    chart = (tmp_path / "charts/boot.svg").read_text()
    assert all(name in chart for name in (boot.BARE, *boot.CACHED))
    assert "no profile, 10 s" in path.read_text()
