"""Clean data is served only if something vouches for it, and a local backing guards itself."""

import os
import re
import resource
import shutil
import signal
import time

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import noise, read_file
from support.process import run, wait_for
from support.remote import NbdServer, SharedNbdServer
from support.slips import crash_dirty, drain_command, paste, refusal, refusal_of_client

SIZE = 8 * MiB
EDITED = 5 * MiB + 68 * KiB  # No sample lies there but by chance.


@pytest.fixture
def content(lab):
    return lab.make_backing(SIZE)


@pytest.fixture
def elsewhere(lab, monkeypatch):
    """Goes on with another state directory, as under sudo or in a new container."""
    return lambda name: monkeypatch.setenv("BCACHE_STATE_DIR", str(lab.dir / name))


def edit(path, content, offset=0):
    content[EDITED:EDITED + 512] = noise(512, "edit")
    with open(path, "r+b") as file:
        file.seek(offset + EDITED)
        file.write(content[EDITED:EDITED + 512])
        os.fsync(file.fileno())


def read_through(lab, content, **setup):
    """Reads all of the disk in a run of its own. Returns the misses, the voucher and the log."""
    server, disk = lab.serve_model(content, sequential_cutoff=0, **setup)
    disk.verify()
    status = lab.status()
    server.stop()
    return status["cache_misses"], status["volumes"][0]["vouched_by"], server.stderr


def outlast_lease():
    end = time.time() + 1.1
    wait_for(lambda: time.time() > end, "the lease to end")


@pytest.mark.parametrize("kind", ["file", "offset", "labelled"])
@pytest.mark.parametrize("keeps_mtime", [False, True])
def test_a_files_times_vouch_for_it(lab, content, kind, keeps_mtime):
    start = 0 if kind == "file" else 8 * KiB
    setup = {"file": {}, "labelled": dict(backing="labelled"),
             "offset": dict(plugin=["file", lab.backing, "offset=8K"], below=["offset"])}[kind]
    if kind == "labelled":
        run("make-bcache", "-B", "--wipe-bcache", lab.backing)
    content = bytearray(read_file(lab.backing, SIZE - start, start))
    read_through(lab, content, **setup)
    voucher = "header" if kind == "labelled" else "file times"
    assert read_through(lab, content, **setup)[:2] == (0, voucher)
    was = lab.backing.stat()
    edit(lab.backing, content, start)
    if keeps_mtime:
        os.utime(lab.backing, ns=(was.st_atime_ns, was.st_mtime_ns))
    assert "dropping the clean data" in read_through(lab, content, **setup)[2]


def test_the_image_of_a_qemu_nbd_that_we_start_vouches_for_it(lab, content):
    image = lab.dir / "disk.qcow2"
    run("qemu-img", "convert", "-O", "qcow2", lab.backing, image)
    run("qemu-img", "snapshot", "-c", "before", image)
    setup = dict(plugin=["nbd", "command=qemu-nbd", "arg=-f", "arg=qcow2", f"arg={image}"], id=None)

    def stop(server):
        server.stop()
        wait_for(lambda: run("qemu-img", "info", image, check=False).returncode == 0, "qemu-nbd")

    newer = bytearray(content)
    for run_number in range(2):
        server, disk = lab.serve_model(newer, sequential_cutoff=0, mode="writeback", **setup)
        disk.verify()
        assert (lab.status()["cache_misses"] == 0) == (run_number == 1)
        disk.write(512, EDITED)
        stop(server)
    run("qemu-img", "snapshot", "-a", "before", image)
    read_through(lab, content, **setup)


@pytest.mark.parametrize("layout", ["data file", "backing file", "vmdk"])
def test_an_image_of_several_files_has_no_times_that_vouch(lab, content, layout):
    image, data = lab.dir / "disk", lab.dir / "disk-flat"
    kind = "vmdk" if layout == "vmdk" else "qcow2"
    if layout == "backing file":
        data = lab.backing
        run("qemu-img", "create", "-f", kind, "-F", "raw", "-b", data, image)
    else:
        option = "subformat=monolithicFlat" if layout == "vmdk" else f"data_file={data}"
        run("qemu-img", "convert", "-S", "0", "-O", kind, "-o", option, lab.backing, image)
    setup = dict(plugin=["nbd", "command=qemu-nbd", f"arg=--format={kind}", f"arg={image}"],
                 id=None)
    assert "bcache-id" in lab.refused(mode="writeback", **setup)
    assert read_through(lab, content, **setup)[1] == "nothing"
    wait_for(lambda: run("qemu-img", "info", image, check=False).returncode == 0, "qemu-nbd")
    edit(data, content)
    read_through(lab, content, **setup)


