"""Dirty data goes only to its own backing, as it was left."""

import os
import re
import shutil

import pytest

from support import KEEP_DIRTY, GiB, KiB, MiB
from support.data import errno_of, noise, patch_file, read_all, read_file
from support.lab import need_root
from support.luks import make_luks
from support.model import Model
from support.neighbours import disguised
from support.process import run, wait_for
from support.remote import NbdServer, SshServer
from support.slips import crash_dirty, drain_command, paste, refusal, refusal_of_client

SIZE = 8 * MiB


def assert_drains(lab, content, **setup):
    server, disk = lab.serve_model(content, **setup)
    disk.verify()
    lab.ctl("drain")
    server.stop()
    lab.assert_backing_is(content)


def make_ext4(lab, name, size=GiB):
    image = lab.make_file(name, size)
    run("mkfs.ext4", "-q", image)
    return image


def crash_after_a_glance(lab, **setup):
    """Leaves a write, and some clean data that any two such filesystems have in common."""
    server = lab.serve(**KEEP_DIRTY, **setup)
    handle = server.connect()
    handle.pread(2 * MiB, 512 * MiB)
    handle.pwrite(b"dirty" * 100, 600 * MiB)
    handle.flush()
    server.kill()


def test_another_disk_that_takes_a_devices_name_is_refused(lab):
    first, second = (lab.loop_device(make_ext4(lab, name)) for name in "ab")
    name = lab.dir / "sdb"
    name.symlink_to(first)
    crash_after_a_glance(lab, plugin=["file", name])
    name.unlink()
    name.symlink_to(second)
    assert "another device" in lab.refused(plugin=["file", name])


def test_a_device_is_known_under_a_new_name(lab):
    content = lab.make_backing(SIZE)
    crash_dirty(lab, content, plugin=["file", lab.loop_device(lab.backing)])
    assert_drains(lab, content, plugin=["file", lab.loop_device(lab.backing)])


def test_a_blank_device_is_told_from_another_blank_one(lab):
    lab.make_backing(SIZE, sparse=True)
    crash_dirty(lab, bytearray(SIZE), plugin=["file", lab.loop_device(lab.backing)])
    other = lab.loop_device(lab.make_file("other", SIZE))
    assert "another device" in lab.refused(plugin=["file", other])


def test_a_remote_filesystem_is_told_from_another_by_its_uuid(lab, remote):
    lab.backing = make_ext4(lab, "disk")
    site = remote(NbdServer)
    crash_after_a_glance(lab, plugin=site.plugin())
    site.stop()
    make_ext4(lab, "other").replace(lab.backing)
    site.start()
    server = lab.serve(plugin=site.plugin())
    assert run("nbdinfo", server.uri, check=False).returncode != 0
    assert "is not as the cache left it" in server.stderr


@pytest.mark.parametrize("through", ["file", "loop device"])
def test_a_backup_restored_after_a_crash_is_refused_by_its_time(lab, through):
    content = lab.make_backing(SIZE)
    backup = shutil.copy(lab.backing, lab.dir / "backup")
    plugin = ["file", lab.backing if through == "file" else lab.loop_device(lab.backing)]
    crash_dirty(lab, content, plugin=plugin)
    shutil.copy(backup, lab.backing)
    assert "modified" in refusal(lab, plugin=plugin)


