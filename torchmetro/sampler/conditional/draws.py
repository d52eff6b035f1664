"""Draws of a unit: independent ones where its law allows, and exchangeable ones elsewhere."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data.columns import Names, find_columns, fixed_positions
from ...data.containers import is_frame
from ...data.schema import Schema, decode_columns
from ...data.tables import Table
from ...models.conditional_law import MOST_LISTED, UnitLaw, independent_draws, state_count
from ...models.support import Real, Support
from ...models.unit_elimination import MOST_ELIMINATED_CELLS
from ...runtime.devices import Placements
from ...runtime.noise import Noise, derive_seed
from ...runtime.progress import progress_bar
from ...runtime.transfers import to_device
from .chains import column_draws, group_draws
from .piecewise import Effort
from .reference import CAREFUL, QUICK, THOROUGH
from .rows import Block, ConditionalRows, Served

# From so many draws on, the draws cost more than any search, and they would show a rough reference law.
_MANY_DRAWS = 100
_MOST_LISTED_FOR_MANY = 2**16
_FEW_SWEEPS, _SWEEPS, _MANY_SWEEPS = 6, 12, 32
# Rough counts of the float64 temporaries for one row.
_NUMBERS_PER_NODE = 40
_NUMBERS_PER_VALUE = 48
_NUMBERS_PER_DRAW = 256  # the scale of a Student t takes most of these
_NUMBERS_PER_STATE = 6


class Thoroughness(NamedTuple):
    """How much work goes into a unit that has no closed form."""

    effort: Effort
    sweeps: int
    most_listed: int

    def row_bytes(self, supports: Sequence[Support], count: int, parts: int) -> int:
        """The working memory for `count` draws in one row, if a mixture has so many parts."""
        m = len(supports)
        size = state_count(supports)
        numbers = count * (_NUMBERS_PER_DRAW + (_NUMBERS_PER_VALUE + 4 * parts) * m) + 4 * m * m
        if all(support.size <= MOST_LISTED for support in supports):
            numbers += (_NUMBERS_PER_STATE + parts) * int(min(size, 2 * MOST_ELIMINATED_CELLS))
        if size > self.most_listed:
            numbers += (_NUMBERS_PER_NODE + 8 * m) * self.effort.most_nodes()
        return 8 * numbers


FOR_CANDIDATES = Thoroughness(QUICK, _FEW_SWEEPS, MOST_LISTED)
_FOR_FEW_DRAWS = Thoroughness(CAREFUL, _SWEEPS, MOST_LISTED)
_FOR_MANY_DRAWS = Thoroughness(THOROUGH, _MANY_SWEEPS, _MOST_LISTED_FOR_MANY)


def unit_draws(
    law: UnitLaw, supports: Sequence[Support], observed: Tensor, count: int, noise: Noise, how: Thoroughness
) -> Tensor:
    """(count, n, m) draws that are exchangeable with each other and with the (n, m) `observed` values."""
    drawn = independent_draws(law, supports, count, noise, how.most_listed)
    if drawn is not None:
        return drawn
    if len(supports) == 1:
        return column_draws(law, supports[0], observed[:, 0], count, noise, how.effort)[..., None]
    return group_draws(law, supports, observed, count, noise, how.sweeps)


def part_count(served: Sequence[Served]) -> int:
    """A bound on the components that a unit's law keeps tables for."""
    return max(sum(hasattr(module, "support") for module in model.modules()) for model, _ in served)


class _Remembered(NamedTuple):
    """The last table that passed the check, with its laws. A loop over the columns then makes them once."""

    key: Hashable  # the model's law, the device and the table's layout
    values: Tensor  # a copy
    blocks: list[Block]


def sample_unit(
    rows: ConditionalRows,
    served: Sequence[Served],
    columns: list[int],
    drawn: Tensor,
    seed: int,
    memory: Placements,
    progress: bool | None,
) -> None:
    """Overwrite `drawn`, (count, n, m) copies of these columns, with draws. `memory` lasts between calls."""
    values = rows.table.values
    count = len(drawn)
    law = rows.model.refresh()
    if not len(values):
        return
    if (coding := rows.model.one_hot) is not None:
        positions = coding.whole_positions(np.array(columns)).tolist()
        with rows.working():
            rows.check()
        letter_rows, letter_served = rows.in_letters(served)
        letters = letter_rows.table.values[:, positions].double().repeat(count, 1, 1)
        sample_unit(letter_rows, letter_served, positions, letters, seed, memory, progress)
        drawn.copy_(coding.unit_from_letters(np.array(columns), letters))
        return
    # A column with one value is a copy, and so may even be blank.
    unit = np.array(sorted(j for j in columns if rows.model.support[j].size > 1), np.int64)
    supports = [rows.model.support[j] for j in unit]
    members = to_device(torch.tensor([columns.index(j) for j in unit], dtype=torch.int64), drawn.device)
    how = _FOR_MANY_DRAWS if count >= _MANY_DRAWS else _FOR_FEW_DRAWS
    unit_seed = derive_seed(seed, "conditional", *unit.tolist())
    most_rows = max(1, rows.budget // 2 // how.row_bytes(supports, count, part_count(served)))

    with rows.working(), progress_bar(len(values), "draws", "row", progress) as bar:
        for places, laws in _checked_blocks(rows, served, law, most_rows, memory):
            if len(unit):
                noise = rows.noise(unit_seed, places)
                own = unit_draws(laws.unit(unit), supports, laws.observed(unit), count, noise, how)
                drawn[:, to_device(places, drawn.device)[:, None], members] = own.to(drawn.device)
            bar.update(len(places))


def _checked_blocks(
    rows: ConditionalRows, served: Sequence[Served], law: Hashable, most_rows: int, memory: Placements
) -> Iterable[Block]:
    """The blocks of the last call if it had the same rows, and otherwise new ones, after a check."""
    values = rows.table.values
    layout = values.device, values.dtype, values.shape, tuple(rows.table.dtypes()), int(rows.positions[0])
    key = law, rows.device, rows.model.device, layout
    last: _Remembered | None = memory.get("rows")
    if last is not None and last.key == key and torch.equal(last.values, values):
        if all(len(block.places) <= most_rows for block in last.blocks):
            return last.blocks
    else:
        memory.clear()
        rows.check()

    law_rows = rows.budget // 2 // rows.law_bytes(served)
    blocks = rows.blocks(served, min(most_rows, law_rows))
    # A module's parameters may be trained unseen, and a device's memory is too scarce to keep.
    if len(values) > law_rows // 2 or rows.device.type != "cpu" or list(rows.model.parameters()):
        return blocks
    made = list(blocks)
    if all(block.laws.is_reusable for block in made):
        memory["rows"] = _Remembered(key, values.clone(), made)
    return made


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
