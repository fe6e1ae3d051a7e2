"""Reads what nbdkit's log filter wrote."""

import re
from dataclasses import dataclass

_REQUEST = re.compile(r"connection=(\d+) (Read|Write|Zero|Trim|Flush|Extents|Cache) id=\d+(.*)\n")


@dataclass(frozen=True)
class Request:
    connection: int
    kind: str  # As the log has it: "Read", "Write", "Zero", "Trim", "Flush", "Extents", "Cache".
    offset: int
    count: int
    fua: bool


class RequestLog:
    def __init__(self, path):
        self.path = path
        self._start = 0

    def mark(self):
        """Forgets the requests so far."""
        self._start = self.path.stat().st_size

    def requests(self, *kinds):
        """The requests begun since the mark, in order; all kinds if none is named."""
        text = self.path.read_bytes()[self._start:].decode(errors="replace")
        found = []
        for connection, kind, rest in _REQUEST.findall(text):
            if kinds and kind not in kinds:
                continue
            fields = {name: int(value, 0) for name, value in re.findall(r"(\w+)=(\w+)", rest)}
            found.append(Request(int(connection), kind, fields.get("offset", 0),
                                 fields.get("count", 0), bool(fields.get("fua"))))
        return found

    def bytes(self, *kinds):
        return sum(request.count for request in self.requests(*kinds))