def test_a_file_is_known_by_its_time_again_after_a_drain(lab):
    server, disk = lab.serve_model(lab.make_backing(SIZE), **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    lab.ctl("drain")
    disk.write(4 * KiB, MiB)
    disk.handle.flush()
    server.kill()
    patch_file(lab.backing, b"edited", 3 * MiB + 1)
    assert "modified" in refusal(lab)


@pytest.mark.parametrize("way_out", ["writeback", "bypass"])
def test_a_remote_backup_is_refused_for_lacking_the_last_write(lab, remote, way_out):
    content = lab.make_backing(SIZE)
    site = remote(NbdServer)
    server, disk = lab.serve_model(content, plugin=site.plugin(), **KEEP_DIRTY)
    for extent in disk.scattered(200):
        disk.write(*extent)
    lab.ctl("drain")
    backup = lab.backing.read_bytes()
    if way_out == "bypass":
        lab.ctl("set", "sequential-cutoff=1K")
    disk.write(4 * KiB, 5 * MiB + 4 * KiB)
    lab.ctl("drain")
    lab.ctl("set", "sequential-cutoff=0")
    lab.ctl("invalidate")  # So that no clean data can tell.
    disk.write(4 * KiB, 6 * MiB)
    disk.handle.flush()
    server.kill()

    current = lab.backing.read_bytes()
    patch_file(lab.backing, backup)
    assert "is not as the cache left it" in refusal_of_client(lab, plugin=site.plugin())
    patch_file(lab.backing, current)
    assert_drains(lab, content, plugin=site.plugin())


def test_a_blank_remote_disk_gets_its_dirty_data(lab, remote):
    lab.make_backing(SIZE, sparse=True)
    content, site = bytearray(SIZE), remote(NbdServer)
    crash_dirty(lab, content, plugin=site.plugin())
    assert_drains(lab, content, plugin=site.plugin())


def test_a_labelled_backup_that_says_dirty_too_is_refused(lab):
    lab.ctl("format", "-B", "--size", 16 * MiB, cache=lab.backing)
    server = lab.serve(backing="labelled", **KEEP_DIRTY)
    disk = Model(server.connect(), bytearray(16 * MiB - 8 * KiB))
    disk.write(4 * KiB, MiB)
    backup = lab.backing.read_bytes()
    lab.ctl("drain")
    disk.write(4 * KiB, 2 * MiB)
    disk.handle.flush()
    server.kill()
    patch_file(lab.backing, backup)
    remote = ("nbd", f"socket={lab.nbdkit('file', lab.backing).socket}")
    message = refusal_of_client(lab, plugin=remote, backing="labelled")
    assert "is not as the cache left it" in message


def test_a_file_on_sshfs_is_the_same_after_a_remount(lab, remote):
    need_root("mounting")
    site = remote(SshServer)
    content = lab.make_backing(SIZE)
    mount = lab.dir / "mount"
    mount.mkdir()

    def mount_it():
        lab.spawn("sshfs", "-f", "-F", "/dev/null", "-p", site.port, f"127.0.0.1:{lab.dir}", mount,
                  "-o", f"IdentityFile={site.directory}/user,BatchMode=yes",
                  "-o", f"UserKnownHostsFile={site.directory}/known_hosts")
        wait_for(mount.is_mount, "sshfs to mount")

    lab.cleanup.callback(run, "umount", "--lazy", mount, check=False)
    mount_it()
    file = mount / lab.backing.name
    inode = file.stat().st_ino
    crash_dirty(lab, content, plugin=["file", file])
    run("umount", mount)
    mount_it()
    (mount / lab.cache.name).stat()
    assert file.stat().st_ino != inode
    assert_drains(lab, content, plugin=["file", file])


@pytest.fixture
def luks(lab):
    """A setup that has a filter below the cache which encrypts."""
    (lab.dir / "passphrase").write_text("sesame")
    make_luks(lab.backing, lab.make_file("plain", MiB))
    return dict(plugin=["file", lab.backing, f"passphrase=+{lab.dir}/passphrase"],
                below=[disguised(lab, "luks")], trust_filter="own")


def test_a_filter_that_is_left_off_is_missed_and_the_advice_has_it(lab, luks):
    server = lab.serve(**luks, **KEEP_DIRTY)
    handle = server.connect()
    handle.pwrite(b"secret" * 1000, 0)
    handle.flush()
    server.kill()
    assert "filters below the cache" in refusal(lab)

    assert drain_command(lab).strip() in lab.ctl("status").stdout
    paste(drain_command(lab), NBDKIT_PASSPHRASE="sesame")
    assert lab.status()["dirty_data"] == 0
    assert read_file(lab.backing, 4) == b"LUKS" and b"secret" not in lab.backing.read_bytes()
    plain = lab.nbdkit("--filter=luks", *luks["plugin"]).connect()
    assert plain.pread(6000, 0) == b"secret" * 1000


@pytest.mark.parametrize("then, now", [([], ["swab"]), (["swab"], [])])
def test_a_filter_that_changes_the_content_is_part_of_the_disk(lab, then, now):
    lab.make_backing(SIZE, sparse=True)
    crash_dirty(lab, bytearray(SIZE), below=then)
    assert "filters below the cache" in refusal(lab, below=now)


def test_filters_that_change_nothing_may_come_and_go(lab):
    content = lab.make_backing(SIZE)
    crash_dirty(lab, content, "rdelay=1ms", "zeromode=emulate", below=["delay", "nozero"],
                logged=True)
    assert "delay" not in drain_command(lab)
    assert_drains(lab, content, above=["cow"], below=["blocksize", "noextents"])


def test_the_advice_works_from_anywhere_and_asks_for_its_secrets(lab, monkeypatch):
    content = lab.make_backing(SIZE)
    script = lab.dir / "it's a plugin"
    script.write_text("""#!/bin/sh
        case $1 in
          config) echo "$3" >"$tmpdir/$2" ;;
          get_size) grep -q hush "$tmpdir/api_token" && stat -c %s "$(cat "$tmpdir/image")" ;;
          pread) dd if="$(cat "$tmpdir/image")" skip=$4 count=$3 iflag=skip_bytes,count_bytes ;;
          pwrite) dd of="$(cat "$tmpdir/image")" seek=$4 oflag=seek_bytes conv=notrunc ;;
          can_write) ;;
          *) exit 2 ;;
        esac""")
    script.chmod(0o700)
    monkeypatch.chdir(lab.dir)
    crash_dirty(lab, content,
                plugin=["sh", f"./{script.name}", "image=backing.img", "api_token=hush"])
    command = drain_command(lab)
    assert "hush" not in command and b"hush" not in lab.cache.read_bytes()
    assert "NBDKIT_API_TOKEN" in paste(command, check=False).stderr
    paste(command, NBDKIT_API_TOKEN="hush")
    lab.assert_backing_is(content)


def by_script(lab, choice):
    return dict(plugin=["eval", f"get_size=echo {SIZE}", "pwrite=cat >/dev/null", "config=true",
                        "pread=head -c $3 /dev/zero", f"which={choice}"])


def test_a_parameter_that_may_choose_the_disk_leaves_a_doubt_that_an_id_settles(lab):
    content = bytearray(SIZE)
    crash_dirty(lab, content, id="one", **by_script(lab, "a"))
    message = refusal(lab, id=None, **by_script(lab, "b"))
    assert "cannot tell" in message and "attach --force" in message and "NBDKIT_WHICH" in message
    lab.serve_model(content, id="one", **by_script(lab, "b"))[1].read(8 * KiB, 64 * KiB)


def test_a_file_that_is_edited_while_it_is_served_gets_no_dirty_data_until_forced(lab):
    content = lab.make_backing(SIZE)
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    wait_for(lambda: lab.backing.touch() or lab.status()["writeback_warning"], "the warning")
    patch_file(lab.backing, b"edited", MiB)
    content[MiB:MiB + 6] = b"edited"
    before = lab.backing.read_bytes()
    assert "something else has changed" in lab.ctl("drain", check=False).stderr
    assert "WARNING" in lab.ctl("status").stdout
    lab.assert_backing_is(before)
    lab.ctl("attach", "--force")
    lab.ctl("drain")
    lab.assert_backing_is(content)


def test_an_edit_just_before_writeback_is_seen_and_outlasts_a_restart(lab):
    server, disk = lab.serve_model(lab.make_backing(SIZE), **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    was = lab.backing.stat()
    os.utime(lab.backing, (1, 1))
    before = lab.backing.read_bytes()
    assert lab.ctl("drain", check=False).returncode != 0
    server.stop(status=1)
    lab.assert_backing_is(before)
    os.utime(lab.backing, ns=(was.st_atime_ns, was.st_mtime_ns))
    assert "while it was being served" in refusal(lab)


def test_a_start_in_the_middle_of_a_restore_does_not_excuse_it(lab):
    backup = bytes(lab.make_backing(SIZE))
    server, disk = lab.serve_model(bytearray(backup), **KEEP_DIRTY)
    disk.write(4 * KiB, 3 * MiB)
    lab.ctl("drain")
    disk.write(4 * KiB, MiB)
    disk.handle.flush()
    server.kill()
    os.truncate(lab.backing, 0)
    assert "shrunk" in refusal(lab)
    lab.backing.write_bytes(backup)
    assert "modified" in refusal(lab)


@pytest.mark.parametrize("change", ["grown", "overwritten"])
def test_a_file_may_grow_while_it_is_served_but_not_become_a_larger_one(lab, change):
    _, disk = lab.serve_model(lab.make_backing(SIZE), **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    if change == "grown":
        os.truncate(lab.backing, 2 * SIZE)
    else:
        patch_file(lab.backing, noise(2 * SIZE, seed=1))
    assert (lab.ctl("drain", check=False).returncode == 0) == (change == "grown")


@pytest.mark.parametrize("end", ["the right disk returns", "forced"])
def test_another_disk_behind_a_new_connection_is_not_used(lab, remote, end):
    content = lab.make_backing(SIZE)
    right = lab.backing.read_bytes()
    site = remote(NbdServer)
    _, disk = lab.serve_model(content, plugin=site.plugin(), **KEEP_DIRTY)
    disk.write(4 * KiB, MiB)
    site.stop()
    wrong = lab.make_backing(SIZE, seed=1)
    site.start()
    assert "another disk" in lab.ctl("drain", check=False).stderr
    assert errno_of(disk.handle.pread, 4 * KiB, 0) == "EIO"
    assert "another disk" in lab.status()["writeback_warning"]
    lab.assert_backing_is(wrong)

    if end == "forced":
        content[:MiB], content[MiB + 4 * KiB:] = wrong[:MiB], wrong[MiB + 4 * KiB:]
        wait_for(lambda: lab.ctl("attach", "--force", check=False).returncode == 0, "the force")
    else:
        patch_file(lab.backing, right)
    lab.ctl("drain")
    lab.assert_backing_is(content)
    assert not lab.status()["writeback_warning"]


def test_a_file_that_is_replaced_while_it_is_served_does_not_take_the_dirty_data_along(lab):
    content = lab.make_backing(SIZE)
    server, disk = lab.serve_model(content, **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    shutil.copy(lab.backing, lab.dir / "copy").replace(lab.backing)
    assert lab.ctl("drain", check=False).returncode != 0
    server.stop(status=1)
    paste(re.search(r"`(bcachectl attach [^`]*)`", refusal(lab))[1])
    assert "the next backing is accepted" in lab.ctl("status").stdout
    assert_drains(lab, content)


def test_unflushed_overwrites_of_a_blank_remote_disk_are_no_change(lab, remote):
    lab.make_backing(SIZE, sparse=True)
    site = remote(NbdServer)
    server = lab.serve(plugin=site.plugin(), sequential_cutoff="64K", **KEEP_DIRTY)
    disk = Model(server.connect(), bytearray(SIZE))
    disk.write(4 * KiB, 7 * MiB)
    disk.handle.flush()
    for _ in range(3):
        disk.write(4 * MiB, 0)
    server.kill()
    assert_drains(lab, disk.content, plugin=site.plugin())


def test_a_kill_at_any_moment_of_writeback_is_no_change(lab, remote):
    content = lab.make_backing(MiB)  # So small that most writes meet a sample.
    site = remote(NbdServer)
    for round in range(8):
        server = lab.serve(plugin=site.plugin(), mode="writeback", writeback_delay=0,
                           writeback_percent=0)
        disk = Model(server.connect(), content, seed=round)
        disk.verify()
        for _ in range(20 + 7 * round):
            disk.write(64 * KiB, disk.random.randrange(16) * 64 * KiB)
        disk.handle.flush()
        server.kill()
    assert_drains(lab, content, plugin=site.plugin())


def test_a_restored_image_is_served_once_the_dirty_data_is_given_up(lab):
    crash_dirty(lab, lab.make_backing(SIZE))
    lab.backing.write_bytes(noise(SIZE, seed=1))
    refusal(lab)
    lab.ctl("detach", "--force")
    assert read_all(lab.serve().connect()) == noise(SIZE, seed=1)
