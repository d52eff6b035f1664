"""Densities written as a sum of log-potentials over cliques."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor, nn

from ..models.base import Model
from ..models.changes import FactorWatch
from ..models.factors import Factor, reset_caches
from ..models.support import Support
from ..runtime.blocks import ONE_AT_A_TIME
from ..runtime.devices import on_host
from ..runtime.precision import full_precision
from ..simulation.general import run_chains
from ..simulation.junction import log_normaliser, simulate_exactly
from ..typing import NumbersLike


class FactorGraph(Model):
    """The density whose logarithm is the sum of its factors.

    The factors are checked before each use. If you have trained or changed one, the model follows, and so
    does a sampler that you made earlier. Call `eval()` on a network with dropout or batch normalisation.

    Args:
        p: The number of variables.
        factors: A log-potential of `-inf` is a hard constraint. None is trusted outside the supports.
        support: One for all variables, or one each; by default `Real()`.
        example: One row of positive density, as for `LogDensity`. It is needed only if constraints leave so
            little room that no search finds such a row.

    Examples:
        >>> differ = tm.Factor([[0, 1]], lambda a, b: (a - b).abs().log())
        >>> tm.FactorGraph(2, [differ], tm.Finite([0, 1])).sample(4, seed=0).sum(1).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """

    _revision = 0  # how many times the law has been seen to change
    _watch: FactorWatch | None = None  # made when first needed

    def __init__(
        self,
        p: int,
        factors: Sequence[Factor],
        support: Support | Sequence[Support] | None = None,
        *,
        example: NumbersLike | None = None,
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
        self.set_example(example)

    def factorise(self) -> Sequence[Factor]:
        return [factor for factor in self.factors if isinstance(factor, Factor) and len(factor.variables)]

    def refresh(self) -> Hashable:
        if not self._is_built_in() and self.device.type != "meta":
            self._look_for_changes()
        return self._revision + self.reloads

    @on_host
    def _look_for_changes(self) -> None:
        if self._watch is None:
            self._watch = FactorWatch(self.support)
        factors = self.factorise() or ()
        # Another thread must not find the change noted and the revision not yet begun.
        with ONE_AT_A_TIME, full_precision(self.device):
            if self._watch.sees_change(factors):
                for factor in factors:
                    reset_caches(factor)
                self._begin_revision()

    def _is_built_in(self) -> bool:
        """Such a family makes its own factors, which nobody trains, so its calls are spared the check."""
        return type(self) is not FactorGraph and type(self).__module__.startswith("torchmetro.")

    def follow_loaded_state(self) -> None:
        if self._is_built_in():  # a user's subclass may have other factors, and is watched
            super().follow_loaded_state()

    def _begin_revision(self) -> None:
        """Drop all that came of the old law. Samplers see the new number, and plan again."""
        self._revision += 1
        self.forget_simulations()
        vars(self).pop("graph", None)

    def simulate(self, n: int, rng: torch.Generator) -> Tensor:
        rows = simulate_exactly(self, n, rng)
        return self.run_chains(n, rng) if rows is None else rows

    def run_chains(self, n: int, rng: torch.Generator) -> Tensor:
        """`simulate` where no exact draw is affordable."""
        return run_chains(self, n, rng)

    def log_normaliser(self) -> float:
        return log_normaliser(self)
