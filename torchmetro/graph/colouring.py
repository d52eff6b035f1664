"""Proper colourings, for updating many variables of a Gibbs sampler at once."""

from __future__ import annotations

import heapq

import numpy as np

from .adjacency import adjacency, neighbour_lists


def colour(p: int, edges: np.ndarray) -> np.ndarray:
    """Colours 0, 1, ... that differ across every edge; at most two on a bipartite graph.

    The next node coloured is the one whose neighbours show the most colours (DSATUR), in O(E log p).
    """
    neighbours = neighbour_lists(adjacency(p, edges))
    colours = [-1] * p
    seen = [0] * p  # bit c is set once a neighbour has colour c
    starts = sorted(range(p), key=lambda v: -len(neighbours[v]))
    for start in starts:
        heap = [(0, 0, start)]
        while heap:
            v = heapq.heappop(heap)[2]
            if colours[v] >= 0:
                continue
            lowest_unseen = ~seen[v] & (seen[v] + 1)
            colours[v] = lowest_unseen.bit_length() - 1
            for u in neighbours[v]:
                if colours[u] < 0 and not seen[u] & lowest_unseen:
                    seen[u] |= lowest_unseen
                    heapq.heappush(heap, (-seen[u].bit_count(), -len(neighbours[u]), u))
    return np.array(colours, dtype=np.int64)
