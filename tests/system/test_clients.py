"""Real clients through the filter."""

import json

import pytest

from support import MODES, KiB, MiB
from support.data import assert_same, noise, patch_file
from support.mounts import unmount
from support.process import run


@pytest.fixture
def source(lab):
    """An image with data and holes, which is larger than the cache."""
    lab.cache_size = 16 * MiB
    path = lab.make_file("source.img", 40 * MiB)
    for offset in range(0, 40 * MiB, 4 * MiB):
        patch_file(path, noise(2 * MiB + 512, seed=offset), offset)
    return path


@pytest.mark.parametrize("mode", ["writethrough", "writeback"])
def test_qemu_img_converts_compares_and_checks_a_qcow2_image(lab, source, mode):
    run("qemu-img", "create", "-f", "qcow2", lab.backing, "40M")
    lab.make_file(lab.backing.name, 48 * MiB)
    server = lab.serve(mode=mode, sequential_cutoff=0)
    run("qemu-img", "convert", "-n", "-W", "-f", "raw", "-O", "qcow2", source, server.uri)

    def check(image):
        run("qemu-img", "compare", "-f", "raw", "-F", "qcow2", source, image)
        run("qemu-img", "check", "-f", "qcow2", image)

    check(server.uri)
    server.stop()
    check(lab.backing)


@pytest.mark.parametrize("mode", MODES)
def test_nbdcopy_copies_a_sparse_image_in_and_out(lab, source, mode):
    lab.make_backing(40 * MiB, seed=1)
    server = lab.serve(mode=mode)
    run("nbdcopy", "--connections=4", "--threads=4", "--flush", source, server.uri)
    run("nbdcopy", "--connections=4", "--threads=4", server.uri, lab.dir / "copy")
    assert_same((lab.dir / "copy").read_bytes(), source.read_bytes())
    server.stop()
    lab.assert_backing_is(source.read_bytes())


@pytest.mark.parametrize("mode", MODES)
def test_fio_verifies_four_connections_through_the_cache_and_on_the_bare_backing(lab, mode):
    lab.make_backing(32 * MiB, sparse=True)

    def fio(server, *options):
        result = run("fio", "--name=verify", "--ioengine=nbd", f"--uri={server.uri}",
                     "--numjobs=4", "--size=8M", "--offset_increment=8M", "--iodepth=8",
                     "--rw=randwrite", "--bsrange=512-64k", "--fsync=32", "--verify=crc32c",
                     "--verify_fatal=1", "--group_reporting", "--output-format=json",
                     "--output=fio.json", *options, cwd=lab.dir)
        job, = json.loads((lab.dir / "fio.json").read_text())["jobs"]
        assert job["error"] == 0 and job["read"]["io_bytes"] == 32 * MiB, result

    server = lab.serve(mode=mode, size="16M", memory="4M")
    fio(server)
    server.stop()
    fio(lab.nbdkit("file", lab.backing), "--verify_only")


def test_an_ext4_filesystem_is_whole_on_the_bare_backing_after_a_drain(lab):
    lab.make_backing(64 * MiB, sparse=True)
    server = lab.serve(mode="writeback")
    export = lab.as_file(server)
    run("mkfs.ext4", "-q", export)
    mount = lab.mount(export, "-o", "loop")
    files = {f"file{index}": noise(index * 301 % (256 * KiB), index) for index in range(500)}
    for name, data in files.items():
        (mount / name).write_bytes(data)
    for name in list(files)[::3]:
        (mount / name).unlink()
        del files[name]
    with pytest.raises(OSError, match="No space left"):
        (mount / "filler").write_bytes(noise(64 * MiB))
    unmount(mount)

    lab.ctl("drain")
    server.kill()
    run("e2fsck", "-fn", lab.backing)
    mount = lab.mount(lab.backing, "-o", "loop,ro")
    for name, data in files.items():
        assert_same((mount / name).read_bytes(), data)
