"""What the commands' options have in common."""
import argparse
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import nbd

from .errors import BenchError


def setting(text: str) -> tuple[str, str]:
    name, separator, value = text.partition("=")
    if not separator:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.removeprefix("bcache-"), value


def add_lab_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--set", type=setting, action="append", default=[], metavar="NAME=VALUE",
                        dest="settings", help="a setting of the filter, such as replacement=lru")
    parser.add_argument("--directory", type=Path, default=Path("."),
                        help="a folder on the SSD, for scratch files (default: the current one)")
    parser.add_argument("--build", type=Path, default=Path("."),
                        help="the build tree (default: the current folder; if the filter is not "
                             "built there, the installed one is used)")


def exit_with(main: Callable[[], int]) -> NoReturn:
    """Runs a command so that servers and scratch files are cleaned up, however it is stopped."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(main())
    except (BenchError, OSError, nbd.Error) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
