"""Replays a trace through the filter, to show what a cache of a given size would save.

A trace is a fio iolog (version 2 or 3), a log of nbdkit's log filter, or lines of
`R|W offset length` in bytes. No real disk is touched. The filter runs in writeback mode with
congestion bypass off, unless --set says otherwise.
"""
import argparse
import dataclasses
import json
from collections.abc import Mapping

from ..options import add_lab_options, exit_with
from ..report.columns import aligned
from ..rig.lab import open_lab
from ..units import format_size, size
from . import workloads
from .models import Traffic
from .replayer import baselines, compare
from .traces import read_trace


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python3 -m tests.bench.replay", description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("trace", nargs="?", help="a trace file, or - for standard input")
    source.add_argument("--workload", choices=workloads.WORKLOADS, help="a generated trace")
    parser.add_argument("--seed", type=int, default=1, help="of the generated trace")
    parser.add_argument("--disk", help="the file or export to replay, if the trace has several")
    parser.add_argument("--cache-size", type=size, action="append", metavar="SIZE",
                        help="repeat it to compare sizes (default: 256M)")
    parser.add_argument("--delay", type=int, default=0, metavar="MS",
                        help="the backing's latency in milliseconds (default: 0)")
    parser.add_argument("--models-only", action="store_true", help="do not run the filter")
    parser.add_argument("--json", action="store_true",
                        help="print a JSON object for each size, with the filter's status")
    add_lab_options(parser)
    return parser.parse_args()


def table(cache_size: int, traffic: Mapping[str, Traffic]) -> str:
    heading = [f"{format_size(cache_size)} cache", "backing reads", "read", "backing writes",
               "written", "written to SSD"]
    return aligned([heading] + [
        [name, f"{cost.reads:,}", format_size(cost.read_bytes), f"{cost.writes:,}",
         format_size(cost.write_bytes), format_size(cost.ssd_bytes)]
        for name, cost in traffic.items()])


def main() -> int:
    arguments = parse_arguments()
    requests = (workloads.generate(arguments.workload, arguments.seed) if arguments.workload
                else read_trace(arguments.trace, arguments.disk))
    for cache_size in arguments.cache_size or [workloads.CACHE_SIZE]:
        if arguments.models_only:
            traffic, status = baselines(requests, cache_size), None
        else:
            with open_lab(arguments.build, arguments.directory) as lab:
                traffic, status = compare(lab, requests, cache_size, dict(arguments.settings),
                                          arguments.delay)
        if arguments.json:
            print(json.dumps({
                "cache_size": cache_size, "requests": len(requests), "status": status,
                "traffic": {name: dataclasses.asdict(cost) for name, cost in traffic.items()}}))
            continue
        print(table(cache_size, traffic))
        if status:
            print(f"bcache ends with {format_size(status['dirty_data'])} dirty.")
        print(flush=True)
    return 0


if __name__ == "__main__":
    exit_with(main)
