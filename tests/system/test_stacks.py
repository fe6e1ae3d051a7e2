"""What may be below the cache, and which disk an export name leads to."""

import lzma
import re
from pathlib import Path

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB, released
from support.control import refused
from support.data import assert_same, errno_of, noise, read_all
from support.hanging import HangingDisks
from support.model import Model
from support.neighbours import disguised
from support.process import FILTER, run
from support.slips import crash_dirty, drain_command, paste, refusal


def advised(message):
    return re.search(r"the command is: `(.*?)`", message)[1]


def order_in(command):
    return re.findall(r"--filter=(\S+)", command.replace(str(FILTER), "bcache"))


@pytest.mark.parametrize("below, parameters, order", [
    (["log", "retry", "offset"], ["logfile=/dev/null"], ["retry", "bcache", "log", "offset"]),
    (["offset", "cow", "log"], ["logfile=/dev/null"], ["offset", "cow", "bcache", "log"]),
    (["fua"], ["fuamode=discard"], ["fua", "bcache"]),
    (["multi-conn"], ["multi-conn-mode=unsafe"], ["multi-conn", "bcache"]),
    (["offset", "protect"], ["protect=0-9"], ["offset", "protect", "bcache"]),
    (["log", "protect"], ["logfile=/dev/null", "protect=0-9"], ["protect", "bcache", "log"]),
    (["cache"], ["cache-max-size=1M"], ["bcache"]),
])
def test_the_command_that_a_refusal_gives_works(lab, below, parameters, order):
    content = lab.make_backing(MiB)
    command = advised(lab.refused(*parameters, below=below))
    assert order_in(command) == order and not lab.cache.exists()
    paste(command, COMMAND=f'nbdcopy "$uri" {lab.dir}/copy')
    assert_same((lab.dir / "copy").read_bytes(), content)


@pytest.mark.parametrize("setup", [("cache-max-size=1M",), ("bcache-exports=per-name",)])
def test_the_cache_filter_is_refused_where_it_loses_writes(lab, setup):
    lab.make_backing(MiB)
    message = lab.refused(*setup, below=["cache"])
    assert "leave it out" in message
    assert order_in(advised(message)) == ["bcache"]


def test_it_keeps_the_values_of_nbdkits_options_apart_from_the_plugins(lab):
    options = ["-t", "4", "-D", "nbdkit.backend.datapath=0"]
    message = lab.refused(plugin=["memory", "4", "size=4M"], options=options, below=["retry"])
    assert " ".join(options) in advised(message)


def test_a_filter_that_is_not_known_needs_the_users_word(lab):
    content = lab.make_backing(MiB)
    own = [disguised(lab, "nofilter")]
    assert "bcache-trust-filter=own" in lab.refused(below=own)
    assert "not known to be safe" in lab.refused(below=own, trust_filter="other")
    assert "cannot be below" in lab.refused(below=["retry"], trust_filter="retry")
    assert_same(read_all(lab.serve(below=own, trust_filter="other,own").connect()), content)


def test_a_refused_stack_drains_what_was_written_through_it_and_does_no_more(lab):
    content = lab.make_backing(MiB)
    own = [disguised(lab, "nofilter")]
    crash_dirty(lab, content, below=own, trust_filter="own")
    assert "the retry filter" in refusal(lab, below=[*own, "retry"])

    lab.serve(below=own).stop(status=1)
    server = lab.serve(below=own)
    with pytest.raises(nbd.Error):
        server.connect()
    paste(re.search(r"only drains.*?`(.*?)`", server.stderr)[1])
    assert server.wait() == 0
    lab.assert_backing_is(content)
    assert "not known to be safe" in refusal(lab, below=own)


def test_such_a_server_drains_a_named_export_and_gives_its_client_no_data(lab):
    (lab.dir / "images").mkdir()
    lab.backing = lab.dir / "images/a"
    content = lab.make_backing(MiB)
    setup = dict(plugin=["file", f"dir={lab.dir}/images"], exports="per-name",
                 below=[disguised(lab, "nofilter")], **KEEP_DIRTY)
    server = lab.serve(trust_filter="own", **setup)
    disk = Model(server.connect("a"), content)
    disk.write(4 * KiB, 0, nbd.CMD_FLAG_FUA)
    server.kill()

    handle = lab.serve(**setup).connect("a")
    assert errno_of(handle.pread, 512, 0) == errno_of(handle.pwrite, b"x", 0) == "EPERM"
    lab.ctl("drain")
    lab.assert_backing_is(content)


@pytest.fixture
def over_retry(lab):
    """A dirty cache that release 0.2 made with the retry filter below it."""
    packed = Path(__file__).with_name("released") / "v2/over-retry.img.xz"
    lab.cache.write_bytes(lzma.decompress(packed.read_bytes()))


