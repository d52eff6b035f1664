"""A network's structure from a graph that the user gives."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._tables import Table
from ..graph import eliminate
from .columns import Reading, position
from .structure import Structure

_LARGEST_HESSIANS = 2**26  # entries, for one column's regression


def given_structure(table: Table, graph: Any, readings: list[Reading], max_width: int | None) -> Structure:
    """Each column's parents are its neighbours before it, once the graph has been made chordal."""
    try:
        pairs = [(a, b) for a, b in (graph.edges() if hasattr(graph, "edges") else graph)]
    except (TypeError, ValueError):
        raise TypeError("graph must be a networkx graph or a list of pairs of columns.") from None
    for node in getattr(graph, "nodes", ()):
        position(table, node, "graph")
    ends = [position(table, end, "graph") for pair in pairs for end in pair]
    edges = np.array(ends, np.int64).reshape(-1, 2)
    elimination = eliminate(len(readings), edges[edges[:, 0] != edges[:, 1]])
    assert elimination is not None
    if max_width is not None and elimination.width > max_width:
        raise ValueError(
            f"graph has width {elimination.width}, above max_width={max_width}. "
            "Leave max_width out here and give it to Metro, which cuts the graph to fit."
        )
    parents = [tuple(later[later >= 0].tolist()) for later in elimination.later]
    terms = [reading.support.size if reading.support.size < math.inf else 3 for reading in readings]
    for j, given in enumerate(parents):
        if terms[j] * sum(terms[v] for v in given) ** 2 > _LARGEST_HESSIANS:
            raise ValueError(
                f"graph joins {table.column(j)} to too many categories or columns to fit its law. "
                "Remove some of its edges, or merge rare categories."
            )
    return Structure(elimination.order[::-1].tolist(), parents)
