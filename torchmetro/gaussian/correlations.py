"""Correlations between columns, and between a table and its knockoffs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.tables import read_table
from .s_vectors import solve

_BLOCK_CELLS = 2**18


def mac(X: Any, Xk: Any) -> float:
    """The mean over columns of the absolute correlation between X and its knockoffs. Lower is better.

    A column that is constant in either table has no correlation, and is left out of the mean.
    """
    table = read_table(X)
    x, xk = table.values, read_table(Xk, table.schema, name="Xk").values
    if len(x) != len(xk) or len(x) < 2:
        raise ValueError(f"X has {len(x)} rows and Xk has {len(xk)}. Pass the same rows, two or more.")
    sums = torch.zeros(3, x.shape[1], dtype=torch.float64, device=x.device)
    for a, b in zip(_centred(x), _centred(xk), strict=True):
        b = b.to(a.device)
        sums += torch.stack([(a * b).sum(0), (a * a).sum(0), (b * b).sum(0)])
    cross, first, second = sums[:, (sums[1:] > 0).all(0)]
    if not len(cross):
        raise ValueError("Every column is constant in X or in Xk, so none has a correlation. Pass more rows.")
    return float((cross.abs() / first.sqrt() / second.sqrt()).clamp(max=1).mean())


def mac_lower_bound(covariance: Any = None, *, precision: Any = None) -> float:
    """The lowest `mac` that any knockoffs of single columns with this covariance can have.

    Pass the inverse as `precision` instead to keep a sparse problem sparse. Constant columns are left out.
    """
    matrix, variances = solve(covariance, precision, "sdp", None, "newton")
    varying = variances > 0
    if not varying.any():
        raise ValueError(
            "covariance is zero, so no column has a correlation. Pass one with a varying column."
        )
    return float(np.mean(1 - matrix.diagonal()[varying] / variances[varying]))


def correlated_pairs(x: Tensor, threshold: float) -> np.ndarray:
    """The pairs of columns whose absolute correlation reaches the threshold, strongest first."""
    p = x.shape[1]
    norms = torch.stack([(block * block).sum(0) for block in _centred(x)]).sum(0).sqrt()
    pairs, strengths = [], []
    band = max(1, 2**24 // p)
    for start in range(0, p, band):
        products = norms.new_zeros(min(band, p - start), p - start)
        for block in _centred(x[:, start:], min_rows=256):
            products.addmm_(block[:, :band].T, block)
        # A constant column gives 0 / 0, which reaches no threshold.
        products.abs_().div_(norms[start : start + band, None]).div_(norms[start:])
        found = (products >= threshold * (1 - 1e-12)).triu_(1).nonzero()
        pairs.append(found + start)
        strengths.append(products[found[:, 0], found[:, 1]])
    return torch.cat(pairs)[torch.cat(strengths).argsort(descending=True, stable=True)].cpu().numpy()


def _centred(x: Tensor, min_rows: int = 1) -> Iterator[Tensor]:
    """Blocks of rows in float64, less their column's mean. A constant column becomes exactly zero."""
    blocks = x.split(max(min_rows, _BLOCK_CELLS // x.shape[1]))
    origin = x[0].double()
    mean = sum((block.double() - origin).sum(0) for block in blocks) / len(x)
    return ((block.double() - origin).sub_(mean) for block in blocks)
