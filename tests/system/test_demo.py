"""scripts/demo, the README's first command."""

import os

from support import KiB, MiB
from support.data import digest, patch_file
from support.process import BUILD_DIR, SOURCE_DIR, run


def demo(lab, *arguments, **options):
    environment = os.environ | {"BCACHE_SKIP_SETUP": "1", "BCACHE_BUILD_DIR": str(BUILD_DIR)}
    return run(SOURCE_DIR / "scripts/demo", *arguments, env=environment, cwd=lab.dir, **options)


def test_the_demo_starts_cold_and_comes_back_warm(lab):
    output = demo(lab).stdout
    assert "0 hits, 512 misses" in output and "512 hits, 0 misses" in output


def test_the_demo_leaves_the_users_image_as_it_was(lab):
    lab.backing = lab.dir / 'my "disk".img'
    content = lab.make_backing(MiB + 1)
    lab.make_file(lab.cache.name, 16 * MiB)
    assert "came back warm" in demo(lab, lab.backing.name, lab.cache.name).stdout
    lab.assert_backing_is(content)


def test_the_demo_refuses_an_image_with_a_blank_start_as_its_cache(lab):
    lab.make_backing(MiB)
    patch_file(lab.make_file(lab.cache.name, 16 * MiB), b"data", 8 * MiB)
    before = digest(lab.cache)
    result = demo(lab, lab.backing, lab.cache, check=False)
    assert result.returncode == 1 and "holds data of an unknown kind" in result.stderr
    assert digest(lab.cache) == before


def test_the_demo_counts_every_hit_although_the_caches_device_is_busy(lab):
    lab.make_backing(2 * MiB)
    lab.cache = lab.as_file(lab.nbdkit("--filter=delay", "memory", 16 * MiB, "delay-read=20ms"))
    # The first read is left to miss, which shows the filter that the image is the faster.
    server = lab.serve(options=["-r"], readahead=0)
    lab.ctl("warm", "64K", 2 * MiB - 64 * KiB)
    server.stop()
    output = demo(lab, lab.backing, lab.cache).stdout
    assert "31 hits, 1 misses" in output and "32 hits, 0 misses" in output
