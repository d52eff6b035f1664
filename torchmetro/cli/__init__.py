"""The command line. It reads files, calls the library and writes files."""

import sys
from collections.abc import Sequence

from . import commands
from .arguments import build_parser
from .demo import demo
from .reporting import describe_error, fail, passing_command, reporting

_COMMANDS = {
    "fit": commands.fit,
    "sample": commands.sample,
    "select": commands.select,
    "test": commands.conditional_test,
    "diagnose": commands.diagnose,
    "demo": demo,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with reporting(arguments.quiet):
            _COMMANDS[arguments.command](arguments)
    except KeyboardInterrupt:
        fail("Interrupted." + (" Run the same command to resume." if arguments.command == "sample" else ""))
        return 130
    except Exception as error:
        if arguments.traceback:
            raise
        command = passing_command(error, arguments, sys.argv[1:] if argv is None else argv)
        fail(describe_error(error, arguments.command), command)
        return 1
    return 0
