"""Columns and groups as users name them."""

import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from .shapes import Shape, spread_over_row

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


def fixed_positions(
    fixed: Any, names: Names, owner: str = "X", row_shape: Shape | None = None
) -> tuple[int, ...]:
    """Ascending positions, from names, positions or a mask. `row_shape` is as in `group_labels`."""
    if fixed is None:
        return ()
    wanted: list[Any] = [fixed] if isinstance(fixed, str | Integral) else _as_list("fixed", fixed)
    if wanted and all(isinstance(one, bool | np.bool_) for one in _entries(wanted)):
        wanted = _by_column("fixed", wanted, len(names), row_shape)
        if len(wanted) != len(names):
            raise ValueError(
                f"fixed is a mask of {len(wanted)} for {len(names)} columns. Give one entry per column."
            )
        return tuple(np.flatnonzero(wanted).tolist())
    if _is_nested(wanted):
        raise ValueError(
            "fixed has several axes, but is not boolean. Give a boolean mask in the shape of a row, or a "
            "flat list of columns."
        )
    return tuple(sorted(set(find_columns(wanted, names, "fixed", owner))))


def group_labels(groups: Any, names: Names, row_shape: Shape | None = None) -> tuple[Hashable, ...] | None:
    """One label per column, from a sequence in column order, an array in the shape of a row, or a mapping.

    A mapping gives either each column its label, or each group its columns. `row_shape` is None if it is not
    known, as for a user's own model. An array of any shape then passes, if it has an entry for each column.
    """
    if groups is None:
        return None
    # A series is read by its index, unless that is mere numbering or there are no names to match.
    if hasattr(groups, "to_dict") and (
        set(groups.index) == set(names) or (not isinstance(names, range) and groups.index.dtype.kind != "i")
    ):
        groups = groups.to_dict()
    if isinstance(groups, Mapping) and _lists_members(groups, names):
        groups = _labels_of_members(groups, names)
    elif isinstance(groups, Mapping):
        missing = [name for name in names if name not in groups]
        if missing:
            raise ValueError(
                f"groups has no label for the columns {missing[:5]}. Give one for every column, or give each "
                "group a list of its columns."
            )
        groups = [groups[name] for name in names]
    listed = _as_list("groups", groups)
    if _is_nested(listed) and row_shape is None and _lists_every_column(listed, len(names)):
        raise ValueError(
            "groups seems to list the columns of each group. Pass dict(enumerate(groups)), or give one label "
            "per column."
        )
    labels = tuple(_by_column("groups", listed, len(names), row_shape))
    if len(labels) != len(names):
        raise ValueError(
            f"groups has {len(labels)} labels for {len(names)} columns. Give one label per column."
        )
    for j, label in enumerate(labels):
        if not isinstance(label, Hashable) or label != label:
            fault = "a missing label" if isinstance(label, Hashable) else "not hashable"
            raise ValueError(f"groups[{j}] is {label!r}, {fault}. Give each column a number or a string.")
    return labels


def _by_column(argument: str, values: list[Any], p: int, row_shape: Shape | None) -> list[Any]:
    """Values in the shape of a row as a flat list. Any others are left for the caller to judge."""
    has_axes = row_shape is not None and len(row_shape) > 1
    if not _is_nested(values):
        if row_shape is None or not has_axes or len(values) == p:
            return values
        # Labels may be tuples, which NumPy would take for a further axis.
        return spread_over_row(argument, np.fromiter(values, object), row_shape).tolist()
    array = np.array(values, object)
    if row_shape is None:
        return array.ravel().tolist() if array.size == p else values
    return spread_over_row(argument, array, row_shape).tolist() if has_axes else values


def _is_nested(values: list[Any]) -> bool:
    return bool(values) and all(isinstance(one, list) for one in values)


def _entries(values: list[Any]) -> list[Any]:
    """The innermost entries of nested lists."""
    return [entry for inner in values for entry in _entries(inner)] if _is_nested(values) else values


def _lists_every_column(values: list[Any], p: int) -> bool:
    """Whether nested lists hold each position once. As labels they would group nothing."""
    entries = _entries(values)
    return all(isinstance(one, Integral) for one in entries) and sorted(entries) == list(range(p))


def _lists_members(groups: Mapping[Any, Any], names: Names) -> bool:
    """Whether a mapping goes from groups to columns. A tuple for every column is that column's label."""
    if not any(map(_is_collection, groups.values())):
        return not groups
    labels_columns = all(name in groups for name in names)
    return not (labels_columns and all(isinstance(label, Hashable) for label in groups.values()))


def _labels_of_members(groups: Mapping[Any, Any], names: Names) -> list[Hashable]:
    """A column that no group lists stands alone, under its own name."""
    group_of: dict[int, Hashable] = {}
    for label, members in groups.items():
        argument = f"groups[{label!r}]"
        wanted = _as_list(argument, members) if _is_collection(members) else [members]
        for j in find_columns(wanted, names, argument):
            if group_of.setdefault(j, label) != label:
                raise ValueError(
                    f"groups puts column {names[j]!r} in both {group_of[j]!r} and {label!r}. Groups cannot "
                    "overlap: join them, or leave the column out of one."
                )
    taken = set(group_of.values())
    for j, label in enumerate(names):
        if j not in group_of:
            while label in taken:  # or the column would join the group of that name
                label = f"column {label}"
            group_of[j] = label
            taken.add(label)
    return [group_of[j] for j in range(len(names))]


def _is_collection(value: Any) -> bool:
    return (
        isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0
    )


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
