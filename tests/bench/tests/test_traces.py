import gzip

import pytest

from ..errors import BenchError
from ..replay.request import Op, Request
from ..replay.traces import read_trace

EXPECTED = [Request(Op.READ, 4096, 512), Request(Op.WRITE, 0, 65536), Request(Op.FLUSH),
            Request(Op.TRIM, 8192, 4096)]

PLAIN = "R 4096 512\nW 0 65536\nF\nT 8192 4096\n"
FIO_2 = """fio version 2 iolog
/dev/sdb add
/dev/sdb open
/dev/sdb read 4096 512
/dev/sdb wait 1000 0
/dev/sdb write 0 65536
/dev/sdb datasync 0 0
/dev/sdb trim 8192 4096
/dev/sdb close
"""
FIO_3 = """fio version 3 iolog
106 a.0.0 add
1829 a.0.0 open
1849 a.0.0 read 4096 512
4472 a.0.0 write 0 65536
5075 a.0.0 sync 72175616 0
5342 a.0.0 trim 8192 4096
5757 a.0.0 close
"""


def nbdkit_log(*lines):
    return "".join(f"2025-01-02 03:04:05.678901 {line}\n" for line in lines)


NBDKIT = nbdkit_log(
    "Ready thread_model=3",
    'connection=1 Connect export="" tls=0 size=0x100000 write=1',
    "connection=1 Read id=1 offset=0x1000 count=0x200 ...",
    "connection=1 Write id=2 offset=0x0 count=0x10000 fua=0 ...",
    "connection=1 ...Read id=1 return=0",
    "connection=1 Extents id=3 offset=0x0 count=0x200 req_one=1 ...",
    "connection=1 Flush id=4 ...",
    "connection=1 Trim id=5 offset=0x2000 count=0x1000 fua=0 ...",
    "connection=1 Disconnect transactions=5")


@pytest.fixture
def read(tmp_path):
    def read(content, disk=None):
        path = tmp_path / "trace"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(str(path), disk)
    return read


@pytest.mark.parametrize("text", [PLAIN, FIO_2, FIO_3, NBDKIT],
                         ids=["plain", "fio2", "fio3", "nbdkit"])
def test_every_format_gives_the_same_requests_however_it_was_saved(read, text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        for newline in ("\n", "\r\n", "\r"):
            saved = f"# café\n\n{text}".replace("\n", newline).encode(encoding)
            assert read(saved) == EXPECTED, (encoding, newline)
    assert read(gzip.compress(text.encode())) == EXPECTED


@pytest.mark.parametrize("line", [
    "r 4096 512", "read\t4096\t512", " R  0x1000 0512 # why", "R,4096,512", '"R"; 4096; 512;;'])
def test_a_plain_line_may_be_typed_in_many_ways(read, line):
    assert read(line) == [Request(Op.READ, 4096, 512)]


@pytest.mark.parametrize("line", [
    "R 4,096", "R 4,096 512", "R 4.096 512", "R 4 096 512", "R -1 512", "R 0 0", "R 0", "X 0 512",
    "R 0 4294967297", f"R {1 << 63} 512", "op offset length"])
def test_a_doubtful_line_is_refused_by_number(read, line):
    with pytest.raises(BenchError, match="line 2"):
        read(f"R 0 512\n{line}\n")


def test_a_log_line_cut_in_the_middle_of_a_number_is_refused(read):
    with pytest.raises(BenchError, match="line 10.*cut short"):
        read(NBDKIT + nbdkit_log("connection=1 Read id=6 offset=0x0 count=0x10"))


def test_zeroes_and_fua_are_kept(read):
    zero = nbdkit_log("connection=1 Zero id=6 offset=0x0 count=0x200 trim=1 fua=1 fast=0 ...")
    assert read(NBDKIT + zero)[-1] == Request(Op.ZERO, 0, 512, fua=True)


def test_an_iolog_that_fio_appended_to_is_read_whole(read):
    assert read(FIO_3 + FIO_3) == EXPECTED * 2


@pytest.mark.parametrize("text", [
    FIO_2 + "other read 0 1024\n",
    NBDKIT + nbdkit_log("connection=2 Connect export=other tls=0 size=0x1000",
                        "connection=2 Read id=1 offset=0x0 count=0x400 ...")],
    ids=["fio", "nbdkit"])
def test_a_trace_of_several_disks_needs_a_choice(read, text):
    with pytest.raises(BenchError, match="'other'.*--disk"):
        read(text)
    with pytest.raises(BenchError, match="no disk named 'third'"):
        read(text, "third")
    assert read(text, "other") == [Request(Op.READ, 0, 1024)]


@pytest.mark.parametrize("content, message", [
    ("", "no reads or writes"), ("F\n", "no reads or writes"),
    ("fio version 4 iolog\n", "versions 2 and 3"), (b"\x1f\x8b\x08", "cannot read")])
def test_a_file_without_a_usable_trace_says_why(read, content, message):
    with pytest.raises(BenchError, match=message):
        read(content)
