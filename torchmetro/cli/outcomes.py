"""An outcome that is kept in a file of its own, lined up with the rows of the table."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..data.columns import brief
from ..files.columns import named_columns, take
from ..files.formats import open_source
from ..files.layout import MISSING, NUMBER, NoHeaderError, TextFormat, tidy
from ..files.problems import ColumnError
from ..files.sources import ColumnUse, MemorySource, Source, is_array
from .joining import Join, join_rows

_UNSPLIT = "\x1f"  # a delimiter that no line holds


@dataclass(frozen=True)
class JoinedOutcome:
    values: Any  # a data frame: the target, then any event, for each row of the table
    keys: list[str]  # the table's columns that served to join
    note: str


def read_outcome_file(table: Source, arguments: Namespace) -> JoinedOutcome:
    table.settle({}, (), verbatim=True)
    source = _open(arguments, table.rows or 0)
    wanted = [name for name in (arguments.target, arguments.event) if name is not None]
    if len(source.names) == 1:
        if arguments.event or arguments.id:
            raise ValueError(
                f"{source.label} has one column, so it cannot hold `event` or `id` too. Add that column."
            )
        if source.named and wanted:
            named_columns(source, "target", wanted)
        wanted = list(source.names)
    else:
        wanted = [
            named_columns(source, option, name)[0]
            for option, name in (("target", arguments.target), ("event", arguments.event))
            if name is not None
        ]
    join = join_rows(table, source, wanted, arguments.id)
    if arguments.target is None and len(source.names) > 1:
        others = [name for name in source.names if name not in {*join.theirs, *wanted, *source.index}]
        if len(others) != 1:
            raise ValueError(
                f"{source.label} has the columns {brief(others or source.names)}. Name the outcome with "
                "`target`."
            )
        wanted = others + wanted
    declared = dict.fromkeys(arguments.categorical, True) | dict.fromkeys(arguments.continuous, False)
    if problems := source.settle({name: ColumnUse(declared.get(name), True) for name in wanted}, (), False):
        raise ValueError(outcome_fault(ColumnError(source.label, problems)))
    values = as_frame(source.whole(), wanted).reindex(join.partners).reset_index(drop=True)
    note = f"The outcome is {_described(source, wanted)}, {_how(join)}."
    if hasattr(table, "variants") and (coded := values.iloc[:, 0].isin([-9])).any():
        values, note = values.mask(coded, axis=0), f"{note} PLINK's code -9 marks {coded.sum()} as missing."
    return JoinedOutcome(values, join.ours, note)


def outcome_fault(error: ColumnError) -> str:
    remedy = "Correct the outcome, or name it in `categorical` if it holds classes."
    return f"{error.label}: {error.problems[0].reason}. {remedy}"


def as_frame(batch: Any, names: list[str]) -> Any:
    import pandas as pd

    return (
        pd.DataFrame(take(batch, names), columns=names, copy=False) if is_array(batch) else take(batch, names)
    )


def _described(source: Source, wanted: list[str]) -> str:
    return (
        f"{' with '.join(map(repr, wanted))} from {source.label}" if source.named else f"from {source.label}"
    )


def _how(join: Join) -> str:
    if not join.ours:
        return "joined by position, since the files share no identifier"
    ours, theirs = (
        " and ".join(repr(name) if name not in ("", "Unnamed: 0") else "row names" for name in side)
        for side in (join.ours, join.theirs)
    )
    lone, unused = int((join.partners < 0).sum()), join.unused
    return (
        f"joined on {ours if ours == theirs else f'{ours} against its {theirs}'}: {lone:,} row(s) of the "
        f"table and {unused:,} of that file have no partner"
    )


def _open(arguments: Namespace, rows: int) -> Source:
    path: Path = arguments.outcome
    if path.suffix.lower() == ".npy" and path.is_file():
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError):
            array = None  # open_source explains
        if array is not None and array.ndim == 1:
            source: Source = MemorySource(array[:, None])
            source.label = str(path)
            return source

    def opened(**options: Any) -> Any:
        layout = TextFormat(encoding=arguments.encoding, decimal=arguments.decimal, **options)
        return open_source(path, layout, arguments.outcome_sheet, arguments.target)

    bare = opened(header=False, skip_rows=0)
    if not hasattr(bare, "layout"):
        return bare
    try:
        if len(bare.names) > 1 and len((named := opened()).names) > 1:
            named.settle({}, (), verbatim=True)
            return named
    except ValueError as error:
        # Decimal commas, or spaces in some labels, split the lines of one column unevenly.
        if bare.delimiter not in " ," or 1 not in bare.layout.widths:
            if isinstance(error, NoHeaderError):
                return bare
            raise
    cells = [
        tidy(fields[0]) for _, fields in opened(header=False, skip_rows=0, delimiter=_UNSPLIT).layout.rows()
    ]
    return opened(header=_has_header(cells, arguments.target, rows), skip_rows=0, delimiter=_UNSPLIT)


def _has_header(cells: list[str], target: str | None, rows: int) -> bool:
    first, *rest = cells

    def is_value(cell: str) -> bool:
        return bool(re.fullmatch(f"{NUMBER}|{MISSING}|true|false", cell, re.IGNORECASE))

    if is_value(first):
        return first == "0" and len(rest) == rows  # as pandas heads a series that has no name
    return first == target or all(map(is_value, rest)) or (first not in rest and len(cells) != rows)
