"""A model of one-hot rows as the model of letters inside it.

Conditional draws of a position's channels are made as draws of its letter. Most 0/1 patterns of the channels
spell no letter, so proposing those patterns would waste nearly every candidate.
"""

import warnings
from typing import cast

import torch

from ..data.tables import Table
from ..models.base import Model
from .cross_fitted import CrossFitted, Folds
from .metro import Metro


def in_letters(source: Metro | Model, table: Table) -> tuple[Metro | Model, Table]:
    """The source's model of letters, and the letters of a complete table of one-hot rows.

    Each row keeps the fold that serves it. The model's `one_hot` has the maps for a unit: `unit_positions`
    gives its columns in the new table, and `unit_from_letters` codes what is drawn for them.
    """
    model = source if isinstance(source, Model) else source.model
    assert model.one_hot is not None
    x = table.values.cpu().float()
    for row in (~model.log_prob(x).isfinite()).nonzero()[:1, 0].tolist():
        model.check_trace(x[row : row + 1], range(row, row + 1))  # which names the faulty position
    letters = model.one_hot.to_letters(x)
    letter_table = Table(letters, letters, _inner(model).schema)
    if not isinstance(source, CrossFitted):
        return _inner(model), letter_table

    *refits, whole = map(_inner, source._folds.models)
    numbers = source._folds.of(x, torch.arange(len(x)))
    with warnings.catch_warnings(action="ignore"):  # of a cut, which only knockoffs need
        return CrossFitted(Folds(whole, refits, letters, numbers)), letter_table


def _inner(model: Model) -> Model:
    return cast(Model, model.inner)