def test_a_released_cache_over_the_retry_filter_drains_without_retries(lab, over_retry):
    (lab.dir / "down").touch()
    server = lab.serve("error-pwrite-rate=100%", f"error-pwrite-file={lab.dir}/down",
                       "retry-delay=3600", plugin=released.PLUGIN, below=["retry", "error"])
    assert lab.ctl("drain", check=False).returncode == 1
    (lab.dir / "down").unlink()
    lab.ctl("drain")
    assert "only drains" in server.stderr and lab.status()["dirty_data"] == 0


def test_it_is_served_whole_with_the_filters_in_the_right_order(lab, over_retry):
    handle = lab.serve(plugin=released.PLUGIN, above=["retry"]).connect()
    assert_same(read_all(handle), released.changed(released.BACKING, [1]))


def test_dirty_data_is_no_reason_to_allow_a_filter_that_would_lose_it(lab):
    lab.make_backing(MiB)
    crash_dirty(lab, bytearray(MiB), "fuamode=emulate", below=["fua"])
    assert "drops the flushes" in refusal(lab, "fuamode=discard", below=["fua"])
    paste(drain_command(lab))


def test_a_script_is_not_asked_for_one_name_and_served_under_another(lab):
    disks = HangingDisks(lab, "ab")
    server = lab.serve(plugin=[*disks.plugin, "only=a"])
    with pytest.raises(nbd.Error):
        server.connect("b")
    assert "bcache-exports=per-name" in server.stderr
    disks.open(server, "a", single=True).verify()


def test_a_script_with_a_default_export_serves_a_client_that_gives_no_name(lab):
    server = lab.serve(plugin=["eval", "get_size=echo 1M", "pread=head -c $3 /dev/zero",
                               "default_export=echo main"])
    assert server.connect().pread(512, 0) == bytes(512)
    assert 'export=""' in run("nbdinfo", "--list", server.uri).stdout


def test_any_name_leads_to_a_plugin_that_ignores_names(lab):
    content = lab.make_backing(MiB)
    assert_same(read_all(lab.serve().connect("any")), content)


@pytest.mark.parametrize("made", ["stopped", "running"])
@pytest.mark.parametrize("anew", ["cache.img", "elsewhere.img"])
def test_the_client_of_a_lost_thin_volume_does_not_get_the_backing(lab, made, anew):
    content = lab.make_backing(MiB)
    lab.ctl("format", "--size", lab.cache_size)
    if made == "stopped":
        lab.ctl("volume create", "scratch", "1M")
    server = lab.serve()
    if made == "running":
        lab.ctl("volume create", "scratch", "1M")
    server.kill()
    lab.cache.unlink()
    lab.cache = lab.dir / anew

    server = lab.serve()
    with pytest.raises(nbd.Error):
        server.connect("scratch")
    assert_same(read_all(server.connect("other")), content)
    paste(re.search(r"make it anew: `(.*?)`", server.stderr)[1], SIZE="1M")
    assert server.connect("scratch").pread(MiB, 0) == bytes(MiB)


def test_a_thin_volume_that_was_removed_leaves_no_note_after_a_restart(lab):
    content = lab.make_backing(MiB)
    server = lab.serve()
    lab.ctl("volume create", "scratch", "1M")
    lab.ctl("volume remove", "scratch")
    server.stop()
    assert_same(read_all(lab.serve().connect("scratch")), content)


@pytest.fixture
def ram(lab):
    return lab.mount("none", "-t", "tmpfs")


def test_a_cache_in_ram_takes_no_dirty_data_for_a_disk_that_lasts(lab, ram):
    content = lab.make_backing(MiB)
    lab.cache = ram / "cache.img"
    assert "is in RAM" in lab.refused(mode="writeback") and not lab.cache.exists()
    server, disk = lab.serve_model(content)
    assert "is in RAM" in refused(lab, 1, "set", "mode=writeback")
    assert "is in RAM" in refused(lab, 1, "set", "--export", "", "mode=writeback")
    disk.write(4 * KiB, 0)
    lab.assert_backing_is(content)
    server.stop()
    assert "is in RAM" in lab.refused(mode="writeback", cache=lab.loop_device(lab.cache))


def test_no_half_of_a_mirror_for_such_a_disk_is_added_in_ram(lab, ram):
    lab.make_backing(MiB)
    lab.serve(mode="writeback")
    (ram / "half.img").write_bytes(bytes(lab.cache_size))
    assert "is in RAM" in refused(lab, 1, "mirror add", ram / "half.img")


@pytest.mark.parametrize("backing", ["file", "memory"])
def test_a_cache_in_ram_takes_dirty_data_for_a_disk_in_ram(lab, ram, backing):
    (ram / "disk.img").write_bytes(bytes(MiB))
    lab.cache = ram / "cache.img"
    plugin = ["file", ram / "disk.img"] if backing == "file" else ["memory", MiB]
    lab.serve(plugin=plugin, **KEEP_DIRTY).connect().pwrite(noise(4 * KiB), 0)
    assert lab.status()["dirty_data"] == 4 * KiB
