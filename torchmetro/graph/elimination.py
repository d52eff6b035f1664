"""An order of the variables, with the bag of each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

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


def later_steps(neighbours: Sequence[Iterable[int]], order: Sequence[int]) -> list[list[int]]:
    """For each step of `order`, the later steps in its bag, ascending. Costs O(E + p width)."""
    position = [-1] * len(neighbours)
    for step, v in enumerate(order):
        position[v] = step
    inherited: dict[int, set[int]] = {}
    rows = []
    for step, v in enumerate(order):
        bag = {position[u] for u in neighbours[v] if position[u] > step}
        bag.update(inherited.pop(step, ()))
        row = sorted(bag)
        rows.append(row)
        if len(row) > 1:
            inherited.setdefault(row[0], set()).update(row[1:])
    return rows


def follow(neighbours: Sequence[Iterable[int]], order: Sequence[int]) -> Elimination:
    """The smallest bags that `order` allows. Nodes missing from it are held."""
    rows = later_steps(neighbours, order)
    nodes = np.array(order, dtype=np.int64)
    lengths = np.array([len(row) for row in rows], dtype=np.int64)
    later = np.full((len(neighbours), lengths.max(initial=0)), -1, dtype=np.int64)
    steps, slots = np.nonzero(np.arange(later.shape[1]) < lengths[:, None])
    later[nodes[steps], slots] = nodes[np.fromiter(chain.from_iterable(rows), dtype=np.int64)]
    return Elimination(nodes, later)


def assemble(p: int, parts: Sequence[tuple[np.ndarray, Elimination]]) -> Elimination:
    """Join disjoint parts: each a (copies, n) array of nodes, and one elimination of 0..n-1 for them all."""
    if len(parts) == 1 and np.array_equal(parts[0][0], np.arange(p)[None]):
        return parts[0][1]
    later = np.full((p, max((part.width for _, part in parts), default=0)), -1, dtype=np.int64)
    orders = [np.empty(0, dtype=np.int64)]
    for copies, part in parts:
        padded = np.concatenate([copies, np.full((len(copies), 1), -1)], axis=1)  # index -1 stays -1
        later[copies, : part.width] = padded.take(part.later, axis=1)
        orders.append(copies.take(part.order, axis=1).ravel())
    return Elimination(np.concatenate(orders), later)


def stack(eliminations: Sequence[Elimination]) -> Elimination:
    """The disjoint union of patterns over the same p nodes: node c * p + j is node j of pattern c."""
    p = len(eliminations[0].later)
    parts = [(np.arange(c * p, (c + 1) * p)[None], each) for c, each in enumerate(eliminations)]
    return assemble(len(eliminations) * p, parts)
