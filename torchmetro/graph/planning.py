"""The best of several elimination orders."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from .adjacency import adjacency
from .components import Component, components
from .elimination import Elimination, assemble, follow
from .grids import sweep
from .meshes import front_width, levels, side
from .orderings import advancing_front, min_fill, min_table, peeled_junction_tree

Ordering = Callable[[int], list[int] | None]  # from a limit on the width to an order within it

_LARGE = 2000  # nodes
_NETWORKX_EDGES = 600  # its heuristics take quadratic time or more
_RESTART_EDGES = 4000  # edges to spend on repeating minimum fill with other tie-breaks
_MAX_RESTARTS = 8
_FILL_PER_NODE = 32  # on top of _FILL_ALLOWANCE; with more fill than this, no table would fit in memory
_FILL_ALLOWANCE = 20_000
_CHEAP_WIDTH = 32  # up to this limit, every ordering is quick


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


def plan(component: Component, limit: int) -> Elimination | None:
    """The best elimination of one component within `limit`."""
    return _best(component, limit, chain(_quick_orderings(component), _further_orderings(component)))


def plan_quickly(component: Component, limit: int, known: list[int] | None = None) -> Elimination | None:
    """As `plan`, from a few orders only. `known` is one more, which must be within `limit`."""
    return _best(component, limit, chain(_quick_orderings(component), [lambda _: known]))


def _best(component: Component, limit: int, orderings: Iterable[Ordering]) -> Elimination | None:
    limit = min(limit, component.n - 1)
    if _too_dense(component.n, len(component.edges), limit):
        return None
    if component.is_clique:
        return follow(component.neighbours, np.argsort(-component.log_sizes, kind="stable").tolist())

    best, lowest = None, (np.inf, np.inf)
    layout = component.layout
    if layout is not None and component.is_whole_grid:
        if layout.shape[1] > limit:
            return None
        best = follow(component.neighbours, sweep(layout))
        if component.has_equal_sizes or best.width == 1 or component.n > _LARGE:
            return best
        # The sweep batches well, so only a smaller largest table may displace it.
        limit, lowest = best.width, (_cost(best, component.log_sizes)[0], -np.inf)
    elif component.n > _LARGE and _has_dense_minor(component, limit):
        return None

    for ordering in orderings:
        order = ordering(limit)
        if order is None:
            continue
        found = follow(component.neighbours, order)
        if np.count_nonzero(found.later >= 0) == len(component.edges):  # chordal: no bag can be smaller
            return found
        cost = _cost(found, component.log_sizes)
        if cost < lowest:
            best, lowest = found, cost
            if component.has_equal_sizes:  # then wider is worse, and can be abandoned early
                limit = found.width
    return best


def _quick_orderings(component: Component) -> Iterator[Ordering]:
    neighbours, layout = component.neighbours, component.layout
    yield _min_fill(component, range(component.n))
    if layout is not None:
        yield lambda limit: sweep(layout) if layout.shape[1] <= limit else None
    rim = side(component.graph)
    by_level = levels(neighbours, rim)[0]
    yield lambda limit: by_level if front_width(component.graph, by_level) <= limit else None
    yield partial(advancing_front, neighbours, start=rim[0])
    yield partial(advancing_front, neighbours, start=by_level[-1])


def _further_orderings(component: Component) -> Iterator[Ordering]:
    n, neighbours = component.n, component.neighbours
    # On a large graph minimum fill does better than minimum degree, unless it gave up for lack of a limit.
    yield (
        lambda limit: (
            None
            if n > _LARGE and limit <= _CHEAP_WIDTH and component.has_equal_sizes
            else min_table(neighbours, limit, component.log_sizes)
        )
    )
    if len(component.edges) <= _NETWORKX_EDGES:
        from networkx.algorithms.approximation import treewidth_min_degree, treewidth_min_fill_in

        yield partial(peeled_junction_tree, neighbours, decompose=treewidth_min_degree)
        yield partial(peeled_junction_tree, neighbours, decompose=treewidth_min_fill_in)
    rng = np.random.default_rng(0)
    for _ in range(min(_MAX_RESTARTS, n // 8, _RESTART_EDGES // len(component.edges))):
        yield _min_fill(component, rng.permutation(n).tolist())


def _min_fill(component: Component, ties: Sequence[int]) -> Ordering:
    max_fill = _FILL_ALLOWANCE + _FILL_PER_NODE * component.n
    return partial(min_fill, component.neighbours, ties=ties, max_fill=max_fill)


def _too_dense(nodes: int, edges: int, width: int) -> bool:
    """No graph of a given treewidth has more edges than a k-tree."""
    return nodes > width and edges > width * nodes - width * (width + 1) // 2


def _has_dense_minor(component: Component, limit: int) -> bool:
    """Contracting connected clusters never raises treewidth, and makes a random graph nearly complete."""
    from scipy.sparse.csgraph import dijkstra

    count = min(component.n, 4 * (limit + 1))
    seeds = np.random.default_rng(0).choice(component.n, count, replace=False)
    cluster = dijkstra(component.graph, indices=seeds, min_only=True, return_predecessors=True)[2]
    return _too_dense(count, adjacency(component.n, cluster[component.edges]).nnz // 2, limit)


def _cost(elimination: Elimination, log_sizes: np.ndarray) -> tuple[float, float]:
    """The logs of the largest table and of all tables together, rounded so that equal costs tie."""
    tables = log_sizes + np.append(log_sizes, 0)[elimination.later].sum(axis=1)
    return round(tables.max(), 9), round(np.logaddexp.reduce(tables), 9)
