"""bcachectl format, and the tool's usage, help and completion."""

import pytest

from support import KiB, MiB
from support.control import all_commands, help_of, refused, serve_dirty
from support.data import digest
from support.process import BCACHECTL, SOURCE_DIR, run


def test_format_takes_make_bcaches_flags(lab):
    lab.make_file(lab.cache.name, 64 * MiB)
    result = run(BCACHECTL, "format", "-C", lab.cache, "-b", "256k", "-w", "4k", "--writeback",
                 "--discard", "--cache_replacement_policy=lru", "--label", "fast")
    for parameter in "bcache-mode=writeback", "bcache-discard=true", "bcache-replacement=lru":
        assert parameter in result.stderr
    lab.make_backing()
    lab.serve()
    status = lab.status()
    assert status["uuid"] in result.stdout
    assert [status[name] for name in ("bucket_size", "block_size", "nbuckets", "label")] == [
        256 * KiB, 4 * KiB, 256, "fast"]


@pytest.mark.parametrize("content", ["ext4", "dirty"])
def test_format_overwrites_only_by_force(lab, content):
    if content == "ext4":
        run("mkfs.ext4", "-q", lab.make_file(lab.cache.name, 32 * MiB))
    else:
        serve_dirty(lab)[0].kill()
    before = digest(lab.cache)
    message = refused(lab, 1, "format")
    assert content in message and "--force" in message
    assert digest(lab.cache) == before
    lab.ctl("format", "--force")
    assert lab.status()["volumes"] == []


def test_not_even_force_formats_a_cache_in_use(lab):
    server, model = serve_dirty(lab)
    assert str(server.pid) in refused(lab, 5, "format", "--force")
    model.verify()


@pytest.mark.parametrize("arguments", [[], ["--size", "1M"], ["--size", "32M", "-b", "3000"]])
def test_a_refused_format_leaves_no_file(lab, arguments):
    result = lab.ctl("format", *arguments, check=False)
    assert result.returncode in (1, 2) and result.stderr
    assert not lab.cache.exists()


def test_what_is_not_a_cache_is_named(lab):
    assert "No such file" in refused(lab, 1, "status")
    run("mkfs.ext4", "-q", lab.make_file(lab.cache.name, 32 * MiB))
    assert "ext4" in refused(lab, 1, "show")


@pytest.mark.parametrize("words, message", [
    ([], "no command"),
    (["stats", "c"], "unknown command 'stats'"),
    (["status"], "CACHE"),
    (["status", "c", "--json", "--prometheus"], "excludes"),
    (["drain", "c", "--timeout", "soon"], "expected a time"),
    (["top", "c", "-d", "0"], "at least 10ms"),
])
def test_bad_usage_exits_with_2(words, message):
    result = run(BCACHECTL, *words, check=False)
    assert result.returncode == 2 and message in result.stderr and "--help" in result.stderr


def test_every_commands_help_has_an_example():
    commands = all_commands()
    assert ("drain",) in commands
    for command in commands:
        assert f"Example:\n  bcachectl {' '.join(command)} " in help_of(*command)


@pytest.mark.parametrize("words, offers", [
    (["in"], ["invalidate"]),
    (["status", "c", "--p"], ["--prometheus"]),
    (["status", "c"], []),
    (["set", "c", "writeback-r"], ["writeback-rate=", "writeback-running="]),
    (["set", "c", "on-exit", "="], ["drain", "keep"]),
    (["set", "c", "discard", "=", "t"], ["true"]),
    (["nonsense", "c", "--p"], []),
])
def test_completion(words, offers):
    script = ('. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _bcachectl; '
              'echo "${COMPREPLY[@]}"')
    result = run("bash", "-c", script, SOURCE_DIR / "tools/completion/bcachectl", BCACHECTL, *words)
    assert (result.stdout.split(), result.stderr) == (offers, "")
