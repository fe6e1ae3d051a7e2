"""What `bcachectl status` says in each state. The screens are kept in screens/.

To accept a change of wording, run these with BCACHE_UPDATE_SCREENS=1, and read the difference.
"""

import os
import re
from pathlib import Path

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.control import refused
from support.data import patch_file, read_all
from support.process import FILTER, run, wait_for
from support.slips import crash_retired

SCREENS = Path(__file__).with_name("screens")
STATES = {}

# What differs from run to run.
VARYING = [
    (r"process \d+, up [^,]+", "process N, up T"),
    (r"since \d{4}-.*ago\)", "since T"),
    (r"127\.0\.0\.1:\d+", "HOST"),
    (r"(?m)^(Saved|Errors): +.*", r"\1: ..."),
    (r"\d+% full", "N% full"),
    (r"(?m)^(RETIRED: +)(?! |errors took).*", r"\1WHY"),
    (r"about .* left at .*/s", "about T left at R"),
]


def state(function):
    STATES[function.__name__] = function
    return function


def serve(lab, *parameters, **settings):
    return lab.serve_model(lab.make_backing(), *parameters, **{"readahead": 0} | settings)


def dirty(lab, *parameters, **settings):
    server, disk = serve(lab, *parameters, **KEEP_DIRTY | settings)
    disk.write(MiB, 0)
    disk.handle.flush()
    return server, disk


def half(lab):
    return f"cache={lab.dir}/second.img"


@state
def new(lab, http):
    lab.ctl("format", "--size", "32M")


@state
def before_the_first_client(lab, http):
    lab.make_backing()
    lab.serve()


@state
def helping(lab, http):
    _, disk = serve(lab, label="vm1", id="v7")
    for _ in range(4):
        disk.read(MiB, 0)


@state
def copied_again_and_again(lab, http):
    _, disk = serve(lab, sequential_cutoff="2M", sequential_average=False)
    for _ in range(10):
        read_all(disk.handle)


@state
def evicting(lab, http):
    content = lab.make_backing(48 * MiB)
    read_all(lab.serve_model(content, sequential_cutoff=0, readahead=0)[1].handle)
    return {r"full: [\d.]+ MiB": "full: N MiB"}


@state
def dirty_and_running(lab, http):
    dirty(lab)


@state
def stopped(lab, http):
    dirty(lab)[0].stop()


@state
def stopped_dirty(lab, http):
    dirty(lab, on_exit="keep")[0].stop()


@state
def crashed(lab, http):
    dirty(lab)[0].kill()


@state
def restarted_after_a_crash(lab, http):
    dirty(lab)[0].kill()
    lab.serve(mode="writeback")


@state
def offline(lab, http):
    setup = dict(plugin=http.plugin(), mode="writeback")
    server, disk = serve(lab, **setup)
    disk.read(MiB, 0)
    server.stop()
    http.stop()
    serve(lab, **setup)[1].write(4 * KiB, 0)


@state
def retired(lab, http):
    _, disk = serve(lab, error_limit=1)
    os.truncate(lab.cache, 0)
    disk.write(64 * KiB, 0)
    disk.handle.flush()
    lab.wait_for_status(retired=True)
    disk.read(MiB, 0)
    return {r"(?m)^Bypassed: .*": "Bypassed: ..."}


@state
def retired_and_stopped(lab, http):
    server, disk = serve(lab, error_limit=1)
    crash_retired(lab, server, disk)


@state
def disputed(lab, http):
    dirty(lab)
    patch_file(lab.backing, b"other", 8 * MiB)
    lab.wait_for_status(disputed=True)


@state
def mirror_stopped(lab, http):
    dirty(lab, half(lab), on_exit="keep")[0].stop()


@state
def mirror_degraded(lab, http):
    dirty(lab, half(lab))[0].stop()
    (lab.dir / "second.img").unlink()
    lab.serve(half(lab), mode="writeback")


@state
def mirror_half_left_behind(lab, http):
    dirty(lab, half(lab), on_exit="keep")[0].stop()
    server = lab.serve(cache=lab.dir / "second.img")
    server.connect()
    server.stop()


@state
def thin_only(lab, http):
    lab.ctl("format", "--size", "32M")
    lab.ctl("volume create", "scratch", "1G")
    server = lab.serve(plugin=["null"])
    server.connect("scratch").pwrite(b"x" * MiB, 0)
    server.stop()


@state
def several_volumes(lab, http):
    server, _ = dirty(lab, on_exit="keep")
    lab.ctl("volume create", "scratch", "1G")
    server.stop()
    return {r" {2,}": "  "}


@state
def given_up(lab, http):
    dirty(lab)[0].kill()
    lab.ctl("detach", "--force")


@state
def forced(lab, http):
    dirty(lab)[0].kill()
    lab.cache.unlink()
    lab.serve(force_run=True).connect()


@state
def filling(lab, http):
    lab.make_backing(24 * MiB)
    lab.serve("rate=8M", "burstiness=0.1", below=["rate"], warm="all")
    wait_for(lambda: lab.status()["fill_throughput"], "a rate")
    return {r"\d+% local, .* to go": "N% local, N to go", r"full: .* of data": "full: N of data"}


@state
def filled(lab, http):
    lab.make_backing()
    lab.serve(warm="all")
    lab.wait_for_status(wholly_local=True)


@pytest.mark.parametrize("name", STATES)
def test_the_screen_of(lab, http, name):
    also_varying = STATES[name](lab, http) or {}
    screen = lab.ctl("status").stdout.replace(str(FILTER.resolve()), "bcache")
    screen = screen.replace(str(lab.dir), "/lab")
    for pattern, replacement in [*VARYING, *also_varying.items()]:
        screen = re.sub(pattern, replacement, screen)
    path = SCREENS / f"{name}.txt"
    if os.environ.get("BCACHE_UPDATE_SCREENS"):
        path.write_text(screen)
    assert screen == path.read_text()
    assert "--force" not in screen


def test_no_screen_is_left_over():
    assert {path.stem for path in SCREENS.iterdir()} == STATES.keys()


def test_the_log_stop_and_status_name_the_same_command(lab):
    dirty(lab)[0].kill()
    server = lab.serve(options=["-r"])
    message = refused(lab, 1, "stop")
    command = lab.ctl("status").stdout.splitlines()[-1].strip()
    assert "a read-only server does not drain" in message
    assert command in message and command in server.stderr


def test_data_is_said_to_be_given_up_until_the_next_backing_is_opened(lab):
    given_up(lab, None)
    server = lab.serve()
    assert lab.status()["dirty_data_given_up"]
    run("nbdinfo", server.uri)
    server.stop()
    assert not lab.status()["dirty_data_given_up"]
