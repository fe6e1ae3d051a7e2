"""The lines of each trace format.

A parser takes one stripped line. It returns the request and the name of its disk, returns None
for a line that holds no request, or raises ValueError with what is wrong.
"""
import re
from collections.abc import Callable

from .request import Op, Request

Parsed = tuple[str, Request] | None
Parser = Callable[[str], Parsed]

FIO_HEADER = re.compile(r"fio\s+version\s+(\S+)\s+iolog", re.IGNORECASE)
NBDKIT_LINE = re.compile(
    r"(?:\d{4}-\d\d-\d\d\s+[\d:.]+|Time unknown)\s+(?:connection=(\d+)\s+)?(\S+)\s*(.*)")
OPS = {op.name.lower(): op for op in Op}
LARGEST_DISK = (1 << 63) - (1 << 30)
LONGEST_REQUEST = 1 << 32


def choose_parser(first_line: str) -> Parser:
    if header := FIO_HEADER.fullmatch(first_line):
        if header[1] not in ("2", "3"):
            raise ValueError("only versions 2 and 3 of fio's iolog are read")
        return FioLog(timestamps=header[1] == "3")
    if NBDKIT_LINE.fullmatch(first_line):
        return NbdkitLog()
    return parse_plain


def _number(text: str) -> int:
    if not re.fullmatch(r"[0-9]+|0[xX][0-9a-fA-F]+", text):
        raise ValueError(f"{text!r} is not a number of bytes: write digits alone, or 0x and hex")
    return int(text, 16 if "x" in text.lower() else 10)


def _request(op: Op, offset: str, length: str, fua: bool = False) -> Request:
    request = Request(op, _number(offset), _number(length), fua)
    if not 0 < request.length <= LONGEST_REQUEST:
        raise ValueError("a length must be from 1 byte to 4 GiB")
    if request.end > LARGEST_DISK:
        raise ValueError("the offset is beyond the largest disk that nbdkit serves")
    return request


_PLAIN_OPS = OPS | {op.value.lower(): op for op in Op}


def parse_plain(line: str) -> Parsed:
    """`R|W|Z|T offset length`, or `F`. Commas or semicolons may stand for the spaces."""
    # What follows the first field separates them all, so that 1,024 is never two numbers.
    separator = re.match(r'"?\w+"?\s*([,;])', line)
    fields = line.rstrip(separator[1]).split(separator[1]) if separator else line.split()
    name, *numbers = (field.strip().strip('"') for field in fields)
    op = _PLAIN_OPS.get(name.lower())
    if op is Op.FLUSH and len(numbers) in (0, 2):
        return "", Request(op)
    if op is None or len(numbers) != 2:
        raise ValueError("expected `R|W offset length` in bytes, a fio iolog with its header, or "
                         "an nbdkit log; begin any other line with #")
    return "", _request(op, numbers[0], numbers[1])


class FioLog:
    """`[timestamp] file action [offset length]`, from fio's --write_iolog."""

    def __init__(self, timestamps: bool) -> None:
        self._timestamps = timestamps

    def __call__(self, line: str) -> Parsed:
        # fio appends to an existing log, header and all.
        if header := FIO_HEADER.fullmatch(line):
            self._timestamps = header[1] == "3"
            return None
        match line.split()[1 if self._timestamps else 0:]:
            case [_, "add" | "open" | "close"] | [_, "wait", _, *_]:
                return None
            case [file, "sync" | "datasync" | "sync_file_range", *_]:
                return file, Request(Op.FLUSH)
            case [file, "read" | "write" | "trim" as action, offset, length]:
                return file, _request(OPS[action], offset, length)
        raise ValueError(f"expected `{'timestamp ' * self._timestamps}file action offset length`, "
                         "as fio writes it")


class NbdkitLog:
    """The output of nbdkit's log filter. Requests count when they arrive, even if they fail."""

    def __init__(self) -> None:
        self._exports: dict[str, str] = {}

    def __call__(self, line: str) -> Parsed:
        match = NBDKIT_LINE.fullmatch(line)
        if not match:
            raise ValueError("expected a line of nbdkit's log filter, which begins with the time")
        connection, action, rest = match.groups()
        if action == "Connect" and (export := re.match(r"export=(.*)\s+tls=", rest)):
            self._exports[connection] = export[1].strip().strip('"')
        op = OPS.get(action.lower())
        if op is None:
            return None
        if not rest.endswith(("...", "\N{HORIZONTAL ELLIPSIS}")):
            raise ValueError("the line is cut short: remove it")
        disk = self._exports.get(connection, "")
        if op is Op.FLUSH:
            return disk, Request(op)
        values = dict(re.findall(r"(\w+)=(\S+)", rest))
        if "offset" not in values or "count" not in values:
            raise ValueError("the request lacks its offset= or its count=")
        return disk, _request(op, values["offset"], values["count"], values.get("fua") == "1")
