"""A table beside its knockoffs, coded and shuffled so that nothing tells which version is the original."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.containers import is_frame
from ..data.schema import Schema
from ..data.shapes import check_layout
from ..data.standardising import rescale_, standardise_
from ..data.tables import Table, has_blanks, read_table
from ..gaussian.prediction import predict, screen

_BLOCK_CELLS = 2**20


@dataclass(frozen=True)
class Versions:
    """The tables as numeric features: one for a column of numbers or two labels, else one for each label."""

    values: Tensor  # (versions, n, d) float64, on the device of X; the original comes first
    columns: np.ndarray  # (d,) the column that each feature comes from
    feature_names: tuple[Hashable, ...]
    names: tuple[Hashable, ...]  # of the columns; their positions if they have none
    blank: Tensor | None  # (n, d): the cells that are missing in every version, and hold 0


class Shuffle(NamedTuple):
    order: np.ndarray  # (versions, units): the version that stands in each place
    tied: np.ndarray  # the same shape: whether another version of the unit equals the one in that place


def read_versions(X: Any, copies: Sequence[Any]) -> Versions:
    """X and its knockoffs, each a `Table` or a table of the user's."""
    original = read_table(X, blanks=True)
    tables = [original, *(read_knockoffs(copy, original) for copy in copies)]
    values = original.values.new_empty(len(tables), *original.shape, dtype=torch.float64)
    for version, table in zip(values, tables, strict=True):
        version.copy_(table.values)
    return encode_versions(values, [table.schema for table in tables])


def read_knockoffs(Xk: Any, original: Table) -> Table:
    """Knockoffs from any hand, checked to pair up with their original."""
    knockoffs = read_table(Xk, name="Xk", blanks=True)
    _check_alike(original, knockoffs)
    return knockoffs


def encode_versions(values: Tensor, schemas: Sequence[Schema]) -> Versions:
    """The features of (versions, n, p) float64 codes, which may be overwritten. Each version has a schema."""
    names, blank = schemas[0].names or tuple(range(values.shape[2])), None
    if has_blanks(values):
        blanks = values.isnan()
        for row, j in (blanks != blanks[0]).any(0).nonzero()[:1].tolist():
            raise ValueError(
                f"Only one of X and Xk has a missing value in row {row}, {schemas[0].column(j)}. "
                "Sample with missing='hold', which keeps blanks blank."
            )
        values, blank = values.nan_to_num_(), blanks[0]
    if not any(schemas[0].categories):
        return Versions(values, np.arange(len(names)), names, names, blank)

    features, columns = [], []
    feature_names: list[Hashable] = []
    for j, name in enumerate(names):
        own = [schema.categories[j] or () for schema in schemas]
        labels = sorted(set().union(*own), key=repr)
        block = values[:, :, j, None]
        if labels:
            position = {label: code for code, label in enumerate(labels)}
            recode = [torch.tensor([position[label] for label in side]) for side in own]
            block = torch.stack([codes[side.long()] for codes, side in zip(recode, block, strict=True)])
        if len(labels) > 2:
            block = block == torch.arange(len(labels))
        features.append(block.double())
        columns += [j] * block.shape[2]
        feature_names += [f"{name}={label}" for label in labels] if len(labels) > 2 else [name]
    values = torch.cat(features, 2)
    if blank is not None:
        values.masked_fill_(blank := blank[:, columns], 0)
    return Versions(values, np.array(columns), tuple(feature_names), names, blank)


def predict_blanks_(values: Tensor, blank: Tensor, columns: np.ndarray) -> Tensor:
    """Give each blank one value in all versions, predicted from their mean, which no swap changes.

    A huge or tiny feature is rescaled too.
    """
    rescale_(values)
    # (features, n), as the regressions want it.
    z = values.mean(0).masked_fill_(blank, torch.nan).T.cpu().numpy().copy()
    unseen = blank.T.cpu().numpy()
    slope, intercept = standardise_(z.T).inverse()
    predicted = np.zeros_like(z)
    for own, given in screen(z, columns, np.unique(columns[unseen.any(1)])):
        predicted[own] = predict(z[own], z[given], unseen[own[0]])
    predictions = torch.from_numpy(intercept + slope * predicted.T).to(values)
    return torch.where(blank, predictions, values, out=values)


def shuffle(values: Tensor, units: np.ndarray, rng: torch.Generator) -> Shuffle:
    """A random order for each unit's versions, which depends on what they are and not on how they came.

    Sorting by value first makes a fit blind to any swap of its input, so that W follows a swap exactly. The
    random order then keeps a statistic's bias for one place unrelated to those values.
    """
    shape = len(values), int(units.max()) + 1
    ranks, tied = np.zeros(shape, int), np.zeros(shape, bool)
    for a, b in combinations(range(len(values)), 2):
        signs = _first_difference(values[a], values[b], units)
        ranks[a] += signs > 0
        ranks[b] += signs <= 0
        tied[[a, b]] |= signs == 0
    places = torch.rand(shape, generator=rng, dtype=torch.float64).argsort(0).numpy()
    order = np.take_along_axis(ranks.argsort(0), places, 0)
    return Shuffle(order, np.take_along_axis(tied, order, 0))


def reorder_(values: Tensor, order: np.ndarray) -> None:
    """Put version `order[v, j]` of feature j in place v of the (versions, n, d) values."""
    places = torch.tensor(order[:, None], device=values.device)
    versions, _, d = values.shape
    # A block of rows at a time, so that no second copy of all the versions is needed.
    for block in values.split(max(1, _BLOCK_CELLS // (versions * d)), dim=1):
        block.copy_(block.gather(0, places.expand_as(block)))


def _first_difference(first: Tensor, second: Tensor, units: np.ndarray) -> np.ndarray:
    """For each unit, the sign of `first - second` at the first entry where they differ, or 0."""
    rows = (first != second).to(torch.uint8).argmax(0, keepdim=True)
    signs = (first.gather(0, rows) - second.gather(0, rows))[0].sign().cpu().numpy()
    differing = np.flatnonzero(signs)
    moved, earliest = np.unique(units[differing], return_index=True)
    result = np.zeros(units.max() + 1)
    result[moved] = signs[differing[earliest]]
    return result


def _check_alike(original: Table, knockoff: Table) -> None:
    if original.shape != knockoff.shape:
        own, other = tuple(original.source.shape), tuple(knockoff.source.shape)
        stacked = ": one table, or where copies are allowed a list of them" if other[1:] == own else ""
        raise ValueError(f"X has shape {own} but Xk has shape {other}. Pass the knockoffs of X{stacked}.")
    check_layout("Xk", knockoff.row_shape, original.schema.shape)
    if len(original.values) < 2:
        raise ValueError(f"X has {len(original.values)} row(s). At least 2 are needed.")
    if is_frame(original.source) and is_frame(knockoff.source):
        if not original.source.columns.equals(knockoff.source.columns):
            raise ValueError("Xk must have the columns of X, in their order. Pass Xk[X.columns].")
        if not original.source.index.equals(knockoff.source.index):
            raise ValueError("Xk must have the index of X, so that rows pair up. Pass Xk.loc[X.index].")
    _check_kinds(original.schema, knockoff.schema)


def _check_kinds(original: Schema, knockoff: Schema) -> None:
    for j, (ours, theirs) in enumerate(zip(original.categories, knockoff.categories, strict=True)):
        if (ours is None) != (theirs is None):
            raise ValueError(
                f"{original.column(j)} holds labels in one of X and Xk and numbers in the "
                "other. Give it the same type in both."
            )
