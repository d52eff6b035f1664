"""Whole numbers on a grid, each pulled toward its neighbours."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._checks import whole_number
from .factors import Factor, FactorGraph
from .parameters import grid_network, grid_shape, number
from .simulation.heights import simulate_heights
from .storage import register
from .support import Integers


def _squared_gap(a: Tensor, b: Tensor, weight: Tensor) -> Tensor:
    return (a - b).square_().mul_(weight)


@register
class GibbsGrid(FactorGraph):
    """Values 1..states on a row-major grid, with log-probability -beta * sum((x[s] - x[t])^2) over edges."""

    def __init__(self, shape: Any, states: int, beta: float) -> None:
        shape, states, beta = grid_shape(shape), whole_number("states", states, 1), number("beta", beta)
        nodes, edges = grid_network(shape)
        super().__init__(len(nodes), [Factor(edges, _squared_gap, -beta)], Integers(1, states))
        self._shape, self._states, self._beta = shape, states, beta

    def _run_chains(self, n: int, rng: torch.Generator) -> Tensor:
        if self._states > 256:  # the tables of conditional laws grow with its square
            return super()._run_chains(n, rng)
        return simulate_heights(self._shape, self._states, self._beta, n, rng).add_(1)

    def _arguments(self) -> dict[str, Any]:
        return {"shape": list(self._shape), "states": self._states, "beta": self._beta}
