"""The best of several elimination orders."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .components import Component, components
from .elimination import Elimination, assemble, follow
from .grids import sweep
from .orderings import advancing_front, min_fill, min_table, peeled_junction_tree

_NETWORKX_EDGES = 600  # its heuristics take quadratic time or more
_RESTART_EDGES = 4000  # edges to spend on repeating minimum fill with other tie-breaks
_MAX_RESTARTS = 8
_FILL_PER_NODE = 32  # on top of _FILL_ALLOWANCE; with more fill than this, no table would fit in memory
_FILL_ALLOWANCE = 20_000
_CHEAP_WIDTH = 24


def eliminate(
    p: int,
    edges: np.ndarray,
    *,
    log_sizes: np.ndarray | None = None,
    held: np.ndarray | None = None,
    limit: int | None = None,
) -> Elimination | None:
    """The order found with the smallest largest table, and then the fewest cells in all.

    `edges` is (E, 2) and may repeat. `log_sizes` holds the log of each node's lattice size, and `held` masks
    nodes to leave out. None means that no order tried has width at most `limit`.
    """
    parts = []
    for component in components(p, edges, log_sizes, held):
        part = plan(component, p if limit is None else limit)
        if part is None:
            return None
        parts.append((component.copies, part))
    return assemble(p, parts)


def estimate_width(p: int, edges: np.ndarray, *, held: np.ndarray | None = None) -> int:
    """An upper bound on the treewidth that is cheap however wide the graph is."""
    return max(map(_width_bound, components(p, edges, None, held)), default=0)


def plan(component: Component, limit: int) -> Elimination | None:
    """The best elimination of one component within `limit`."""
    n, layout = component.n, component.layout
    limit = min(limit, n - 1)
    if len(component.edges) > limit * n - limit * (limit + 1) // 2:  # more than a k-tree has
        return None
    if component.is_clique:
        return follow(component.neighbours, np.argsort(-component.log_sizes, kind="stable").tolist())
    if layout is not None and component.is_whole_grid:
        return follow(component.neighbours, sweep(layout)) if layout.shape[1] <= limit else None

    best, lowest = None, (np.inf, np.inf)
    equal_sizes = np.ptp(component.log_sizes) == 0
    for ordering in _orderings(component):
        order = ordering(limit)
        if order is None:
            continue
        found = follow(component.neighbours, order)
        if np.count_nonzero(found.later >= 0) == len(component.edges):  # chordal: no bag can be smaller
            return found
        cost = _cost(found, component.log_sizes)
        if cost < lowest:
            best, lowest = found, cost
            limit = found.width if equal_sizes else limit
    return best


def _orderings(component: Component) -> Iterator[Callable[[int], list[int] | None]]:
    from scipy.sparse.csgraph import breadth_first_order

    n, neighbours, layout = component.n, component.neighbours, component.layout
    max_fill = _FILL_ALLOWANCE + _FILL_PER_NODE * n
    yield partial(min_fill, neighbours, ties=range(n), max_fill=max_fill)
    if layout is not None:
        yield lambda limit: sweep(layout) if layout.shape[1] <= limit else None
    end = 0
    for _ in range(3):
        end = int(breadth_first_order(component.graph, end, return_predecessors=False)[-1])
        yield partial(advancing_front, neighbours, start=end)
    yield partial(min_table, neighbours, log_sizes=component.log_sizes)
    if len(component.edges) <= _NETWORKX_EDGES:
        from networkx.algorithms.approximation import treewidth_min_degree, treewidth_min_fill_in

        yield partial(peeled_junction_tree, neighbours, decompose=treewidth_min_degree)
        yield partial(peeled_junction_tree, neighbours, decompose=treewidth_min_fill_in)
    rng = np.random.default_rng(0)
    for _ in range(min(_MAX_RESTARTS, n // 8, _RESTART_EDGES // len(component.edges))):
        yield partial(min_fill, neighbours, ties=rng.permutation(n).tolist(), max_fill=max_fill)


def _cost(elimination: Elimination, log_sizes: np.ndarray) -> tuple[float, float]:
    """The logs of the largest table and of all tables together, rounded so that equal costs tie."""
    tables = log_sizes + np.append(log_sizes, 0)[elimination.later].sum(axis=1)
    return round(tables.max(), 9), round(np.logaddexp.reduce(tables), 9)


def _width_bound(component: Component) -> int:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    narrow = plan(component, _CHEAP_WIDTH)
    if narrow is not None:
        return narrow.width
    if component.layout is not None:
        return component.layout.shape[1]
    # A node is in no bag before its first neighbour's step, nor after its own.
    graph, n = component.graph, component.n
    step = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    entry = np.minimum(step, np.minimum.reduceat(step[graph.indices], graph.indptr[:-1]))
    return int(np.cumsum(np.bincount(entry, minlength=n) - 1).max())
