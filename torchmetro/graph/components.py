"""Splitting a graph into connected components, so that like ones are planned once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .adjacency import adjacency, neighbour_lists
from .grids import lay_out, recognise

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass
class Component:
    """A connected graph over 0..n-1, and the places where it occurs in a larger one."""

    copies: np.ndarray  # (copies, n) nodes of the larger graph
    edges: np.ndarray  # (E, 2), each once
    log_sizes: np.ndarray  # (n,)
    cells: np.ndarray | None = None  # (n, 2) rows and columns, if held nodes have cut it out of a grid

    @property
    def n(self) -> int:
        return len(self.log_sizes)

    @property
    def has_equal_sizes(self) -> bool:
        return bool(self.log_sizes.min() == self.log_sizes.max())

    @property
    def is_clique(self) -> bool:
        return 2 * len(self.edges) == self.n * (self.n - 1)

    @property
    def is_whole_grid(self) -> bool:
        return self.layout is not None and self.layout.size == self.n

    @cached_property
    def graph(self) -> csr_array:
        return adjacency(self.n, self.edges)

    @cached_property
    def neighbours(self) -> list[list[int]]:
        return neighbour_lists(self.graph)

    @cached_property
    def layout(self) -> np.ndarray | None:
        whole = recognise(self.graph, self.edges)
        return lay_out(*self.cells.T) if whole is None and self.cells is not None else whole

    def without(self, held: np.ndarray) -> list[Component]:
        return _split(self.edges, self.log_sizes, held)


def components(
    p: int, edges: np.ndarray, log_sizes: np.ndarray | None, held: np.ndarray | None
) -> list[Component]:
    """The components left once the held nodes are removed. Sizes are 2 unless given."""
    edges = np.asarray(edges, dtype=np.int64).reshape(-1, 2)
    log_sizes = np.full(p, np.log(2)) if log_sizes is None else np.asarray(log_sizes, dtype=np.float64)
    held = np.zeros(p, dtype=bool) if held is None else np.asarray(held, dtype=bool)
    found = _split(edges, log_sizes, held)
    if held.any():
        cells = np.full((p, 2), -1)
        for whole in _split(edges, log_sizes, np.zeros(p, dtype=bool)):
            if held[whole.copies].any() and whole.layout is not None:
                cells[whole.copies[:, whole.layout]] = np.moveaxis(np.indices(whole.layout.shape), 0, -1)
        for component in found:
            if cells[component.copies[0, 0], 0] >= 0:
                component.cells = cells[component.copies[0]]
    return found


def _split(edges: np.ndarray, log_sizes: np.ndarray, held: np.ndarray) -> list[Component]:
    from scipy.sparse.csgraph import connected_components

    p = len(held)
    graph = adjacency(p, edges[~(held[edges[:, 0]] | held[edges[:, 1]])])
    count, labels = connected_components(graph, directed=False)
    nodes = np.argsort(labels, kind="stable")
    node_ends = np.searchsorted(labels[nodes], np.arange(count + 1))
    local = np.empty(p, dtype=np.int64)
    local[nodes] = np.arange(p) - node_ends[labels[nodes]]

    u, v = np.repeat(np.arange(p), np.diff(graph.indptr)), graph.indices
    once = np.flatnonzero(u < v)
    once = once[np.argsort(labels[u[once]], kind="stable")]
    edge_ends = np.searchsorted(labels[u[once]], np.arange(count + 1))
    local_edges = np.stack([local[u[once]], local[v[once]]], axis=1)

    like: dict[tuple[bytes, bytes], tuple[list[np.ndarray], np.ndarray]] = {}
    for c in np.flatnonzero(~held[nodes[node_ends[:-1]]]).tolist():
        members, own = nodes[node_ends[c] : node_ends[c + 1]], local_edges[edge_ends[c] : edge_ends[c + 1]]
        like.setdefault((own.tobytes(), log_sizes[members].tobytes()), ([], own))[0].append(members)
    return [Component(np.stack(copies), own, log_sizes[copies[0]]) for copies, own in like.values()]
