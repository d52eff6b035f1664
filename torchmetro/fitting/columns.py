"""What kind of variable each column is, and which values it may take."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..data.columns import find_columns
from ..data.tables import Table
from ..models.support import Finite, Integers, Real, Support, states
from .shared_values import (
    FEW_VALUES,
    fractional_scale,
    is_whole,
    shared_ceilings,
    shared_scale,
    token_alphabet,
)

MAX_COLUMNS = 50_000
MAX_CATEGORIES = 1_000
TYPES = ("categorical", "ordinal", "count", "continuous")

_COMMON = 5  # a value seen this often is no accident
_HEAVY_SHARE = 0.05  # of the rows: a point mass that no density can pass for


class ColumnType(NamedTuple):
    kind: str
    support: Support
    atoms: tuple[float, ...] = ()  # the point masses of a continuous column
    smoothed: ColumnType | None = None  # as a plain continuous column, if it can pass for one


def read_columns(table: Table, rows: np.ndarray, types: Any) -> list[ColumnType]:
    given = _given_types(table, types)
    tallies = [np.unique(column[column == column], return_counts=True) for column in rows.T]
    scale = shared_scale(tallies)
    levels = fractional_scale(tallies)
    ceilings = shared_ceilings(tallies)
    alphabet = None if given or any(table.schema.categories) else token_alphabet(rows, tallies)
    column_types = []
    for j, ((values, counts), dtype) in enumerate(zip(tallies, table.dtypes(), strict=True)):
        labelled = table.schema.categories[j] is not None
        if abs(values).max() > 1e100:
            raise ValueError(f"X's {table.column(j)} holds values beyond 1e100. Take logarithms or rescale.")
        if j in given:
            _check_type(table.column(j), given[j], values, labelled, dtype.kind != "f")
        elif labelled and len(values) == counts.sum() >= 20:
            raise ValueError(
                f"X's {table.column(j)} has a different label in every row, like an identifier. "
                "Drop it, or make it the index."
            )
        kind = given.get(j, "categorical" if labelled else None)
        if alphabet is not None and len(values) > 2:
            column_type = ColumnType("categorical", Finite(alphabet))
        elif kind is None and levels is not None:
            positions = levels.searchsorted(values)
            column_type = _on_levels(_read(positions, counts, None, np.arange(len(levels)), dtype), levels)
        else:
            column_type = _read(values, counts, kind, scale, dtype)
        if kind is None and (ceiling := ceilings[j]) is not None:
            column_type = _below_ceiling(column_type, values, ceiling)
        if isinstance(column_type.support, Finite) and column_type.support.size > MAX_CATEGORIES:
            raise ValueError(
                f"X's {table.column(j)} has {len(values):,} categories and the limit is {MAX_CATEGORIES:,}. "
                "Merge the rare ones, convert it to numbers if it holds numbers, or drop it."
            )
        if j not in given and dtype.kind == "f" and _is_nearly_smooth(column_type, values, counts):
            column_type = column_type._replace(smoothed=ColumnType("continuous", _interval(values, counts)))
        column_types.append(column_type)
    return column_types


def _is_nearly_smooth(column_type: ColumnType, values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the ties are few enough to be rounding. Those at 0 or at an end seldom are."""
    natural = np.isin(values, (0, values[0], values[-1]))
    most = np.maximum(np.where(natural, _HEAVY_SHARE, 2 * _HEAVY_SHARE) * counts.sum(), _COMMON)
    wide = column_type.kind == "count" and len(values) > FEW_VALUES and values[0] != 0
    return (wide or column_type.kind == "semicontinuous") and bool((counts < most).all())


def _given_types(table: Table, types: Any) -> dict[int, str]:
    if types is None:
        return {}
    p = table.values.shape[1]
    if isinstance(types, str):
        given = dict.fromkeys(range(p), types)
    elif isinstance(types, Mapping):
        given = dict(zip(find_columns(types, table.names, "types"), types.values(), strict=True))
    elif isinstance(types, list | tuple) and len(types) == p:
        given = {j: kind for j, kind in enumerate(types) if kind is not None}
    else:
        raise ValueError(f"types must be one type, a list of {p}, or a dict from columns to types.")
    for j, kind in given.items():
        if kind not in TYPES:
            raise ValueError(f"types gives {kind!r} for {table.column(j)}; choose among {TYPES}.")
    return given


def _check_type(column: str, kind: str, values: np.ndarray, labelled: bool, integer: bool) -> None:
    if labelled and kind in ("count", "continuous"):
        raise ValueError(f"`types` calls {column} {kind}, but it holds labels. Convert it to numbers first.")
    if kind == "count" and not is_whole(values):
        raise ValueError(
            f"`types` calls {column} a count, but it holds fractions. Call it ordinal or continuous."
        )
    if kind == "continuous" and integer:
        raise ValueError(
            f"`types` calls {column} continuous, but its dtype cannot hold a fractional knockoff. "
            "Convert it to floats first."
        )


