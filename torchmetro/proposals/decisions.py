"""Random decisions from uniform numbers, and sums whose rounding does not depend on shape.

Kernels reach the decisions as `decisions.flip(...)`, so that a test can force each outcome in turn and
record its probability. Outcomes are floats: on a CPU, arithmetic on them is far faster than `where`.
"""

from __future__ import annotations

import torch
from torch import Tensor


def below(left: Tensor, right: Tensor) -> Tensor:
    """1.0 where left < right and 0.0 elsewhere. Only a comparison into a float tensor is vectorised."""
    return torch.lt(left, right, out=left.new_empty(0))


def flip(probability: Tensor, uniform: Tensor) -> Tensor:
    """1.0 with the given probability, else 0.0."""
    return below(uniform, probability)


def whole(count: Tensor, uniform: Tensor) -> Tensor:
    """One of 0, ..., count - 1, each as likely."""
    return (uniform * count).floor_()


def pick(weights: Tensor, uniform: Tensor) -> Tensor:
    """A position along the first axis, with probability proportional to its weight."""
    if len(weights) == 2:
        first, second = weights.unbind()
        return below(first, (first + second).mul_(uniform))
    ends = weights.cumsum(0)
    return _count_passed(ends, ends[-1] * uniform)


def locate(weights: Tensor, start: Tensor, length: Tensor, uniform: Tensor) -> Tensor:
    """With the weights laid end to end round a circle, the one under a uniform point of an arc.

    The arc is at most the circle, and lies within one turn of zero.
    """
    ends = weights.cumsum(0)
    point = (uniform * length).add_(start)
    circle = ends[-1]
    point -= (point / circle).floor_().mul_(circle)
    # Rounding may leave the point on the circle's very end, which is its beginning.
    return _count_passed(ends, point.mul_(below(point, circle)))


def _count_passed(ends: Tensor, point: Tensor) -> Tensor:
    return below(ends, point).sum(0)  # whole numbers add exactly in any order


def total(table: Tensor, *, overwrite: bool = False) -> Tensor:
    """The sum along the first axis, in a fixed order."""
    while (size := len(table)) > 3:
        low, high = table.split_with_sizes((size - size // 2, size // 2))
        if size % 2:
            low = low if overwrite else low.clone()
            low[:-1].add_(high)
            table = low
        else:
            table = low.add_(high) if overwrite else low + high
        overwrite = True
    first, *rest = table.unbind()
    result = first + rest[0] if rest else first.clone()
    return result.add_(rest[1]) if len(rest) == 2 else result


def take(table: Tensor, position: Tensor) -> Tensor:
    """The entries of a finite (size, ..., G, rows) table at a (G, rows) position along its first axis."""
    if len(table) == 2:
        first, second = table.unbind()
        return (second * position).addcmul_(first, 1 - position)
    return table.gather(0, position.long().expand(1, *table.shape[1:])).squeeze(0)
