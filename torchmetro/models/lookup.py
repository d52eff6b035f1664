"""Log-potentials read from tables, for variables whose values are the codes 0, 1, ..."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .factors import Factor


class Lookup(nn.Module):
    """Many tables laid end to end. Called with k codes, a table's offset, and its first k - 1 strides."""

    table: Tensor

    def __init__(self, table: np.ndarray) -> None:
        super().__init__()
        self.register_buffer("table", torch.tensor(table, dtype=torch.float64))

    def forward(self, *arguments: Tensor) -> Tensor:
        k = len(arguments) // 2
        codes, (offset, *strides) = arguments[:k], arguments[k:]
        whole = torch.int32 if len(self.table) < 2**31 else torch.int64
        index = offset.to(whole)
        for code, stride in zip(codes[:-1], strides, strict=True):
            index = index + code.to(whole) * stride.to(whole)
        index = index + codes[-1].to(whole)
        dtype = codes[0].dtype
        table = self.table.to(dtype) if len(self.table) < index.numel() else self.table
        return table.index_select(0, index.reshape(-1)).view(index.shape).to(dtype)


def table_factor(variables: Any, tables: np.ndarray | Sequence[np.ndarray]) -> Factor:
    """The factor whose log-potential on clique i is `tables[i][codes]`. Tables may differ in shape."""
    if isinstance(tables, np.ndarray):
        shapes, flat = np.tile(tables.shape[1:], (len(tables), 1)), tables.ravel()
    else:
        shapes, flat = np.array([t.shape for t in tables]), np.concatenate([np.ravel(t) for t in tables])
    sizes, *strides = shapes[:, ::-1].cumprod(1).T[::-1]
    return Factor(variables, Lookup(flat), sizes.cumsum() - sizes, *strides)
