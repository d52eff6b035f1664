"""Correlations between columns, and between a table and its knockoffs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..data.tables import read_table
from ..typing import NumbersLike, SparseLike, TableLike
from .s_vectors import solve

_BLOCK_CELLS = 2**18


def mac(X: TableLike, Xk: TableLike) -> float:
    """The mean absolute correlation between columns and their knockoffs. Lower is better.

    Args:
        X: The table. Labels count through their codes, which suits two labels or ordered ones.
        Xk: Its knockoffs.

    Returns:
        The mean over the columns that vary in both tables.

    Examples:
        >>> X = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
        >>> tm.mac(X, [[1, 1], [1, -1], [-1, -1], [-1, 1]])  # one copy, and one uncorrelated column
        0.5
    """
    table = read_table(X, blanks=True)
    x, xk = table.values, read_table(Xk, table.schema, name="Xk", blanks=True).values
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


def mac_lower_bound(
    covariance: NumbersLike | None = None, *, precision: NumbersLike | SparseLike | None = None
) -> float:
    """The lowest expected `mac` of any knockoffs of single columns. Group knockoffs can go below it.

    Give `covariance` or `precision`, as for `s_vector`.

    Returns:
        The optimum of the SDP, as a mean over the columns that vary.

    Examples:
        >>> covariance = [[1, 0.8], [0.8, 1]]
        >>> round(tm.mac_lower_bound(covariance), 2)
        0.6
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
    """Blocks of rows in float64, less their column's mean. Constants and blanks become exactly zero."""
    blocks = x.split(max(min_rows, _BLOCK_CELLS // x.shape[1]))
    origin = x.gather(0, (x == x).byte().argmax(0, keepdim=True)).double()
    mean = sum((block.double() - origin).nansum(0) for block in blocks) / (x == x).sum(0)
    return ((block.double() - origin).sub_(mean).nan_to_num_() for block in blocks)
