"""Proper colourings, for updating many variables of a Gibbs sampler at once."""

import heapq
from collections.abc import Iterator
from typing import Any

import numpy as np


def colour(p: int, edges: np.ndarray) -> np.ndarray:
    """Colours 0, 1, ... that differ across every edge; at most two on a bipartite graph."""
    import networkx as nx

    graph = nx.empty_graph(p)
    graph.add_edges_from(edges.tolist())
    colours = nx.greedy_color(graph, _by_saturation)
    return np.array([colours[v] for v in range(p)])


def _by_saturation(graph: Any, colours: dict[int, int]) -> Iterator[int]:
    """DSATUR's order, from a heap. networkx's own rescans the graph at each node, which takes O(p^2)."""
    seen: list[set[int]] = [set() for _ in graph]
    heap = sorted((0, -len(graph[v]), v) for v in graph)
    while heap:
        if (v := heapq.heappop(heap)[2]) not in colours:
            yield v
            for u in graph[v]:
                seen[u].add(colours[v])
                heapq.heappush(heap, (-len(seen[u]), -len(graph[u]), u))
