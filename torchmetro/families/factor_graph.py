"""Densities written as a sum of log-potentials over cliques."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..models.base import Model
from ..models.factors import Factor
from ..models.support import Support
from ..simulation.general import run_chains
from ..simulation.junction import log_normaliser, simulate_exactly


class FactorGraph(Model):
    """The density whose logarithm is the sum of its factors.

    Args:
        p: The number of variables.
        factors: A log-potential of `-inf` is a hard constraint. None is trusted outside the supports.
        support: One for all variables, or one each; by default `Real()`.

    Examples:
        >>> differ = tm.Factor([[0, 1]], lambda a, b: (a - b).abs().log())
        >>> tm.FactorGraph(2, [differ], tm.Finite([0, 1])).sample(4, seed=0).sum(1).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    def __init__(
        self, p: int, factors: Sequence[Factor], support: Support | Sequence[Support] | None = None
    ) -> None:
        super().__init__(p, support)
        factors = [factors] if isinstance(factors, Factor) else list(factors)
        for i, factor in enumerate(factors):
            if not isinstance(factor, Factor):
                raise TypeError(f"factors[{i}] is a {type(factor).__name__}; wrap it in torchmetro.Factor.")
            stray = factor.variables[(factor.variables < 0) | (factor.variables >= self.p)]
            if len(stray):
                raise ValueError(f"factors[{i}] names variable {int(stray[0])}; they run from 0 to {p - 1}.")
        self.factors = nn.ModuleList(factors)

    def factorise(self) -> Sequence[Factor]:
        return [factor for factor in self.factors if isinstance(factor, Factor) and len(factor.variables)]

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        rows = simulate_exactly(self, n, rng)
        return self.run_chains(n, rng) if rows is None else rows

    def run_chains(self, n: int, rng: torch.Generator) -> Tensor:
        """`simulate` where no exact draw is affordable."""
        return run_chains(self, n, rng)

    def log_normaliser(self) -> float:
        return log_normaliser(self)
