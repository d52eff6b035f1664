"""Columns that should not be modelled as they stand: identifiers, dates, and labels typed in two ways."""

import re
import unicodedata
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from ..files.problems import ColumnProblem

_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|uuid|eid|iid)$|^(id|index|row)([\W_](no|nr|num\w*))?$)|[a-z]I[dD]$"
)
_DATE = re.compile(r"(?i)(^|[\W_])(date|timestamp)$")
_MOSTLY_REPEATED = 0.8
_FEWEST_ROWS = 5  # below this, distinct values are no surprise
_MANY = 20


def is_named_as_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.search(name))


def declared_labels(arguments: Namespace) -> dict[str, bool]:
    """For each column whose type the user gave, whether it holds labels."""
    if both := set(arguments.categorical) & set(arguments.continuous):
        raise ValueError(f"`categorical` and `continuous` both name {min(both)!r}. Choose one.")
    return dict.fromkeys(arguments.categorical, True) | dict.fromkeys(arguments.continuous, False)


def screen(frame: Any, declared: set[str], blanks: bool) -> list[ColumnProblem]:
    """What keeps columns from being modelled. Those `declared` may look like identifiers."""
    from ..fitting.columns import MAX_CATEGORIES

    problems = []
    for name, whole in frame.items():
        column, numeric = whole.dropna() if whole.hasnans else whole, whole.dtype.kind in "biuf"
        if numeric and len(column) and abs(column.to_numpy(float)).max() > 1e100:
            problems.append(ColumnProblem(name, f"column {name!r} has an infinite or enormous value"))
        elif name not in declared and (reason := _reason(name, column)):
            clause = f"column {name!r} looks like an identifier or a date, since {reason}"
            problems.append(ColumnProblem(name, clause, "continuous" if numeric else "categorical"))
        elif not numeric and column.nunique() > MAX_CATEGORIES:
            problems.append(ColumnProblem(name, f"column {name!r} has over {MAX_CATEGORIES:,} labels"))
        elif len(column) < len(whole) and not blanks:
            row = whole.isna().argmax()
            problems.append(ColumnProblem(name, f"row {row} has a missing value in column {name!r}", "hold"))
    return problems


def warn_of_repeats(frame: Any) -> None:
    """`frame` holds identifiers that are not modelled."""
    for name, column in frame.items():
        values = column.dropna()
        distinct = (values := values[values.astype(str) != ""]).nunique()
        if _MANY < distinct <= _MOSTLY_REPEATED * len(values):
            warnings.warn(
                f"Column {name!r} has {distinct:,} identifiers in {len(values):,} rows, so the rows look "
                "dependent, and the FDR is not controlled if they are. Keep one row for each, or their mean.",
                stacklevel=1,
            )


def warn_of_spellings(frame: Any) -> None:
    """Labels are never merged, since case can matter, as it does in alleles."""
    for name, column in frame.select_dtypes(exclude=["number", "bool"]).items():
        seen: dict[str, str] = {}
        for label in map(str, column.dropna().unique()):
            plain = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
            if (other := seen.setdefault(plain, label)) != label:
                warnings.warn(
                    f"Column {name!r} has both {other!r} and {label!r}, which count as different labels.",
                    stacklevel=1,
                )
                break


def _reason(name: str, column: Any) -> str | None:
    from pandas.api.types import infer_dtype

    n, kind = len(column), column.dtype.kind
    named = is_named_as_identifier(name) or _DATE.search(name)
    if kind == "b":
        return None
    if kind not in "iuf":
        content = infer_dtype(column)
        if content not in ("string", "categorical", "boolean", "empty"):
            return f"it holds {content} values"
        distinct = column.nunique()
        if distinct == n >= _FEWEST_ROWS or distinct > max(_MANY, n / 2):
            return f"it has {distinct} different labels in {n} rows"
        return "of its name" if distinct > _MANY and named else None
    values = column.to_numpy(getattr(column.dtype, "numpy_dtype", None))
    if kind == "f" and not (np.isfinite(values).all() and (values == values.round()).all()):
        return None
    ordered = np.unique(values)
    if len(ordered) == n >= _FEWEST_ROWS:
        low, high = int(ordered[0]), int(ordered[-1])
        if high - low == n - 1:
            return f"it numbers the rows from {low} to {high}"
        if n >= _MANY and np.array_equal(values, ordered):
            return "its whole numbers rise from each row to the next"
        if n >= _MANY and low >= 10**6 and len(str(low)) == len(str(high)):
            return f"each row has its own number of {len(str(low))} digits"
    return "of its name" if len(ordered) > min(_MANY, max(2, n - 1)) and named else None
