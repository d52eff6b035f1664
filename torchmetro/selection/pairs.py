"""A table beside its knockoffs, coded so that nothing tells which of a pair is the original."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data.tables import Schema, Table, describe_column, is_frame, read_table


@dataclass(frozen=True)
class Pairs:
    """Both tables as numeric features: one for a column of numbers or two labels, else one for each label."""

    values: Tensor  # (2, n, d) float64, on the device of X
    columns: Tensor  # (d,) the column that each feature comes from
    feature_names: tuple[Hashable, ...]
    names: tuple[Hashable, ...]  # of the columns; their positions if they have none


def read_pairs(X: Any, Xk: Any) -> Pairs:
    original, knockoff = read_table(X), read_table(Xk, name="Xk")
    _check_alike(original, knockoff)
    names = original.names
    values = torch.stack([table.values.to(original.values.device).double() for table in (original, knockoff)])
    if not any(original.schema.categories):
        return Pairs(values, torch.arange(len(names), device=values.device), names, names)

    features, columns = [], []
    feature_names: list[Hashable] = []
    for j, name in enumerate(names):
        own = [table.schema.categories[j] or () for table in (original, knockoff)]
        labels = sorted({*own[0], *own[1]}, key=repr)
        block = values[:, :, j, None]
        if labels:
            position = {label: code for code, label in enumerate(labels)}
            recode = [torch.tensor([position[label] for label in side]) for side in own]
            block = torch.stack([recode[side][block[side].long()] for side in (0, 1)])
        if len(labels) > 2:
            block = block == torch.arange(len(labels))
        features.append(block.double())
        columns += [j] * block.shape[2]
        feature_names += [f"{name}={label}" for label in labels] if len(labels) > 2 else [name]
    return Pairs(torch.cat(features, 2), torch.tensor(columns), tuple(feature_names), names)


def standardise(values: Tensor) -> Tensor:
    """Centre and scale (2, n, d) features by the moments that each pair has when pooled."""
    centred = values - values[0, 0]  # exactly zero in a constant column, where a mean would leave rounding
    centred -= centred.mean((0, 1))
    spread = centred.square().mean((0, 1)).sqrt()
    return centred.div_(torch.where(spread > 0, spread, 1.0))


def _check_alike(original: Table, knockoff: Table) -> None:
    shapes = tuple(original.values.shape), tuple(knockoff.values.shape)
    if shapes[0] != shapes[1]:
        raise ValueError(f"X has shape {shapes[0]} but Xk has shape {shapes[1]}. Pass the knockoffs of X.")
    if shapes[0][0] < 2:
        raise ValueError(f"X has {shapes[0][0]} row(s). At least 2 are needed.")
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
                f"{describe_column(j, original.names)} holds labels in one of X and Xk and numbers in the "
                "other. Give it the same type in both."
            )
