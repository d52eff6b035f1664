"""Columns that should not be modelled as they stand: identifiers, dates, and labels typed in two ways."""

import re
import unicodedata
import warnings
from typing import Any

import numpy as np

_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid|eid|iid|date|timestamp)$|^(id|index|row)([\W_](no|nr|num\w*))?$)|[a-z]I[dD]$"
)
_FEWEST_ROWS = 5  # below this, distinct values are no surprise
_MANY = 20


def refuse_identifiers(label: str, frame: Any, declared: set[str]) -> None:
    """Raise, naming every column that looks like an identifier or a date and is not `declared` otherwise."""
    reasons = {name: _reason(name, column) for name, column in frame.items() if name not in declared}
    found = [name for name, reason in reasons.items() if reason]
    if not found:
        return
    first = found[0]
    others = f" So do {', '.join(map(repr, found[1:10]))}." if found[1:] else ""
    otherwise = "continuous" if frame[first].dtype.kind in "iuf" else "categorical"
    raise ValueError(
        f"{label}: column {first!r} looks like an identifier or a date, since {reasons[first]}.{others} Pass "
        f"it through with `keep=[{first!r}]`, leave it out with `drop=[{first!r}]`, or model it with "
        f"`{otherwise}=[{first!r}]`."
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
    if kind == "b":
        return None
    if kind not in "iuf":
        content = infer_dtype(column)
        if content not in ("string", "categorical", "boolean", "empty"):
            return f"it holds {content} values"
        distinct = column.nunique()
        if distinct == n >= _FEWEST_ROWS or distinct > max(_MANY, n / 2):
            return f"it has {distinct} different labels in {n} rows"
        return "of its name" if distinct > _MANY and _NAME.search(name) else None
    values = column.to_numpy()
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
    return "of its name" if len(ordered) > min(_MANY, max(2, n - 1)) and _NAME.search(name) else None
