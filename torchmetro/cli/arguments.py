"""The commands and their options."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, get_args

from ..runtime.checks import fraction, whole_number
from ..typing import Holding, Missing, Multiplicity, Task
from .reporting import fail

_COLUMNS: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
_NO_PREDICTOR = (
    "The outcome is fitted here. To test a predictor of your own, call torchmetro.conditional_test in "
    "Python: loading a pickled one would run code from its file."
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def parse_args(self, *given: Any, **options: Any) -> Any:
        arguments = super().parse_args(*given, **options)
        if arguments.command in ("select", "test") and arguments.outcome is None:
            if arguments.target is None:
                self.error(f"{arguments.command} needs --target, or --outcome")
            if arguments.id or arguments.outcome_sheet or arguments.by_position:
                self.error("--id, --by-position and --outcome-sheet need --outcome")
        return arguments

    def error(self, message: str) -> NoReturn:
        fail(f"{message.rstrip('.')}. See '{self.prog} --help'.")
        self.exit(2)


def build_parser() -> argparse.ArgumentParser:
    from .. import __version__

    parser = _Parser(prog="torchmetro", description="Exact model-X knockoffs, from files to files.")
    parser.add_argument("--version", action="version", version=f"torchmetro {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")

    fit = command("fit", "fit a model to a table and save it")
    fit.add_argument("-o", "--output", type=Path, required=True, help="the model file to write")

    sample = command("sample", "write knockoffs of a table")
    sample.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="a .csv, .tsv, .txt (or .gz), .parquet, .npy or .bed file",
    )
    sample.add_argument("--shard-rows", type=_whole(1), metavar="N", help="rows that are written at a time")
    sample.add_argument(
        "--restart", action="store_true", help="discard an unfinished run instead of resuming"
    )
    sample.add_argument(
        "--timeout", type=_whole(1), default=1800, metavar="SECONDS", help="wait for a silent rank (1800)"
    )

    select = command("select", "find the columns that an outcome depends on")
    _add_outcome_options(select)
    select.add_argument(
        "--statistic",
        choices=("mlr", "lasso", "neural", "deeppink"),
        help="by default mlr, with any bends and interactions that it finds",
    )
    select.add_argument(
        "--copies",
        type=_whole(1),
        metavar="M",
        help="knockoffs of each column (3; 1 with --model or --statistic)",
    )
    select.add_argument(
        "--draws", type=_whole(1), default=1, metavar="N", help="knockoff sets to combine (1)"
    )

    test = command("test", "give each column a p-value for its effect on an outcome")
    test.epilog = _NO_PREDICTOR
    _add_outcome_options(test)
    test.add_argument(
        "--procedure",
        choices=get_args(Multiplicity),
        default="bh",
        help="Benjamini-Hochberg, or Benjamini-Yekutieli, which allows any dependence among p-values (bh)",
    )
    test.add_argument(
        "--missing", choices=("refuse", "drop"), help="drop tests on the rows with no blank cell (refuse)"
    )

    diagnose = command("diagnose", "test whether knockoffs of a table can be told from it")
    for one in (select, test, diagnose):
        one.add_argument("-o", "--output", type=Path, help="write each column's result as text or Parquet")
        one.add_argument("--plot", type=Path, metavar="FILE", help="draw the result as .png, .pdf or .svg")
        one.add_argument(
            "--groups",
            type=_checked(float, partial(fraction, one=True)),
            metavar="R",
            help="treat columns in groups, linked where they correlate at R or more",
        )
    for one in (fit, select, diagnose):
        one.add_argument("--missing", choices=get_args(Missing), help="what to do about blank cells (auto)")
    sample.add_argument("--missing", choices=get_args(Holding), help="hold keeps blank cells blank (refuse)")

    demo = command("demo", "run everything on scikit-learn's handwritten digits")
    for one in (sample, select, test, diagnose):
        one.add_argument("--model", type=Path, help="a saved model; by default one is fitted to the table")
        one.add_argument("--fixed", **_COLUMNS, help="model these columns, but never move or select them")
    for one, seed in ((sample, None), (select, None), (test, None), (diagnose, None), (demo, 0)):
        one.add_argument("--seed", type=_whole(0), default=seed, help="makes the result repeatable")
        one.add_argument("--device", default="cpu", help="cpu, cuda or cuda:1, say (cpu)")
    for one in (fit, sample, select, test, diagnose):
        _add_table_options(one)
    for one in (fit, sample, select, test, diagnose, demo):
        one.add_argument("-q", "--quiet", action="store_true", help="print no progress")
        one.add_argument("--traceback", action="store_true", help="print errors in full")
    return parser


def _add_outcome_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--target", metavar="COLUMN", help="the outcome")
    parser.add_argument("--outcome", type=Path, metavar="FILE", help="a second file that holds the outcome")
    parser.add_argument("--by-position", action="store_true", help="pair its rows with the table's in order")
    parser.add_argument("--outcome-sheet", metavar="NAME", help="its sheet, if it is a workbook")
    parser.add_argument(
        "--id", **_COLUMNS, help="join on these columns, or on OURS=THEIRS; by default they are found"
    )
    parser.add_argument(
        "--fdr", type=_checked(float, fraction), default=0.1, help="false discovery rate (0.1)"
    )
    parser.add_argument(
        "--event", metavar="COLUMN", help="1 where the target is the time of an event, 0 if censored"
    )
    parser.add_argument(
        "--task", choices=get_args(Task), help="how to read the outcome; by default by its values"
    )


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", type=Path, help="delimited text (compressed too), Parquet, .npy, .xlsx or .bed"
    )
    parser.add_argument(
        "--sheet", metavar="NAME", help="of a workbook; by default the one with the target, or the largest"
    )
    columns = parser.add_argument_group("columns")
    columns.add_argument("--keep", **_COLUMNS, help="do not model these columns; sample copies them")
    columns.add_argument("--drop", **_COLUMNS, help="leave these columns out")

    fitting = parser.add_argument_group("fitting")
    fitting.add_argument("--categorical", **_COLUMNS, help="these columns hold labels, however they look")
    fitting.add_argument("--continuous", **_COLUMNS, help="these columns hold measurements")
    fitting.add_argument("--family", help="the kind of model; by default the best on held-out rows")
    fitting.add_argument("--max-width", type=_whole(0), metavar="N", help="the widest graph to fit or sample")
    fitting.add_argument("--max-rows", type=_whole(2), metavar="N", help="fit on at most N random rows")

    text = parser.add_argument_group("text files", "These are needed only when an error asks for them.")
    text.add_argument("--encoding", help="such as cp1252")
    text.add_argument("--delimiter", type=_delimiter, help="one character, 'tab' or 'space'")
    text.add_argument("--decimal", metavar="MARK", help="'.' or ','")
    text.add_argument("--skip-rows", type=_whole(0), metavar="N", help="lines above the column names")
    text.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the columns have names"
    )


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _whole(minimum: int) -> Callable[[str], Any]:
    return _checked(int, lambda name, value: whole_number(name, value, minimum))


def _checked(convert: Callable[[str], Any], check: Callable[[str, Any], Any]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = convert(text)
        except ValueError:
            value = text
        try:
            return check("it", value)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse
