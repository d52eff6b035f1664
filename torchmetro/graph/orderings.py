"""Heuristic elimination orders of a connected graph. Each gives None rather than exceed `limit`."""

import heapq
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Neighbours = Sequence[Sequence[int]]


def min_fill(neighbours: Neighbours, limit: int, ties: Sequence[int], max_fill: int) -> list[int] | None:
    """Next is the node that adds the fewest edges; gives up after adding `max_fill` in all.

    A chordal graph gets none added. It is peeled from all its ends in turn, which keeps the tree shallow.
    """
    around = [set(row) for row in neighbours]
    missing = [sum(len(own) - 1 - len(own & around[u]) for u in own) // 2 for own in around]
    latest = [0] * len(around)
    order: list[int] = []

    def entry(v: int) -> tuple[int, ...]:
        return missing[v], len(around[v]) if missing[v] else 0, latest[v], ties[v], v

    heap = sorted(entry(v) for v, own in enumerate(around) if len(own) <= limit)
    while heap:
        fill, _, stamp, _, v = heapq.heappop(heap)
        if stamp != latest[v]:
            continue
        max_fill -= fill
        if max_fill < 0:
            return None
        order.append(v)
        bag = around[v]
        changed = bag.copy()
        for a in bag if fill else ():
            for b in bag - around[a] - {a}:
                common = around[a] & around[b]
                for c in common:
                    missing[c] -= 1
                changed |= common
                missing[a] += len(around[a]) - len(common)
                missing[b] += len(around[b]) - len(common)
                around[a].add(b)
                around[b].add(a)
        for u in bag:
            missing[u] -= len(around[u]) - len(bag)
            around[u].remove(v)
        for u in changed - {v}:
            latest[u] = len(order)
            if len(around[u]) <= limit:
                heapq.heappush(heap, entry(u))
    return order if len(order) == len(around) else None


def min_table(neighbours: Neighbours, limit: int, log_sizes: np.ndarray) -> list[int] | None:
    """Next is the node with the smallest table: minimum degree, if the sizes are equal."""
    # Whole numbers add up to the same total in any order.
    sizes = np.maximum(1, np.rint(1024 * log_sizes)).astype(np.int64).tolist()
    around = [set(row) for row in neighbours]
    tables = [sizes[v] + sum(sizes[u] for u in own) for v, own in enumerate(around)]
    latest = [0] * len(around)
    heap = sorted((tables[v], 0, v) for v, own in enumerate(around) if len(own) <= limit)
    order: list[int] = []
    while heap:
        _, stamp, v = heapq.heappop(heap)
        if stamp != latest[v]:
            continue
        bag = around[v]
        if len(order) + 1 + len(bag) == len(around):
            return [*order, v, *sorted(bag, key=lambda u: (-sizes[u], u))]
        order.append(v)
        for u in bag:
            new = bag - around[u]
            new.remove(u)
            around[u].remove(v)
            around[u] |= new
            tables[u] += sum(map(sizes.__getitem__, new)) - sizes[v]
            latest[u] = len(order)
            if len(around[u]) <= limit:
                heapq.heappush(heap, (tables[u], len(order), u))
    return None


def advancing_front(neighbours: Neighbours, limit: int, start: int) -> list[int] | None:
    """Grow one region from `start`, by the node that adds the fewest to its boundary. Suits long meshes."""
    unseen = [len(row) for row in neighbours]
    arrival: dict[int, int] = {}
    front: set[int] = set()
    heap: list[tuple[int, int, int]] = []

    def reach(v: int) -> None:
        arrival[v] = len(arrival)
        front.add(v)
        heapq.heappush(heap, (unseen[v], arrival[v], v))
        for u in neighbours[v]:
            unseen[u] -= 1
            if u in front:
                heapq.heappush(heap, (unseen[u], arrival[u], u))

    reach(start)
    order = []
    while front:
        v = heapq.heappop(heap)[2]
        if v in front:
            front.remove(v)
            order.append(v)
            for u in neighbours[v]:
                if u not in arrival:
                    reach(u)
            if len(front) > limit:
                return None
    return order


def peeled_junction_tree(
    neighbours: Neighbours, limit: int, decompose: Callable[[Any], tuple[int, Any]]
) -> list[int] | None:
    """Algorithm 2 of the paper, on the junction tree from one of networkx's treewidth heuristics."""
    import networkx as nx

    width, tree = decompose(nx.Graph(dict(enumerate(neighbours))))
    if width > limit:
        return None
    root = next(iter(tree))
    branches: list[tuple[frozenset[int], frozenset[int]]] = [(frozenset(), root), *nx.bfs_edges(tree, root)]
    return [v for parent, leaf in reversed(branches) for v in sorted(leaf - parent)]
