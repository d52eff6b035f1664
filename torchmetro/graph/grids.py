"""Recognising, sweeping and slicing rectangular grids.

A layout is a 2-D array of nodes with at least as many rows as columns, in which adjacent cells are joined.
A cell of -1 is a hole.
"""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from .adjacency import adjacency, neighbour_lists
from .elimination import Elimination, assemble, follow

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def recognise(graph: csr_array, edges: np.ndarray) -> np.ndarray | None:
    """The layout of a connected graph that is a whole grid or a path, whatever its labels."""
    from scipy.sparse.csgraph import dijkstra

    def distances(source: int) -> np.ndarray:
        return dijkstra(graph, indices=source, unweighted=True).astype(np.int64)

    degrees = np.diff(graph.indptr)
    n = len(degrees)
    if degrees.max() <= 2 and len(edges) == n - 1:
        return np.argsort(distances(int(degrees.argmin())))[:, None]
    corners = np.flatnonzero(degrees == 2)
    if len(corners) != 4 or degrees.max() > 4:
        return None
    # From the two ends of a short side, the distances are row + column and row + (columns - 1 - column).
    first = distances(corners[0])
    nearest = corners[1 + first[corners[1:]].argmin()]
    columns = first[nearest] + 1
    rows = n // columns
    row = (first + distances(nearest) - columns + 1) // 2
    column = first - row
    if rows * columns != n or len(edges) != 2 * n - rows - columns or row.max() >= rows:
        return None
    u, v = edges.T
    if (abs(row[u] - row[v]) + abs(column[u] - column[v]) != 1).any():
        return None
    layout = lay_out(row, column)
    return layout if layout.size == n and layout.min() >= 0 else None


def lay_out(row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The smallest layout with node j at (row[j], column[j]), up to a shift and a transposition."""
    row, column = row - row.min(), column - column.min()
    layout = np.full((row.max() + 1, column.max() + 1), -1, dtype=np.int64)
    layout[row, column] = np.arange(len(row))
    return _upright(layout)


def sweep(layout: np.ndarray) -> list[int]:
    """Row by row from both ends, so that the two halves mirror each other and can run as one batch."""
    cells = layout.ravel()
    half = (len(cells) - layout.shape[1]) // 2
    order = np.concatenate([cells[:half], cells[::-1][:half], cells[half : len(cells) - half]])
    return order[order >= 0].tolist()


def ribbons(layout: np.ndarray, width: int) -> list[Elimination]:
    """Hold every (width + 1)-th row of a whole grid: one pattern for each offset."""
    planned = cache(_sweep_of_shape)
    patterns = []
    for offset in range(width + 1):
        like: dict[tuple[int, ...], list[np.ndarray]] = {}
        for ribbon in slices(layout, width, offset):
            like.setdefault(ribbon.shape, []).append(ribbon.ravel())
        parts = [(np.stack(copies), planned(*shape)) for shape, copies in like.items()]
        patterns.append(assemble(layout.size, parts))
    return patterns


def slices(layout: np.ndarray, width: int, offset: int) -> list[np.ndarray]:
    """The layouts left between the rows offset, offset + width + 1, ..."""
    starts = range(offset - width, len(layout), width + 1)
    return [_upright(layout[max(start, 0) : start + width]) for start in starts if start + width > 0]


def _upright(layout: np.ndarray) -> np.ndarray:
    return layout if layout.shape[0] >= layout.shape[1] else layout.T


def _sweep_of_shape(rows: int, columns: int) -> Elimination:
    layout = np.arange(rows * columns).reshape(rows, columns)
    across = np.stack([layout[:, :-1].ravel(), layout[:, 1:].ravel()], axis=1)
    down = np.stack([layout[:-1].ravel(), layout[1:].ravel()], axis=1)
    return follow(neighbour_lists(adjacency(layout.size, np.concatenate([across, down]))), sweep(layout))
