"""Holding: given its neighbours a blank says nothing of the rest of its row, so the rest may move."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.schema import Schema
from ..data.tables import Table, has_blanks, read_table, refuse_blanks
from ..models.base import Model
from ..models.support import some_value
from ..runtime.transfers import to_device

MOST_ROWS_COPIED = 0.5  # beyond this share, holding leaves too little to be of use
_FEWEST_TO_WARN, _SEARCH_ROUNDS = 20, 200


def read_with_blanks(X: Any, schema: Schema, first_row: int, expected: bool) -> tuple[Table, bool]:
    """The table, and whether it has a blank. Whether blanks are `expected` changes only the speed."""
    if isinstance(X, Tensor) and not X.is_cpu and not expected:
        # Each scan waits for the device, and a table that is read without complaint needs no second one.
        with suppress(ValueError):
            return read_table(X, schema, first_row=first_row), False
    table = read_table(X, schema, first_row=first_row, blanks=True)
    return table, has_blanks(table.values)


def unmodelled(model: Model) -> Tensor:
    """The mask of columns that `fit` left out for being almost all blank. They are only ever copied."""
    types = model.fit_report.types if model.fit_report else [""] * model.p
    return torch.from_numpy(np.array(types) == "blank")


def find_blanks(model: Model, table: Table, allowed: bool, first_row: int) -> Tensor:
    """The mask of the blanks, and of every cell in an unmodelled column."""
    ignored = to_device(unmodelled(model), table.values.device)
    if not allowed:
        remedy = "To keep blanks blank pass `missing='hold'`. Filling them in would make false discoveries."
        refuse_blanks(replace(table, values=table.values.masked_fill(ignored, 0)), remedy, "X", first_row)
    blank = table.values.isnan() | ignored
    if model.one_hot is not None:  # a stand-in for some of a position's channels might not suit the others
        blank = model.one_hot.spread(model.one_hot.by_position(blank).any(-1))
    return blank


def read_complete(X: Any, model: Model, first_row: int, remedy: str) -> tuple[Table, Table]:
    """The table, and the same with a stand-in for each cell of an unmodelled column. Blanks are refused."""
    table = read_table(X, model.schema, first_row=first_row, blanks=True)
    filled = table
    if (ignored := unmodelled(model)).any():
        stand_ins = table.values.new_tensor([some_value(support) for support in model.support])
        filled = replace(table, values=stand_ins.where(ignored.to(stand_ins.device), table.values))
    if has_blanks(filled.values):
        refuse_blanks(filled, remedy, "X", first_row)
    return table, filled


def fill_for_holding(model: Model, table: Table, blank: Tensor, held: Tensor, first_row: int) -> Table:
    """The table with possible values in its blanks. No knockoff outside `held` depends on which."""
    copied = held.all(1, keepdim=True)
    if len(copied) >= _FEWEST_TO_WARN and copied.float().mean() > MOST_ROWS_COPIED:
        warnings.warn(
            "Most rows are copied whole, since under this model a blank is tied to every other column. Fit "
            "one with `family='network'`, or leave the blanks to select.",
            stacklevel=5,
        )
    blank = blank | copied  # such a row needs no stand-ins that suit its other cells
    filled = replace(table, values=with_stand_ins(model, table.values, blank))
    return replace(table, values=made_possible(model, filled, blank, first_row))


def held_around(model: Model, blank: Tensor, groups: np.ndarray, fixed: np.ndarray) -> Tensor:
    """The (n, p) mask, on the CPU, of the blanks, their neighbours and the groups of both."""
    constant = torch.tensor([support.size == 1 for support in model.support])
    return whole_groups(model.neighbours(blank & ~constant), groups, fixed | constant.numpy()) | blank


def whole_groups(cells: Tensor, groups: np.ndarray, apart: np.ndarray) -> Tensor:
    """The mask `cells` spread over each row's groups, of which the columns `apart` are no members."""
    units = torch.tensor(np.where(apart, len(groups) + np.arange(len(groups)), groups))
    return cells.new_zeros(len(cells), 2 * len(groups)).index_add_(1, units, cells)[:, units]


def with_stand_ins(model: Model, values: Tensor, blank: Tensor) -> Tensor:
    """`values` with something from the support in each blank, whatever else is in its row."""
    # A value far from the usual ones would make terms so large that they round the others away.
    finite = model.one_hot is None and all(support.size < np.inf for support in model.support)
    row = values.new_tensor([some_value(one) for one in model.support]) if finite else model.pilot()[0]
    return torch.where(blank, row.to(values), values)


def made_possible(model: Model, table: Table, blank: Tensor, first_row: int) -> Tensor:
    """The table's values, with the filled cells changed where they break a hard constraint.

    Only terms of zero density guide the search, so a new value depends on nothing beyond the neighbours.
    """
    factors, values = model.factorise(), table.values
    if model.fit_report is not None:  # a fitted model allows everything
        return values

    def broken(x: Tensor) -> Tensor:
        """(n, p): how many terms of zero density each cell is in."""
        if factors is None:
            return (~model.log_prob(x).isfinite())[:, None].expand_as(x)
        counts = torch.zeros_like(x)
        for factor in factors:
            zeros = (~factor.terms(x).isfinite()).to(x.dtype)
            for columns in factor.variables.T:
                counts.index_add_(1, columns, zeros)
        return counts

    x, blank = values.to(model.device, torch.float64, copy=True), blank.to(model.device)
    rows = torch.arange(len(x), device=x.device)
    for attempt in range(_SEARCH_ROUNDS):
        faulty = (broken(x[rows]) > 0) & blank[rows]
        rows, faulty = rows[faulty.any(1)], faulty[faulty.any(1)]
        if not len(rows):
            return x.to(values)
        if attempt % 3 == 2:  # it may be the blanks beside a fault that leave no way out
            faulty = model.neighbours(faulty.cpu()).to(x.device) & blank[rows]
        pilot = model.pilot()
        x[rows] = torch.where(faulty, pilot[attempt % len(pilot)].to(x.device), x[rows])
    raise ValueError(
        f"No value was found that the model allows in X's blank at row {first_row + int(rows[0])}, "
        f"{table.column(int(faulty[0].nonzero()[0]))}. Correct the cells beside it, or drop the row."
    )
