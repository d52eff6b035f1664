"""The columns that a user names, and draws in the form of the user's table."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.columns import Names, find_columns, fixed_positions
from ...data.containers import is_frame
from ...data.schema import Schema, decode_columns
from ...data.tables import Table
from ...models.support import Real, Support


def read_unit(columns: Any, names: Names) -> list[int]:
    """The positions of one column or of several, given by name, by position or as a mask, in that order."""
    if hasattr(columns, "tolist"):
        columns = columns.tolist()
    is_name = isinstance(columns, tuple) and columns in names
    is_single = is_name or isinstance(columns, str | Integral) or not hasattr(columns, "__iter__")
    wanted = [columns] if is_single else list(columns)
    wanted = [one.item() if isinstance(one, Tensor) else one for one in wanted]
    if len(wanted) == len(names) and all(isinstance(one, bool | np.bool_) for one in wanted):
        positions = list(fixed_positions(wanted, names))
    else:
        positions = find_columns(wanted, names, "columns")
    if not positions:
        raise ValueError("columns is empty. Name at least one column to draw.")
    if len(set(positions)) < len(positions):
        repeated = next(j for j in positions if positions.count(j) > 1)
        raise ValueError(f"columns names {names[repeated]!r} twice. Name each column once.")
    return positions


def rounded(values: Tensor, dtypes: Sequence[torch.dtype], supports: Sequence[Support]) -> Tensor:
    """(..., m) float64 values as their columns' dtypes would store them, and still inside the supports.

    A draw with more digits than the observed value could be told from it.
    """
    if all(dtype == torch.float64 or not dtype.is_floating_point for dtype in dtypes):
        return values
    result = values.clone()
    for member, (dtype, support) in enumerate(zip(dtypes, supports, strict=True)):
        if dtype.is_floating_point:
            low, high = _storable_ends(dtype, support)
            result[..., member] = values[..., member].to(dtype).clamp(low, high)
    return result


def _storable_ends(dtype: torch.dtype, support: Support) -> tuple[float, float]:
    largest = torch.finfo(dtype).max
    if not isinstance(support, Real):
        return -largest, largest
    exact = torch.tensor([max(support.low, -largest), min(support.high, largest)], dtype=torch.float64)
    ends = exact.to(dtype)
    if dtype != torch.float32:  # the row check takes float32's rounding of an end for the end itself
        is_outside = torch.stack([ends[0] < exact[0], ends[1] > exact[1]])
        ends = ends.nextafter(ends.flip(0)).where(is_outside, ends)
    return float(ends[0]), float(ends[1])


def column_dtypes(table: Table) -> list[torch.dtype]:
    """The dtype in which each column is stored. It is float64 for all that are not floats."""
    if isinstance(table.source, Tensor):
        dtype = table.source.dtype
        return [dtype if dtype.is_floating_point else torch.float64] * table.shape[1]
    narrow = {np.dtype(np.float16): torch.float16, np.dtype(np.float32): torch.float32}
    return [narrow.get(dtype, torch.float64) for dtype in table.dtypes()]


def handed_back(drawn: Tensor, table: Table, columns: list[int], supports: Sequence[Support]) -> Any:
    """(count, n, m) draws as a tensor like the user's, or else as an array with labels for their codes."""
    dtypes = column_dtypes(table)
    drawn = rounded(drawn, [dtypes[j] for j in columns], [supports[j] for j in columns])
    if isinstance(table.source, Tensor):
        return drawn.to(table.source.device, table.source.dtype)
    flat = drawn.cpu().numpy().reshape(-1, len(columns))
    labels = tuple(table.schema.categories[j] for j in columns)
    stored = table.dtypes()
    decoded = [
        column if own is not None or np.isnan(column).any() else column.astype(stored[j])
        for j, own, column in zip(columns, labels, decode_columns(flat, Schema(None, labels)), strict=True)
    ]
    array = np.stack(decoded, -1).reshape(drawn.shape)
    is_text = not is_frame(table.source) and table.source.dtype.kind in "US"
    return array.astype(table.source.dtype.kind) if is_text else array
