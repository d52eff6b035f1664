"""Rows with their knockoffs, for a `DataLoader`."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, default_collate

from ..data.tables import Table, read_table
from ..fitting import fit
from ..models.base import Model
from ..runtime.checks import whole_number
from ..runtime.devices import on_host, users_default
from ..runtime.noise import derive_seed, resolve_seed
from ..sampler import Metro
from ..statistics.outcome import as_numbers, check_rows
from ..typing import OutcomeLike, SamplerLike, TableLike
from .knockoffs import resolve_sampler


class KnockoffDataset(Dataset[tuple[Tensor, ...]]):
    """A dataset of `(x, xk, y)`, or of `(x, xk)` without an outcome. Labels become their codes.

    All knockoffs are sampled in one batch in the main process and kept in shared CPU memory, so shuffling
    and workers cannot change or repeat them.

    Args:
        X: A table, or a map-style `Dataset` of x or (x, y), which is read once.
        y: One outcome for each row of a table.
        sampler: By default `Metro(fit(X))`.
        seed: Fixes the knockoffs of every epoch.
        dtype: Of x and xk, and of a floating-point y; by default torch's default. Without it, images and
            other rows with several axes keep their own.

    Examples:
        >>> model = tm.GaussianChain([0.5, 0.5])
        >>> x, xk = tm.KnockoffDataset(model.sample(20, seed=0), sampler=tm.Metro(model), seed=0)[0]
        >>> xk.shape, x.equal(xk)
        (torch.Size([3]), False)
    """

    @on_host
    def __init__(
        self,
        X: TableLike | Dataset[Any],
        y: OutcomeLike | None = None,
        *,
        sampler: SamplerLike | None = None,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self._seed = resolve_seed(seed)
        has_dtype = dtype is not None
        dtype = dtype or torch.get_default_dtype()
        if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
            raise ValueError(f"dtype must be a floating-point torch dtype, not {dtype!r}.")
        if isinstance(X, Dataset):
            with users_default():
                X, y = _read_dataset(X, y)
        table = read_table(X)
        self._outcomes: list[Tensor] = []
        if y is not None:
            check_rows(y, table.source)
            outcome = as_numbers(y)[0]
            self._outcomes = [outcome.to("cpu", dtype if outcome.is_floating_point() else None, copy=True)]
        self._sampler = resolve_sampler(
            table.source, Metro(fit(table.source)) if sampler is None else sampler
        )
        self._table = _in_model_codes(table, self._sampler)
        values = self._table.values
        if len(table.row_shape) > 1 and not has_dtype and not any(self._table.schema.categories):
            dtype = values.dtype
        self._rows = values.to("cpu", dtype, copy=True).contiguous().unflatten(1, table.row_shape)
        self._knockoffs = torch.empty_like(self._rows).share_memory_()
        self.set_epoch(0)

    @on_host
    def set_epoch(self, epoch: int) -> None:
        """Sample the knockoffs of this `epoch`. Call it between passes; persistent workers see them."""
        if self._sampler is None:
            raise RuntimeError(
                "This is a pickled copy, which has no sampler. Call set_epoch on the original."
            )
        seed = derive_seed(self._seed, "epoch", whole_number("epoch", epoch))
        with users_default():
            Xk = self._sampler.sample(self._table.source, seed=seed)
        values = read_table(Xk, self._table.schema, name="Xk").values
        self._knockoffs.copy_(values.unflatten(1, self._table.row_shape))

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        return tuple(part[index].clone() for part in (self._rows, self._knockoffs, *self._outcomes))

    def __getstate__(self) -> dict[str, Any]:
        # Spawned workers only read rows, and a sampler may hold a lambda or memory on a GPU.
        return {**vars(self), "_sampler": None, "_table": None}


def _in_model_codes(table: Table, sampler: Any) -> Table:
    """The table coded by the sampler's model, whose knockoffs may hold labels that the table lacks."""
    model = getattr(sampler, "model", None)
    labelled = isinstance(model, Model) and any(model.schema.categories)
    return read_table(table.source, sampler.model.schema) if labelled else table


def _read_dataset(dataset: Any, y: Any) -> tuple[Any, Any]:
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__") or not len(dataset):
        raise TypeError(
            "X must be a map-style Dataset with one row or more. For a stream use sample_batches."
        )
    items = [dataset[i] for i in range(len(dataset))]
    if not isinstance(items[0], (tuple, list)):
        items = [(item,) for item in items]
    if len(items[0]) + (y is not None) > 2 or not isinstance(items[0][0], (Tensor, np.ndarray)):
        raise ValueError("Each item of the Dataset must be an array x, or (x, y) with no separate y given.")
    X, *outcome = default_collate(items)
    return X, outcome[0] if outcome else y
