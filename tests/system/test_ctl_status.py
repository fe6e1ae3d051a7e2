"""bcachectl status, show, get and top."""

import os
import random
import re
import threading

import pytest

from support import KiB, MiB
from support.control import DIRTY, refused, serve_dirty
from support.data import digest, read_all
from support.process import BCACHECTL, run, wait_for
from support.request_log import RequestLog

# Scripts rely on these.
TOP_LEVEL = """state cache_mode dirty_data cache_hits cache_misses cache_hit_ratio
    cache_bypass_hits cache_bypass_misses cache_miss_collisions cache_readaheads cache_read_races
    bypassed written btree_written metadata_written io_errors cache_available_percent nbuckets
    bucket_size block_size tree_depth btree_nodes btree_used_percent root_usage_percent
    btree_cache_size average_key_size active_journal_entries writeback_rate volumes devices windows
    bypassed_by_reason priority_quantiles histograms""".split()
AWKWARD = 'a "b" \\ \n\x1b[31m é'


def test_json_has_the_same_names_running_or_not(lab):
    server, _ = serve_dirty(lab)
    running = lab.status()
    server.kill()
    stopped = lab.status()
    assert set(TOP_LEVEL) <= running.keys() == stopped.keys()
    assert (running["pid"], running["cache_mode"]) == (server.pid, "writeback")
    assert (stopped["running"], stopped["pid"], stopped["cache_mode"]) == (False, None, None)
    for status in running, stopped, running["volumes"][0], stopped["volumes"][0]:
        assert (status["state"], status["dirty_data"]) == ("dirty", DIRTY)


def test_the_summary_says_what_is_left_how_hits_are_and_why_io_bypasses(lab):
    _, model = serve_dirty(lab, sequential_cutoff="1M", readahead=0)
    model.verify()
    lines = lab.ctl("status").stdout.splitlines()
    assert lines[0].startswith("Backing:   NOT complete: 1 MiB is dirty")
    assert re.match(r"Hits: .*% of the data read .*% of \d+ reads", lines[1])
    assert re.match(r"Bypassed: .* MiB as sequential", lines[2])
    lab.ctl("drain")
    assert lab.ctl("status").stdout.startswith("Backing:   complete")


def test_looking_at_a_stopped_cache_changes_nothing_and_says_how_to_finish(lab):
    serve_dirty(lab)[0].kill()
    before = digest(lab.cache)
    assert f"--run 'bcachectl drain {lab.cache}'" in lab.ctl("status").stdout
    assert re.search(r"^bucket_size +\d+ KiB$", lab.ctl("show").stdout, re.M)
    assert re.search(r"^ +dirty_data +1 MiB$", lab.ctl("status", "--all").stdout, re.M)
    assert lab.ctl("get", "dirty_data").stdout == f"{DIRTY}\n"
    assert "only while a server runs" in refused(lab, 3, "get", "mode")
    assert digest(lab.cache) == before


def test_looking_at_a_stopped_cache_never_keeps_a_server_from_starting(lab):
    serve_dirty(lab)[0].kill()
    lab.spawn("sh", "-c", f"while :; do {BCACHECTL} status {lab.cache} >/dev/null 2>&1; done")
    for _ in range(10):
        lab.serve().kill()


def test_metrics_pass_promtool_and_a_label_stays_text(lab):
    server, model = serve_dirty(lab, label=AWKWARD)
    model.exercise(100)
    for _ in "running", "stopped":
        metrics = lab.ctl("status", "--prometheus").stdout
        run("promtool", "check", "metrics", input=metrics)
        status = lab.status()
        assert status["label"] == AWKWARD
        assert re.search(rf"^bcache_dirty_data_bytes{{.*}} {status['dirty_data']}$", metrics, re.M)
        assert "\x1b" not in metrics + lab.ctl("status", "--all").stdout + lab.ctl("show").stdout
        server.kill()


def test_exports_with_like_names_are_told_apart(lab):
    names = ["a\tb", r"a\x09b", b"a\xffb".decode(errors="surrogateescape"), "a\ufffdb"]
    lab.ctl("format", "--size", "16M")
    for name in names:
        lab.ctl("volume create", name, "1M")
    metrics = lab.ctl("status", "--prometheus").stdout
    run("promtool", "check", "metrics", input=metrics)
    for shown in (re.findall(r"^bcache_size_bytes.*", metrics, re.M),
                  [volume["name"] for volume in lab.status()["volumes"]],
                  lab.ctl("volume list").stdout.splitlines()[1:]):
        assert len(set(shown)) == len(names), shown


