"""A randomised search for separators that between them hold every node about equally often."""

import heapq
from collections.abc import Sequence

import numpy as np

from .elimination import later_steps
from .orderings import Neighbours

_PATTERNS, _FEWER_PATTERNS, _LARGE = 12, 9, 4000  # graphs with more nodes than _LARGE get the fewer
_GROWTH = 2.0  # each time a node is held, holding it again costs this much more
_JITTER = 0.05
_REPAIR_RADII = (1, 2, 3)
_REVISION_EDGES = 4000  # edges to spend on revising each pattern in the light of the others
_MAX_REVISIONS = 3
_HUB_DEGREE = 3  # times the median


def spread_orders(neighbours: Neighbours, width: int) -> list[list[int]]:
    """Orders within `width` of subsets of the nodes. Every node is in at least one."""
    n = len(neighbours)
    planned = _FEWER_PATTERNS if n > _LARGE else _PATTERNS
    rng = np.random.default_rng(0)
    counts = np.zeros(n, dtype=np.int64)  # patterns that hold each node

    def search(quota: float) -> tuple[list[int], np.ndarray]:
        # Beyond its quota a node outweighs all others together, or a hub would be held every time.
        excess = np.maximum(0, counts + 1 - quota)
        logs = counts * np.log(_GROWTH) + excess * np.log(4 * n) + _JITTER * rng.random(n)
        costs = np.exp(np.maximum(logs - logs.max(), -500))
        spent = counts >= max(quota, (planned - 1) // 2)  # the first quotas only set a pace
        return _repair(neighbours, width, costs, separate(neighbours, width, costs), spent), costs

    def usual_quota(patterns: int) -> float:
        """Under half the time, unless the average node is held more than that."""
        return max((patterns - 1) // 2, np.ceil(counts.mean()) + 1)

    def tally(order: list[int], sign: int) -> None:
        counts[:] += sign
        counts[order] -= sign

    orders: list[list[int]] = []
    while len(orders) < planned:
        orders.append(search(usual_quota(len(orders) + 1))[0])
        tally(orders[-1], 1)
    while counts.max() == len(orders):
        # Only the nodes never yet free are over this quota, so at least one of them is freed.
        orders.append(search(len(orders))[0])
        tally(orders[-1], 1)

    revisions = min(_MAX_REVISIONS, 2 * _REVISION_EDGES // sum(map(len, neighbours)))
    for c in list(range(min(len(orders), _PATTERNS))) * revisions:
        worst = counts.max()
        quota = max(usual_quota(len(orders)), worst - 1)
        tally(orders[c], -1)
        revised, costs = search(quota)
        as_fair = np.delete(counts, revised).max(initial=0) < worst
        if as_fair and _held_cost(revised, costs) < _held_cost(orders[c], costs):
            orders[c] = revised
        tally(orders[c], 1)
    return orders


def separate(neighbours: Neighbours, width: int, costs: np.ndarray) -> list[int]:
    """An order within `width` that leaves out nodes of small total cost."""
    order = _release(neighbours, width, costs, _eliminate_or_hold(neighbours, width, costs.tolist(), set()))
    # A hub that has to go in the end had better go first: nodes were held for its sake.
    degrees = np.array([len(row) for row in neighbours])
    hubs = set(np.flatnonzero(degrees > _HUB_DEGREE * np.median(degrees)).tolist()).difference(order)
    if not hubs:
        return order
    second = _release(neighbours, width, costs, _eliminate_or_hold(neighbours, width, costs.tolist(), hubs))
    return min(order, second, key=lambda each: _held_cost(each, costs))


def _repair(
    neighbours: Neighbours, width: int, costs: np.ndarray, order: list[int], spent: np.ndarray
) -> list[int]:
    """Make room for held nodes whose quota is `spent`: hold those around them, then release again."""
    for radius in _REPAIR_RADII:
        near = set(np.flatnonzero(spent).tolist()).difference(order)
        if not near:
            break
        for _ in range(radius):
            near = near.union(*(neighbours[v] for v in near))
        kept = [v for v in order if spent[v] or v not in near]
        repaired = _release(neighbours, width, costs, kept)
        if _held_cost(repaired, costs) < _held_cost(order, costs):
            order = repaired
    return order


def _held_cost(order: list[int], costs: np.ndarray) -> float:
    return float(np.delete(costs, order).sum())


def _eliminate_or_hold(neighbours: Neighbours, width: int, costs: list[float], held: set[int]) -> list[int]:
    """Eliminate by least degree. When that exceeds `width`, hold what ties its bag most to the rest."""
    around = [set(row) - held for row in neighbours]
    latest = [0] * len(around)  # minus the time of the last change, so that work stays in one place
    gone = set(held)
    heap = sorted((len(own), 0, -costs[v], v) for v, own in enumerate(around) if v not in held)
    order = []
    while heap:
        degree, stamp, _, v = heapq.heappop(heap)
        if stamp != latest[v] or v in gone:
            continue
        bag = around[v]
        if degree <= width:
            order.append(v)
            leaving = {v}
            for u in bag:
                around[u] |= bag
                around[u].remove(u)
        else:
            merit = {u: (len(around[u]) - len(around[u] & bag) + 0.5) / costs[u] for u in sorted(bag)}
            merit[v] = 0.5 / costs[v]
            # In dense graphs, one at a time would take cubic time.
            leaving = set(heapq.nlargest(max(1, (degree - width) // 4), merit, key=merit.__getitem__))
        gone |= leaving
        for u in set().union(*(around[each] for each in leaving)) - leaving:
            around[u] -= leaving
            latest[u] = -len(gone)
            heapq.heappush(heap, (len(around[u]), latest[u], -costs[u], u))
    return order


def _release(neighbours: Neighbours, width: int, costs: np.ndarray, order: Sequence[int]) -> list[int]:
    """Put held nodes back, dearest first, wherever the bags between their neighbours have room."""
    rows = later_steps(neighbours, order)
    later = {v: {order[step] for step in row} for v, row in zip(order, rows, strict=True)}
    # Places compare as tuples. Whatever has been inserted so far, (*a, k, inf) is just before (*a, inf)
    # if k is the largest yet.
    place: dict[int, tuple[float, ...]] = {v: (step, np.inf) for step, v in enumerate(order)}

    def insert(v: int) -> None:
        """Climb the tree from v's neighbours, joining each bag passed, until one holds all that is left."""
        bag = {u for u in neighbours[v] if u in place}
        passed = []
        before: tuple[float, ...] = (len(order), np.inf)
        while bag:
            first = min(bag, key=place.__getitem__)
            if len(bag) <= width and bag - {first} <= later[first]:
                before = place[first]
                break
            if len(later[first]) >= width:
                return
            passed.append(first)
            bag = (bag | later[first]) - {first}
        for u in passed:
            later[u].add(v)
        later[v] = bag
        place[v] = (*before[:-1], len(place), np.inf)

    for v in np.argsort(-costs, kind="stable").tolist():
        if v not in place:
            insert(v)
    return sorted(place, key=place.__getitem__)
