"""Adds up the JUnit reports of GoogleTest and pytest into one closing line."""

import argparse
import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

# From best to worst. A test that ran in several builds counts once, with its worst outcome.
OUTCOMES = ["passed", "skipped", "failed"]


def outcome_of(case: ElementTree.Element) -> str:
    if case.find("failure") is not None or case.find("error") is not None:
        return "failed"
    if case.find("skipped") is not None or case.get("status") == "notrun":
        return "skipped"
    return "passed"


def read_reports(directory: Path) -> dict[str, str]:
    outcomes: dict[str, str] = {}
    for report in sorted(directory.rglob("*.xml")):
        for case in ElementTree.parse(report).iter("testcase"):
            name = f"{case.get('classname')}.{case.get('name')}"
            outcomes[name] = max(outcomes.get(name, "passed"), outcome_of(case), key=OUTCOMES.index)
    return outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--failed-steps", type=int, default=0,
                        help="a build or a crash fails without leaving a report")
    parser.add_argument("--no-skips", action="store_true", help="count a skipped test as failed")
    options = parser.parse_args()

    outcomes = read_reports(options.directory)
    for name, outcome in outcomes.items():
        if outcome != "passed":
            print(f"{outcome}: {name}")
    counts = Counter(outcomes.values())
    if options.no_skips:
        counts["failed"] += counts.pop("skipped", 0)
    failed = max(counts["failed"], options.failed_steps)
    skipped = f", {counts['skipped']} skipped" if counts["skipped"] else ""
    print(f"{counts['passed']} passed, {failed} failed{skipped}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
