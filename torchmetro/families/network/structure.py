"""Growing a k-tree: each column in turn takes its parents from one bag of the columns placed before it.

Parent sets are scored by linear regression on a few functions of each column, which needs only their
correlations: O(p^2 k^2) in all, whatever the number of rows.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...graph import Elimination, eliminate
from ...graph.adjacency import adjacency, neighbour_lists
from ...graph.elimination import follow
from ...graph.orderings import min_fill
from .encoding import EncodedColumn, summaries

_RIDGE = 1e-4
_MESH_DEGREE = 8
_LARGEST_MATRIX, _LARGEST_INVERSE = 2**25, 2**22
_OTHERS = 0.5  # the weight of what a member is worth to other children, against its worth to one's own


class Structure(NamedTuple):
    order: list[int]
    parents: list[tuple[int, ...]]


class Growth(NamedTuple):
    order: list[int]
    cliques: np.ndarray  # (p, width): the parents on offer to each column, padded with -1
    merits: np.ndarray  # the nats that each earns beyond chance
    worth: float  # the sum of those, where positive
    triangulated: bool = False

    def pruned(self, threshold: float) -> Structure:
        kept = zip(self.cliques, self.merits > threshold, strict=True)
        return Structure(self.order, [tuple(clique[keep].tolist()) for clique, keep in kept])


class Grower:
    """Grows structures of any width on one set of rows."""

    def __init__(self, columns: list[EncodedColumn], max_cells: int) -> None:
        functions = summaries(columns)
        self._p, self._d, _ = functions.shape
        self._n = float(columns[0].weights.sum())
        self._ranks = functions.any(2).sum(1)
        self._log_sizes = np.log([column.size for column in columns])
        self._log_cells = math.log(max_cells) + 1e-9
        self._chance = self._ranks / (2 * self._n)
        self._entropy, rare = np.array([column.information for column in columns]).T
        self._rare = rare.clip(1e-12, 0.5)
        bit = -self._rare * np.log(self._rare) - (1 - self._rare) * np.log1p(-self._rare)
        self._per_bit = self._entropy / bit
        flat = functions.reshape(self._p * self._d, -1)
        self._rows: Callable[[np.ndarray], np.ndarray]  # (columns, d, p, d) correlations of some columns
        if len(flat) ** 2 <= _LARGEST_MATRIX:
            self._rows = (flat @ flat.T).reshape(self._p, self._d, self._p, self._d).__getitem__
        else:
            row = lru_cache(_LARGEST_MATRIX // (len(flat) * self._d))(lambda j: functions[j] @ flat.T)
            self._rows = lambda some: np.array([row(j) for j in some]).reshape(
                len(some), self._d, -1, self._d
            )

    def grow(self, width: int, *, triangulate: bool = True) -> Growth:
        """The greedy k-tree, unless the triangulation fits and scores better."""
        greedy = self._greedy(width)
        if not (triangulate and width > 1 and (whole := self.triangulation) and whole.width <= width):
            return greedy
        return max(greedy, self.along(whole), key=lambda growth: growth.worth)

    def along(self, elimination: Elimination) -> Growth:
        return self._ranked(elimination.order[::-1].tolist(), elimination.later)._replace(triangulated=True)

    @cached_property
    def triangulation(self) -> Elimination | None:
        """That of the graph of clear partial correlations, if its bags are small enough.

        Greedy growth cannot close a long cycle, as in a ring or a grid: it has no reason to keep the far end
        in its bags.
        """
        from scipy.special import chdtri

        p, d = self._p, self._d
        if (p * d) ** 2 > _LARGEST_INVERSE or self._n < 2 * self._ranks.sum() or p < 4:
            return None
        precision = np.linalg.inv(self._rows(np.arange(p)).reshape(p * d, -1) + 0.01 * np.eye(p * d))
        squares = precision**2 / np.outer(precision.diagonal(), precision.diagonal())
        evidence = squares.reshape(p, d, p, d).sum((1, 3)) * (self._n - self._ranks.sum())
        critical = chdtri(np.maximum(np.arange(d * d + 1), 1), 0.2 / p**2)
        edges = np.argwhere(np.triu(evidence > critical[np.outer(self._ranks, self._ranks)], 1))
        limit = int(self._log_cells / math.log(2)) - 1
        if not 4 <= len(edges) <= 6 * p:
            return None
        # The search over many orders is slow. It pays on a mesh for which one quick order comes close.
        neighbours = neighbour_lists(adjacency(p, edges))
        if (order := min_fill(neighbours, limit + 2, range(p), p * limit)) is None:
            return None
        whole = follow(neighbours, order)
        if max(map(len, neighbours)) <= _MESH_DEGREE:
            whole = eliminate(p, edges, log_sizes=self._log_sizes, limit=limit) or whole
        log_cells = self._log_sizes + (self._log_sizes[whole.later] * (whole.later >= 0)).sum(1)
        return whole if log_cells.max() <= self._log_cells else None

    def _greedy(self, width: int) -> Growth:
        order, cliques = np.flatnonzero(self._ranks == 0).tolist(), np.full((self._p, width), -1)
        waiting, gains = self._ranks > 0, np.zeros(self._p)
        if width == 0:
            order, waiting = list(range(self._p)), waiting & False
        # A waiting column's row of `cliques` holds the best offer so far.
        while len(candidates := np.flatnonzero(waiting)):
            child = int(candidates[gains[candidates].argmax()])
            order.append(child)
            waiting[child] = False
            bag = np.append(cliques[child][cliques[child] >= 0], child)
            self._offer(bag, candidates[candidates != child], gains, cliques)
        return self._ranked(order, cliques)

    def _offer(self, bag: np.ndarray, children: np.ndarray, gains: np.ndarray, cliques: np.ndarray) -> None:
        """Give each child the best part of `bag` that it has room for, if that beats what it has."""
        m, d, width = len(bag), self._d, cliques.shape[1]
        rows = self._rows(bag)
        precision = np.linalg.inv(rows[:, :, bag].reshape(m * d, m * d) + _RIDGE * np.eye(m * d))
        cross = rows[:, :, children].reshape(m * d, -1)
        coefficients = precision @ cross
        explained = (coefficients * cross).sum(0).reshape(-1, d)
        chance, terms = self._chance[children], self._ranks[bag]
        gain = self._gain(explained, children) - chance * terms.sum()
        hopeful = np.flatnonzero(gain + chance * terms.max() > gains[children])
        children, gain, chance = children[hopeful], gain[hopeful], chance[hopeful]
        room = self._log_cells - self._log_sizes[children] - self._log_sizes[bag].sum()
        fits = (room >= 0) & (m <= width)
        if (taken := fits & (gain > gains[children])).any():
            gains[children[taken]], cliques[children[taken]] = gain[taken], np.append(bag, [-1] * (width - m))
        if m == 1 or fits.all():
            return
        losses = _losses(precision, coefficients.reshape(m, d, -1, d)[:, :, hopeful].reshape(m * d, -1), d)
        without = self._gain(explained[hopeful] - losses.reshape(m, -1, d), children)
        without -= chance * (terms.sum() - terms[:, None])
        # A child that drops what others need shuts them out, and a large member should pay for its room.
        harm = gain - without
        harm += _OTHERS * np.maximum(gain - np.maximum(without, gains[children]), 0).sum(1, keepdims=True)
        worst = (harm / np.minimum(self._log_sizes[bag, None], np.maximum(-room, 1e-3))).argmin(0)
        gain = without[worst, np.arange(len(children))]
        better, fits = ~fits & (gain > gains[children]), room + self._log_sizes[bag[worst]] >= 0
        taken = better & fits
        rests = bag[np.arange(m - 1) + (np.arange(m - 1) >= np.arange(m)[:, None])]
        gains[children[taken]], cliques[children[taken]] = gain[taken], -1
        cliques[children[taken], : m - 1] = rests[worst[taken]]
        for member in set(worst[better & ~fits].tolist()):
            self._offer(rests[member], children[better & ~fits & (worst == member)], gains, cliques)

    def _ranked(self, order: list[int], cliques: np.ndarray) -> Growth:
        """Drop each column's weakest parent until none is left, noting the threshold at which each goes."""
        merits, worth, d = np.full(cliques.shape, -np.inf), 0.0, self._d
        for children in np.array_split(np.arange(self._p), cliques.size * d * d // 2**14 + 1):
            slots = np.where(cliques[children] >= 0, cliques[children], children[:, None])
            members = np.column_stack([slots, children])
            gram = np.array([self._rows(some)[:, :, some] for some in members])
            gram = gram.reshape(len(children), members.shape[1] * d, -1)
            left, level = cliques[children] >= 0, np.full(len(children), -np.inf)
            terms = np.maximum(self._ranks[slots] * self._ranks[children, None], 1)
            while left.any():
                mask = left.repeat(d, 1)[..., None]
                cross = gram[:, :-d, -d:] * mask
                precision = np.linalg.inv(
                    gram[:, :-d, :-d] * mask * mask.swapaxes(1, 2) + _RIDGE * np.eye(mask.shape[1])
                )
                coefficients = precision @ cross
                explained = (coefficients * cross).sum(1)
                without = self._gain(explained - _losses(precision, coefficients, d).swapaxes(0, 1), children)
                nats = self._n * (self._gain(explained, children) - without).T
                surplus = np.where(left, (nats - terms / 2) / np.sqrt(terms), np.inf)
                some, weakest = left.any(1), surplus.argmin(1)
                level = np.maximum(level, surplus.min(1))
                worth += (surplus * np.sqrt(terms))[some, weakest[some]].clip(0).sum()
                merits[children[some], weakest[some]], left[some, weakest[some]] = level[some], False
        return Growth(order, cliques, merits, worth)

    def _gain(self, explained: np.ndarray, children: np.ndarray) -> np.ndarray:
        """Nats per row from explaining this (..., children, d) share of the variance."""
        logs = np.log(np.maximum(1 - explained, 1e-6)).sum(-1)
        # The Gaussian formula overrates a rare value, which has few nats to give. Cap it by the gain of a
        # binary column from a predictor that rules the value out in some of the rows.
        rare, left = self._rare[children], np.exp(np.minimum(logs, -1e-9))
        missed = left * (1 - rare)
        remaining = -rare * (np.log1p(-missed) + np.log(missed) * missed / (1 - missed))
        return np.minimum(logs / -2, self._entropy[children] - remaining * self._per_bit[children])


def _losses(precision: np.ndarray, coefficients: np.ndarray, d: int) -> np.ndarray:
    """(..., members, targets): the explained variance lost with each member, a block of d regressors."""
    m = precision.shape[-1] // d
    coefficients = coefficients.reshape(*coefficients.shape[:-2], m, d, coefficients.shape[-1])
    blocks = np.einsum("...iaib->...iab", precision.reshape(*precision.shape[:-2], m, d, m, d))
    return (coefficients * (coefficients / blocks if d == 1 else np.linalg.inv(blocks) @ coefficients)).sum(
        -2
    )
