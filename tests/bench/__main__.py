"""Measures the filter beside other caches, and compares the results with their targets.

Each result replaces that case's earlier one in the JSON file. The exit status is 1 if a case could
not measure what it should; a missed target is only reported.
"""
import argparse
import shlex
import time
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from fnmatch import fnmatchcase
from pathlib import Path

import nbd

from .cases import DATA_PATH, GROUPS, real_traces
from .cases.plan import Case, Plan
from .errors import BenchError, Unavailable
from .options import add_lab_options, exit_with
from .report import machine, page, results, tables
from .report.columns import aligned
from .report.results import Result, Results
from .rig.lab import open_lab
from .rig.revision import build_tree

SOURCE = Path(__file__).resolve().parents[2]
PAGE = SOURCE / "docs/performance.md"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python3 -m tests.bench", description=__doc__,
        epilog=" ".join(f"{group.upper()}: {', '.join(cases) or 'see --traces'}."
                        for group, cases in (GROUPS | {"data-path": DATA_PATH}).items()))
    parser.add_argument("patterns", nargs="*", metavar="CASE",
                        help="a group, a case, the first words of cases' names, or a glob")
    parser.add_argument("--seconds", type=float, help="the length of a turn (default: 1)")
    parser.add_argument("--rounds", type=int, help="turns for each contender (default: 3)")
    parser.add_argument("--lean", action="store_true",
                        help="run only the contenders that a target refers to")
    parser.add_argument("--quick", action="store_true",
                        help="tiny sizes and times, to see that the cases work")
    parser.add_argument("--against", metavar="BUILD",
                        help="an earlier version to measure beside this one: its build tree, or a "
                             "git revision, which is built once under against/ in the build tree")
    parser.add_argument("--traces", type=Path, metavar="FOLDER",
                        help="real traces to replay; NAME.512M.txt gets a cache of that size")
    parser.add_argument("--json", type=Path, metavar="FILE",
                        help="the results (default: bench.json, or bench-quick.json)")
    parser.add_argument("--report", action="store_true",
                        help="print the saved results and run nothing")
    parser.add_argument("--publish", type=Path, nargs="?", const=PAGE, metavar="PAGE",
                        help="write the saved results and their charts into docs/performance.md, "
                             "and run nothing; with CASE, only the sections of those cases")
    add_lab_options(parser)
    arguments = parser.parse_intermixed_args()
    if any(value is not None and not value > 0 for value in (arguments.seconds, arguments.rounds)):
        parser.error("--seconds and --rounds must be above 0")
    return arguments


def select(groups: Mapping[str, Iterable[str]], patterns: list[str]) -> list[str]:
    def matches(pattern: str, group: str, name: str) -> bool:
        if pattern == "data-path":
            return name in DATA_PATH
        return pattern == group or fnmatchcase(name, pattern) or name.startswith(f"{pattern}-")

    cases = [(group, name) for group in groups for name in groups[group]]
    for pattern in patterns:
        if not any(matches(pattern, *case) for case in cases):
            way_out = ("name their folder with --traces" if pattern.startswith("traces")
                       else "--help lists them")
            raise BenchError(f"no case matches {pattern!r}: {way_out}")
    return [name for group, name in cases
            if any(matches(pattern, group, name) for pattern in patterns or ["*"])]


def command_for(arguments: argparse.Namespace) -> str:
    """What repeats a measurement, less the paths of this machine."""
    words = [f"--{name}={value:g}" for name in ("seconds", "rounds")
             if (value := getattr(arguments, name))]
    words += [f"--{name}" for name in ("lean", "quick") if getattr(arguments, name)]
    words += ["--against=BUILD"] if arguments.against else []
    words += ["--traces=FOLDER"] if arguments.traces else []
    words += [f"--set={name}={value}" for name, value in arguments.settings]
    return "make bench" + (f" ARGS={shlex.quote(shlex.join(words))}" if words else "")


def attempt(case: Case, plan: Plan) -> Result:
    try:
        return case(plan)
    except Unavailable as error:
        return Result(skipped=str(error))
    except (BenchError, nbd.Error) as error:
        return Result(failed=str(error))


def show(result: Result) -> None:
    for figure in filter(tables.has_details, result.figures):
        print(aligned(tables.details(figure)))
    for name, rates in result.timeline.items():
        print(f"{name}, each second:", *map(tables.number, rates))
    for line in filter(None, [*result.notes, result.skipped, result.failed]):
        print(line)


def measure(arguments: argparse.Namespace, cases: dict[str, Case], path: Path) -> None:
    against = arguments.against and build_tree(arguments.against, SOURCE,
                                               arguments.build / "against")
    with (open_lab(arguments.build, arguments.directory) as lab,
          open_lab(against, arguments.directory) if against else nullcontext() as earlier):
        plan = Plan(lab, arguments.seconds or (0.1 if arguments.quick else 1),
                    arguments.rounds or (1 if arguments.quick else 3), arguments.quick,
                    arguments.lean, dict(arguments.settings), earlier)
        hardware = machine.describe(lab.scratch)
        print(hardware)
        for name, case in cases.items():
            print(f"\n== {name}", flush=True)
            start = time.monotonic()
            result = attempt(case, plan)
            result.command, result.machine = command_for(arguments), hardware
            result.quick = plan.quick
            results.save(path, results.load(path) | {name: result})
            show(result)
            print(f"({time.monotonic() - start:.0f} s)", flush=True)


def main() -> int:
    arguments = parse_arguments()
    path = arguments.json or Path("bench-quick.json" if arguments.quick else "bench.json")
    saved = results.load(path)
    groups = GROUPS | ({"traces": real_traces.cases(arguments.traces)} if arguments.traces else {})
    names_by_group = {group: list(cases) for group, cases in groups.items()}
    if arguments.report or arguments.publish:
        names_by_group["traces"] = [name for name in saved if name.startswith("traces-")]
    cases = select(names_by_group, arguments.patterns)

    def among(names: Iterable[str]) -> Results:
        return {name: saved[name] for name in names if name in saved}

    if arguments.publish:
        if not arguments.patterns:
            page.write(arguments.publish,
                       {group: among(names) for group, names in names_by_group.items()})
            return 0
        chosen = {group: names for group, names in names_by_group.items() if {*names} & {*cases}}
        if missing := [name for names in chosen.values() for name in names if name not in saved]:
            raise BenchError(f"a section is written whole: run {' '.join(missing)} first")
        page.write(arguments.publish, {group: among(names) for group, names in chosen.items()},
                   keep_setup=True)
        return 0
    if not arguments.report:
        measure(arguments, {name: case for group in groups.values() for name, case in group.items()
                            if name in cases}, path)
        saved = results.load(path)
    elif not among(cases):
        raise BenchError(f"{path} holds no such results: run the benchmark first")
    else:
        for name, result in among(cases).items():
            print(f"\n== {name}")
            show(result)
    print(f"\n{aligned(tables.verdicts(among(cases)), text_columns=7)}")
    return int(any(result.failed for result in among(cases).values()))


if __name__ == "__main__":
    exit_with(main)
