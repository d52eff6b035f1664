"""From a torch function of whole rows to factors.

`recorder` runs the function once and, by the `rules`, writes each entry of each tensor as a node of
`expressions`. `terms` opens the sums and products above the result, and `program` compiles like terms into
one factor.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..factors import Factor, edges_within
from ..support import Support
from .decompositions import negligible
from .expressions import FLOAT, SQUARE, Expressions, Untraceable
from .program import compile_factors
from .recorder import record
from .terms import split_into_terms

__all__ = ["Trace", "Untraceable", "trace"]


class Trace(NamedTuple):
    factors: list[Factor]  # on the CPU
    constant: float  # what the function adds to them
    edges: np.ndarray  # sorted


def trace(
    function: Callable[[Tensor], Tensor], row: Tensor, supports: Sequence[Support], epsilon: float
) -> Trace:
    """Unchecked factors for `function`, which accepts the (p,) `row` and has the precision `epsilon`.

    Any failure raises `Untraceable`.
    """

    def attempt(nodes: Expressions) -> Trace:
        # With one row, a squeeze would drop the rows' axis, and mixing of rows would go unnoticed.
        result = record(function, row.repeat(2, 1), nodes, FLOAT)
        terms, constant = split_into_terms(nodes, int(result[0]), supports, negligible(epsilon))
        factors = compile_factors(nodes, terms)
        return Trace(factors, constant, np.unique(np.sort(edges_within(factors)), axis=0))

    try:
        whole = attempt(nodes := Expressions(len(row)))
        squares = np.flatnonzero((nodes.role == SQUARE) & ~nodes.splits & (nodes.width > 2))
        if not nodes.splits[nodes.operand(squares, 0)].any():
            return whole
        # The squares of a Cholesky factor's rows hold pairs that cancel.
        return min(whole, attempt(Expressions(len(row), widest_square=1)), key=lambda one: len(one.edges))
    except Untraceable:
        raise
    except RecursionError:
        raise Untraceable("a long recurrence") from None
    except Exception as error:
        raise Untraceable(f"an error in tracing it ({str(error).partition(chr(10))[0]})") from error
