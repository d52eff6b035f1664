"""A file and the options about it, as a table in memory."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.noise import derive_seed
from ..files.columns import for_model, holds_text, model_order, named_columns, share_out, take
from ..files.formats import open_source
from ..files.layout import TextFormat
from ..files.run import default_shard_rows
from ..files.sources import Source, is_array, join
from .screening import refuse_identifiers, warn_of_spellings

_COLUMN_OPTIONS = ("keep", "drop", "categorical", "continuous", "fixed")


@dataclass(frozen=True)
class Data:
    X: Any  # a data frame, or an array if the file has no column names
    y: Any
    names: list[str]  # X's columns, as the options name them
    types: dict[str | int, str]


def text_format(arguments: Namespace) -> TextFormat:
    options = ("encoding", "delimiter", "decimal", "skip_rows", "header")
    return TextFormat(**{name: getattr(arguments, name) for name in options})


def open_data(arguments: Namespace) -> Source:
    """Open the file, and check the column options against it. They may list names with commas."""
    source = open_source(arguments.data, text_format(arguments))
    for option in _COLUMN_OPTIONS:
        given = getattr(arguments, option, [])
        names = [name for item in given for name in ([item] if item in source.names else item.split(","))]
        setattr(arguments, option, named_columns(source, option, names))
    return source


def load(source: Source, arguments: Namespace, model: Any = None, target: str | None = None) -> Data:
    """The columns to model, in the model's order if there is one. Without a target, only the rows to fit."""
    from ..fitting.columns import MAX_COLUMNS

    outcome = [] if target is None else named_columns(source, "target", target)
    if target is not None and arguments.event is not None:
        outcome += named_columns(source, "event", arguments.event)
    for role, name in zip(("target", "event"), outcome, strict=False):
        if name in arguments.drop + arguments.keep + arguments.fixed:
            raise ValueError(f"The {role} {name!r} cannot be kept, dropped or fixed as well.")
    names, _ = share_out(source, arguments.keep, arguments.drop + outcome)
    if both := set(arguments.categorical) & set(arguments.continuous):
        raise ValueError(f"`categorical` and `continuous` both name {min(both)!r}. Choose one.")
    labels: dict[str, bool | None] = dict.fromkeys(names + outcome)
    declared = dict.fromkeys(arguments.categorical, True) | dict.fromkeys(arguments.continuous, False)
    labels |= {name: holds for name, holds in declared.items() if name in labels}
    if model is not None:
        names = model_order(source, names, model)
        labels |= zip(names, holds_text(model), strict=True)
    elif len(names) > MAX_COLUMNS:
        raise ValueError(
            f"{source.label} has {len(names):,} columns, and at most {MAX_COLUMNS:,} can be fitted. Check "
            "that rows are observations, or split the columns among files."
        )
    source.settle(labels, (), verbatim=False)
    batch = _read(source, None if outcome else arguments.max_rows)

    X, y = take(batch, names), None
    if target is not None:
        y, *event = (
            batch[:, int(name)] if is_array(batch) else take(batch, [name])[name] for name in outcome
        )
        y = (y, *event) if event else y.astype(str) if declared.get(target) else y
    if model is not None:
        return Data(for_model(X, model), y, names, {})
    import pandas as pd

    frame = pd.DataFrame(X, columns=names, copy=False)
    refuse_identifiers(source.label, frame, set(declared))
    warn_of_spellings(frame)
    types: dict[str | int, str] = {
        j if is_array(X) else name: "categorical" if declared[name] else "continuous"
        for j, name in enumerate(names)
        if name in declared
    }
    if measured := [name for name, kind in types.items() if kind == "continuous"]:
        X = X.astype(float if is_array(X) else dict.fromkeys(measured, float))
    return Data(X, y, names, types)


def some_rows(rows: int, limit: int) -> np.ndarray:
    """The positions of at most `limit` random rows, the same every time. Even steps could follow a cycle."""
    rng = np.random.default_rng(derive_seed(0, "rows to fit"))
    return np.sort(rng.choice(rows, min(rows, limit), replace=False))


def _read(source: Source, limit: int | None) -> Any:
    if not source.rows:
        raise ValueError(f"{source.label} has no rows.")
    if limit is None:
        return next(source.shards(source.rows, lambda _: True))[1]
    size, chosen = default_shard_rows(source.rows, len(source.names)), some_rows(source.rows, limit)
    parts = []
    for shard, batch in source.shards(size, lambda _: True):
        rows = chosen[slice(*chosen.searchsorted([shard * size, (shard + 1) * size]))] % size
        parts.append(batch[rows] if is_array(batch) else batch.take(rows))
    return join(parts)
