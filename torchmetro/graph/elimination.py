"""An order of the variables, with the bag of each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Elimination:
    """The order in which a sweep visits the nodes 0..p-1. Nodes held fixed are left out of it.

    `later[v]` lists the other nodes of v's bag. All come after v in `order`, they are listed in that order,
    and the row is padded with -1. The first is v's parent, whose own bag holds the rest.
    """

    order: np.ndarray  # (free nodes,) int64
    later: np.ndarray  # (p, width) int64

    @property
    def width(self) -> int:
        return int(self.later.shape[1])


def stack(eliminations: Sequence[Elimination]) -> Elimination:
    """The disjoint union of patterns over the same p nodes: node c * p + j is node j of pattern c."""
    p = len(eliminations[0].later)
    later = np.full((len(eliminations), p, max(each.width for each in eliminations)), -1, dtype=np.int64)
    for c, each in enumerate(eliminations):
        later[c, :, : each.width] = np.where(each.later < 0, -1, each.later + c * p)
    order = np.concatenate([each.order + c * p for c, each in enumerate(eliminations)])
    return Elimination(order, later.reshape(len(eliminations) * p, later.shape[2]))
