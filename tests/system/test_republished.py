"""Clean data goes when an image changes in any way that shows, and stays under a new credential."""

import os

import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import noise, patch_file
from support.process import wait_for

SIZE = 4 * MiB


def serve(lab, http, content, *parameters, query="", **setup):
    return lab.serve_model(content, *parameters, options=["-r"], sequential_cutoff=0,
                           plugin=["curl", f"url={http.image_url}{query}"], **setup)


def misses(lab, http, content, *parameters, **setup):
    server, disk = serve(lab, http, content, *parameters, **setup)
    disk.verify()
    count = lab.status()["cache_misses"]
    server.stop()
    return count


def republish(lab, content, offsets, new_etag):
    was = lab.backing.stat()
    for offset in offsets:
        content[offset:offset + 4 * KiB] = noise(4 * KiB, seed=offset)
        patch_file(lab.backing, content[offset:offset + 4 * KiB], offset)
    os.utime(lab.backing, (was.st_atime, was.st_mtime + (10 if new_etag else 0)))


# The plugin runs this itself, so the filter cannot ask for the ETag as the plugin would.
NO_ETAG = "header-script=true"


@pytest.mark.parametrize("parameters", [[], ["header=Authorization: x", "user=me", "password=y"]])
def test_a_new_etag_shows_one_changed_block(lab, http, parameters):
    content = lab.make_backing(SIZE)
    misses(lab, http, content, *parameters)
    republish(lab, content, [MiB + 68 * KiB], new_etag=True)
    assert misses(lab, http, content, *parameters) > 0


def test_an_unchanged_etag_spares_all_but_a_few_reads(lab, http):
    content = lab.make_backing(SIZE)
    misses(lab, http, content)
    http.mark()
    assert misses(lab, http, content) == 0
    assert len(http.requests("GET")) <= 8


def test_without_an_etag_samples_show_one_changed_block_in_sixteen(lab, http):
    # All that is cached is a small part of the disk.
    content = lab.make_backing(SIZE)
    os.truncate(lab.backing, 64 * 1024 * MiB)
    for changed in [[], range(256 * KiB + 20 * KiB, SIZE, 64 * KiB)]:
        republish(lab, content, changed, new_etag=False)
        server, disk = serve(lab, http, content, NO_ETAG)
        disk.read(SIZE, 0)
        server.stop()


def test_a_trickle_finds_a_change_that_nothing_else_shows(lab, http):
    content = lab.make_backing(MiB)
    misses(lab, http, content, NO_ETAG)
    server, disk = serve(lab, http, content, NO_ETAG)
    republish(lab, content, [300 * KiB], new_etag=False)
    wait_for(lambda: disk.handle.pread(MiB, 0) == content, "the change to show")
    assert "differs from the cached copy" in server.stderr


def test_a_file_whose_time_was_put_back_is_sampled_thoroughly(lab):
    content = lab.make_backing(SIZE)
    server, disk = lab.serve_model(content)
    disk.verify()
    server.stop()
    was = lab.backing.stat()
    republish(lab, content, range(276 * KiB, SIZE, 64 * KiB), new_etag=False)
    os.utime(lab.backing, ns=(was.st_atime_ns, was.st_mtime_ns))
    lab.serve_model(content)[1].verify()


def test_a_new_owner_or_mode_of_a_file_is_no_change(lab):
    content = lab.make_backing(SIZE)
    for mode in [0o600, 0o640]:
        lab.backing.chmod(mode)
        server, disk = lab.serve_model(content, sequential_cutoff=0)
        disk.verify()
        count = lab.status()["cache_misses"]
        server.stop()
    assert count == 0


@pytest.mark.parametrize("name, id", [("x-oss-date", None), ("hdnts", None), ("verify", None),
                                      ("never-heard-of", "v1")])
def test_a_url_that_is_signed_anew_is_warm(lab, http, name, id):
    content = lab.make_backing(SIZE)
    misses(lab, http, content, query=f"?{name}=old-secret", id=id)
    assert b"old-secret" not in lab.cache.read_bytes()
    assert misses(lab, http, content, query=f"?{name}=new-secret", id=id) == 0


@pytest.mark.parametrize("choice", ["?key={}", "?design={}", "?st={}", "header=X-Disk: {}",
                                    "cookie=session=x; disk={}"])
def test_whatever_may_choose_the_disk_costs_the_clean_data(lab, http, choice):
    def misses_with(value):
        text = choice.format(value)
        if text.startswith("?"):
            return misses(lab, http, content, query=text)
        return misses(lab, http, content, text)

    content = lab.make_backing(SIZE)
    misses_with("a")
    assert misses_with("a") == 0
    assert misses_with("b") > 0


def test_dirty_data_is_kept_from_an_image_with_a_new_etag(lab, http):
    content = lab.make_backing(SIZE)
    server, disk = lab.serve_model(content, plugin=http.plugin(), **KEEP_DIRTY)
    disk.write(4 * KiB, 0)
    disk.handle.flush()
    server.kill()
    republish(lab, content, [], new_etag=True)
    lab.serve(plugin=http.plugin())
    assert "something else has changed" in lab.ctl("drain", check=False).stderr
    assert http.requests("PUT") == []
