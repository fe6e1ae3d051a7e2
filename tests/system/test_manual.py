"""The manual covers all that there is, and its recipes work, twice in a row."""

import re
from pathlib import Path

import nbd
import pytest

from support import KiB, MiB
from support.control import all_commands, help_of, serve_dirty
from support.data import noise, read_all
from support.luks import make_luks
from support.manual import (FILTER_PAGE, README, STATISTICS_PAGE, TOOL_PAGE, WITHOUT_THE_KERNEL,
                            follow, follow_and_start, recipes, run_twice, section, share_of_hits,
                            wrap_command)
from support.process import FILTER, SOURCE_DIR, run
from support.server import connect

WRITTEN = b"\7" * 64 * KiB


@pytest.fixture
def disk(lab):
    """The content of the recipes' disk.img."""
    lab.backing = lab.dir / "disk.img"
    return lab.make_backing(8 * MiB)


def client(lab):
    return connect(lab.dir / "disk.sock")


def keys_in(value):
    if isinstance(value, dict):
        return set(value) | keys_in(list(value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


def test_every_setting_is_documented_with_its_default():
    items = dict(re.findall(r"^=item B<bcache-([a-z-]+)=(.*?)(?=^=)",
                            section(FILTER_PAGE, "PARAMETERS"), re.M | re.S))
    usage = run("nbdkit", f"--filter={FILTER}", "null", "--help").stdout
    settings = dict(re.findall(r"^bcache-([a-z-]+)=\S+(?: \(default: (\S+)\))?", usage, re.M))
    assert "mode" in settings and items.keys() == settings.keys()
    for name, default in settings.items():
        if default and name != "size":
            assert re.search(rf"Default:\s+C<{default}>", items[name]), name


def test_every_command_and_option_is_documented():
    documented = re.findall(r"^=item B<([a-z -]+)>", section(TOOL_PAGE, "COMMANDS"), re.M)
    commands = all_commands()
    assert sorted(documented) == sorted(map(" ".join, commands))
    for command in commands:
        for names in re.findall(r"^  (-\S+)", help_of(*command), re.M):
            for option in re.findall(r"--[\w-]+", names):
                assert f"<{option}>" in TOOL_PAGE, (command, option)


def test_every_statistic_is_documented_and_no_other(lab):
    serve_dirty(lab)
    text = STATISTICS_PAGE
    names = keys_in(lab.status())
    assert names - set(re.findall(r"C<(\w+)>", text)) == set()
    items = "".join(re.findall(r"^=item .*", text, re.M))
    assert set(re.findall(r"C<(\w+)>", items)) - names == set()


def test_the_sysfs_names_said_to_work_do(lab):
    page = (SOURCE_DIR / "docs/migrating.md").read_text()
    lab.make_backing()
    lab.serve()
    settings = re.findall(r"^\| `(\w+)` \| `([a-z-]+)` \|.*\|$", page, re.M)
    assert len(settings) >= 14
    for theirs, ours in settings:
        lab.ctl("set", theirs, lab.ctl("get", ours).stdout.strip())
    kept = re.search(r"These keep their names.*?\n\n", page, re.S)[0]
    assert set(re.findall(r"`(\w+)`", kept)) <= lab.status().keys()


def test_every_recipe_has_a_test():
    tests = "".join(path.read_text() for path in
                    [Path(__file__), Path(__file__).with_name("test_manual_remote.py")])
    assert [title for title in recipes() if f'"{title}"' not in tests] == []


def test_the_readmes_example(lab):
    use = README.split("\n## Use\n")[1].split("\n## ")[0]
    output = run_twice(lab, "".join(re.findall(r"^    (.*\n)", use, re.M)))
    assert "Backing:   NOT complete" in output and share_of_hits(output) >= 90
    status = lab.status()
    assert status["backing_complete"] and not status["running"]


def test_caching_an_image(lab, disk):
    output = follow(lab, "Cache an image")
    assert "Backing:   complete" in output and share_of_hits(output) == 100
    assert not lab.status()["running"]


def test_absorbing_writes(lab, disk):
    assert "64 KiB is dirty" in follow(lab, "Absorb writes")
    lab.assert_backing_is(WRITTEN + disk[len(WRITTEN):])


def test_tuning(lab, disk):
    output = follow(lab, "Watch and tune a server")
    assert "in writeback mode" in output and int(output.split()[-1]) >= 4 * MiB


def test_completing_the_backing(lab, disk):
    server, model = serve_dirty(lab)
    server.kill()
    follow(lab, "Complete the backing when no server is running")
    lab.assert_backing_is(model.content)


def test_exporting_metrics(lab):
    serve_dirty(lab)
    follow(lab, "Export metrics")
    assert "bcache_dirty_data_bytes{" in (lab.dir / "bcache.prom").read_text()


def test_qemu(lab, disk):
    # The machine stays paused, and its monitor writes in the guest's place.
    wrap_command(lab, "qemu-system-x86_64",
                 '"$real" "$@" -S -display none -nic none -monitor stdio '
                 "<<<$'qemu-io virtio0 \"write -P 7 0 64k\"\\nquit'")
    follow(lab, "qemu")
    lab.assert_backing_is(WRITTEN + disk[len(WRITTEN):])


def test_the_disk_for_libvirt_fits_its_schema(lab):
    disk = recipes()["libvirt"]
    assert "<reconnect delay='60'/>" in disk
    # As the recipe says to do for an older libvirt.
    if '"reconnect"' not in Path("/usr/share/libvirt/schemas/domaincommon.rng").read_text().split(
            '<define name="diskSourceNetworkProtocolNBD">')[1].split("</define>")[0]:
        disk = disk.replace("<reconnect delay='60'/>", "")
    domain = lab.dir / "domain.xml"
    domain.write_text("<domain type='qemu'><name>vm1</name><os><type>hvm</type></os>"
                      f"<devices>{disk}</devices></domain>")
    run("virt-xml-validate", domain, "domain")


def test_qemu_img(lab, disk):
    guest = lab.dir / "guest.raw"
    guest.write_bytes(noise(len(disk), seed=1))
    run("qemu-img", "convert", "-O", "qcow2", guest, lab.dir / "guest.qcow2")
    follow(lab, "qemu-img")
    lab.assert_backing_is(guest.read_bytes())


def test_a_qcow2_image_grows_to_take_the_writes(lab):
    image = lab.dir / "vm.qcow2"
    run("qemu-img", "create", "-f", "qcow2", image, 8 * MiB)
    empty = image.stat().st_size
    assert "warning" not in follow(lab, "A qcow2 image")
    assert image.stat().st_size > empty
    run("qemu-img", "check", image)
    run("qemu-img", "convert", image, lab.backing)
    lab.assert_backing_is(WRITTEN.ljust(8 * MiB, b"\0"))


def test_the_recipe_that_the_warning_of_a_qcow2_backing_names_is_there(lab):
    run("qemu-img", "create", "-f", "qcow2", lab.backing, 8 * MiB)
    assert re.search(r'qcow2 image.* See "(.*?)"', lab.serve().stderr)[1] in recipes()


def test_nbd_client_as_far_as_it_goes_without_the_kernels_module(lab, disk):
    wrap_command(lab, "nbd-client", '"$real" -list "$1" "$2"')
    assert "Negotiation" in follow_and_start(lab, "nbd-client", WITHOUT_THE_KERNEL)
    assert client(lab).can_multi_conn()


def test_many_images(lab, disk):
    (lab.dir / "images").mkdir()
    lab.backing.rename(lab.dir / "images/vm1.img")
    assert share_of_hits(follow_and_start(lab, "Many images in one cache")) == 100
    assert read_all(connect(lab.dir / "disk.sock", "vm1.img")) == disk


def test_a_mirror(lab, disk):
    follow_and_start(lab, "A mirrored cache")
    assert [device["state"] for device in lab.status()["devices"]] == ["active", "active"]


def test_a_labelled_backing(lab):
    follow_and_start(lab, "A labelled backing")
    assert client(lab).get_size() == 1024 * MiB - 8 * KiB


def test_a_journaled_backing(lab):
    follow_and_start(lab, "A journaled backing")
    assert client(lab).get_size() == 1024 * MiB


def test_a_thin_volume(lab):
    assert re.search(r"^scratch +thin +1 TiB .* 64 KiB", follow(lab, "A thin volume"), re.M)
    assert lab.ctl("get", "state", "dirty_data").stdout == "state=clean\ndirty_data=0\n"


def test_cow_keeps_writes_from_the_cache_and_the_backing(lab, disk):
    follow_and_start(lab, "With the cow filter")
    assert read_all(client(lab)) == WRITTEN + disk[len(WRITTEN):]
    assert lab.status()["writes"] == 0
    lab.assert_backing_is(disk)


def test_luks_keeps_plain_text_from_the_cache(lab):
    (lab.dir / "passphrase.txt").write_text("sesame")
    make_luks(lab.dir / "disk.luks", lab.make_file("plain", MiB))
    follow_and_start(lab, "With the luks filter", {"size=1G": "size=16M"})
    handle = client(lab)
    handle.pwrite(WRITTEN, 0, nbd.CMD_FLAG_FUA)
    assert handle.pread(len(WRITTEN), 0) == WRITTEN
    assert lab.status()["dirty_data"] == len(WRITTEN)
    assert WRITTEN[:512] not in lab.cache.read_bytes()


def test_retry_hides_a_restart_of_the_backing(lab, disk):
    link = lab.dir / "remote.sock"
    first = lab.nbdkit("file", lab.backing)
    link.symlink_to(first.socket)
    follow_and_start(lab, "With the retry filter")
    handle = client(lab)
    first.kill()
    link.unlink()
    link.symlink_to(lab.nbdkit("file", lab.backing).socket)
    assert read_all(handle) == disk


def test_offset(lab, disk):
    follow_and_start(lab, "With the offset filter")
    assert read_all(client(lab)) == disk[MiB:5 * MiB]
    assert lab.status()["volumes"][0]["size"] == 4 * MiB


def test_tls_fallback_keeps_cached_data_from_clients_without_tls(lab, disk):
    keys = lab.dir / "keys.psk"
    keys.write_text(f"alice:{noise(32).hex()}\n")
    follow_and_start(lab, "With the tls-fallback filter")
    secure = nbd.NBD()
    secure.set_tls(nbd.TLS_REQUIRE)
    secure.set_tls_username("alice")
    secure.set_tls_psk_file(str(keys))
    secure.connect_unix(str(lab.dir / "disk.sock"))
    assert read_all(secure) == disk
    assert b"TLS" in read_all(client(lab))
