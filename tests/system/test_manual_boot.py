"""The recipes of docs/boot.md, with a web server on loopback put in."""

import lzma
import re
import subprocess
import textwrap

import pytest

from support import KiB, MiB
from support.data import assert_same, noise, read_all
from support.manual import run_script, wrap_command
from support.process import PATIENCE, SOURCE_DIR, run, wait_for
from support.server import connect

PAGE = (SOURCE_DIR / "docs/boot.md").read_text()
# The blocks of commands under each heading.
RECIPES = {part.partition("\n")[0]: list(map(textwrap.dedent, re.findall(r"(?:^    .*\n)+", part,
                                                                         re.M)))
           for part in PAGE.split("\n## ")[1:]}
# Compressible, since qemu stores any other cluster as it is.
CONTENT = noise(2 * MiB).hex().encode()
# What a guest reads. The machine stays paused, and its monitor reads in the guest's place.
BOOT_OFFSET, BOOT_LENGTH = 3 * MiB - 8 * KiB, 16 * KiB
XZ_BELOW = "--filter=bcache --filter=xz"
PAUSED = "-S -display none -nic none -monitor stdio"


class Site:
    """A web server with one image, and a user who follows the page."""

    def __init__(self, lab, http):
        self.lab, self.http = lab, http
        self._replacing = {"=4G": "=64M"}
        read = f'qemu-io virtio0 "read -v {BOOT_OFFSET} {BOOT_LENGTH}"'
        wrap_command(lab, "qemu-system-x86_64", f'"$real" "$@" {PAUSED} <<END\n{read}\nquit\nEND')

    def publish_qcow2(self):
        raw = self.lab.dir / "source.img"
        raw.write_bytes(CONTENT)
        run("qemu-img", "convert", "-c", "-O", "qcow2", raw, self.lab.backing)
        assert self.lab.backing.stat().st_size < 0.7 * len(CONTENT)

    def publish_raw(self):
        self.lab.backing.write_bytes(CONTENT)
        self._replacing["-F qcow2"] = "-F raw"

    def publish_xz(self, *options):
        with self.lab.backing.open("wb") as file:
            subprocess.run(["xz", "-0", "-T1", *options], input=CONTENT, stdout=file, check=True)

    def run(self, *blocks):
        script = re.sub(r"https://example\.com/\S+", self.http.image_url, "".join(blocks))
        for old, new in self._replacing.items():
            script = script.replace(old, new)
        return run_script(self.lab, script)

    def boot(self, *blocks):
        dump = re.findall(r"[0-9a-f]{8}:  ((?:[0-9a-f]{2} ){16})", self.run(*blocks))
        assert_same(bytes.fromhex("".join(dump)), CONTENT[BOOT_OFFSET:][:BOOT_LENGTH])

    def move_to_a_new_host(self):
        for name in "cache.img", "vm.qcow2":
            (self.lab.dir / name).unlink()

    def assert_overlay_is(self, content):
        run("qemu-img", "convert", "vm.qcow2", "flat.img", cwd=self.lab.dir)
        assert_same((self.lab.dir / "flat.img").read_bytes(), content)

    def fetched(self):
        return sum(request.sent for request in self.http.requests("GET"))


@pytest.fixture
def site(lab, http):
    return Site(lab, http)


def before_qemu(block):
    """The commands that prepare for qemu, and qemu's own."""
    at = block.index("qemu-system")
    return block[:at], block[at:].strip()