def test_counters_scraped_under_load_agree_with_both_logs(lab):
    backing_log = lab.dir / "backing.log"
    content = lab.make_backing()
    lower = lab.nbdkit("--filter=log", "file", lab.backing, f"logfile={backing_log}")
    client_log = RequestLog(lab.dir / "client.log")
    _, model = lab.serve_model(content, f"logfile={client_log.path}", above=["log"],
                               plugin=("nbd", f"socket={lower.socket}"), mode="writeback",
                               readahead=0)
    scrapes = []
    done = threading.Event()

    def scrape():
        while not done.wait(0.02):
            scrapes.append(lab.status())

    scraper = threading.Thread(target=scrape)
    scraper.start()
    try:
        while len(scrapes) < 15 and scraper.is_alive():
            model.exercise(20)
    finally:
        done.set()
        scraper.join()
    lab.ctl("drain")

    status = lab.status()
    reads = [each["reads"] for each in scrapes]
    assert len(reads) >= 15 and reads == sorted(reads)
    for prefix, log in ("", client_log), ("backing_", RequestLog(backing_log)):
        for name, kind in ("read", "Read"), ("write", "Write"):
            kinds = [kind, "Zero"] if prefix + name == "backing_write" else [kind]
            assert status[f"{prefix}{name}s"] == len(log.requests(*kinds)), prefix + name
        assert status[f"{prefix}read_bytes"] == log.bytes("Read")
    outcomes = ["cache_hits", "cache_misses", "cache_bypass_hits", "cache_bypass_misses"]
    assert sum(status[name] for name in outcomes) == status["reads"]
    assert status["histograms"]["read_size"]["sum"] == status["read_bytes"]
    assert status["windows"]["five_minute"]["cache_hits"] == status["cache_hits"]


def test_status_reads_nothing_from_the_cache(lab):
    server, model = serve_dirty(lab, on_exit="keep")
    for extent in model.scattered(1500):
        model.write(*extent)
    server.stop()
    lab.serve()
    first, *rest = [lab.status() for _ in range(5)]
    for name in "device_read", "btree_node_reads":
        assert {status[name] for status in rest} == {first[name]}


def test_savings_and_clearing(lab):
    lab.make_backing(4 * MiB)
    handle = lab.serve(sequential_cutoff=0, readahead=0).connect()
    read_all(handle)
    lab.ctl("clear-stats")
    assert lab.ctl("get", "reads", "cache_misses").stdout == "reads=0\ncache_misses=0\n"
    read_all(handle, 256 * KiB)
    status = lab.status()
    assert (status["saved_requests"], status["saved_bytes"]) == (16, 4 * MiB)
    assert status["windows"]["day"]["cache_hit_ratio"] == 100


def test_output_that_cannot_be_written_is_a_failure(lab):
    lab.ctl("format", "--size", "16M")
    result = run("sh", "-c", f"{BCACHECTL} status {lab.cache} --json >/dev/full", check=False)
    assert result.returncode == 1 and "No space left" in result.stderr


def test_top_in_a_pipe_prints_plain_lines(lab):
    serve_dirty(lab)
    heading, *lines = lab.ctl("top", "--interval", "20ms", "--count", 3).stdout.splitlines()
    assert heading.split()[-1] == "DIRTY"
    assert [line.split()[-2:] for line in lines] == [["1", "MiB"]] * 3


def tmux_of(lab):
    def tmux(*arguments):
        return run("tmux", "-u", "-f", os.devnull, "-S", lab.dir / "tmux", *arguments).stdout

    return tmux


@pytest.mark.parametrize("key", ["q", "C-c"])
def test_top_draws_history_and_gives_the_terminal_back(lab, key):
    _, model = serve_dirty(lab)
    tmux = tmux_of(lab)

    def shows(pattern):
        model.read(4 * KiB, 0)
        return re.search(pattern, tmux("capture-pane", "-p"), re.M)

    tmux("new-session", "-d", "-x", 80, "-y", 24,
         f"trap : INT; before=$(stty -g); "
         f"LC_ALL=C.UTF-8 {BCACHECTL} top {lab.cache} -d 50ms; code=$?; "
         'test "$before" = "$(stty -g)" && echo "restored $code"; read -r _')
    lab.cleanup.callback(tmux, "kill-server")
    wait_for(lambda: shows(r"^Dirty +1 MiB +1 MiB +███$|^Dirty .* █{4,}$"), "a graph")
    wait_for(lambda: shows(r"^Reads .*/s .*[▁-█]"), "reads to show")
    assert shows(r"^Backing: +NOT complete")
    tmux("send-keys", key)
    wait_for(lambda: shows("^restored 0$"), "top to exit")
    assert not shows("Backing:")


