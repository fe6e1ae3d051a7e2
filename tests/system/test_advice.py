"""The commands that messages suggest can be pasted, and looking never suggests force."""

import os
import re
import shutil

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import digest, patch_file, read_file
from support.model import Model
from support.process import SOURCE_DIR, run, wait_for
from support.slips import crash_dirty, drain_command, paste, refusal

LOOKING = [["status"], ["status", "--all"], ["show"], ["get", "state"], ["check"], ["drain"],
           ["volume list"], ["top", "-n1"], ["profile"], ["identify"], ["salvage", "/dev/null"]]


@pytest.fixture(autouse=True)
def awkward_names(lab):
    lab.cache = lab.dir / "my 'cache' $HOME; é.img"
    lab.backing = lab.dir / "-the (disk).img"


def advice(message, start):
    """The one suggested command that begins with `start`."""
    [command] = {each for each in re.findall(r"`([^`]+)`", message) if each.startswith(start)}
    return command


def looks(lab, **options):
    results = (lab.ctl(*command, check=False, **options) for command in LOOKING)
    return [result.stdout + result.stderr for result in results]


def test_messages_make_their_commands_in_one_place():
    """Or they would lack the cache's path, or its quoting."""
    harmless = r"`bcachectl( list| help|\"| --help)"
    for folder in ("engine", "filter", "tools"):
        for path in (SOURCE_DIR / folder).rglob("*.cc"):
            code = re.sub(rf"//.*|{harmless}", "", path.read_text())
            assert "`bcachectl" not in code, path


@pytest.mark.parametrize("kind", ["ext4", "noise", "blank", "labelled"])
def test_naming_the_backing_by_mistake_leads_to_the_cache(lab, kind):
    lab.make_backing(sparse=kind != "noise")
    if kind == "ext4":
        run("mkfs.ext4", "-q", lab.backing)
    if kind == "labelled":
        lab.ctl("format", "-B", "--label", "vm1", cache=lab.backing)
    before = digest(lab.backing)
    for command, message in zip(LOOKING, looks(lab, cache=lab.backing)):
        assert "--force" not in message
        if (command, kind) == (["show"], "labelled"):
            assert re.search(r"^label +vm1\nstate +no cache$", message, re.M)
        elif command != ["identify"]:
            assert "Name the cache" in message
    assert digest(lab.backing) == before


def test_a_start_with_the_disk_as_its_cache_suggests_nothing_that_erases_it(lab):
    lab.make_backing()
    shutil.copy(lab.backing, lab.cache)
    result = paste(advice(refusal(lab), "bcachectl"), check=False)
    assert result.returncode == 1 and "give --force" in result.stderr
    assert digest(lab.cache) == digest(lab.backing)


@pytest.fixture
def swapped(lab):
    """A dirty cache that is offered a copy of its backing: the content, the copy, the refusal."""
    content = lab.make_backing()
    crash_dirty(lab, content, id="it's v1")
    copy = shutil.copy(lab.backing, lab.dir / "copy.img")
    return content, copy, refusal(lab, plugin=["file", copy])


def test_going_back_to_the_old_backing(lab, swapped):
    content, _, message = swapped
    paste(advice(message, "nbdkit"))
    lab.assert_backing_is(content)


def test_vouching_for_the_new_one(lab, swapped):
    content, lab.backing, message = swapped
    paste(advice(message, "bcachectl attach"))
    assert all("--force" not in output for output in looks(lab))
    lab.serve()
    lab.ctl("drain")
    lab.assert_backing_is(content)


def test_giving_the_data_up(lab, swapped):
    paste(advice(swapped[2], "bcachectl detach"))
    assert "GIVEN UP" in lab.ctl("status").stdout


def test_a_backing_that_has_shrunk(lab):
    crash_dirty(lab, lab.make_backing(), offset=12 * MiB)
    os.truncate(lab.backing, 8 * MiB)
    paste(advice(refusal(lab), "bcachectl detach"))
    assert lab.serve().connect().get_size() == 8 * MiB


