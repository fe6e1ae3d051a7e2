"""Encrypted images for the luks filter."""

from support.process import run, wait_for

PASSPHRASE = "sesame"
SECRET = ("--object", f"secret,id=key,data={PASSPHRASE}")


def make_luks(path, plain):
    """Encrypts the image `plain`."""

    def attempt():
        result = run("qemu-img", "convert", "-f", "raw", "-O", "luks", *SECRET,
                     "-o", "key-secret=key,iter-time=1", plain, path, check=False)
        # qemu times the key's derivation, and gives up if the kernel's clock has not ticked.
        assert result.returncode == 0 or "accurate CPU usage" in result.stderr, result
        return result.returncode == 0

    wait_for(attempt, "qemu-img to time its hash")
