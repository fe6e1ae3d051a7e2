"""Clean data goes when an image changes in any way that shows, and stays under a new credential."""

import gzip
import os

import nbd
import pytest

from support import KEEP_DIRTY, KiB, MiB
from support.data import errno_of, noise, patch_file, read_all
from support.process import run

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


@pytest.mark.parametrize("parameters", [
    [], ["header=Authorization: x", "user=me", "password=y"], ["header-script=true"],
    ["ssl-version=tlsv1"], ["bcache-backing-connections=1"]])
def test_a_new_etag_shows_one_changed_block(lab, http, parameters):
    content = lab.make_backing(SIZE)
    misses(lab, http, content, *parameters)
    assert misses(lab, http, content, *parameters) == 0
    republish(lab, content, [MiB + 68 * KiB], new_etag=True)
    assert misses(lab, http, content, *parameters) > 0


def test_an_unchanged_etag_spares_all_but_a_few_reads(lab, http):
    content = lab.make_backing(SIZE)
    misses(lab, http, content)
    http.mark()
    assert misses(lab, http, content) == 0
    assert len(http.requests("GET")) <= 8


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
    assert "new ETag" in lab.ctl("drain", check=False).stderr
    assert http.requests("PUT") == []


def test_without_a_validator_only_an_id_keeps_the_cache(lab, http):
    content = lab.make_backing(SIZE)
    http.give_etag(False)
    misses(lab, http, content)
    republish(lab, content, [MiB + 68 * KiB], new_etag=False)
    server, disk = serve(lab, http, content)
    disk.verify()
    assert "no validator" in server.stderr and lab.status()["volumes"][0]["vouched_by"] == "nothing"
    server.stop()
    misses(lab, http, content, id="v1")
    assert misses(lab, http, content, id="v1") == 0


@pytest.mark.parametrize("grows", [False, True])
@pytest.mark.parametrize("connections", [None, 1])
def test_no_client_gets_two_versions_and_a_new_one_gets_the_current(lab, http, connections, grows):
    old = lab.make_backing(SIZE)
    os.utime(lab.backing, (0, 1000))
    server, first = serve(lab, http, old, backing_connections=connections, readahead=0)
    first.read(MiB, 0)
    new = lab.make_backing(SIZE + grows * MiB, seed=1)
    assert errno_of(first.handle.pread, 4 * KiB, 2 * MiB) == "EIO"
    first.read(MiB, 0)
    second = server.connect()
    assert read_all(second) == new
    assert errno_of(first.handle.pread, 4 * KiB, 0) == "EIO"

    # Rolled back, with all of the newer one cached.
    lab.backing.write_bytes(old)
    os.utime(lab.backing, (0, 1000))
    assert read_all(server.connect()) == old
    assert errno_of(second.pread, 4 * KiB, 0) == "EIO"


@pytest.mark.parametrize("sign", ["a time that was brand new", "a length", "a first ETag"])
def test_any_sign_of_a_new_version_counts_while_an_image_is_served(lab, http, sign):
    old = lab.make_backing(SIZE)
    by_time = sign == "a time that was brand new"
    http.give_etag(by_time)
    server = lab.serve(plugin=http.plugin(), options=["-r"], readahead=0,
                       http_validator="last-modified" if by_time else None)
    os.utime(lab.backing)
    first = server.connect()
    assert first.pread(4 * KiB, 0) == old[:4 * KiB]
    new = lab.make_backing(SIZE + (sign == "a length") * MiB, seed=1)
    if by_time:
        os.utime(lab.backing, (0, 1000))
    http.give_etag(sign != "a length")
    assert errno_of(first.pread, 4 * KiB, 2 * MiB) == "EIO"
    assert read_all(server.connect()) == new


@pytest.mark.parametrize("when", ["at the start", "while it is served"])
def test_an_image_that_is_withdrawn_is_not_served_offline(lab, http, when):
    content = lab.make_backing(SIZE)
    server, disk = serve(lab, http, content)
    disk.verify()
    if when == "at the start":
        server.stop()
        server = lab.serve(options=["-r"], plugin=http.plugin())
    away = lab.backing.rename(lab.dir / "away")
    with pytest.raises(nbd.Error):
        server.connect()
    assert "answers 404" in server.stderr
    away.rename(lab.backing)
    http.mark()
    assert read_all(server.connect()) == content
    assert sum(request.sent for request in http.requests("GET")) < MiB


@pytest.mark.parametrize("setup", [dict(http_validator="last-modified"),
                                   dict(http_validator="none", id="v1")])
def test_mirrors_may_differ_in_their_etags(lab, http, setup):
    content = lab.make_backing(SIZE)
    os.utime(lab.backing, (0, 1000))
    http.vary_etag()
    misses(lab, http, content, **setup)
    assert misses(lab, http, content, **setup) == 0


def test_a_filter_that_has_kept_the_old_version_does_not_get_it_cached_as_the_new(lab, http):
    for seed in 1, 2:
        content = noise(SIZE, seed)
        lab.backing.write_bytes(gzip.compress(content, 1))
        os.utime(lab.backing, (0, seed))
        if seed == 1:
            server, disk = serve(lab, http, content, below=["gzip"])
            disk.verify()
    with pytest.raises(nbd.Error):
        server.connect()
    assert "Restart the server" in server.stderr
    server.stop()
    misses(lab, http, content, below=["gzip"])


def publish_as_xz(lab, content, time):
    plain = lab.dir / "plain"
    plain.write_bytes(content)
    run("xz", "-0f", "--block-size=512K", plain)
    lab.backing.write_bytes(plain.with_suffix(".xz").read_bytes())
    os.utime(lab.backing, (0, time))


@pytest.mark.parametrize("validator", [None, "last-modified"])
def test_a_warm_start_over_xz_fetches_no_block(lab, http, validator):
    content = noise(SIZE)
    publish_as_xz(lab, content, 1000)
    misses(lab, http, content, below=["xz"], http_validator=validator)
    http.mark()
    assert misses(lab, http, content, below=["xz"], http_validator=validator) == 0
    assert sum(request.sent for request in http.requests("GET")) < 64 * KiB


@pytest.mark.parametrize("sign", ["its time", "its length"])
def test_an_xz_image_that_is_published_anew_is_noticed(lab, http, sign):
    content = bytearray(noise(SIZE))
    publish_as_xz(lab, content, 1000)
    misses(lab, http, content, below=["xz"], http_validator="last-modified")
    edit = noise(4 * KiB, seed=1) if sign == "its time" else bytes(64 * KiB)
    content[MiB + 68 * KiB:MiB + 68 * KiB + len(edit)] = edit
    publish_as_xz(lab, content, 2000 if sign == "its time" else 1000)
    assert misses(lab, http, content, below=["xz"], http_validator="last-modified") > 0


def test_without_a_validator_an_xz_image_is_still_sampled(lab, http):
    http.give_etag(False)
    for seed in 1, 2:
        content = noise(SIZE, seed)
        publish_as_xz(lab, content, 1000)
        assert misses(lab, http, content, below=["xz"], id="v1") > 0