def _on_levels(column_type: ColumnType, levels: np.ndarray) -> ColumnType:
    """The type of a column of positions among `levels`, as that of the levels themselves."""
    positions = np.array(states(column_type.support), int)
    return ColumnType(column_type.kind, Finite(levels[positions]))


def _below_ceiling(column_type: ColumnType, values: np.ndarray, ceiling: float) -> ColumnType:
    """The type with its support cut off at the ceiling, which is a point mass of reals that reach it."""
    kind, support, atoms, _ = column_type
    if isinstance(support, Finite):
        return column_type
    high = min(support.high, ceiling)
    if isinstance(support, Integers):
        return ColumnType(kind, Integers(support.low, high))
    if values[-1] == ceiling and ceiling not in atoms:
        atoms = (*atoms, ceiling)
    if len(atoms) == len(values):
        return ColumnType("ordinal", Finite(values))
    return ColumnType("semicontinuous" if atoms else kind, Real(support.low, high), atoms)


def _read(
    values: np.ndarray, counts: np.ndarray, kind: str | None, scale: np.ndarray | None, dtype: np.dtype
) -> ColumnType:
    if len(values) == 1:
        return ColumnType("constant", Finite(values))
    if kind in ("categorical", "ordinal"):
        return ColumnType(kind, Finite(values))
    if kind == "continuous":
        return ColumnType(kind, _interval(values, counts))
    # Large floats are all whole, for want of digits.
    whole = is_whole(values) and (dtype.kind != "f" or abs(values).max() < 0.25 / np.finfo(dtype).eps)
    if kind is None:
        if len(values) == 2 and (whole or counts.min() > 1):
            return ColumnType("categorical", Finite(values))
        if (levels := _levels(values, counts, whole, scale)) is not None:
            return ColumnType("ordinal", Finite(levels))
    if whole or kind == "count":
        low, high = _whole_range(dtype)
        return ColumnType(
            "count", Integers(0 if values[0] >= 0 else min(low, values[0]), max(high, values[-1]))
        )
    atoms = _atoms(values, counts)
    if not len(atoms):
        return ColumnType("continuous", _interval(values, counts))
    interval = _interval(values, counts)
    low = values[0] if atoms[0] == values[0] else interval.low
    high = values[-1] if atoms[-1] == values[-1] else interval.high
    return ColumnType("semicontinuous", Real(low, high), tuple(atoms))


def _whole_range(dtype: np.dtype) -> tuple[float, float]:
    """Knockoffs come back in the column's dtype, so a narrow one bounds them."""
    if dtype.itemsize >= 4:
        return -math.inf, math.inf
    return (-256, 256) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)


def _levels(
    values: np.ndarray, counts: np.ndarray, whole: bool, scale: np.ndarray | None
) -> np.ndarray | None:
    """The values of a numeric column that takes only a few, or None if new rows may well bring others."""
    if len(values) > FEW_VALUES:
        return None
    if not whole:
        return values if (counts == 1).sum() <= len(values) / 4 and counts.sum() >= 3 * len(values) else None

    def closed(last: int, previous: int) -> bool:
        """Whether a tail that went on like this would have been seen."""
        return last * min(last / previous, 1) >= 8

    on_scale = scale is not None and scale[0] <= values[0] and values[-1] <= scale[-1]
    if closed(counts[-1], counts[-2]) and (values[0] == 0 or closed(counts[0], counts[1])):
        if counts.min() >= _COMMON:
            return values
        if values[-1] - values[0] < FEW_VALUES and not on_scale:
            return np.arange(values[0], values[-1] + 1)
    if on_scale:
        return scale
    # Levels far apart are not the tail of a count.
    return values if np.diff(values).min() > 1 and counts.min() > 1 else None


def _atoms(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Values far more common than their neighbours, which rounding does not explain, and a floor of 0."""
    found = [0] if values[0] == 0 else []
    for i in np.flatnonzero(counts >= max(_COMMON, 0.02 * counts.sum())):
        usual = np.median(np.r_[counts[max(i - 3, 0) : i], counts[i + 1 : i + 4]])
        natural = values[i] in (0, values[0], values[-1])
        if counts[i] >= 4 * usual + (0 if natural else 8):
            found.append(int(i))
    return values[sorted(set(found))]


def _interval(values: np.ndarray, counts: np.ndarray) -> Real:
    """A bound at 0 or 1 is believed if a normal law would have crossed it, or could not come near it."""
    from scipy.special import ndtr

    n = counts.sum()
    mean = np.average(values, weights=counts)
    sd = math.sqrt(np.average((values - mean) ** 2, weights=counts))
    skewness = np.average(((values - mean) / sd) ** 3, weights=counts) * math.sqrt(n / 6)

    def holds(distance: float, lean: float) -> bool:
        return n * ndtr(-distance / sd) > 3 or lean > 3

    positive = values[0] > 0 and (holds(mean, skewness) or (n >= 30 and mean > 6 * sd))
    share = values[0] >= 0 and 0.8 < values[-1] < 1 and holds(1 - mean, -skewness)
    return Real(0 if positive else -math.inf, 1 if share else math.inf)
