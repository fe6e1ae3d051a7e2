"""The Google Benchmark cases in microbenchmarks.cc."""
import json

from ..report.results import BCACHE, Comparison, Figure, Result
from ..rig.process import run
from .plan import Case, Plan


def micro(plan: Plan) -> Result:
    output = run([plan.lab.program("microbenchmarks"), "--benchmark_format=json",
                  f"--benchmark_repetitions={plan.rounds}",
                  f"--benchmark_min_time={plan.seconds / 10}"])
    samples: dict[str, list[float]] = {}
    for row in json.loads(output)["benchmarks"]:
        if row["run_type"] == "iteration":
            samples.setdefault(row["name"], []).append(1e9 / row["items_per_second"])
    return Result([Figure(name, "ns", {BCACHE: times}, [Comparison()])
                   for name, times in samples.items()])


CASES: dict[str, Case] = {"micro": micro}
