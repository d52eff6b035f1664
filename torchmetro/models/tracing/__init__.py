"""From a torch function of whole rows to factors.

`recorder` runs the function once and, by the `rules`, writes each entry of each tensor as a node of
`expressions`. `terms` opens the sums and products above the result, and `program` compiles like terms into
one factor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..factors import Factor
from .expressions import FLOAT, Expressions, Untraceable
from .program import compile_factors
from .recorder import record
from .terms import split_into_terms

__all__ = ["Trace", "Untraceable", "trace"]


class Trace(NamedTuple):
    factors: list[Factor]  # on the CPU
    constant: float  # what the function adds to them
    storages: list[torch.UntypedStorage]  # of the tensors that it read, whose values are frozen in them


def trace(function: Callable[[Tensor], Tensor], row: Tensor, non_negative: np.ndarray) -> Trace:
    """Unchecked factors for `function`, which must accept the (p,) `row`. Raises `Untraceable`.

    `non_negative` masks the variables that are never below zero.
    """
    nodes = Expressions(len(row))
    # With one row, a squeeze would drop the rows' axis, and a function that mixes rows would go unnoticed.
    result, storages = record(function, row.repeat(2, 1), nodes, FLOAT)
    try:
        terms, constant = split_into_terms(nodes, int(result[0]), non_negative)
        return Trace(compile_factors(nodes, terms), constant, storages)
    except RecursionError:
        raise Untraceable("a long recurrence") from None