@pytest.mark.parametrize("is_edited", [False, True])
def test_after_a_crash_in_the_middle_of_writing_a_later_time_shows_a_stranger(lab, content,
                                                                              is_edited):
    server, disk = lab.serve_model(content, sequential_cutoff=0)
    disk.verify()
    disk.write(4 * KiB, 0, nbd.CMD_FLAG_FUA)
    server.kill()
    outlast_lease()
    if is_edited:
        edit(lab.backing, content)
    assert (read_through(lab, content)[0] > 1) == is_edited


def test_dirty_data_is_refused_by_a_file_that_was_repaired_after_a_crash_in_writeback(lab, content):
    server, disk = lab.serve_model(content, sequential_cutoff="8K", **KEEP_DIRTY)
    disk.write(4 * KiB, MiB, nbd.CMD_FLAG_FUA)
    disk.write(MiB, 2 * MiB)
    server.kill()
    outlast_lease()
    edit(lab.backing, content)
    assert "modified" in refusal(lab)


@pytest.mark.parametrize("when", ["between runs", "while it is served"])
def test_a_new_ctime_alone_does_not_lock_dirty_data_out(lab, content, when):
    if when == "between runs":
        crash_dirty(lab, content)
        lab.backing.chmod(0o640)
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.write(4 * KiB, MiB)
    if when == "while it is served":
        lab.backing.chmod(0o640)
    server.stop()
    lab.assert_backing_is(content)


def test_a_device_is_fetched_again_unless_an_id_vouches_for_it(lab, content):
    device = lab.loop_device(lab.backing)
    setup = dict(plugin=["file", device])
    server, disk = lab.serve_model(content, **setup)
    for offset in MiB, EDITED:
        disk.read(64 * KiB, offset)
    server.stop()
    server, disk = lab.serve_model(content, **setup)
    assert len(re.findall("nothing vouches.*bcache-id", server.stderr)) == 1
    assert "nothing vouches" in lab.ctl("status").stdout
    wait_for(lambda: lab.status()["cached_data"] >= 128 * KiB, "the ranges to be fetched again")
    disk.read(64 * KiB, EDITED)
    assert lab.status()["cache_misses"] == 0
    server.stop()
    edit(device, content)
    read_through(lab, content, id="mine", **setup)
    assert read_through(lab, content, id="mine", **setup)[:2] == (0, "bcache-id")


def test_a_remote_disk_that_goes_to_another_host_and_back_shows_what_was_written_there(
        lab, content, remote, elsewhere):
    plugin = remote(NbdServer).plugin()
    for number, host in enumerate("aba"):
        elsewhere(host)
        server, disk = lab.serve_model(content, plugin=plugin, id=None, cache=lab.dir / f"{host}.c",
                                       sequential_cutoff=0)
        disk.verify()
        disk.write(512, EDITED + 512 * number)
        server.stop()


def test_writeback_to_a_plain_remote_disk_needs_the_users_word(lab, content, remote):
    setup = dict(plugin=remote(NbdServer).plugin(), id=None)
    assert re.search("journaled.*bcache-id", lab.refused(mode="writeback", **setup))
    assert not lab.cache.exists()
    server = lab.serve(**setup)
    assert "bcache-id" in refused(lab, 1, "set", "mode=writeback")
    server.stop()

    crash_dirty(lab, content, plugin=setup["plugin"])
    server, disk = lab.serve_model(content, **KEEP_DIRTY, **setup)
    disk.write(4 * KiB, MiB)
    assert lab.status()["dirty_data"] == 8 * KiB and "no more is taken" in server.stderr
    server.stop()
    lab.assert_backing_is(content)


