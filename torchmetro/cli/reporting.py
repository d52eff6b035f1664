"""Progress, warnings and errors, each as one line on standard error."""

import io
import logging
import os
import re
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..files.problems import ColumnError
from ..files.sources import log

# What stands in backticks, and is not spelt as a flag of the same name.
_SPELLINGS = {
    "header=False": "--no-header",
    "header=True": "--header",
    "restart=True": "--restart",
    "select": "'torchmetro select'",
    "conditional_test": "'torchmetro test'",
    "sampler": "--model",
    "predictor": "predictor (in Python only)",
}
# What Python has and the command line lacks.
_PHRASES = {
    "`types`": "--categorical or --continuous",
    ", and measure the harm with planted_study": "",
    "to_frame()": "--output",
    ", choose a proposal with a smaller lattice, or raise memory_budget": "",
    "memory_budget": "memory budget",
}
# The advice on blanks that suits the other commands, and what replaces it for test, which can only drop them.
_BLANKS_IN_A_TEST = {
    "To accept blanks, pass `missing='hold'`.": (
        "Pass `missing='drop'` to test on the complete rows, or use `select`, which can keep them all."
    ),
    "Leave `missing` out.": "Leave out the columns with most blanks by `drop`, or use `select` to keep them.",
}
_ACCEPTING_BLANKS = {"sample": "hold", "test": "drop"}  # by --missing; the other commands have "auto"


class _Lines(logging.Handler):
    """Prints each message once, though a command may read its input twice."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._seen:
            self._seen.add(message)
            print(_one_line(message), file=sys.stderr)


@contextmanager
def reporting(quiet: bool) -> Iterator[None]:
    if isinstance(
        sys.stdout, io.TextIOWrapper
    ):  # a name that the terminal cannot show must not lose a result
        sys.stdout.reconfigure(errors="backslashreplace")
    handler, level = _Lines(), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet or os.environ.get("RANK", "0") != "0" else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning(f"torchmetro: warning: {message}")
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def fail(message: str, command: str = "") -> None:
    advice = f" This would run: {command}" if command else ""
    print(f"torchmetro: error: {_one_line(message)}{advice}", file=sys.stderr)


def passing_command(error: Exception, arguments: Namespace, argv: Sequence[str]) -> str:
    """The same command, with what it takes to get past the columns that the error lists."""
    if not isinstance(error, ColumnError) or not error.avoidable:
        return ""
    kept = arguments.command == "sample" and arguments.output.suffix.lower() != ".npy"
    options: dict[str, list[str]] = {}
    for name, _, remedy in (one for one in error.problems if one.remedy != "hold"):
        fixed = name in getattr(arguments, "fixed", ())
        if fixed and remedy is None:
            return ""
        options.setdefault(f"--{remedy}" if fixed else "--keep" if kept else "--drop", []).append(name)
    added = []
    for option, names in options.items():
        plain = [name for name in names if not name.startswith("-")]  # the others would pass for options
        if plain:
            added += [option, *plain]
        added += [f"{option}={name}" for name in names if name not in plain]
    if error.with_blanks:
        added += ["--missing", _ACCEPTING_BLANKS.get(arguments.command, "auto")]
    end = list(argv).index("--") if "--" in argv else len(argv)
    return shlex.join(["torchmetro", *argv[:end], *added, *argv[end:]])


def describe_error(error: Exception, command: str) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "Out of memory. Fit on fewer rows with --max-rows, then sample with --model, which streams."
    if isinstance(error, ValueError | TypeError | OSError | RuntimeError | ImportError):
        message = str(error)
        if command == "test":
            for usual, replacement in _BLANKS_IN_A_TEST.items():
                message = message.replace(usual, replacement)
        return message
    return f"{error!r}. Run again with --traceback to see where this came from."


def with_flags(message: str) -> str:
    """The message with Python's options, which stand in backticks, spelt as flags."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1].replace("_", "-"), (match[2] or "").removeprefix("[").removesuffix("]")
        value = re.sub(r"^correlation_groups\(X,\s(.*)\)$", r"\1", value)
        return _SPELLINGS.get(match[0].strip("`")) or f"--{name} {value}".rstrip()

    for python, shell in _PHRASES.items():
        message = re.sub(r"\s+".join(map(re.escape, python.split())), shell, message)
    return re.sub(r"`([a-z_]+)(?:=([^`]+))?`", flag, message)


def _one_line(message: str) -> str:
    return re.sub(r"\s*[\r\n]\s*", " ", with_flags(message)).strip()
