"""Graphs as edge arrays and as sparse matrices."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def edges_of(graph: Any) -> tuple[int, np.ndarray]:
    """A user's networkx graph over 0..p-1 as p and an (E, 2) array.

    Edges come once each, in the order and orientation of `graph.edges`.
    """
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise TypeError(
            f"graph must be a networkx.Graph, not {type(graph).__name__}. "
            "networkx.from_edgelist and networkx.from_numpy_array build one."
        )
    if graph.is_directed():
        raise ValueError(
            "graph must be undirected. For a Bayesian network, pass networkx.moral_graph(graph)."
        )
    if graph.is_multigraph():
        raise ValueError("graph must not be a multigraph. Pass networkx.Graph(graph).")
    p = len(graph)
    if p == 0:
        raise ValueError("graph has no nodes. It needs one for each column, numbered from 0.")
    for node in graph:
        if isinstance(node, bool) or not isinstance(node, Integral) or not 0 <= int(node) < p:
            raise ValueError(
                f"The nodes of graph must be the column positions 0..{p - 1}, but one is {node!r}. "
                "Add a node for every column, and renumber with networkx.relabel_nodes or "
                "networkx.convert_node_labels_to_integers(graph, ordering='sorted')."
            )
    edges = np.array(list(graph.edges), dtype=np.int64).reshape(-1, 2)
    loops = edges[edges[:, 0] == edges[:, 1], 0]
    if len(loops):
        raise ValueError(
            f"graph joins node {loops[0]} to itself. "
            "Remove loops with graph.remove_edges_from(list(networkx.selfloop_edges(graph)))."
        )
    return p, edges


def adjacency(p: int, edges: np.ndarray) -> csr_array:
    """The symmetric 0/1 matrix of a graph, with sorted rows. Repeats and loops are dropped."""
    from scipy.sparse import csr_array

    edges = np.asarray(edges, dtype=np.int32).reshape(-1, 2)
    u, v = edges[edges[:, 0] != edges[:, 1]].T
    matrix = csr_array((np.ones(2 * len(u)), (np.concatenate([u, v]), np.concatenate([v, u]))), shape=(p, p))
    matrix.sum_duplicates()
    matrix.data[:] = 1
    return matrix


def neighbour_lists(graph: csr_array) -> list[list[int]]:
    flat, ends = graph.indices.tolist(), graph.indptr.tolist()
    return [flat[ends[v] : ends[v + 1]] for v in range(graph.shape[0])]


def heaviest_forest(weights: np.ndarray) -> csr_array:
    """The maximum spanning forest of a symmetric matrix's positive entries. Earlier pairs win ties."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    pairs = np.argwhere(np.triu(weights > 0, 1)).astype(np.int32)
    first, second = pairs[np.argsort(-weights[pairs[:, 0], pairs[:, 1]], kind="stable")].T
    return minimum_spanning_tree(csr_array((np.arange(1.0, len(pairs) + 1), (first, second)), weights.shape))
