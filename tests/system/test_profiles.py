"""Recording what clients read, and fetching it again ahead of them."""

import gzip
import os
import signal
import subprocess

import pytest

from support import KiB, MiB
from support.control import refused
from support.data import errno_of
from support.model import Model
from support.process import BCACHECTL, PATIENCE

BLOCK = 4 * KiB
OFFSETS = [9 * MiB, 0, 5 * MiB + 64 * KiB, 2 * MiB]
TEXT = "".join(f"R {offset} {BLOCK}\n" for offset in OFFSETS)


def write_profile(lab, content=TEXT.encode(), name="boot.profile"):
    path = lab.dir / name
    path.write_bytes(content)
    return path


def assert_only_these_are_cached(lab, server, content):
    assert lab.status()["cached_data"] == BLOCK * len(OFFSETS)
    disk = Model(server.connect(), content)
    for offset in OFFSETS:
        disk.read(BLOCK, offset)
    assert lab.status()["cache_misses"] == 0


def test_the_profile_has_what_clients_have_read_in_order_of_first_use(lab):
    lab.make_backing()
    server = lab.serve()
    assert lab.ctl("profile").stdout == ""
    first, second = server.connect(), server.connect()
    first.pwrite(b"x", 7 * MiB)
    first.cache(BLOCK, 8 * MiB)
    for offset in OFFSETS:
        first.pread(BLOCK, offset)
        second.pread(512, offset)
    server.disconnect_all()
    result = lab.ctl("profile")
    assert (result.stdout, result.stderr) == (TEXT, "")
    server.stop()
    assert "no server" in refused(lab, 3, "profile")


def test_each_export_has_a_profile_which_outlasts_its_clients(lab):
    folder = lab.dir / "images"
    folder.mkdir()
    for name in "ab":
        (folder / name).write_bytes(name.encode() * MiB)
    server = lab.serve(plugin=["file", f"dir={folder}"], exports="per-name")
    server.connect("a").pread(BLOCK, 0)
    server.connect("b").pread(BLOCK, BLOCK)
    server.disconnect_all()
    assert lab.ctl("profile", "--export", "b").stdout == f"R {BLOCK} {BLOCK}\n"
    assert "--export" in refused(lab, 1, "profile")
    assert "'c'" in refused(lab, 1, "profile", "--export", "c")


def test_a_profile_that_is_cut_short_says_so_and_can_be_loaded(lab):
    lab.make_backing()
    handle = lab.serve(memory="4M").connect()
    for offset in range(0, 2 * MiB, KiB):
        handle.pread(512, offset)
    result = lab.ctl("profile")
    lines = result.stdout.splitlines()
    assert 500 < len(lines) < 2048 and lines[-1].startswith("# Cut short")
    assert "cut short" in result.stderr
    lab.ctl("warm", "--from", write_profile(lab, result.stdout.encode()))


EDITED = ("\ufeff# Debian\r\n\r\n" + TEXT.replace("\n", "  # a comment\r\n")).encode()


@pytest.mark.parametrize("profile", [
    pytest.param(TEXT.encode(), id="plain"),
    pytest.param(EDITED, id="edited"),
    pytest.param(gzip.compress(EDITED[:30]) + gzip.compress(EDITED[30:]), id="gzip"),
    pytest.param(gzip.compress(TEXT.encode() * 50000), id="long-gzip"),
    pytest.param(("op,offset,length\n" + TEXT.replace(" ", ",").replace(",4096", ",4KiB")).encode(),
                 id="table"),
    pytest.param(f"R {1 << 40} 1G\n{TEXT}R {16 * MiB} 1\n".encode(), id="past-the-end"),
])
def test_the_server_loads_a_profile_without_waiting_for_a_client(lab, profile):
    content = lab.make_backing()
    server = lab.serve(warm=write_profile(lab, profile), readahead=0)
    lab.wait_for_status(profile_left=0, cached_data=BLOCK * len(OFFSETS))
    assert_only_these_are_cached(lab, server, content)
    assert lab.status()["backing_writes"] == 0


def test_an_nbdkit_log_is_a_profile(lab):
    content = lab.make_backing()
    log = lab.dir / "boot.log"
    bare = lab.nbdkit("--filter=log", "file", lab.backing, f"logfile={log}")
    disk = Model(bare.connect(), content)
    disk.write(BLOCK, 12 * MiB)
    for offset in OFFSETS:
        disk.read(BLOCK, offset)
    bare.stop()
    server = lab.serve(readahead=0)
    lab.ctl("warm", "--from", log)
    assert_only_these_are_cached(lab, server, disk.content)


