"""Journaled backings: their first use, their status, and slips with their size and kind."""

import os
import re

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import assert_same, digest, patch_file
from support.hosts import JOURNALED, RESERVED, SIZE
from support.model import Model
from support.process import run, wait_for


def test_the_journal_is_hidden_and_a_drain_leaves_a_raw_image(lab, hosts):
    _, model = hosts.serve()
    assert model.handle.get_size() == SIZE
    for _ in range(3):
        model.write(SIZE, 0)
        model.zero(MiB + 7, 5)
        model.trim(MiB, 4 * MiB)
    status = lab.status()
    assert status["epochs_waiting"] > 3 and status["bypassed"] == 0
    assert status["volumes"][0]["journaled"] and status["backing_journal_size"] == RESERVED
    model.verify()
    lab.ctl("drain")
    hosts.assert_backing_is(model.content)
    status = lab.status()
    assert (status["epochs_waiting"], status["backing_age"]) == (0, 0)


def test_256_mib_are_reserved_by_default(lab):
    lab.make_backing(257 * MiB, sparse=True)
    server = lab.serve(backing="journalled")
    assert server.connect().get_size() == MiB
    assert "its last 256 MiB are reserved for one, which leaves a disk of 1 MiB" in server.stderr


@pytest.mark.parametrize("offset", [SIZE, SIZE + RESERVED // 2 + 1, SIZE + RESERVED - 1])
def test_an_end_that_is_not_blank_is_refused(lab, hosts, offset):
    patch_file(lab.backing, b"x", offset)
    assert f"offset {offset} has data" in hosts.refused(force_run=True)
    assert not lab.cache.exists()


def test_bad_sizes_are_explained(lab, hosts):
    assert "leaves no disk" in hosts.refused(backing_journal=None, disk_size=None)
    assert "at least 4M" in hosts.refused(backing_journal="1M")
    assert "bcache-backing=journaled too" in hosts.refused(backing=None)
    assert "at least 8 MiB" in hosts.refused(backing_block="2M")


def test_an_export_without_room_for_a_journal_is_named(lab):
    folder = lab.dir / "disks"
    folder.mkdir()
    (folder / "tiny").write_bytes(bytes(MiB))
    server = lab.serve(plugin=["file", f"dir={folder}"], exports="per-name",
                       **JOURNALED | {"disk_size": None})
    with pytest.raises(nbd.Error):
        server.connect("tiny")
    assert re.search('export "tiny".*leaves no disk', server.stderr)


def test_the_journal_keeps_the_size_of_its_first_use(lab, hosts):
    hosts.serve()[0].stop()
    assert f"has {RESERVED} bytes" in hosts.refused(backing_journal="5M")
    assert hosts.serve(backing_journal=None)[1].handle.get_size() == SIZE


def test_a_journal_that_was_not_asked_for_is_refused(lab, hosts):
    hosts.serve()[0].stop()
    assert "give bcache-backing=journaled" in lab.refused()
    assert lab.serve(backing="plain").connect().get_size() == SIZE + RESERVED


def test_a_journal_is_not_made_in_a_filesystem_whose_end_is_blank(lab):
    run("mkfs.ext4", "-q", lab.make_file(lab.backing.name, 2048 * MiB))
    assert "bcache-disk-size" in lab.refused(backing="journaled")
    assert f"need {2304 * MiB}" in lab.refused(backing="journaled", disk_size="2G")
    os.truncate(lab.backing, 2304 * MiB)
    server = lab.serve(backing="journaled", disk_size="2G")
    assert server.connect().get_size() == 2048 * MiB
    server.stop()
    assert lab.serve(backing="journaled").connect().get_size() == 2048 * MiB


def test_a_read_only_server_writes_no_header(lab, hosts):
    before = digest(lab.backing)
    server, model = hosts.serve(options=["-r"])
    model.verify()
    server.stop()
    assert digest(lab.backing) == before


def test_status_and_the_metrics_give_the_age_with_a_server_or_without(lab, hosts):
    server, model = hosts.serve()
    model.write(4 * KiB, 0, nbd.CMD_FLAG_FUA)
    wait_for(lambda: lab.status()["backing_age"] > 0.2, "the backing to age")
    metric = re.search(r"^bcache_backing_age_seconds\S* (\S+)$",
                       lab.ctl("status", "--prometheus").stdout, re.M)
    assert float(metric[1]) > 0.2
    server.kill()
    assert lab.status()["backing_age"] > float(metric[1])
    screen = lab.ctl("status").stdout
    assert re.search(r"^Journal: .* as it was .* ago; 1 epoch to go out$", screen, re.M)
    assert "bcache-backing=journaled" in screen


def test_a_plain_backing_has_no_age(lab):
    lab.make_backing()
    lab.serve().connect()
    assert lab.status()["backing_age"] is None


def test_a_change_to_the_drained_file_is_noticed(lab, hosts):
    server, model = hosts.serve(sequential_cutoff=0)
    model.write(SIZE, 0)
    server.stop()
    patch_file(lab.backing, b"edit", 5 * MiB)
    hosts.content[5 * MiB:5 * MiB + 4] = b"edit"
    server, model = hosts.serve()
    model.verify()
    assert "it has been modified" in server.stderr


def test_making_room_a_second_time_does_not_hide_that_it_is_behind(lab, hosts):
    hosts.crash_behind()
    os.truncate(lab.backing, SIZE + 2 * RESERVED)
    hosts.go_to("b")
    for size in (SIZE, None):
        assert "behind" in hosts.refused(disk_size=size)
    assert "made larger while it was behind" in hosts.refused(disk_size=SIZE + RESERVED)
    os.truncate(lab.backing, SIZE + 3 * RESERVED)
    assert "behind" in hosts.refused(disk_size=None)


def test_salvage_does_not_write_under_an_epoch_that_would_be_replayed(lab, hosts):
    newest = hosts.crash_sealed()
    assert "would be replayed" in refused(lab, 1, "salvage", lab.backing, "--force")
    patch_file(lab.backing, bytes(RESERVED), SIZE)
    lab.ctl("salvage", lab.backing, "--force")
    hosts.assert_backing_is(newest)


def test_a_journal_can_be_cut_off_and_made_anew(lab, hosts):
    newest = hosts.crash_behind()
    hosts.serve()[0].stop()
    hosts.assert_backing_is(newest)

    # As the manual has it.
    os.truncate(lab.backing, SIZE)
    os.truncate(lab.backing, SIZE + MiB + RESERVED)
    Model(hosts.serve(disk_size=SIZE + MiB)[1].handle, newest + bytes(MiB)).verify()


def test_dirty_data_is_not_served_as_another_kind(lab, hosts):
    hosts.crash_behind()
    assert "give bcache-backing=journaled" in lab.refused()


def test_a_cache_that_served_it_as_plain_is_missed(lab, hosts):
    hosts.serve()[0].stop()
    plain = lab.serve(cache=lab.dir / "plain.cache", backing="plain", **KEEP_DIRTY)
    plain.connect().pwrite(b"x", 0, nbd.CMD_FLAG_FUA)
    plain.kill()
    assert "plain.cache" in hosts.refused()


def test_check_and_salvage_take_the_newest_of_several_epochs(lab, hosts):
    server, model = hosts.serve()
    for _ in range(2):
        model.write(SIZE, 0, nbd.CMD_FLAG_FUA)
    server.kill()
    lab.ctl("check")
    lab.ctl("salvage", lab.dir / "salvaged.img")
    assert_same((lab.dir / "salvaged.img").read_bytes(), model.content)


def test_a_damaged_older_version_stops_writeback_until_it_is_repaired(lab, hosts):
    server, model = hosts.serve(on_exit="keep")
    model.handle.pwrite(b"an older version" * 256, 0)
    model.write(SIZE - MiB, MiB)
    model.write(4 * KiB, 0)
    server.stop()
    patch_file(lab.cache, b"damage", lab.cache.read_bytes().index(b"an older version"))
    server, model = hosts.serve(on_exit="keep")
    assert "no later write can go out before it" in refused(lab, 1, "drain")
    model.verify()
    server.stop()
    assert lab.ctl("check", "--repair", check=False).returncode != 0
    assert "an older version of offset 0" in lab.ctl("check", "--repair", "--force").stdout
    hosts.serve()[0].stop()
    hosts.assert_backing_is(model.content)
