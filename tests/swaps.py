"""A statistical test of pairwise exchangeability, and samplers broken on purpose to show its power."""

import itertools
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import torch

from torchmetro.models.engine import unfused
from torchmetro.sampler.algebra import Logarithms, Weights

# Each z is a sum of terms with symmetric signs over its own root sum of squares, so P(|z| > t) is at most
# 2 exp(-t^2 / 2) at any sample size: 1.3e-9 here, which leaves room for 75,000 of them at a level of 1e-4.
LIMIT = 6.5


def swap_z(X, Xk, groups=None):
    """The largest |z| among moments that change sign when a column, or its group, is swapped."""
    pair = torch.as_tensor(np.stack([np.asarray(X, dtype=float), np.asarray(Xk, dtype=float)]))
    n, p = pair.shape[1:]
    # Pooled mid-ranks are bounded, indifferent to scale, and the same whichever side a value is on.
    pooled = pair.reshape(2 * n, p).T.contiguous()
    ordered = pooled.sort(1).values
    ranks = sum(torch.searchsorted(ordered, pooled, right=right) for right in (False, True))
    first, second = (ranks.T / (2 * n) - 1).double().reshape(2, n, p)
    first, second = (torch.cat([side, 3 * side**2 - 1], 1) for side in (first, second))

    labels = list(range(p) if groups is None else groups) * 2
    numbers = torch.tensor([labels.index(label) for label in labels])
    together = numbers[:, None] == numbers
    change = first - second
    scores = [_z(change, torch.ones(n, 1).double()), _z(change, first + second)]
    scores += [_z(change, other).masked_fill(together, 0) for other in (first, second, change)]
    if groups is not None:
        # Within a group, products of pairs must match too; their difference is odd under the group's swap.
        gap = first.T @ first - second.T @ second
        squares = (
            (first**2).T @ first**2 + (second**2).T @ second**2 - 2 * (first * second).T @ (first * second)
        )
        scores.append((gap / squares.clamp_min(1e-6).sqrt()).masked_fill(~together, 0))
    return max(float(score.abs().max()) for score in scores)


def copies_z(X, copies, groups=None):
    """`swap_z` for each pair of versions, and how unlike two versions' ties to a third are."""
    versions = torch.as_tensor(np.stack([np.asarray(table, dtype=float) for table in (X, *copies)]))
    pairs = [swap_z(*pair, groups) for pair in itertools.combinations(versions, 2)]
    first, second, third = (versions[:3] > versions.flatten(0, 1).median(0).values).double() - 0.5
    return max(*pairs, float(_z(first - second, third).abs().max()))


def _z(odd, even):
    return (odd.T @ even) / ((odd**2).T @ even**2).sqrt().clamp_min(1e-300)


@contextmanager
def messages_dropped():
    """Within it, later steps ignore the moves made before them."""
    forgetful = staticmethod(lambda probability, stay: stay.clone())
    with (
        unfused(),
        patch.object(Logarithms, "message", forgetful),
        patch.object(Weights, "message", forgetful),
    ):
        yield