class Monitor:
    """A paused machine."""

    def __init__(self, lab, command):
        self._process = lab.spawn("sh", "-c", f"exec {command} {PAUSED}", cwd=lab.dir, bufsize=0,
                                  stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._read_answer()

    def _read_answer(self):
        text = b""
        while not text.endswith(b"(qemu) "):
            part = self._process.stdout.read(4096)
            assert part, f"qemu has ended: {text}"
            text += part
        return text.decode()

    def ask(self, command):
        self._process.stdin.write(f"{command}\n".encode())
        return self._read_answer()

    def quit(self):
        self._process.communicate(b"quit\n", PATIENCE)
        assert self._process.returncode == 0


def test_every_recipe_has_a_test():
    with open(__file__) as tests:
        tested = re.findall(r'RECIPES\["(.*?)"\]', tests.read())
    assert {title for title, blocks in RECIPES.items() if blocks} <= set(tested)


@pytest.mark.parametrize("publish", [Site.publish_qcow2, Site.publish_raw])
def test_a_first_boot_then_another_host_then_no_network(site, publish):
    publish(site)
    site.boot(*RECIPES["The first boot"])
    site.move_to_a_new_host()
    site.boot(*RECIPES["On another host"])
    site.http.stop()
    site.boot(*RECIPES["With no network"])
    site.assert_overlay_is(CONTENT)


def test_the_profile_of_a_compressed_image_holds_all_that_its_boot_reads(lab, site):
    site.publish_qcow2()
    site.boot(*RECIPES["The first boot"])
    site.move_to_a_new_host()
    serve, rest = RECIPES["On another host"][0].replace(" bcache-warm=all", "").split("qemu-img")
    site.http.mark()
    site.run(serve)
    wait_for(lambda: (status := lab.status())["cached_data"] and not status["profile_left"])
    site.boot("qemu-img", rest)
    status = lab.status()
    assert status["cache_hits"] and not status["cache_misses"] + status["cache_bypass_misses"]
    assert site.fetched() < lab.backing.stat().st_size / 2


def test_after_block_stream_the_server_can_stop_under_the_guest(lab, site):
    site.publish_qcow2()
    prepare, qemu = before_qemu(RECIPES["The first boot"][0])
    site.run(prepare)
    machine = Monitor(lab, qemu)
    machine.ask('qemu-io virtio0 "write -P 7 4k 4k"')
    stream, list_jobs, stop = (line.removeprefix("(qemu) ") for line in
                               RECIPES["Finishing with a local disk"][0].splitlines())
    assert "Backing file" in machine.ask("info block")
    machine.ask(stream)
    wait_for(lambda: "No active jobs" in machine.ask(list_jobs), "the stream to end")
    assert "Backing file" not in machine.ask("info block")
    site.run(stop)
    site.http.stop()
    machine.ask('qemu-io virtio0 "write -P 7 8k 4k"')
    machine.quit()
    site.assert_overlay_is(CONTENT[:4 * KiB] + b"\7" * 8 * KiB + CONTENT[12 * KiB:])


def test_converting(lab, site):
    site.publish_qcow2()
    for _ in range(2):
        site.run(*RECIPES["Converting an image"])
        assert_same((lab.dir / "disk.img").read_bytes(), CONTENT)
        (lab.dir / "disk.img").unlink()


@pytest.mark.parametrize("filters", [XZ_BELOW, "--filter=xz --filter=bcache"])
def test_an_xz_image_of_many_blocks(site, filters):
    site.publish_xz("--block-size=256K")
    assert XZ_BELOW in RECIPES["An xz image"][0]
    site.run(RECIPES["An xz image"][0].replace(XZ_BELOW, filters))
    site.boot(before_qemu(RECIPES["The first boot"][0])[1])
    site.assert_overlay_is(CONTENT)


def test_an_xz_image_of_one_block_is_fetched_whole(lab, site):
    site.publish_xz()
    site.run(RECIPES["An xz image"][0])
    site.boot(before_qemu(RECIPES["The first boot"][0])[1])
    assert site.fetched() >= 0.99 * lab.backing.stat().st_size


def test_an_xz_block_that_is_too_large_is_refused_and_the_way_out_works(lab, site, monkeypatch):
    monkeypatch.setenv("XZ_OPT", "-0")
    site.publish_xz()
    serve, repack = RECIPES["An xz image"]
    # The limit is lowered, to spare the test an image of 512 MiB.
    serve = serve.replace("cache=", "xz-max-block=1M cache=")
    client = """--run 'nbdinfo --size "$uri"' cache="""
    output = site.run("! ", serve.split("qemu-img")[0].replace("disk.sock", "-")
                      .replace("cache=", client))
    assert re.search(r'refuses it: "(.*?)"', PAGE)[1] in output

    site.run(repack)
    assert_same(lzma.decompress((lab.dir / "disk.img.xz").read_bytes()), CONTENT)
    (lab.dir / "disk.img.xz").replace(lab.backing)
    site.run(serve)
    assert_same(read_all(connect(lab.dir / "disk.sock")), CONTENT)
