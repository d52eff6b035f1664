"""Correlations between columns: as a measure of knockoffs, and as a guide to groups."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import fraction, whole_number
from .._tables import read_table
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


def correlation_groups(X: Any, threshold: float = 0.7, *, max_size: int | None = None) -> np.ndarray:
    """One group label per column, numbered from 0 in order of appearance.

    Columns whose absolute correlation is at least `threshold` share a group (single linkage), so that no
    strong correlation is left between groups. Constant columns stand alone.

    Args:
        X: a table, or a model, whose simulated rows are then used.
        max_size: the strongest links are made first, and one that would exceed this size is skipped.
    """
    threshold = fraction("threshold", threshold, one=True)
    limit = None if max_size is None else whole_number("max_size", max_size, 1)
    x = X._pilot() if hasattr(X, "_pilot") else read_table(X).values
    if len(x) < 2:
        raise ValueError(f"X has {len(x)} rows. Correlations need two or more.")
    labels = np.arange(x.shape[1])
    sizes = np.ones_like(labels)
    links = _links(x, threshold)
    # Most links fall inside a group already made. Batches let NumPy discard those.
    for start in range(0, len(links), 4096):
        batch = links[start : start + 4096]
        for i, j in batch[labels[batch[:, 0]] != labels[batch[:, 1]]].tolist():
            kept, merged = sorted((labels[i], labels[j]))
            if kept != merged and (limit is None or sizes[kept] + sizes[merged] <= limit):
                labels[labels == merged] = kept
                sizes[kept] += sizes[merged]
    return np.unique(labels, return_inverse=True)[1]


def _links(x: Tensor, threshold: float) -> np.ndarray:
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
