"""Reading a trace file, whatever its format and however it was saved."""
import codecs
import gzip
import io
import re
import sys
import zlib
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from ..errors import BenchError
from .formats import Parser, choose_parser
from .request import Op, Request

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
          (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_COMMENT = re.compile(r"(^|\s)#.*")
# Byte-order marks of joined files, zero-width spaces and DOS's end-of-file mark.
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


def read_trace(path: str, disk: str | None = None,
               way_out: str = "choose one with --disk") -> list[Request]:
    """The requests in a file (`-` is standard input). If it has several disks, name one."""
    disks = parse_trace(_lines(path), path)
    names = ", ".join(map(repr, disks))
    if disk is None and len(disks) > 1:
        raise BenchError(f"{path} holds requests to several disks ({names}): {way_out}")
    if disk is not None and disks and disk not in disks:
        raise BenchError(f"{path} holds no disk named {disk!r}, only {names}")
    requests = next(iter(disks.values()), []) if disk is None else disks.get(disk, [])
    if not any(request.op in (Op.READ, Op.WRITE) for request in requests):
        raise BenchError(f"{path} holds no reads or writes")
    return requests


def parse_trace(lines: Iterable[str], source: str) -> dict[str, list[Request]]:
    """The requests to each disk. The first line that is not a comment decides the format."""
    disks = defaultdict(list)
    parser: Parser | None = None
    for number, raw in enumerate(lines, start=1):
        line = _COMMENT.sub("", _INVISIBLE.sub("", raw)).strip()
        if not line.strip(",;"):
            continue
        try:
            parser = parser or choose_parser(line)
            if parsed := parser(line):
                disks[parsed[0]].append(parsed[1])
        except ValueError as error:
            raise BenchError(f"{source}, line {number}: {line[:120]!r}: {error}") from None
    return dict(disks)


def _lines(path: str) -> Iterable[str]:
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise BenchError(f"cannot read {path}: {getattr(error, 'strerror', '') or error}") from None
    # Only comments and names go beyond ASCII, so a legacy code page cannot change a request.
    return io.TextIOWrapper(io.BytesIO(content), _encoding(content), errors="backslashreplace")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if 0 in content[:2]:
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8"
