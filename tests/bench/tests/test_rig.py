import pytest

from ..__main__ import select
from ..cases import DATA_PATH, GROUPS
from ..errors import BenchError
from ..rig import perf
from ..rig.process import run
from ..rig.revision import build_tree


def test_the_data_path_names_only_cases_that_exist():
    assert sorted(select(GROUPS, ["data-path"])) == sorted(DATA_PATH)


def test_both_calls_that_flush_are_counted_together():
    assert perf.counts("# started on a day\n\n"
                       "90,,raw_syscalls:sys_enter,5,100.00,,\n"
                       "<not counted>,,context-switches,0,100.00,,\n"
                       "4,,syscalls:sys_enter_fdatasync,5,100.00,,\n"
                       "3,,syscalls:sys_enter_fsync,5,100.00,,\n"
                       ) == {"system calls": 90, "flushes": 7}


def test_a_revision_is_built_as_it_was_committed_and_kept(tmp_path):
    repository = tmp_path / "a repository"
    script = repository / "scripts/build"
    script.parent.mkdir(parents=True)
    script.write_text('#!/bin/sh\nmkdir -p "$BCACHE_BUILD_DIR"\n'
                      'echo old >>"$BCACHE_BUILD_DIR/made"\n')
    script.chmod(0o755)
    for command in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Old"]:
        run(["git", "-C", repository, "-c", "user.name=A", "-c", "user.email=a@example.org",
             *command])
    script.write_text("not committed")
    for times in 1, 2:
        build = build_tree("HEAD", repository, tmp_path / "against")
        assert (build / "made").read_text() == "old\n" * times


def test_what_is_no_build_and_no_revision_is_refused(tmp_path):
    with pytest.raises(BenchError, match="not a build tree"):
        build_tree(str(tmp_path), tmp_path, tmp_path / "against")
    with pytest.raises(BenchError, match="neither a folder nor a git revision"):
        build_tree("no-such-thing", tmp_path, tmp_path / "against")
