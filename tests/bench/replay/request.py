"""One request of a block trace."""
import enum
from typing import NamedTuple


class Op(enum.Enum):
    READ = "R"
    WRITE = "W"
    ZERO = "Z"
    TRIM = "T"
    FLUSH = "F"


class Request(NamedTuple):
    op: Op
    offset: int = 0
    length: int = 0
    fua: bool = False

    @property
    def end(self) -> int:
        return self.offset + self.length
