"""Rough moments of a model from a short simulation, without any p x p matrix."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_CELLS = 2**20  # in one temporary
_MOST_REGRESSORS = 32
# Whether Markov chains may stop early. Not an argument, because
# it must reach the components of any model that is built from others.
ROUGH = ContextVar("rough", default=False)


class Scales(NamedTuple):
    """Rough location and spread of each variable, as (p,) float64 CPU tensors. They only tune proposals."""

    mean: Tensor
    sd: Tensor
    conditional_sd: Tensor  # given all the other variables: 1 / sqrt(diag(inverse covariance))


def pair_covariances(rows: Tensor, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance of column first[i] with column second[i], for index arrays of one shape."""
    (n, p), count = rows.shape, np.size(first)
    centred = (rows - rows.mean(0)).T.contiguous()
    if count * 16 > p * p:  # so many pairs that one matrix product is cheaper, and hardly larger
        return (centred @ centred.T).numpy()[first, second] / (n - 1)
    pairs = torch.from_numpy(np.stack([np.ravel(first), np.ravel(second)])).long()
    sums = [centred[a].mul_(centred[b]).sum(1) for a, b in pairs.split(max(1, _CELLS // n), dim=1)]
    return torch.cat(sums).numpy().reshape(np.shape(first)) / (n - 1)


def estimate_scales(rows: Tensor, edges: np.ndarray, continuous: Tensor) -> Scales:
    """Conditional spreads come from regressing each column on its neighbours in the graph."""
    n = len(rows)
    mean, sd = rows.mean(0), rows.std(0)
    sd = torch.where((rows != rows[0]).any(0) & (sd > 0), sd, 1.0)
    standard = (rows - mean).div_(sd).T.contiguous()
    neighbours, degree = _strongest_neighbours(standard.T, edges, min(_MOST_REGRESSORS, n // 4))
    starts, share = degree.cumsum() - degree, torch.empty_like(sd)
    for count in np.unique(degree).tolist():
        for columns in torch.from_numpy(np.flatnonzero(degree == count)).split(_CELLS // (n * count + n) + 1):
            design = standard[neighbours[starts[columns.numpy(), None] + np.arange(count)]]
            target = standard[columns].unsqueeze(2)
            gram = design @ design.mT + 1e-9 * n * torch.eye(count, dtype=rows.dtype)
            residuals = (target - design.mT @ torch.linalg.solve(gram, design @ target)).squeeze(2)
            spread = (residuals.square().sum(1) / (n - 1 - count)).sqrt()
            # With very heavy tails the standard deviation says nothing about the bulk.
            low, high = np.quantile(residuals[:, :512].numpy(), [0.1, 0.9], axis=1)
            share[columns] = torch.where(
                continuous[columns], spread.minimum(torch.tensor(high - low)), spread
            )
    return Scales(mean, sd, sd * torch.where(share > 0, share, 1.0).clamp_(1e-6, 1))


def _strongest_neighbours(standard: Tensor, edges: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each column's neighbours, end to end, and their counts. A hub keeps the `most` best correlated."""
    p = standard.shape[1]
    first, second = edges.T
    column, neighbour = np.divmod(np.unique(np.r_[first * p + second, second * p + first]), p)
    degree = np.bincount(column, minlength=p)
    if degree.max() > most:
        order = np.lexsort((-abs(pair_covariances(standard, column, neighbour)), column))
        rank = np.arange(len(column)) - (degree.cumsum() - degree)[column]
        neighbour = neighbour[order][rank < most]
    return neighbour, np.minimum(degree, most)


@contextmanager
def roughly() -> Iterator[None]:
    """Within this, chains stop early and in silence: their rows only tune proposals."""
    token = ROUGH.set(True)
    try:
        yield
    finally:
        ROUGH.reset(token)
