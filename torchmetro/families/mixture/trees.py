"""A mixture of Chow-Liu trees on coarsened columns, as the surrogate for a mixture of networks."""

import numpy as np
import torch
from torch import Tensor

from ...graph.adjacency import heaviest_forest
from ...models.support import Support, states
from ..fitter import FitProblem
from .surrogates import Surrogate, product, responsibilities_of

_MOST_LEVELS, _BINS = 6, 4
_MOST_FOR_TREES = 1_500  # levels in all; beyond it the columns of a component are taken as independent
_MOST_ENTRIES = 2**21
_PRIOR_ROWS = 1.0
_QUICK_WORK = 2**27  # rows x levels^2, over the EM steps for one number of components


class TreeSurrogate(Surrogate):
    def __init__(
        self, problem: FitProblem, train: np.ndarray, held_out: np.ndarray, rng: torch.Generator, quick: bool
    ) -> None:
        n, described = len(train), enumerate(zip(problem.kinds, problem.supports, strict=True))
        codes = [
            _coarsened(np.append(train[:, j], held_out[:, j]), *how).astype(np.uint8) for j, how in described
        ]
        # If so, its scores are those of the rows themselves.
        self.lossless = all(support.size <= _MOST_LEVELS for support in problem.supports)
        sizes = torch.tensor([int(column.max()) + 1 for column in codes])
        firsts = (sizes.cumsum(0) - sizes).int()
        self._levels = torch.from_numpy(np.stack(codes)) + firsts[:, None]  # (p, rows)
        self._column, self._freedom = torch.arange(len(sizes)).repeat_interleave(sizes), sizes - 1
        self._indicators = torch.zeros(len(codes[0]), len(self._column), dtype=torch.float32)
        for indicators, levels in zip(self._indicators.split(256), self._levels.T.split(256), strict=True):
            indicators.scatter_(1, levels.long(), 1)
        self._prior = (self._indicators[:n].sum(0) + 1) / (n + sizes[self._column])
        affordable = _QUICK_WORK // (n * len(self._column) ** 2) if quick else 30
        self.costly = affordable < 4
        self.large = train.size > _MOST_ENTRIES or len(self._column) > _MOST_FOR_TREES
        starts = 1 if self.costly else 2 if quick else 3
        super().__init__(self._indicators, n, rng, quick, starts, min(affordable // starts, 10))

    def _start(self, count: int) -> Tensor:
        responsibilities = super()._start(count)
        for _ in range(5 if count > 1 else 0):
            responsibilities = responsibilities_of(self._independent(responsibilities, slice(self._learning)))
        return responsibilities

    def _independent(self, responsibilities: Tensor, rows: slice) -> Tensor:
        sizes = responsibilities.sum(0) + _PRIOR_ROWS
        counts = (
            product(responsibilities.T, self._indicators[: self._learning]).T
            + _PRIOR_ROWS * self._prior[:, None]
        )
        return product(self._indicators[rows], (counts / sizes).log()) + (sizes / sizes.sum()).log()

    def _log_joint(self, responsibilities: Tensor, rows: slice) -> Tensor:
        if len(self._column) > _MOST_FOR_TREES:
            return self._independent(responsibilities, rows)
        links = torch.stack([self._links(weights, rows) for weights in responsibilities.T], 1)
        return self._independent(responsibilities, rows) + links

    def _links(self, weights: Tensor, rows: slice) -> Tensor:
        """What the best tree for these weights adds to the log-likelihood of independent columns."""
        members = weights.nonzero()[:, 0]
        weighted = self._indicators[members].mul_(weights[members, None].sqrt())
        counts, total = product(weighted.T, weighted), weights.sum() + _PRIOR_ROWS
        margins = (counts.diagonal() + _PRIOR_ROWS * self._prior) / total
        counts = counts.addr_(self._prior, self._prior, alpha=_PRIOR_ROWS)
        lift = (counts / (total * margins) / margins[:, None]).log_()
        information = counts.mul_(lift)
        for _ in range(2):
            by_column = information.new_zeros(len(self._freedom), information.shape[1])
            information = by_column.index_add_(0, self._column, information).T.contiguous()
        # Akaike's penalty leaves out the edges that chance would explain.
        merits = information - 1.5 * self._freedom * self._freedom[:, None]
        children, parents = (ends.astype(np.int64) for ends in heaviest_forest(merits.numpy()).nonzero())
        cells = self._levels[children, rows] * len(lift) + self._levels[parents, rows]
        return torch.from_numpy(lift.numpy().take(cells.numpy()).sum(0))


def _coarsened(column: np.ndarray, kind: str, support: Support) -> np.ndarray:
    """A column as a few codes."""
    if support.size <= _MOST_LEVELS:
        return np.searchsorted(states(support), column)
    _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    if kind == "categorical":
        return np.minimum(np.argsort(np.argsort(-counts)), _MOST_LEVELS - 1)[codes]
    bins = (counts.cumsum() - counts / 2) * _BINS // len(column)
    return np.unique(bins, return_inverse=True)[1][codes]