@pytest.mark.parametrize("way", ["attach", "salvage", "detach"])
def test_the_ways_out_of_a_dispute(lab, way):
    server, disk = lab.serve_model(lab.make_backing(), **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    os.utime(lab.backing, (0, 0))
    lab.wait_for_status(disputed=True)
    assert all("--force" not in output for output in looks(lab))
    listing = paste(advice(lab.ctl("status").stdout, "bcachectl"), check=False)
    assert listing.returncode == 1
    command = advice(listing.stderr, f"bcachectl {way}")
    assert command in server.stderr
    if way != "attach":
        server.stop(status=1)
    paste(f"cd {lab.dir} && {command}")
    lab.ctl("drain", check=way != "salvage")
    holder = {"attach": lab.backing, "salvage": lab.dir / "salvaged.img"}.get(way, lab.backing)
    assert (read_file(holder, 4 * KiB) == disk.content[:4 * KiB]) == (way != "detach")


@pytest.mark.parametrize("name", ["plain", "it's $a `b`", "-e", "tab\tand \x1b[2J%s\\", "ü\nx",
                                  "a\\x09b", "end\n", "\n\n"])
def test_the_drain_of_a_named_export(lab, name):
    folder = lab.dir / "images"
    folder.mkdir()
    lab.backing = folder / name
    content = lab.make_backing(MiB)
    plugin = ["file", f"dir={folder}"]
    server = lab.serve(plugin=plugin, exports="per-name", **KEEP_DIRTY)
    disk = Model(server.connect(name), content)
    disk.write(4 * KiB, 0)
    disk.handle.flush()
    server.kill()
    command = drain_command(lab)
    assert command.strip() in lab.refused(plugin=["null"]) and "\x1b" not in command
    paste(command)
    lab.assert_backing_is(content)


@pytest.mark.parametrize("name", ["-f", "list", "end\n"])
def test_the_removal_of_a_thin_volume(lab, name):
    lab.ctl("format", "--size", "16M")
    for each in name, "end":
        lab.ctl("volume create", "--", each, "1M")
    paste(advice(refused(lab, 1, "detach", f"--export={name}"), "bcachectl volume remove"))
    assert [volume["name"] for volume in lab.status()["volumes"]] == ["end"]


@pytest.mark.parametrize("mirrored", [False, True])
def test_after_damage_each_step_names_the_next(lab, mirrored):
    content = lab.make_backing()
    halves = [lab.cache, lab.dir / "other half"][:1 + mirrored]
    crash_dirty(lab, content, *(f"cache={half}" for half in halves[1:]), on_exit="keep")
    server, disk = lab.serve_model(content, *(f"cache={half}" for half in halves[1:]),
                                   **KEEP_DIRTY, on_exit="keep")
    disk.write(4 * KiB, MiB)
    server.stop()
    for half in halves:
        patch_file(half, b"bad", half.read_bytes().index(content[MiB:MiB + 512]))
    found = lab.ctl("check", *(f"--mirror={half}" for half in halves[1:]), check=False).stderr
    assert "--force" not in found

    assert paste(f"cd {lab.dir} && {advice(found, 'bcachectl salvage')}", False).returncode == 4
    assert read_file(lab.dir / "salvaged.img", 8 * KiB, 64 * KiB) == content[64 * KiB:72 * KiB]
    repair = advice(found, "bcachectl check")
    assert "With --force" in paste(repair, check=False).stderr
    paste(f"{repair} --force")
    assert "GIVEN UP" in lab.ctl("status").stdout


def test_rebuilding_a_mirror(lab):
    lab.make_backing()
    second = lab.dir / "second.img"
    lab.serve(f"cache={second}").stop()
    second.unlink()
    server = lab.serve(f"cache={second}")
    command = advice(lab.ctl("status").stdout, "bcachectl")
    assert command in server.stderr
    assert paste(command, check=False).returncode != 0
    paste(command, NEW_DEVICE=str(lab.make_file("new half", lab.cache_size)))
    wait_for(lambda: not lab.status()["degraded"], "the mirror to be whole")


def test_the_half_that_was_left_behind(lab):
    lab.make_backing()
    second = lab.dir / "second.img"
    lab.serve(f"cache={second}").stop()
    server = lab.serve(cache=second)
    server.connect()
    server.stop()
    assert all("--force" not in output for output in looks(lab))
    paste(advice(refusal(lab), "bcachectl format"))
    assert not lab.status()["outdated"]


def test_the_lesser_hints(lab):
    lab.ctl("format", "--size", "32M")
    lab.ctl("volume create", "a b", "1G")
    assert "dirty_data" in paste(advice(refused(lab, 1, "get", "zzz"), "bcachectl status")).stdout
    paste(advice(refused(lab, 1, "detach"), "bcachectl"))
    assert lab.status()["volumes"] == []


def test_a_mistyped_mirror_does_not_lead_to_starting_one_half(lab):
    crash_dirty(lab, lab.make_backing(), f"cache={lab.dir}/second.img")
    assert "OTHER_HALF" in lab.ctl("status", f"--mirror={lab.dir}/secnod.img").stdout
    assert "OTHER_HALF" not in refused(lab, 3, "drain", "--degraded")


def assert_salvages(lab, command, content):
    assert "nbdkit -U" not in command and paste(command, check=False).returncode != 0
    paste(command, NEW_FILE=str(lab.dir / "kept.img"))
    assert read_file(lab.dir / "kept.img", 8 * KiB, 64 * KiB) == content[64 * KiB:72 * KiB]


def test_data_that_a_forced_run_has_overtaken_is_salvaged_and_not_drained(lab):
    stale = lab.make_backing()
    content = bytearray(stale)
    crash_dirty(lab, content)
    server = lab.serve(cache=lab.dir / "other.img", force_run=True)
    server.connect()
    server.stop()
    assert drain_command(lab).strip() in lab.ctl("status").stdout
    assert_salvages(lab, drain_command(lab), content)
    assert "dirty data is refused" in lab.refused()
    lab.serve(force_run=True).connect()
    assert "GIVEN UP" in lab.ctl("status").stdout


def test_a_backing_that_forgets_its_writes_is_not_one_to_drain_to(lab):
    content = lab.make_backing()
    crash_dirty(lab, content, plugin=["memory", len(content)])
    assert_salvages(lab, drain_command(lab), content)


def test_a_refusal_says_how_to_keep_a_copy(lab, swapped):
    content, _, message = swapped
    assert_salvages(lab, advice(message, "bcachectl salvage"), content)
