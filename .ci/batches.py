"""Runs clang-tidy and the sanitizer builds on many source files at a time.

Most of a file's cost is the library headers that it shares with its neighbours, so a folder's
files are included into one translation unit. Files whose private names clash are split off.
Flags and source lists come from the Makefile of the current directory.
"""

import argparse
import hashlib
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

SOURCE_DIR = Path(__file__).resolve().parents[1]
JOBS = len(os.sched_getaffinity(0))
BATCH_FILES = 16
SANITIZERS = {
    "asan": ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-D_GLIBCXX_ASSERTIONS"],
    "tsan": ["-fsanitize=thread"],
}

Batch = tuple[str, ...]


class Failure(Exception):
    """Holds the output of a command that failed."""


def run(command: list[str]) -> str:
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                            errors="replace")
    if result.returncode != 0:
        raise Failure(result.stdout or f"{command[0]} exited with {result.returncode}")
    return result.stdout


@cache
def make_variable(name: str) -> list[str]:
    return shlex.split(run(["make", "--silent", f"--eval=show: ; @: $(info $({name}))", "show"]))


def target_variable(target: str, suffix: str) -> list[str]:
    return make_variable(re.sub(r"\W", "_", target) + "_" + suffix)


def common_flags() -> list[str]:
    return [*make_variable("DEFS"), *make_variable("AM_CPPFLAGS"), *make_variable("AM_CXXFLAGS")]


def plan(sources: Iterable[str]) -> list[Batch]:
    """Batches of about equal length, none across components. The largest come first."""
    components: dict[str, list[str]] = {}
    for source in sorted(sources):
        parts = Path(source).parts
        components.setdefault("/".join(parts[:2 if parts[0] == "tests" else 1]), []).append(source)
    batches = []
    for files in components.values():
        count = -(-len(files) // BATCH_FILES)
        batches += [tuple(files[len(files) * i // count:len(files) * (i + 1) // count])
                    for i in range(count)]
    return sorted(batches, key=lambda batch: -sum((SOURCE_DIR / f).stat().st_size for f in batch))


def write_unit(directory: Path, batch: Batch) -> Path:
    text = "".join(f'#include "{source}"\n' for source in batch)
    unit = directory / f"batch-{hashlib.sha1(text.encode()).hexdigest()[:12]}.cc"
    directory.mkdir(parents=True, exist_ok=True)
    unit.write_text(text)
    return unit


def process(batch: Batch, directory: Path, command: Callable[[Path], list[str]],
            compile_error: str) -> list[Path]:
    """Runs `command` on a batch, in parts if it does not compile whole. Returns the units."""
    unit = write_unit(directory, batch)
    try:
        run(command(unit))
        return [unit]
    except Failure as failure:
        errors = "\n".join(line for line in str(failure).splitlines() if compile_error in line)
        if not errors or len(batch) == 1:
            raise
    print(f"Splitting a batch, after {errors.splitlines()[0]}", flush=True)
    blamed = tuple(source for source in batch[1:] if f"{source}:" in errors) or batch[::2]
    rest = tuple(source for source in batch if source not in blamed)
    return [unit for part in (rest, blamed)
            for unit in process(part, directory, command, compile_error)]


def run_all(jobs: list[Callable[[], object]]) -> None:
    """Runs every job, even after one has failed."""
    with ThreadPoolExecutor(JOBS) as pool:
        errors = [future.exception() for future in [pool.submit(job) for job in jobs]]
    if any(errors):
        raise Failure("\n".join(str(error) for error in errors if error))


def tidy(sources: list[str]) -> None:
    flags = common_flags()

    def command(unit: Path) -> list[str]:
        return ["clang-tidy", "--quiet", f"--config-file={SOURCE_DIR / '.clang-tidy'}", str(unit),
                "--", *flags, "-Wno-error", "-ferror-limit=0"]

    run_all([partial(process, batch, Path("tidy"), command, "[clang-diagnostic-error]")
             for batch in plan(sources)])


def parts_of(target: str) -> tuple[list[str], list[str]]:
    """The convenience libraries that make up a target, itself included, and its linker flags."""
    parts, flags = [target], []
    for word in target_variable(target, "LIBADD" if target.endswith(".la") else "LDADD"):
        inner_parts, inner_flags = parts_of(word) if word.endswith(".la") else ([], [word])
        parts += [part for part in inner_parts if part not in parts]
        flags += inner_flags
    return parts, flags


def sanitize(name: str, programs: list[str]) -> None:
    """Builds GoogleTest programs under a sanitizer, in the directory `name`, and runs them."""
    directory = Path(name)
    compiler = [*make_variable("CXX"), *common_flags(), "-w", "-O1", *SANITIZERS[name]]
    objects: dict[str, list[str]] = {part: [] for p in programs for part in parts_of(p)[0]}

    def compile_batch(part: str, batch: Batch) -> None:
        def command(unit: Path) -> list[str]:
            return [*compiler, *target_variable(part, "CPPFLAGS"), "-c", str(unit), "-o",
                    f"{unit}.o"]
        units = process(batch, directory / Path(part).name, command, " error: ")
        objects[part].extend(f"{unit}.o" for unit in units)

    def link(program: str) -> None:
        parts, flags = parts_of(program)
        run([*compiler, *(file for part in parts for file in objects[part]), *flags, "-o",
             str(directory / f"{Path(program).name}.run")])

    def run_shard(program: str, shard: int) -> None:
        stem = Path(program).name
        # The sanitizers' shadow memory collides with the address randomization of new kernels.
        run(["env", f"GTEST_TOTAL_SHARDS={JOBS}", f"GTEST_SHARD_INDEX={shard}", "setarch", "-R",
             str(directory / f"{stem}.run"), "--gtest_brief=1",
             f"--gtest_output=xml:reports/{name}/{stem}-{shard}.xml"])

    run_all([partial(compile_batch, part, batch) for part in objects
             for batch in plan(s for s in target_variable(part, "SOURCES") if s.endswith(".cc"))])
    run_all([partial(link, program) for program in programs])
    run_all([partial(run_shard, program, shard) for program in programs for shard in range(JOBS)])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=["tidy", *SANITIZERS])
    parser.add_argument("targets", nargs="*", help="source files for tidy; else test programs")
    options = parser.parse_args()
    try:
        if options.stage == "tidy":
            tidy(options.targets)
        else:
            programs = [test for test in make_variable("TESTS") if test.endswith("-tests")]
            if not programs:
                raise Failure("this build has no GoogleTest programs")
            sanitize(options.stage, options.targets or programs)
    except Failure as failure:
        print(failure)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
