"""The arithmetic of the cases for background traffic, and the relay that slows their link."""
import socket

from ..cases.background import NARROW, added
from ..rig.proxy import Link
from ..rig.relay import delaying_relay
from ..units import MIB


def test_each_miss_is_compared_with_the_same_one_alone_as_far_as_the_turn_went():
    assert added(beside=[2.75, 0.25, 10], alone=[2.5, 0.5, 0.5, 0.5]) == [0.25, 0, 9.5]


def test_the_rate_filters_bucket_counts_as_capacity():
    assert NARROW["1m"].capacity(8) == 8 * MIB and NARROW["rate-1m"].capacity(8) == 10 * MIB


def test_the_relay_books_each_direction_on_its_own_link(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # Whose path may be too long for a socket.
    up, down, request = Link(1e9), Link(1e9), bytes(range(250)) * 200
    with (socket.create_server("far", family=socket.AF_UNIX) as far,
          delaying_relay("near", "far", 0, up, down), socket.socket(socket.AF_UNIX) as client):
        client.connect("near")
        client.sendall(request)
        client.shutdown(socket.SHUT_WR)
        with far.accept()[0] as server:
            assert server.recv(len(request) + 1, socket.MSG_WAITALL) == request
            server.sendall(b"reply")
        assert client.recv(100, socket.MSG_WAITALL) == b"reply"
    assert (up.carried, down.carried) == (len(request), 5)
