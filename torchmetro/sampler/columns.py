"""A user's groups and fixed columns, as arrays."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ..models.base import Model


def group_labels(groups: Any, model: Model) -> tuple[Hashable, ...] | None:
    """One label per column, from a sequence in column order or a mapping from column names."""
    if groups is None:
        return None
    names = model.names or tuple(range(model.p))
    # A series is read by its index, unless that is mere numbering or the model has no names to match.
    if hasattr(groups, "to_dict") and (
        set(groups.index) == set(names) or (model.names and groups.index.dtype.kind != "i")
    ):
        groups = groups.to_dict()
    if isinstance(groups, Mapping):
        missing = [name for name in names if name not in groups]
        if missing:
            raise ValueError(f"groups has no label for the columns {missing[:5]}. Give one for every column.")
        groups = [groups[name] for name in names]
    labels = tuple(_as_list("groups", groups))
    if len(labels) != model.p:
        raise ValueError(f"groups has {len(labels)} labels for {model.p} columns. Give one label per column.")
    for j, label in enumerate(labels):
        if not isinstance(label, Hashable) or label != label:
            raise ValueError(
                f"groups[{j}] is {label!r}. Give each column a label such as a number or a string."
            )
    return labels


def group_numbers(labels: tuple[Hashable, ...] | None, p: int) -> np.ndarray:
    """Groups numbered from 0 in order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return (
        np.arange(p)
        if labels is None
        else np.array([numbers.setdefault(one, len(numbers)) for one in labels])
    )


def fixed_positions(fixed: Any, model: Model) -> tuple[int, ...]:
    """Ascending positions, from names, positions or a mask. A name wins over a position."""
    if fixed is None:
        return ()
    wanted: list[Any] = [fixed] if isinstance(fixed, str | Integral) else _as_list("fixed", fixed)
    if wanted and all(isinstance(one, bool | np.bool_) for one in wanted):
        if len(wanted) != model.p:
            raise ValueError(
                f"fixed is a mask of {len(wanted)} for {model.p} columns. Give one entry per column."
            )
        return tuple(np.flatnonzero(wanted).tolist())
    known: dict[Any, int] = {j: j for j in range(model.p)} | {
        name: j for j, name in enumerate(model.names or ())
    }
    for column in wanted:
        if not isinstance(column, Hashable) or column not in known:
            by_name = " or a name in model.names" if model.names else " (this model has no column names)"
            raise ValueError(f"fixed lists {column!r}. Give a position from 0 to {model.p - 1}{by_name}.")
    return tuple(sorted({known[column] for column in wanted}))


def _as_list(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        raise TypeError(f"{name} must be a list, not {values!r}.")
    return values.tolist() if hasattr(values, "tolist") else list(values)
