import pytest

from ..__main__ import PAGE as MANUAL, main
from ..cases import GROUPS
from ..cases.evidence import Interval
from ..cases.pressure import per_second
from ..errors import BenchError
from ..report import page, results, tables
from ..report.results import EARLIER, Comparison, Figure, Result
from ..rig.fio import Completion

PAGE = "Intro\n<!-- begin setup -->\n<!-- end setup -->\n" \
       "<!-- begin speed -->\nstale\n<!-- end speed -->\nOutro\n"


def race(**target):
    figure = Figure("Reads", "requests/s", {"bcache": [10, 30, 80], "rival": [20, 10, 40]},
                    [Comparison("rival", **target)], {"bcache": {"CPU µs": 4.5}})
    return Result([figure], ["A note."], {"bcache": [1, 2], "rival": [1]},
                  command="make bench", machine="a machine")


@pytest.mark.parametrize("target, shown", [
    ({"at_least": 2}, ["≥ 2", "yes"]), ({"at_least": 2.01}, ["≥ 2.01", "NO"]),
    ({"at_most": 2}, ["≤ 2", "yes"]), ({"at_most": 0}, ["≤ 0", "NO"]), ({}, ["", ""])])
def test_the_median_of_the_ratios_of_the_rounds_meets_the_target_or_not(target, shown):
    assert tables.verdicts({"case": race(**target)})[1] == [
        "case", "Reads", "2 × rival", "0.5 to 3", *shown]


def test_results_survive_their_file(tmp_path):
    saved = {"one": race(at_least=1), "two": Result(skipped="needs root")}
    results.save(tmp_path / "bench.json", saved)
    assert results.load(tmp_path / "bench.json") == saved


def test_a_file_of_something_else_is_not_taken_for_results(tmp_path):
    (tmp_path / "other.json").write_text('{"name": "package"}')
    with pytest.raises(BenchError, match="does not hold"):
        results.load(tmp_path / "other.json")


def test_publishing_replaces_only_the_figures_and_shows_losses(tmp_path):
    path = tmp_path / "page.md"
    path.write_text(PAGE)
    groups = {"speed": {"lost": race(at_least=5), "broken": Result(failed="no hits")}}
    page.write(path, groups)
    text, chart = path.read_text(), (tmp_path / "charts/speed.svg").read_text()
    assert text.startswith("Intro\n") and text.endswith("Outro\n") and "stale" not in text
    assert all(part in text for part in ("| NO |", "FAILED", "a machine", "`make bench`"))
    assert "rival" in chart

    page.write(path, groups)
    assert (path.read_text(), (tmp_path / "charts/speed.svg").read_text()) == (text, chart)


def test_the_manual_has_a_section_for_every_group():
    for group in GROUPS:
        assert "new figures" in page.replace_section(MANUAL.read_text(), group, "new figures")


def test_naming_cases_publishes_their_whole_sections_and_nothing_else(tmp_path, monkeypatch):
    path, saved = tmp_path / "page.md", tmp_path / "bench.json"
    path.write_text(MANUAL.read_text())
    monkeypatch.setattr("sys.argv", ["bench", "boot-curl", f"--json={saved}", f"--publish={path}"])
    results.save(saved, {"boot-curl": race()})
    with pytest.raises(BenchError, match="run boot-curl-100mbit"):
        main()
    results.save(saved, {name: race() for name in [*GROUPS["boot"], "burst"]})
    assert main() == 0 and "2 × rival" in path.read_text()
    assert (page.replace_section(path.read_text(), "boot", "")
            == page.replace_section(MANUAL.read_text(), "boot", ""))


def test_sizes_share_one_chart_and_an_earlier_build_has_a_column(tmp_path):
    path = tmp_path / "page.md"
    path.write_text(PAGE)
    figures = [Figure("Reads", "requests/s", {"bcache": [30], EARLIER: [5], "rival": [10]},
                      [Comparison("rival"), Comparison("rival", subject=EARLIER)],
                      request_size=size) for size in (4096, 65536)]
    page.write(path, {"speed": {"reads": Result(figures)}})
    assert path.read_text().count("| reads | Reads | 3 × rival |  |  |  | 0.5 |") == 2
    chart = (tmp_path / "charts/speed-ratios.svg").read_text()
    assert all(label in chart for label in ("4 KiB", "64 KiB", "earlier build", "higher is better"))


def chart_and_page(tmp_path, figure):
    path = tmp_path / "page.md"
    path.write_text(PAGE)
    page.write(path, {"speed": {"case": Result([figure])}})
    return (tmp_path / "charts/speed.svg").read_text(), path.read_text()


@pytest.mark.parametrize("unit, scale", [
    ("requests/s", "requests/s, higher is better"), ("requests", "requests, lower is better"),
    ("s", "seconds, lower is better")])
def test_a_chart_says_which_way_is_better(tmp_path, unit, scale):
    chart, _ = chart_and_page(tmp_path, Figure("Work", unit, {"bcache": [1], "rival": [2]}))
    assert scale in chart and "model" not in chart


def test_a_chart_has_the_ratio_of_its_table_and_not_that_of_its_bars(tmp_path):
    chart, text = chart_and_page(tmp_path, race().figures[0])
    assert "| 2 × rival |" in text and "(2 × rival)" in chart


def test_a_chart_and_its_table_mark_models_and_use_the_same_words(tmp_path):
    figure = Figure("zipf: backing reads", "requests", {"bcache": [1], "exact LRU": [2]},
                    [Comparison("exact LRU")])
    chart, text = chart_and_page(tmp_path, figure)
    assert "computed, not run" in chart and "this filter" in chart and "zipf" not in chart
    for words in "Skewed reads: reads sent to the backing", "0.5 × LRU model":
        assert words in chart and words in text


def test_quick_results_are_never_published(tmp_path):
    path = tmp_path / "page.md"
    path.write_text(PAGE)
    with pytest.raises(BenchError, match="--quick"):
        page.write(path, {"speed": {"case": Result(quick=True)}})
    assert path.read_text() == PAGE


def test_a_second_without_progress_counts_as_zero():
    completions = [Completion(time, 0.1) for time in (100.1, 100.5, 102.5, 103.2)]
    assert per_second(completions) == [2, 0, 1]


@pytest.mark.parametrize("change, message", [
    ({"cache_misses": 5}, "were hits"), ({"cache_bypass_misses": 5}, "were hits"),
    ({"cache_hits": 0}, "were hits"), ({"memory_hit_bytes": 500}, "from RAM")])
def test_reads_that_were_not_hits_from_the_ssd_fail_their_case(change, message):
    before = dict.fromkeys(["cache_hits", "cache_misses", "cache_bypass_hits",
                            "cache_bypass_misses", "memory_hit_bytes", "read_bytes"], 0)
    after = before | {"cache_hits": 1000, "read_bytes": 1000}
    Interval(before, after).require_hits(from_ssd=True)
    with pytest.raises(BenchError, match=message):
        Interval(before, after | change).require_hits(from_ssd=True)
