"""The two ways to hold a table: as logarithms, which is always safe, or as weights, which is faster."""

import torch
from torch import Tensor

from ..proposals.coordinates import BARRED

# How far, in logarithms, a weight may lie from the observed value's. A product of two stays a normal
# number, and the smallest is far below the resolution of a uniform number, so it is never drawn.
REACH = {torch.float32: 40.0, torch.float64: 300.0}


class Logarithms:
    times, over, times_ = staticmethod(torch.add), staticmethod(torch.sub), staticmethod(Tensor.add_)

    @staticmethod
    def lift(log_terms: Tensor) -> Tensor:
        return log_terms

    @staticmethod
    def weigh_(table: Tensor) -> Tensor:
        """Turn the table into weights, in place. Returns its entries at the unit's observed value."""
        stay = table[0].clamp_min(BARRED)
        reach = REACH[table.dtype]
        table.sub_(stay).clamp_(-reach, reach).exp_()
        return stay

    @staticmethod
    def message(probability: Tensor, stay: Tensor) -> Tensor:
        return probability.log_().add_(stay)


class Weights:
    """For potentials of a small range. If a message overflows all the same, its row comes out as NaN."""

    times, over, times_ = staticmethod(torch.mul), staticmethod(torch.div), staticmethod(Tensor.mul_)

    @staticmethod
    def lift(log_terms: Tensor) -> Tensor:
        return (log_terms - log_terms[(0,) * (log_terms.ndim - 2)]).exp_()

    @staticmethod
    def weigh_(table: Tensor) -> Tensor:
        return table[0]

    @staticmethod
    def message(probability: Tensor, stay: Tensor) -> Tensor:
        return probability.mul_(stay)


Algebra = type[Logarithms] | type[Weights]
