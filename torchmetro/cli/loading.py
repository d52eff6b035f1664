"""A file and the options about it, as a table in memory."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.noise import derive_seed
from ..files.columns import for_model, model_order, named_columns, share_out, take, uses
from ..files.formats import open_source
from ..files.layout import TextFormat
from ..files.problems import ColumnError
from ..files.run import default_shard_rows
from ..files.sources import ColumnUse, Source, is_array, join
from .outcomes import as_frame, outcome_fault, read_outcome_file
from .screening import is_named_as_identifier, screen, warn_of_repeats, warn_of_spellings

_COLUMN_OPTIONS = ("keep", "drop", "categorical", "continuous", "fixed")
_BYTES_PER_CELL = 24  # the least that a fit needs


@dataclass(frozen=True)
class Data:
    X: Any  # a data frame, or an array if the file has no column names
    y: Any
    names: list[str]  # X's columns, as the options name them
    types: dict[str | int, str]
    note: str  # on where the outcome came from


def text_format(arguments: Namespace) -> TextFormat:
    options = ("encoding", "delimiter", "decimal", "skip_rows", "header")
    return TextFormat(**{name: getattr(arguments, name) for name in options})


def open_data(arguments: Namespace) -> Source:
    """Open the file, and check the column options against it. They may list names with commas."""
    elsewhere = getattr(arguments, "outcome", None)
    target = getattr(arguments, "target", None)
    source = open_source(
        arguments.data, text_format(arguments), arguments.sheet, None if elsewhere else target
    )
    for option in _COLUMN_OPTIONS:
        given = getattr(arguments, option, [])
        names = [name for item in given for name in ([item] if item in source.names else item.split(","))]
        outside = (
            [target] if elsewhere and option in ("categorical", "continuous") and target in names else []
        )
        setattr(
            arguments,
            option,
            named_columns(source, option, [name for name in names if name not in outside]) + outside,
        )
    return source


def load(source: Source, arguments: Namespace, model: Any = None, *, blanks: bool = True) -> Data:
    """The columns to model, in the model's order if there is one, and the outcome if the command has one."""
    joined, outcome = None, []
    if getattr(arguments, "outcome", None) is not None:
        joined = read_outcome_file(source, arguments)
    elif getattr(arguments, "target", None) is not None:
        outcome = named_columns(source, "target", arguments.target)
        outcome += [] if arguments.event is None else named_columns(source, "event", arguments.event)
    for role, name in zip(("target", "event"), outcome, strict=False):
        if name in arguments.drop + arguments.keep + arguments.fixed:
            raise ValueError(f"The {role} {name!r} cannot be kept, dropped or fixed as well.")
    # A second copy of the outcome would explain it all.
    twins = [name for name in joined.values if name in source.names and source.named] if joined else []
    used = [
        name for name in [*outcome, *twins, *(joined.keys if joined else ())] if name not in arguments.keep
    ]
    names, _ = share_out(source, arguments.keep, arguments.drop + used)
    if both := set(arguments.categorical) & set(arguments.continuous):
        raise ValueError(f"`categorical` and `continuous` both name {min(both)!r}. Choose one.")
    declared = dict.fromkeys(arguments.categorical, True) | dict.fromkeys(arguments.continuous, False)
    marks = None if arguments.missing is None else True
    wanted = {name: ColumnUse(declared.get(name), marks, blanks) for name in names}
    if model is not None:
        names = model_order(source, names, model)
        wanted = dict(zip(names, uses(model, blanks), strict=True))
    wanted |= {name: ColumnUse(declared.get(name), True) for name in outcome}
    limit = None if joined or outcome else arguments.max_rows
    _check_size(source, len(names), limit, model is None)

    subjects = [
        name for name in source.names if name not in wanted and name != "FID" and is_named_as_identifier(name)
    ]
    problems = source.settle(wanted, subjects, verbatim=True)
    if of_outcome := [one for one in problems if one.column in outcome]:
        raise ValueError(outcome_fault(ColumnError(source.label, of_outcome)))
    unreadable = ColumnError(source.label, problems).unusable
    if problems and (model is not None or len(unreadable) == len(names)):
        raise ColumnError(source.label, problems, needed=True)
    batch = _read(source, limit)
    X = take(batch, [name for name in names if name not in unreadable])
    if model is None:
        frame = as_frame(batch, names) if is_array(batch) else X
        problems += screen(frame, set(declared), blanks or any(one.remedy == "hold" for one in problems))
        if problems:
            raise ColumnError(source.label, sorted(problems, key=lambda one: source.names.index(one.column)))
        warn_of_spellings(frame)
    if subjects and (joined or outcome):
        warn_of_repeats(take(batch, subjects))

    y = None
    if joined or outcome:
        y, *event = (column for _, column in (joined.values if joined else as_frame(batch, outcome)).items())
        y = (y, *event) if event else y.astype("category") if declared.get(arguments.target) else y
    note = joined.note if joined else ""
    if model is not None:
        return Data(for_model(X, model), y, names, {}, note)
    kinds = dict.fromkeys(getattr(source, "variants", ()), "ordinal")
    kinds |= {name: "categorical" if labels else "continuous" for name, labels in declared.items()}
    types: dict[str | int, str] = {
        j if is_array(X) else name: kinds[name] for j, name in enumerate(names) if name in kinds
    }
    if measured := [name for name, kind in types.items() if kind == "continuous"]:
        X = X.astype(float if is_array(X) else dict.fromkeys(measured, float))
    return Data(X, y, names, types, note)


def _check_size(source: Source, columns: int, limit: int | None, fitting: bool) -> None:
    from ..fitting.columns import MAX_COLUMNS

    if columns > MAX_COLUMNS and fitting:
        raise ValueError(
            f"{source.label} has {columns:,} columns, and at most {MAX_COLUMNS:,} can be fitted. Check "
            "that rows are observations, or split the columns among files."
        )
    rows = min(source.rows or 0, limit or sys.maxsize)
    memory = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else sys.maxsize
    )
    if _BYTES_PER_CELL * rows * columns > memory:
        raise ValueError(
            f"{source.label} has {rows:,} rows of {columns:,} columns, which would not fit in this machine's "
            f"{memory / 2**30:.0f} GiB. Fit with `max_rows`, then sample with `model`, which streams."
        )


def some_rows(rows: int, limit: int) -> np.ndarray:
    """The positions of at most `limit` random rows, the same every time. Even steps could follow a cycle."""
    rng = np.random.default_rng(derive_seed(0, "rows to fit"))
    return np.sort(rng.choice(rows, min(rows, limit), replace=False))


def _read(source: Source, limit: int | None) -> Any:
    if limit is None or not source.rows:
        return source.whole()
    size, chosen = default_shard_rows(source.rows, len(source.names)), some_rows(source.rows, limit)
    parts = []
    for shard, batch in source.shards(size, lambda _: True):
        rows = chosen[slice(*chosen.searchsorted([shard * size, (shard + 1) * size]))] % size
        parts.append(batch[rows] if is_array(batch) else batch.take(rows))
    return join(parts)
