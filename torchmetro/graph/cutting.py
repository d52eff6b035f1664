"""Separator patterns for divide and conquer (sections 4.4 and 4.6 of the paper)."""

import math
from itertools import takewhile

import numpy as np

from .components import Component, components
from .elimination import Elimination, assemble, follow
from .grids import ribbons, slices, sweep
from .meshes import levels, side
from .planning import plan, plan_quickly
from .separators import separate, spread_orders

_MAX_PERIOD = 24  # patterns that are worth having for the sake of perfect evenness
_NEARLY_WHOLE = 0.8  # share of a grid's nodes that must be free for it to be cut as a grid
_EVENNESS_PREMIUM = 1.15  # bands may hold this much more than one greedy separator, which need not be fair
_REPLANNED_NODES = 2000


def cut(
    p: int,
    edges: np.ndarray,
    max_width: int,
    *,
    log_sizes: np.ndarray | None = None,
    held: np.ndarray | None = None,
) -> list[Elimination]:
    """Patterns of width at most `max_width`, of which each row is to use one, chosen uniformly.

    A pattern holds the nodes missing from its order. Apart from those in `held`, every node is free in some
    pattern, and a component that fits is free in all. A graph that fits gives a single pattern.
    """
    parts = components(p, edges, log_sizes, held)
    cycles = [_patterns(part, max_width) for part in parts]
    count = _common_count([len(cycle) for cycle in cycles], [part.copies.size for part in parts])
    return [
        assemble(p, [(part.copies, cycle[c % len(cycle)]) for part, cycle in zip(parts, cycles, strict=True)])
        for c in range(count)
    ]


def _common_count(lengths: list[int], weights: list[int]) -> int:
    """The number of patterns that comes nearest to whole turns through every component's own."""
    longest = max(lengths, default=1)

    def unevenness(count: int) -> float:
        return float(np.dot(np.minimum(np.mod(count, lengths), np.mod(-count, lengths)), weights)) / count

    return min(range(longest, max(longest, _MAX_PERIOD) + 1), key=unevenness)


def _patterns(component: Component, width: int) -> list[Elimination]:
    whole = plan(component, width)
    if whole is not None:
        return [whole]
    if component.is_clique:
        return _windows(component, width)
    layout = component.layout
    # Ribbons narrower than 2 would hold half of a grid or more; the diagonal bands below hold less.
    if layout is not None and width >= 2 and component.n >= _NEARLY_WHOLE * layout.size:
        if component.is_whole_grid:
            return ribbons(layout, width)
        return [
            follow(
                component.neighbours, [v for ribbon in slices(layout, width, offset) for v in sweep(ribbon)]
            )
            for offset in range(width + 1)
        ]
    return _bands(component, width) or [
        _improved(component, order, width) for order in spread_orders(component.neighbours, width)
    ]


def _windows(clique: Component, width: int) -> list[Elimination]:
    """Free width + 1 nodes of a clique at a time, in rotation."""
    n, size = clique.n, width + 1
    count = min(n // math.gcd(n, size), max(_MAX_PERIOD, math.ceil(n / size)))
    window = follow([range(size)] * size, range(size))
    return [assemble(n, [(np.arange(c * size, (c + 1) * size)[None] % n, window)]) for c in range(count)]


def _bands(component: Component, width: int) -> list[Elimination] | None:
    """Hold every k-th breadth-first level, for each offset, unless a greedy separator holds clearly fewer."""
    greedy_held = component.n - len(separate(component.neighbours, width, np.ones(component.n)))
    period = max(2, math.ceil(component.n / (_EVENNESS_PREMIUM * max(1, greedy_held))))
    rim = side(component.graph)
    candidates = []
    for sources in (rim[:1], rim):
        distances = levels(component.neighbours, sources)[1]
        while period <= _MAX_PERIOD and (first := _plan_bands(component, width, distances % period == 0)):
            candidates.append((distances, period, first))
            period += 1
    for distances, period, first in reversed(candidates):
        others = (_plan_bands(component, width, distances % period == offset) for offset in range(1, period))
        patterns = [first, *filter(None, takewhile(bool, others))]
        if len(patterns) == period:
            return patterns
    return None


def _plan_bands(component: Component, width: int, held: np.ndarray) -> Elimination | None:
    parts = []
    for band in component.without(held):
        planned = plan_quickly(band, width)
        if planned is None:
            return None
        parts.append((band.copies, planned))
    return assemble(component.n, parts)


def _improved(component: Component, order: list[int], width: int) -> Elimination:
    """Replan the pieces that a separator leaves, since the search for it paid no heed to table sizes."""
    if component.n > _REPLANNED_NODES and component.has_equal_sizes:
        return follow(component.neighbours, order)
    step = np.full(component.n, -1)
    step[order] = np.arange(len(order))
    parts = []
    for piece in component.without(step < 0):
        known = np.argsort(step[piece.copies[0]]).tolist()
        parts.append((piece.copies, plan_quickly(piece, width, known) or follow(piece.neighbours, known)))
    return assemble(component.n, parts)
