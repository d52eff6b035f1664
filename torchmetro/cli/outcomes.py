"""An outcome that is kept in a file of its own, lined up with the rows of the table."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..data.columns import brief
from ..files.columns import as_frame, named_columns
from ..files.formats import open_source
from ..files.layout import MISSING, NUMBER, NoHeaderError, TextFormat, tidy
from ..files.problems import ColumnProblem
from ..files.sources import ColumnUse, MemorySource, Source
from .identifiers import UNNAMED, Candidate, read_candidates
from .joining import Join, by_position, join_on, join_rows
from .screening import declared_labels

_UNSPLIT = "\x1f"  # a delimiter that no line holds
_SAME = 0.95  # of the rows, for a column of the table to be a copy of the outcome


@dataclass(frozen=True)
class JoinedOutcome:
    values: Any  # a data frame: the target, then any event, for each row of the table
    spent: list[str]  # the table's columns that served to join, or that repeat the outcome
    note: str


def read_outcome_file(table: Source, arguments: Namespace) -> JoinedOutcome:
    table.settle({}, (), verbatim=True)
    source = _open(arguments, table.rows or 0)
    source.settle({}, (), verbatim=True)
    wanted = _named(source, arguments)
    if arguments.id:
        join = join_on(table, source, arguments.id)
    else:
        join = by_position(table, source) if arguments.by_position else join_rows(table, source, wanted)
    if arguments.target is None and len(source.names) > 1:
        others = [name for name in source.names if name not in {*join.theirs, *wanted, *source.index}]
        if len(others) != 1:
            raise ValueError(
                f"{source.label} has the columns {brief(others or source.names)}. Name the outcome with "
                "`target`."
            )
        wanted = others + wanted
    declared = declared_labels(arguments)
    uses = {name: outcome_use(declared.get(name if source.named else arguments.target)) for name in wanted}
    refuse_outcome(source, source.settle(uses, (), verbatim=False))
    values = as_frame(source.whole(), wanted).reindex(join.partners).reset_index(drop=True)
    notes = [f"The outcome is {_described(source, wanted)}, {_how(join, source.rows or 0)}."]
    if hasattr(table, "variants") and (first := values[wanted[0]]).dtype.kind in "iuf":
        from ..files.plink import phenotypes

        if coded := (known := phenotypes(first)).isna().sum() - first.isna().sum():
            values[wanted[0]] = known
            notes.append(f"PLINK's codes mark {coded:,} as missing.")
    twins = [
        one.name
        for one in read_candidates(table, [name for name in wanted if name in table.names])
        if one.name in values
        and (one.text == Candidate(source, one.name, values[one.name], False).text)[join.partners >= 0].mean()
        > _SAME
    ]
    notes += [f"The table's own copy of {name!r} is left out." for name in twins]
    return JoinedOutcome(values, [name for name in join.ours if name in table.names] + twins, " ".join(notes))


def outcome_use(labels: bool | None) -> ColumnUse:
    """NA is missing in an outcome, unless the user declares labels and the file does not use it for gaps."""
    return ColumnUse(labels, None if labels else True)


def _named(source: Source, arguments: Namespace) -> list[str]:
    """The outcome's columns, as far as the options or a lack of choice settle them."""
    given = {role: name for role in ("target", "event") if (name := getattr(arguments, role)) is not None}
    if len(source.names) > 1:
        return [named_columns(source, role, name)[0] for role, name in given.items()]
    if "event" in given:
        raise ValueError(f"{source.label} has one column, so it cannot hold `event` too. Add that column.")
    if source.named and given:
        named_columns(source, "target", arguments.target)
    return list(source.names)


def refuse_outcome(source: Source, problems: list[ColumnProblem]) -> None:
    if problems:
        remedy = "Correct the outcome, or name it in `categorical` if it holds classes."
        raise ValueError(f"{source.label}: {problems[0].reason}. {remedy}")


def _described(source: Source, wanted: list[str]) -> str:
    return (
        f"{' with '.join(map(repr, wanted))} from {source.label}" if source.named else f"from {source.label}"
    )


def _how(join: Join, rows: int) -> str:
    if not join.ours:
        return "joined by position, since the files share no identifier"
    ours, theirs = (
        " and ".join("row names" if UNNAMED.fullmatch(name) else repr(name) for name in side)
        for side in (join.ours, join.theirs)
    )
    lone, unused = int((join.partners < 0).sum()), rows - int((join.partners >= 0).sum())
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
        return open_source(path, layout, arguments.outcome_sheet, arguments.target, "outcome_sheet")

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
    lines = {"skip_rows": 0, "delimiter": _UNSPLIT if len(bare.names) > 1 else None}
    return opened(header=_has_header(opened(header=False, **lines), arguments.target, rows), **lines)


def _has_header(source: Any, target: str | None, rows: int) -> bool:
    records = list(source.layout.rows())
    first, *rest = (tidy(fields[0]) for _, fields in records)
    if first != "0":
        is_value = re.fullmatch(f"{NUMBER}|{MISSING}|true|false", first, re.IGNORECASE)
        return first == target or not (is_value or first in rest)
    # pandas heads a series that has no name with 0. Only the length can tell, empty lines included.
    without, headed = (records[-1][0] <= count <= source.layout.last_line for count in (rows, rows + 1))
    if without and headed and len(records) != rows:
        raise ValueError(
            f"{source.label} starts with 0, which may be a header or a value. Head it with a name."
        )
    return not without and (headed or len(rest) == rows)
