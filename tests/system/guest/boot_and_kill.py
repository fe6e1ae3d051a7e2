"""A Linux guest whose root disk is served through the filter. `make check-guest` runs this."""

from machine import BOOT_SECONDS, boot, checksums, find_kernel, make_root_disk
from support import KEEP_DIRTY
from support.process import run, wait_for


def test_a_guests_synced_files_survive_a_kill_of_the_server(lab):
    kernel = find_kernel(lab.dir)
    make_root_disk(lab, "init", "256M")
    first, second = lab.dir / "first-boot", lab.dir / "second-boot"

    server = lab.serve(size="64M", **KEEP_DIRTY)
    guest = boot(lab, kernel, f"file={server.uri},format=raw", first)
    wait_for(lambda: len(checksums(first, "synced")) >= 40 or guest.poll() is not None,
             "the guest to write", BOOT_SECONDS)
    assert guest.poll() is None, first.read_text()
    server.kill()
    guest.kill()
    guest.wait()
    synced = checksums(first, "synced")
    assert lab.status()["state"] == "dirty"

    server = lab.serve(mode="writeback")
    guest = boot(lab, kernel, f"file={server.uri},format=raw", second)
    assert guest.wait(BOOT_SECONDS) == 0
    assert synced.items() <= checksums(second, "found").items(), second.read_text()
    server.stop()
    run("e2fsck", "-fn", lab.backing)
    print(f"{len(synced)} synced files survived")