def test_warm_takes_a_long_profile_on_standard_input_and_skips_what_is_cached(lab):
    lab.make_backing()
    lab.serve(logged=True)
    text = "".join(f"R {offset} 512\n" for offset in range(8 * MiB, 0, -KiB))
    lab.ctl("warm", "--from", "-", input=text)
    assert 4 * MiB <= lab.status()["cached_data"] <= 6 * MiB
    lab.backing_log.mark()
    lab.ctl("warm", "--from", "-", input=text)
    assert lab.backing_log.requests("Read") == []


@pytest.mark.parametrize("profile, cause", [
    (None, "No such file"),
    (b"R 0 512\nR 4096\n", "line 2"),
    (gzip.compress(b"R 0 512\n\nfour\n"), "line 3"),
    (gzip.compress(TEXT.encode())[:-6], "cut off"),
    (b'R,"1,024"\n', "line 1"),
    (TEXT.encode("utf-16"), "UTF-8"),
    (gzip.compress(b"\n" * (10 * MiB)) * 1024, "limit of 64 MiB"),
], ids=["missing", "short-line", "in-gzip", "cut-gzip", "thousands", "utf-16", "10-GiB"])
def test_a_bad_profile_is_refused_with_its_cause(lab, profile, cause):
    lab.make_backing()
    path = write_profile(lab, profile) if profile else lab.dir / "boot.profile"
    message = lab.refused(warm=path)
    assert cause in message and str(path) in message
    assert not lab.cache.exists()
    lab.serve()
    assert cause in refused(lab, 1, "warm", "--from", path)


@pytest.mark.parametrize("profile", [b"", b"# Nothing yet\nW 0 512\n"])
def test_a_profile_without_reads_gives_a_notice(lab, profile):
    lab.make_backing()
    path = write_profile(lab, profile)
    lab.serve()
    assert f"{path} lists no reads" in lab.ctl("warm", "--from", path).stderr
    assert f"{path} lists no reads" in lab.serve(warm=path, cache=lab.dir / "other").stderr


@pytest.fixture
def fifo(lab):
    lab.make_backing()
    os.mkfifo(lab.dir / "fifo")
    return lab.dir / "fifo"


def test_a_fifo_is_read_from_a_writer_that_comes_later(lab, fifo):
    lab.serve(readahead=0)
    warm = lab.spawn(BCACHECTL, "warm", lab.cache, "--from", fifo)
    fifo.write_bytes(gzip.compress(TEXT.encode()))
    assert warm.wait(PATIENCE) == 0
    assert lab.status()["cached_data"] == BLOCK * len(OFFSETS)


@pytest.mark.parametrize("writer, limit", [
    ("true", "5 s"),
    ('while echo R 0 512; do sleep 0.1; done >"$0"', "5 s"),
    ('exec yes R 0 512 >"$0"', "64 MiB"),
], ids=["no-writer", "slow", "fast"])
def test_a_pipe_that_never_ends_is_refused_at_a_limit(lab, fifo, writer, limit):
    lab.spawn("sh", "-c", writer, fifo)
    assert f"limit of {limit}" in lab.refused(warm=fifo)


def test_a_timeout_or_an_interrupt_ends_the_wait_for_a_pipe(lab, fifo):
    lab.serve()
    assert "timed out after 100ms" in refused(lab, 124, "warm", "--from", fifo, "-t", "0.1")
    warm = lab.spawn(BCACHECTL, "warm", lab.cache, "--from", fifo, stderr=subprocess.DEVNULL)
    with fifo.open("w"):
        warm.send_signal(signal.SIGINT)
        assert warm.wait(PATIENCE) == 130


def test_a_profile_that_does_not_fit_is_loaded_in_part_and_says_so(lab):
    lab.make_backing(48 * MiB)
    path = write_profile(lab, b"R 40M 8M\nR 0 40M\n")
    handle = lab.serve().connect()
    assert "48 MiB" in refused(lab, 1, "warm", "--from", path)
    handle.pread(MiB, 40 * MiB)
    assert lab.status()["cache_misses"] == 0


def test_a_profile_holds_up_no_client_and_its_errors_are_not_the_clients(lab):
    content = lab.make_backing()
    broken = lab.dir / "broken"
    server = lab.serve("error-pread-rate=1", f"error-pread-file={broken}", "rdelay=20ms",
                       below=["error", "delay"], size="64M", readahead=0, warm=write_profile(
                           lab, "".join(f"R {at} 512\n" for at in range(0, 16 * MiB, 2 * KiB))
                           .encode()))
    disk = Model(server.connect(), content)
    disk.read(BLOCK, 15 * MiB)
    assert lab.status()["profile_left"] > 0
    broken.touch()
    assert errno_of(disk.handle.pread, BLOCK, 14 * MiB) == "EIO"
    broken.unlink()
    lab.wait_for_status(profile_left=0)
    disk.verify()
