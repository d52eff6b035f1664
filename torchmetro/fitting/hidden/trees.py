"""A mixture of Chow-Liu trees on coarsened columns, as the stand-in for a mixture of networks."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .clusters import StandIn

_MOST_LEVELS, _BINS = 6, 4
_MOST_FOR_TREES = 1_500  # levels in all; beyond it the columns of a component are taken as independent
_PRIOR_ROWS = 1.0
_NEGLIGIBLE = 0.02


class Trees(StandIn):
    quick_starts, _steps = 1, 4

    def __init__(self, rows: np.ndarray, unordered: list[bool], n: int, rng: torch.Generator) -> None:
        codes, exact = zip(*map(_coarsened, rows.T, unordered), strict=True)
        self.lossless = all(exact)  # so that its scores are those of the rows themselves
        sizes = torch.tensor([column.max() + 1 for column in codes])
        self._levels = torch.from_numpy(np.stack(codes)) + (sizes.cumsum(0) - sizes)[:, None]  # (p, rows)
        self._column = torch.arange(len(sizes)).repeat_interleave(sizes)
        self._indicators = torch.zeros(len(rows), len(self._column), dtype=torch.float32).scatter_(
            1, self._levels.T, 1
        )
        self._prior = (self._indicators[:n].sum(0) + 1) / (n + sizes[self._column])
        super().__init__(self._indicators, n, rng)

    def _start(self, count: int) -> Tensor:
        shares = super()._start(count)
        for _ in range(5):
            shares = self._independent(shares, slice(self._learning)).softmax(1)
        return 0.95 * shares + 0.05 / count

    def _independent(self, shares: Tensor, rows: slice) -> Tensor:
        sizes = shares.sum(0) + _PRIOR_ROWS
        counts = self._indicators[: self._learning].T @ shares + _PRIOR_ROWS * self._prior[:, None]
        return self._indicators[rows] @ (counts / sizes).log() + (sizes / sizes.sum()).log()

    def _log_joint(self, shares: Tensor, rows: slice) -> Tensor:
        if len(self._column) > _MOST_FOR_TREES:
            return self._independent(shares, rows)
        shares = shares.where(shares > _NEGLIGIBLE, 0)
        links = torch.stack([self._links(weights, rows) for weights in shares.T], 1)
        return self._independent(shares, rows) + links

    def _links(self, weights: Tensor, rows: slice) -> Tensor:
        """What the best tree for these weights adds to the log-likelihood of independent columns."""
        members = weights.nonzero()[:, 0]
        weighted = self._indicators[members].mul_(weights[members, None].sqrt())
        counts, total = weighted.T @ weighted, weights.sum() + _PRIOR_ROWS
        margins = (counts.diagonal() + _PRIOR_ROWS * self._prior) / total
        counts = counts.addr_(self._prior, self._prior, alpha=_PRIOR_ROWS)
        lift = (counts / (total * margins) / margins[:, None]).log_()
        blocks = torch.nn.functional.one_hot(self._column).float()
        freedom = blocks.sum(0) - 1
        # Akaike's penalty leaves out the edges that chance would explain.
        merits = blocks.T @ counts.mul_(lift) @ blocks - 1.5 * freedom * freedom[:, None]
        children, parents = _best_forest(merits.numpy())
        cells = self._levels[children, rows] * len(lift) + self._levels[parents, rows]
        return lift.take(cells).sum(0)


def _coarsened(column: np.ndarray, unordered: bool) -> tuple[np.ndarray, bool]:
    """A column as a few codes, and whether they keep all that it says."""
    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(counts) <= _MOST_LEVELS:
        return codes, True
    if unordered:
        return np.minimum(np.argsort(np.argsort(-counts)), _MOST_LEVELS - 1)[codes], False
    bins = (counts.cumsum() - counts / 2) * _BINS // len(column)
    return np.unique(bins, return_inverse=True)[1][codes], False


def _best_forest(merits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of each edge in the forest of greatest total merit, by Prim's method."""
    offer, parent = np.zeros(len(merits), merits.dtype), np.full(len(merits), -1)
    waiting = np.ones(len(merits), bool)
    for _ in merits:
        joined = offer.argmax()
        waiting[joined], offer[joined] = False, -1
        better = waiting & (merits[joined] > offer)
        offer[better], parent[better] = merits[joined, better], joined
    children = np.flatnonzero(parent >= 0)
    return children, parent[children]