@pytest.mark.parametrize("kind", ["file", "file, elsewhere", "labelled, elsewhere", "remote"])
def test_a_dirty_cache_that_is_restored_from_a_snapshot_is_refused(lab, content, remote, elsewhere,
                                                                   kind):
    setup = dict(plugin=remote(NbdServer).plugin()) if kind == "remote" else {}
    if kind.startswith("labelled"):
        run("make-bcache", "-B", "--wipe-bcache", lab.backing)
        content, setup = content[8 * KiB:], dict(backing="labelled")
    server, disk = lab.serve_model(content, sequential_cutoff="8K", **KEEP_DIRTY, **setup)
    disk.write(4 * KiB, EDITED, nbd.CMD_FLAG_FUA)
    disk.write(64 * KiB, MiB)  # It goes around the cache, and so opens a lease.
    server.kill()
    snapshot = shutil.copy(lab.cache, lab.dir / "snapshot")
    server, disk = lab.serve_model(content, **KEEP_DIRTY, **setup)
    disk.write(4 * KiB, EDITED, nbd.CMD_FLAG_FUA)
    server.kill() if kind.startswith("labelled") else server.stop()
    shutil.copy(snapshot, lab.cache)
    if kind.endswith("elsewhere"):
        elsewhere("other")
    assert "dirty data is refused" in refusal(lab, **setup)


def snapshot_of_running(lab, server):
    server.process.send_signal(signal.SIGSTOP)
    snapshot = shutil.copy(lab.cache, lab.dir / "snapshot")
    server.process.send_signal(signal.SIGCONT)
    return snapshot


def remote_setup(lab, kind):
    """Makes a blank disk of SIZE on a server that takes any number of clients."""
    lab.backing.unlink(missing_ok=True)
    setup = dict(backing=kind)
    if kind == "labelled":
        lab.ctl("format", "-B", "--size", SIZE + 8 * KiB, cache=lab.backing)
    else:
        lab.make_backing(SIZE + 4 * MiB * (kind == "journaled"), sparse=True)
    if kind == "journaled":
        setup["backing_journal"] = "4M"
    return setup | dict(plugin=("nbd", f"socket={lab.nbdkit('file', lab.backing).socket}"))


@pytest.mark.parametrize("detaches", [False, True])
@pytest.mark.parametrize("kind", ["plain", "labelled", "journaled"])
def test_the_clean_data_of_a_snapshot_of_a_running_cache_is_dropped(lab, kind, detaches):
    setup, content = remote_setup(lab, kind), bytearray(SIZE)
    server, disk = lab.serve_model(content, **setup)
    disk.write(4 * KiB, EDITED, nbd.CMD_FLAG_FUA)
    lab.ctl("drain")
    snapshot = snapshot_of_running(lab, server)
    if detaches:
        lab.ctl("detach")
    disk.write(4 * KiB, EDITED)
    server.stop()
    shutil.copy(snapshot, lab.cache)
    assert re.search("older copy|without this cache", read_through(lab, content, **setup)[2])


def test_a_journaled_disk_that_was_detached_for_a_while_needs_no_force_after_a_crash(lab):
    setup, content = remote_setup(lab, "journaled") | KEEP_DIRTY, bytearray(SIZE)
    server, disk = lab.serve_model(content, **setup)
    lab.ctl("detach")
    disk.write(4 * KiB, EDITED, nbd.CMD_FLAG_FUA)
    lab.ctl("drain")
    lab.ctl("attach")
    server.connect()
    server.kill()
    read_through(lab, content, **setup)


@pytest.mark.parametrize("kind", ["plain", "labelled", "journaled"])
def test_the_dirty_data_of_a_snapshot_of_a_running_cache_is_refused(lab, kind):
    setup = remote_setup(lab, kind) | KEEP_DIRTY
    server, disk = lab.serve_model(bytearray(SIZE), **setup)
    disk.write(4 * KiB, EDITED, nbd.CMD_FLAG_FUA)
    snapshot = snapshot_of_running(lab, server)
    disk.write(4 * KiB, EDITED)
    lab.ctl("drain")
    disk.write(4 * KiB, 0, nbd.CMD_FLAG_FUA)
    server.kill()
    shutil.copy(snapshot, lab.cache)
    message = (refusal if kind == "plain" else refusal_of_client)(lab, **setup)
    assert "older copy" in message


