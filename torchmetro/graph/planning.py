"""The best of several elimination orders."""

from __future__ import annotations

import heapq

import numpy as np

from .adjacency import adjacency, neighbour_lists
from .elimination import Elimination


def eliminate(
    p: int,
    edges: np.ndarray,
    *,
    log_sizes: np.ndarray | None = None,
    held: np.ndarray | None = None,
    limit: int | None = None,
) -> Elimination | None:
    edges = np.asarray(edges, dtype=np.int64).reshape(-1, 2)
    held = np.zeros(p, dtype=bool) if held is None else held
    around = [set(row) for row in neighbour_lists(adjacency(p, edges[~held[edges].any(1)]))]
    heap = sorted((len(around[v]), v) for v in range(p) if not held[v])
    position: dict[int, int] = {}
    while heap:
        degree, v = heapq.heappop(heap)
        if v in position or degree != len(around[v]):
            continue
        if limit is not None and degree > limit:
            return None
        position[v] = len(position)
        for u in around[v]:
            around[u] |= around[v]
            around[u] -= {u, v}
            heapq.heappush(heap, (len(around[u]), u))
    later = np.full((p, max(map(len, around), default=0)), -1, dtype=np.int64)
    for v in position:
        later[v, : len(around[v])] = sorted(around[v], key=position.__getitem__)
    return Elimination(np.array(list(position), dtype=np.int64), later)
