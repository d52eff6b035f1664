"""Draws of a unit: independent ones where its law allows, and exchangeable ones elsewhere."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.conditional_law import FEW_STATES, MOST_LISTED, UnitLaw, independent_draws, state_count
from ...models.support import Support
from ...runtime.devices import Placements
from ...runtime.noise import Noise, derive_seed
from ...runtime.progress import progress_bar
from ...runtime.transfers import to_device
from .chains import column_draws, group_draws
from .piecewise import Effort
from .reference import CAREFUL, QUICK, THOROUGH
from .rows import ConditionalRows, LawBlock

# From so many draws on, the draws cost more than any search, and they would show a rough reference law.
_MANY_DRAWS = 100
_MOST_LISTED_FOR_MANY = 2**16
_FEW_SWEEPS, _SWEEPS, _MANY_SWEEPS = 6, 12, 32
# A test draws every unit, so it bounds the moves of single members that a large group makes each way.
_HASTY_MOVES = 36
_FEWEST_SWEEPS = 2
# Rough counts of the float64 temporaries for one row.
_NUMBERS_PER_NODE = 40
_NUMBERS_PER_VALUE = 48
_NUMBERS_PER_DRAW = 256  # the scale of a Student t takes most of these
_NUMBERS_PER_STATE = 6
_NUMBERS_PER_BAG_CELL = 3  # with the term tables and messages


class Thoroughness(NamedTuple):
    """How much work goes into a unit that has no closed form."""

    effort: Effort
    sweeps: int
    most_listed: int
    is_hasty: bool = False  # whether a large group gets fewer sweeps, and rougher reference laws

    def sweeps_for(self, supports: Sequence[Support]) -> int:
        """Of a group's chain, on the way to the hub and again from it."""
        if not self.is_hasty:
            return self.sweeps
        moving = sum(support.size > 1 for support in supports)
        return min(self.sweeps, max(_FEWEST_SWEEPS, _HASTY_MOVES // max(1, moving)))

    def row_bytes(self, rows: ConditionalRows, unit: np.ndarray, count: int) -> int:
        """The working memory for `count` draws of these ascending columns in one row."""
        supports = [rows.model.support[j] for j in unit]
        parts = rows.part_count
        m = len(supports)
        size = state_count(supports)
        numbers = count * (_NUMBERS_PER_DRAW + (_NUMBERS_PER_VALUE + 4 * parts) * m) + 4 * m * m
        if size <= self.most_listed:
            numbers += (_NUMBERS_PER_STATE + parts) * int(size)
        elif m > 1 and all(support.size <= MOST_LISTED for support in supports):
            numbers += _NUMBERS_PER_BAG_CELL * rows.elimination_cells(unit)
        if any(support.size > FEW_STATES for support in supports):
            numbers += (_NUMBERS_PER_NODE + 8 * m) * self.effort.most_nodes()
        return 8 * numbers


FOR_CANDIDATES = Thoroughness(QUICK, _FEW_SWEEPS, MOST_LISTED, is_hasty=True)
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
    return group_draws(law, supports, observed, count, noise, how.sweeps_for(supports), is_hasty=how.is_hasty)


class _Remembered(NamedTuple):
    """The last table that passed the check, with its laws. A loop over the columns then makes them once."""

    key: Hashable  # the model, its law, the device and the table's layout
    values: Tensor  # a copy
    blocks: list[LawBlock]


def sample_unit(
    rows: ConditionalRows,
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
        letter_rows = rows.in_letters()
        letters = letter_rows.table.values[:, positions].double().repeat(count, 1, 1)
        sample_unit(letter_rows, positions, letters, seed, memory, progress)
        drawn.copy_(coding.unit_from_letters(np.array(columns), letters))
        return
    # A column with one value is a copy, and so may even be blank.
    unit = np.array(sorted(j for j in columns if rows.model.support[j].size > 1), np.int64)
    supports = [rows.model.support[j] for j in unit]
    members = to_device(torch.tensor([columns.index(j) for j in unit], dtype=torch.int64), drawn.device)
    how = _FOR_MANY_DRAWS if count >= _MANY_DRAWS else _FOR_FEW_DRAWS
    unit_seed = derive_seed(seed, "conditional", *unit.tolist())

    with rows.working(), progress_bar(len(values), "draws", "row", progress) as bar:
        for places, laws in _checked_blocks(rows, law, partial(how.row_bytes, rows, unit, count), memory):
            if len(unit):
                noise = rows.noise(unit_seed, places)
                own = unit_draws(laws.unit(unit), supports, laws.observed(unit), count, noise, how)
                drawn[:, to_device(places, drawn.device)[:, None], members] = own.to(drawn.device)
            bar.update(len(places))


def _checked_blocks(
    rows: ConditionalRows, law: Hashable, row_bytes: Callable[[], int], memory: Placements
) -> Iterable[LawBlock]:
    """The blocks of the last call if it had the same rows, and otherwise new ones, after a check."""
    values = rows.table.values
    layout = values.device, values.dtype, values.shape, tuple(rows.table.dtypes()), int(rows.positions[0])
    key = rows.model, law, rows.device, rows.model.device, layout
    last: _Remembered | None = memory.get("rows")
    if last is None or last.key != key or not torch.equal(last.values, values):
        last = None
        memory.clear()
        rows.check()
    work_bytes = row_bytes()  # it may make laws, which only checked rows have
    if last is not None and all(len(block.places) <= rows.most_rows(work_bytes) for block in last.blocks):
        return last.blocks

    blocks = rows.blocks(work_bytes)
    # A module's parameters may be trained unseen, and a device's memory is too scarce to keep.
    may_keep = rows.device.type == "cpu" and not list(rows.model.parameters())
    if not may_keep or not rows.laws_fit() or values.nbytes > rows.budget // 3:
        return blocks
    made = list(blocks)
    if all(block.laws.is_reusable for block in made):
        memory["rows"] = _Remembered(key, values.clone(), made)
    return made
