"""Whole numbers on a grid, each pulled toward its neighbours."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.factors import Factor
from ..models.storage import register
from ..models.support import Integers
from ..runtime.checks import whole_number
from ..runtime.noise import numpy_generator
from ..simulation.burn_in import run_dynamics
from ..typing import ListLike
from .factor_graph import FactorGraph
from .parameters import grid_graph, grid_shape, number


def _squared_gap(a: Tensor, b: Tensor, weight: Tensor) -> Tensor:
    return (a - b).square_().mul_(weight)


@register
class GibbsGrid(FactorGraph):
    """Whole numbers on a grid, with log-probability `-beta * sum((x[s] - x[t])^2)` over its edges.

    Args:
        shape: The sides of the grid, as in `Ising.grid`.
        states: Values run from 1 to this.
        beta: How strongly neighbours are pulled together.

    Examples:
        >>> model = tm.GibbsGrid((2, 2), states=5, beta=0.5)
        >>> model.log_prob([1, 1, 1, 3]).item()
        -4.0
    """

    def __init__(self, shape: ListLike[int], states: int, beta: float) -> None:
        shape, states, beta = grid_shape(shape), whole_number("states", states, 1), number("beta", beta)
        nodes, edges = grid_graph(shape)
        super().__init__(len(nodes), [Factor(edges, _squared_gap, -beta)], Integers(1, states))
        self._shape, self._states, self._beta = shape, states, beta

    def run_chains(self, n: int, rng: torch.Generator) -> Tensor:
        if self._states > 256:  # the tables of conditional laws grow with its square
            return super().run_chains(n, rng)
        return run_dynamics(_Heights(self._shape, self._states, self._beta, numpy_generator(rng)), n).add_(1)

    def saved_arguments(self) -> dict[str, Any]:
        return {"shape": list(self._shape), "states": self._states, "beta": self._beta}

    def loaded_arguments(self) -> dict[str, Any]:
        weights = self.get_buffer("factors.0.param0")
        return {**self.saved_arguments(), "beta": -weights[0] if len(weights) else self._beta}


class _Heights:
    """Gibbs sampling of heights 0..states-1, with a move that shifts the whole grid."""

    def __init__(self, shape: tuple[int, ...], states: int, beta: float, rng: np.random.Generator) -> None:
        from scipy.sparse import csr_array

        self.p, self.states, self.beta, self.rng = math.prod(shape), states, beta, rng
        self.first, self.second = grid_graph(shape).edges.T
        joins = csr_array((np.ones(len(self.first), np.int32), (self.first, self.second)), (self.p, self.p))
        joins = joins + joins.T
        self.degree = joins.sum(1)
        parity = np.indices(shape).sum(0).ravel() % 2
        self.classes = [(sites, joins[sites]) for sites in map(np.flatnonzero, (parity, 1 - parity))]
        # A site's law depends only on its degree and the sum of its neighbours, so all laws are tabulated.
        most = int(self.degree.max())
        degree, total, height = np.ogrid[: most + 1, : most * (states - 1) + 1, :states]
        log_weights = -beta * height * (degree * height - 2 * total)
        sums = np.exp(log_weights - log_weights.max(-1, keepdims=True)).cumsum(-1)
        self.totals, self.stride = total.size, 1 << (states - 1).bit_length()
        padding = ((0, 0), (0, 0), (0, self.stride - states))
        self.bounds = np.pad(sums / sums[..., -1:], padding, constant_values=1).astype(np.float32).ravel()

    def start(self, chains: int, ordered: bool) -> np.ndarray:
        return self.rng.integers(1 if ordered else self.states, size=(chains, self.p), dtype=np.int32)

    def summaries(self, x: np.ndarray) -> np.ndarray:
        energy = np.square(x[:, self.first] - x[:, self.second]).sum(1)
        return np.stack([energy, abs(x.mean(1) - (self.states - 1) / 2), x.var(1)])

    def sweep(self, x: np.ndarray) -> np.ndarray:
        for sites, joins in self.classes:
            law = (self.degree[sites, None] * self.totals + joins @ x.T) * self.stride
            uniform, found = self.rng.random(law.shape, np.float32), law.copy()
            for bit in reversed(range(self.stride.bit_length() - 1)):
                found += (self.bounds[(1 << bit) - 1 :].take(found) <= uniform).astype(found.dtype) << bit
            x[:, sites] = (found - law).T
        # The level does not change the probability, so it is uniform over all that fit.
        x -= x.min(1, keepdims=True)
        x += self.rng.integers(self.states - x.max(1, keepdims=True), dtype=np.int32)
        return x
