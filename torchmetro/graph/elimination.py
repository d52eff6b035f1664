"""An order of the variables, with the bag of each."""

from __future__ import annotations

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