def serve_for_sizing(lab, size, **settings):
    return lab.serve(plugin=("pattern", "size=1G"), size=size, readahead=0, **settings)


def read_at_random(handle, span, count):
    chance = random.Random(1)
    for _ in range(count):
        handle.pread(32 * KiB, chance.randrange(0, span, 32 * KiB))


def size_line(lab):
    return re.search(r"^Size: +(.*)$", lab.ctl("status").stdout, re.M)[1]


def test_the_forecast_for_other_sizes_comes_true(lab):
    statuses = {}
    for size in 16, 128, 64, 32:
        lab.cache.unlink(missing_ok=True)
        server = serve_for_sizing(lab, f"{size}M")
        handle = server.connect()
        read_at_random(handle, 96 * MiB, 8000)
        handle.shutdown()
        statuses[size] = lab.status()
        line, metrics = size_line(lab), lab.ctl("status", "--prometheus").stdout
        server.stop()

    status = statuses[32]
    curve = status["predicted_hits_by_size_percent"]
    for size, other in statuses.items():
        assert curve[str(size * 100 // 32)] == pytest.approx(other["cache_hit_ratio"], abs=5)
    assert status["volumes"][0]["predicted_hits_by_size_percent"] == curve
    assert (status["larger_cache_helps"], status["cache_size"]) == (True, 32 * MiB)
    assert statuses[128]["larger_cache_helps"] is False
    assert statuses[16]["predicted_hits_by_size_percent"]["50"] is None
    assert line.startswith(f"at 16 MiB the hit ratio would be {curve['50']:.0f}%, "
                           f"at 64 MiB {curve['200']:.0f}%, at 128 MiB {curve['400']:.0f}%")
    run("promtool", "check", "metrics", input=metrics)
    twice = re.findall(r'^bcache_\w*predicted_hits\w*{.*size_percent="200"} (.*)$', metrics, re.M)
    assert list(map(float, twice)) == pytest.approx([curve["200"] / 100] * 2)


def test_the_size_line_admits_what_it_cannot_tell(lab):
    server = serve_for_sizing(lab, "32M")
    handle = server.connect()
    read_at_random(handle, 4 * MiB, 20)
    assert size_line(lab).startswith("too few reads")
    assert lab.status()["larger_cache_helps"] is None
    for restart in ["clear-stats"], ["resize", "64M"]:
        read_at_random(handle, 4 * MiB, 1000)
        assert size_line(lab).startswith("a larger cache would not help: this one has not filled")
        lab.ctl(*restart)
        assert size_line(lab).startswith("too few reads")
    server.kill()
    assert size_line(lab).startswith("only a running server")
    assert set(lab.status()["predicted_hits_by_size_percent"].values()) == {None}


@pytest.mark.parametrize("mode, helps", [("writethrough", True), ("writearound", False)])
def test_writes_count_towards_the_forecast_if_they_are_cached(lab, mode, helps):
    lab.make_backing(48 * MiB)
    handle = lab.serve(size="32M", mode=mode, sequential_cutoff=0, readahead=0).connect()
    for offset in range(0, 48 * MiB, MiB):
        handle.pwrite(b"w" * MiB, offset)
    read_all(handle, 64 * KiB)
    assert lab.status()["larger_cache_helps"] is helps


@pytest.mark.parametrize("columns, rows, pattern", [
    (80, 24, r"█{5} *\nWould hit( +\d+%){7}\nCache size +16M +23M +\[32M\] +45M +64M +91M +128M$"),
    (50, 22, r"^Dirty .*\nWould hit( +\d+%){4}\nCache size +16M +\[32M\] +64M +128M$"),
    (80, 21, r"^Size: +at 16 MiB(.*\n)+Dirty .*\n\Z"),
])
def test_top_draws_as_much_of_the_curve_as_fits(lab, columns, rows, pattern):
    read_at_random(serve_for_sizing(lab, "32M").connect(), 96 * MiB, 6000)
    tmux = tmux_of(lab)
    tmux("new-session", "-d", "-x", columns, "-y", rows,
         f"LC_ALL=C.UTF-8 {BCACHECTL} top {lab.cache} -d 50ms")
    lab.cleanup.callback(tmux, "kill-server")
    wait_for(lambda: re.search(pattern, tmux("capture-pane", "-p"), re.M), "the curve")