def test_a_reader_of_a_labelled_disk_is_cut_off_by_a_writer_on_another_host(lab, elsewhere):
    setup = remote_setup(lab, "labelled")
    reader = lab.serve(options=["-r"], **setup)
    handle = reader.connect()
    handle.pread(512, EDITED)
    elsewhere("other")
    lab.serve(cache=lab.dir / "new", **setup).connect().pwrite(b"new", EDITED)
    with pytest.raises(nbd.Error):
        wait_for(lambda: not handle.pread(512, EDITED), "the reader to notice")
    with pytest.raises(nbd.Error):
        reader.connect()


def test_a_server_that_was_cut_off_leaves_that_on_record_whatever_it_is_asked(lab, remote,
                                                                              elsewhere):
    lab.ctl("format", "-B", "--size", SIZE, cache=lab.backing)
    origin = remote(SharedNbdServer)
    setup = dict(backing="labelled", plugin=origin.plugin())
    elsewhere("first")
    first = lab.serve(**setup)
    lab.ctl("warm", 0, 4096)
    elsewhere("second")
    lab.serve(cache=lab.dir / "new", **setup).connect().pwrite(b"second", 0)
    elsewhere("first")
    with pytest.raises(nbd.Error):
        wait_for(lambda: not first.connect(), "the first server to notice")
    refused(lab, 1, "detach")
    first.kill()
    origin.stop()
    with pytest.raises(nbd.Error):
        lab.serve(**setup).connect()


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_plain_disk_that_another_host_has_given_a_journal_is_refused(lab, elsewhere, is_remote):
    lab.make_backing(SIZE, sparse=True)
    origin = lab.nbdkit("file", lab.backing)
    setup = dict(plugin=("nbd", f"socket={origin.socket}"), id=None) if is_remote else {}
    elsewhere("first")
    read_through(lab, bytes(SIZE), **setup)
    elsewhere("second")
    crash_dirty(lab, bytearray(SIZE // 2), cache=lab.dir / "new", backing="journaled",
                backing_journal=SIZE // 2, **setup)
    elsewhere("first")
    message = (refusal_of_client if is_remote else refusal)(lab, **setup)
    assert "bcache-backing=journaled" in message


def test_the_mark_leaves_a_file_that_was_renamed_while_it_was_served(lab, content):
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    moved = lab.backing.rename(lab.dir / "moved")
    assert os.listxattr(moved) != []
    server.stop()
    assert os.listxattr(moved) == []


def test_qemu_is_kept_from_a_file_that_is_served_and_the_other_way_round(lab, content):
    convert = ["qemu-img", "convert", "-f", "raw", lab.backing, lab.dir / "copy"]
    write = ["qemu-io", "-f", "raw", "-c", "write 0 512", lab.backing]
    server, disk = lab.serve_model(content)
    run(*convert)
    assert "lock" in run(*write, check=False).stderr
    server.stop()
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    for command in convert, write, [*convert, "-U"]:
        assert "lock" in run(*command, check=False).stderr
    server.stop()

    socket = lab.dir / "qemu.sock"
    lab.spawn("qemu-nbd", "-t", "-f", "raw", "-k", socket, lab.backing)
    wait_for(lambda: run("nbdinfo", f"nbd+unix://?socket={socket}", check=False).returncode == 0,
             "qemu-nbd")
    assert "qemu or another program" in lab.refused()


def test_a_device_is_either_mounted_or_served(lab):
    run("mkfs.ext4", "-q", lab.make_file(lab.backing.name, 32 * MiB))
    device = lab.loop_device(lab.backing)
    target = lab.mount(device)
    assert "is mounted" in lab.refused(plugin=["file", device])
    run("umount", target)
    first = lab.serve(plugin=["file", device], options=["-r"]).connect()
    second = lab.serve(plugin=["file", device], options=["-r"], cache=lab.dir / "other").connect()
    assert run("mount", device, target, check=False).returncode != 0
    assert first.pread(MiB, 0) == second.pread(MiB, 0)


def test_a_device_is_zeroed_and_trimmed_over_writes_that_it_has_not_flushed(lab, content):
    _, disk = lab.serve_model(content, plugin=["file", lab.loop_device(lab.backing)], mode="none")
    for clear in disk.zero, disk.trim:
        disk.write(MiB, MiB)
        clear(MiB, MiB)
    disk.verify()
    assert lab.status()["backing_state"] == "ok"


def test_a_file_says_itself_that_it_is_incomplete(lab, content, elsewhere):
    crash_dirty(lab, content)
    elsewhere("other")
    assert re.search(f"incomplete.*{lab.cache}", refusal(lab, cache=lab.dir / "new"))
    run("cp", "-a", lab.backing, lab.dir / "copy")
    assert "incomplete" in lab.refused(cache=lab.dir / "new", plugin=["file", lab.dir / "copy"])
    lab.serve_model(content)[0].stop()
    assert os.listxattr(lab.backing) == []
    lab.serve_model(content, cache=lab.dir / "new")[1].verify()


def test_no_shortage_of_descriptors_lets_an_incomplete_disk_be_served(lab, content, remote):
    plugin = remote(NbdServer).plugin()
    crash_dirty(lab, content, plugin=plugin)
    for limit in range(5, 24):
        result = run("nbdkit", "-U", "-", "--run", "nbdinfo $uri",
                     *lab.arguments(plugin=plugin, cache=lab.dir / "new"), check=False,
                     preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit)))
        assert result.returncode != 0, limit
    assert "incomplete" in result.stderr


