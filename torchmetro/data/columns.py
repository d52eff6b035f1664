"""Columns and groups as users name them."""

import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

Names = Sequence[Hashable]  # of all the columns; `range(p)` if they have none


def find_columns(wanted: Iterable[Any], names: Names, argument: str, owner: str = "X") -> list[int]:
    """The position of each column, given by name or, failing that, by position."""
    known: dict[Any, int] = {j: j for j in range(len(names))}
    known |= {name: j for j, name in reversed(list(enumerate(names)))}
    positions = []
    for column in wanted:
        if not isinstance(column, Hashable) or column not in known:
            raise ValueError(
                f"{argument} names {column!r}, but {owner} has no such column. {_hint(column, names)}"
            )
        positions.append(known[column])
    return positions


def fixed_positions(fixed: Any, names: Names, owner: str = "X") -> tuple[int, ...]:
    """Ascending positions, from names, positions or a mask."""
    if fixed is None:
        return ()
    wanted: list[Any] = [fixed] if isinstance(fixed, str | Integral) else _as_list("fixed", fixed)
    if wanted and all(isinstance(one, bool | np.bool_) for one in wanted):
        if len(wanted) != len(names):
            raise ValueError(
                f"fixed is a mask of {len(wanted)} for {len(names)} columns. Give one entry per column."
            )
        return tuple(np.flatnonzero(wanted).tolist())
    return tuple(sorted(set(find_columns(wanted, names, "fixed", owner))))


def group_labels(groups: Any, names: Names) -> tuple[Hashable, ...] | None:
    """One label per column, from a sequence in column order or a mapping from column names."""
    if groups is None:
        return None
    # A series is read by its index, unless that is mere numbering or there are no names to match.
    if hasattr(groups, "to_dict") and (
        set(groups.index) == set(names) or (not isinstance(names, range) and groups.index.dtype.kind != "i")
    ):
        groups = groups.to_dict()
    if isinstance(groups, Mapping):
        missing = [name for name in names if name not in groups]
        if missing:
            raise ValueError(f"groups has no label for the columns {missing[:5]}. Give one for every column.")
        groups = [groups[name] for name in names]
    labels = tuple(_as_list("groups", groups))
    if len(labels) != len(names):
        raise ValueError(
            f"groups has {len(labels)} labels for {len(names)} columns. Give one label per column."
        )
    for j, label in enumerate(labels):
        if not isinstance(label, Hashable) or label != label:
            fault = "a missing label" if isinstance(label, Hashable) else "not hashable"
            raise ValueError(f"groups[{j}] is {label!r}, {fault}. Give each column a number or a string.")
    return labels


def group_numbers(labels: tuple[Hashable, ...] | None, p: int) -> np.ndarray:
    """Groups numbered from 0 in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(one, len(numbers)) for one in labels or range(p)])


def brief(names: Names) -> str:
    return ", ".join(map(repr, names[:6])) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _hint(column: Any, names: Names) -> str:
    texts = [name for name in names if isinstance(name, str)]
    alike = [name for name in texts if name.casefold() == str(column).casefold()]
    alike = alike or difflib.get_close_matches(str(column), texts, 1)
    return f"Did you mean {alike[0]!r}?" if alike else f"Its columns are {brief(names)}."


def _as_list(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        raise TypeError(f"{name} must be a list, not {values!r}.")
    return values.tolist() if hasattr(values, "tolist") else list(values)
