"""Growing a k-tree: each column in turn takes its parents from one bag of the columns placed before it.

Parent sets are scored by linear regression on a few functions of each column, which needs only their
correlations: O(p^2 k^2) in all, whatever the number of rows.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .encoding import Column, summaries

_RIDGE = 1e-4
_LARGEST_MATRIX = 2**25
MODE = 0
POW = 0.8


class Structure(NamedTuple):
    order: list[int]
    parents: list[tuple[int, ...]]


class Grower:
    """Grows structures of any width on one set of rows."""

    def __init__(self, columns: list[Column], max_cells: int) -> None:
        functions = summaries(columns)
        self._p, self._d, _ = functions.shape
        self._n = float(columns[0].weights.sum())
        self._ranks = functions.any(2).sum(1)
        self._log_sizes = np.log([column.size for column in columns])
        self._log_cells = math.log(max_cells) + 1e-9
        self._entropy = np.array([min(column.entropy, 1e3) for column in columns])
        flat = functions.reshape(self._p * self._d, -1)
        if len(flat) ** 2 <= _LARGEST_MATRIX:
            self._row = (flat @ flat.T).reshape(self._p, self._d, self._p, self._d).__getitem__
        else:
            self._row = lru_cache(_LARGEST_MATRIX // (len(flat) * self._d))(
                lambda j: (functions[j] @ flat.T).reshape(self._d, self._p, self._d)
            )

    def grow(self, width: int, threshold: float) -> Structure:
        """A parent is kept if it gains `threshold` nats beyond what chance would."""
        order, parents = np.flatnonzero(self._ranks == 0).tolist(), [()] * self._p
        if width == 0:
            return Structure(list(range(self._p)), parents)
        waiting = self._ranks > 0
        gains = np.zeros(self._p)
        offers = np.full((self._p, width), -1)  # the best clique so far for each waiting column
        while len(candidates := np.flatnonzero(waiting)):
            if MODE == 0:
                child = int(candidates[gains[candidates].argmax()])
            elif MODE == 1:
                child = int(candidates[0])
            else:
                if waiting.sum() == (self._ranks > 0).sum():
                    C = np.stack([self._row(j)[0, :, 0] for j in range(self._p)]) + 0.02 * np.eye(self._p)
                    full = self._gain((1 - 1 / np.diag(np.linalg.inv(C)))[:, None].clip(0), np.arange(self._p))
                placed = self._gain((1.02 - np.diag(C))[:, None].clip(0), np.arange(self._p))
                merit = {2: gains - full, 3: gains / (full + 1e-9), 4: gains - placed, 5: 2 * gains - placed - full, 6: placed - gains, 7: placed-gains+gains-full/2}[MODE]
                child = int(candidates[merit[candidates].argmax()])
                C -= np.outer(C[child], C[child]) / C[child, child]
            clique = offers[child][offers[child] >= 0]
            order.append(child)
            parents[child] = self._prune(child, clique, threshold)
            waiting[child] = False
            self._offer(np.append(clique, child), np.flatnonzero(waiting), gains, offers)
        return Structure(order, parents)

    def _offer(self, bag: np.ndarray, children: np.ndarray, gains: np.ndarray, offers: np.ndarray) -> None:
        """Give each child the best part of `bag` that it has room for, if that beats what it has."""
        if not (len(bag) and len(children)):
            return
        explained, losses = self._regress(bag, children)
        chance = self._ranks[children] / (2 * self._n)
        gain = self._gain(explained, children) - chance * self._ranks[bag].sum()
        room = self._log_cells - self._log_sizes[children] - self._log_sizes[bag].sum()
        fits = (room >= 0) & (len(bag) <= offers.shape[1])
        taken = fits & (gain > gains[children])
        gains[children[taken]] = gain[taken]
        offers[children[taken]] = np.append(bag, [-1] * offers.shape[1])[: offers.shape[1]]
        hopeful = ~fits & (gain + chance * self._ranks[bag].max() > gains[children])
        if len(bag) == 1 or not hopeful.any():
            return
        children, room, chance = children[hopeful], room[hopeful], chance[hopeful]
        without = self._gain(explained[hopeful] - losses[:, hopeful], children)
        without -= chance * (self._ranks[bag].sum() - self._ranks[bag, None])
        # Where the cells are the limit, a large member should pay for its room.
        freed = np.minimum(self._log_sizes[bag, None], np.maximum(-room, 1e-3))
        worst = ((gain[hopeful] - without) / freed).argmin(0)
        gain = without[worst, np.arange(len(children))]
        better, fits = gain > gains[children], room + self._log_sizes[bag[worst]] >= 0
        rests = np.tile(bag, (len(bag), 1))[~np.eye(len(bag), dtype=bool)].reshape(len(bag), -1)
        taken = better & fits
        gains[children[taken]], offers[children[taken]] = gain[taken], -1
        offers[children[taken], : len(bag) - 1] = rests[worst[taken]]
        for member in set(worst[better & ~fits].tolist()):
            self._offer(rests[member], children[better & ~fits & (worst == member)], gains, offers)

    def _prune(self, child: int, clique: np.ndarray, threshold: float) -> tuple[int, ...]:
        children = np.array([child])
        while len(clique):
            explained, losses = self._regress(clique, children)
            nats = self._n * (self._gain(explained, children) - self._gain(explained - losses, children))[:, 0]
            terms = self._ranks[clique] * self._ranks[child]
            surplus = nats - terms / 2 - threshold * np.sqrt(terms)
            if surplus.min() > 0:
                break
            clique = clique[np.arange(len(clique)) != surplus.argmin()]
        return tuple(clique.tolist())

    def _regress(self, bag: np.ndarray, children: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (children, d) variance that the bag explains, and the (bag, children, d) part owed to each."""
        m, d = len(bag), self._d
        rows = np.array([self._row(j) for j in bag.tolist()])
        precision = np.linalg.inv(rows[:, :, bag].reshape(m * d, m * d) + _RIDGE * np.eye(m * d))
        cross = rows[:, :, children].reshape(m * d, -1)
        slopes = precision @ cross
        explained = (slopes * cross).sum(0).reshape(-1, d)
        slopes = slopes.reshape(m, d, -1)
        blocks = precision.reshape(m, d, m, d)[np.arange(m), :, np.arange(m)]
        scaled = slopes / blocks if d == 1 else np.linalg.inv(blocks) @ slopes
        return explained, (slopes * scaled).sum(1).reshape(m, -1, d)

    def _gain(self, explained: np.ndarray, children: np.ndarray) -> np.ndarray:
        """Nats per row. The Gaussian formula alone would overrate a rare value: it has few nats to give."""
        explained = np.minimum(np.maximum(explained, 0), 1 - 1e-6)
        gaussian = -0.5 * np.log1p(-explained).sum(-1)
        return np.minimum(gaussian, self._entropy[children] * (-np.expm1(-2 * gaussian)) ** POW)