@pytest.mark.parametrize("header", ["labelled", "journaled"])
def test_a_plain_disk_whose_guest_wrote_a_header_is_still_served(lab, content, remote, header):
    inner = lab.make_file("inner", SIZE)
    if header == "labelled":
        run("make-bcache", "-B", inner)
    else:
        server = lab.serve(plugin=["file", inner], backing=header, backing_journal="4M",
                           cache=lab.dir / "inner.cache")
        server.connect()
        server.stop()
    setup = dict(plugin=remote(NbdServer).plugin(), id=None)
    server = lab.serve(**setup)
    server.connect().pwrite(inner.read_bytes(), 0)
    server.stop()
    read_through(lab, inner.read_bytes(), **setup)
    lab.ctl("format", "--force")
    assert f"bcache-backing={header}" in refusal_of_client(lab, **setup)
    read_through(lab, inner.read_bytes(), backing="plain", **setup)


def test_the_pasted_drain_does_not_drop_the_data_of_a_labelled_disk_that_was_forced(lab, elsewhere):
    lab.ctl("format", "-B", "--size", SIZE, cache=lab.backing)
    crash_dirty(lab, bytearray(SIZE - 8 * KiB), backing="labelled")
    command = drain_command(lab)
    elsewhere("other")
    server = lab.serve(backing="labelled", cache=lab.dir / "new", force_run=True)
    server.connect()
    server.stop()
    assert paste(command, check=False).returncode != 0
    assert lab.status()["dirty_data"] == 8 * KiB


def test_a_label_is_not_written_over_that_of_a_host_that_has_come_since(lab, elsewhere):
    lab.ctl("format", "-B", "--size", SIZE, cache=lab.backing)
    setup = dict(backing="labelled",
                 plugin=("nbd", f"socket={lab.nbdkit('file', lab.backing).socket}"))
    first = lab.serve(**setup)
    lab.ctl("warm", 0, 4096)
    elsewhere("other")
    lab.serve(cache=lab.dir / "new", **setup).connect().pwrite(b"second", 0)
    with pytest.raises(nbd.Error):
        first.connect().pwrite(b"first", 0)
    assert read_file(lab.backing, 6, 8 * KiB) == b"second"


@pytest.mark.parametrize("mode", ["writeback", "writethrough"])
def test_a_labelled_disk_may_have_larger_blocks_than_its_data_offset(lab, content, mode):
    run("make-bcache", "-B", "--wipe-bcache", lab.backing)
    policy = ["blocksize-minimum=64K", "blocksize-preferred=64K", "blocksize-error-policy=error"]
    server, disk = lab.serve_model(content[8 * KiB:], *policy, below=["blocksize-policy"],
                                   backing="labelled", mode=mode)
    disk.write(512, 0)
    disk.exercise(200)
    server.stop()
    assert read_file(lab.backing, SIZE - 8 * KiB, 8 * KiB) == disk.content
    assert "clean" in lab.ctl("show", cache=lab.backing).stdout
