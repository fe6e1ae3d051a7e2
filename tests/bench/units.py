"""Sizes, as nbdkit writes them."""
import re

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30


def size(text: str) -> int:
    """The bytes in `512`, `256M` or `4GiB`."""
    match = re.fullmatch(r"([0-9]+)\s*(?:([kmgt])(?:ib)?)?", text.strip().lower())
    if not match:
        raise ValueError(f"{text!r} is not a size such as 256M or 4G")
    return int(match[1]) << 10 * " kmgt".index(match[2] or " ")


def format_size(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            break
        count /= 1024
    else:
        unit = "TiB"
    return f"{count:.4g} {unit}"


def round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit
