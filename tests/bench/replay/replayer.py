"""Sending a trace through a real nbdkit, one request at a time."""
from collections.abc import Mapping, Sequence
from typing import Any

import nbd

from ..report.results import BCACHE
from ..rig.lab import Lab
from ..rig.server import bottomless_disk, serve
from ..units import GIB, MIB, round_up
from . import models
from .models import Traffic
from .request import Op, Request
from .traces import parse_trace

LONGEST_TRANSFER = 32 * MIB
# The latency of this machine's SSD should not decide what is cached.
NO_CONGESTION_BYPASS = {"congested-read": "0", "congested-write": "0"}


def compare(lab: Lab, requests: Sequence[Request], cache_size: int, settings: Mapping[str, str],
            delay_ms: int = 0) -> tuple[dict[str, Traffic], dict[str, Any]]:
    """The traffic under the filter and under each baseline, and the filter's last status."""
    traffic, status = replay(lab, requests, cache_size, settings, delay_ms)
    return {BCACHE: traffic, **baselines(requests, cache_size)}, status


def baselines(requests: Sequence[Request], cache_size: int) -> dict[str, Traffic]:
    return {"no cache": models.uncached(requests),
            "exact LRU": models.exact_lru(requests, cache_size),
            "Flashcache": models.flashcache(requests, cache_size)}


def replay(lab: Lab, requests: Sequence[Request], cache_size: int, settings: Mapping[str, str],
           delay_ms: int) -> tuple[Traffic, dict[str, Any]]:
    """Starts with an empty cache and ends without a drain. The log filter does the counting."""
    cache, log = lab.new_path("cache.img"), lab.new_path("backing.log")
    size = round_up(max(request.end for request in requests), GIB)
    backing = bottomless_disk(size).delayed(delay_ms)
    stack = backing.under("log", f"logfile={log}").under_bcache(
        lab, cache, {"size": str(cache_size), **NO_CONGESTION_BYPASS, **settings})
    with serve(lab, stack) as server, server.connect() as client:
        _send(client, requests)
        client.flush()
        logged = log.stat().st_size  # Writeback goes flat out once the client is idle.
        status = lab.status(cache)
    cache.unlink()

    lines = log.read_text()[:logged].split("\n")[:-1]
    log.unlink()
    traffic = models.uncached(sum(parse_trace(lines, log.name).values(), []))
    traffic.ssd_data_bytes = status["written"]
    traffic.ssd_bytes = status["written"] + status["metadata_written"]
    return traffic, status


def _send(client: nbd.NBD, requests: Sequence[Request]) -> None:
    # The backing reads as zeroes whatever is written, which the filter would notice in time.
    payload = bytes(min(LONGEST_TRANSFER, max(request.length for request in requests)))
    for request in requests:
        flags = nbd.CMD_FLAG_FUA if request.fua else 0
        if request.op is Op.FLUSH:
            client.flush()
        for offset in range(request.offset, request.end, LONGEST_TRANSFER):
            length = min(LONGEST_TRANSFER, request.end - offset)
            if request.op is Op.READ:
                client.pread(length, offset)
            elif request.op is Op.WRITE:
                client.pwrite(payload[:length], offset, flags)
            elif request.op is Op.ZERO:
                client.zero(length, offset, flags)
            else:
                client.trim(length, offset, flags)
