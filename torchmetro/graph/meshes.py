"""Breadth-first levels, which sweep and slice regular meshes better than greedy rules do."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def side(graph: csr_array) -> list[int]:
    """A path along the rim from one corner to the nearest other, taking low degrees to mark both."""
    from scipy.sparse.csgraph import dijkstra

    degrees = np.diff(graph.indptr)
    corners = np.argsort(degrees, kind="stable")[:4]
    weighted = graph.copy()
    weighted.data = degrees[graph.indices].astype(np.float64)
    distances, previous = dijkstra(weighted, indices=corners[0], return_predecessors=True)
    path = [int(corners[1 + distances[corners[1:]].argmin()])]
    while previous[path[-1]] >= 0:
        path.append(int(previous[path[-1]]))
    return path[::-1]


def levels(neighbours: Sequence[Sequence[int]], sources: Sequence[int]) -> tuple[list[int], np.ndarray]:
    """The nodes in Cuthill-McKee order from `sources`, and each one's distance from them."""
    distances = [-1] * len(neighbours)
    for v in sources:
        distances[v] = 0
    order = list(sources)
    for v in order:
        for u in sorted((u for u in neighbours[v] if distances[u] < 0), key=lambda u: len(neighbours[u])):
            distances[u] = distances[v] + 1
            order.append(u)
    return order, np.array(distances)


def front_width(graph: csr_array, order: Sequence[int] | np.ndarray) -> int:
    """A bound on an order's width: a node is in bags only from its first neighbour's step to its own."""
    step = np.argsort(order)
    entry = np.minimum(step, np.minimum.reduceat(step[graph.indices], graph.indptr[:-1]))
    return int(np.cumsum(np.bincount(entry, minlength=len(step)) - 1).max())
